"""The parts of `sense`: its schedule, its Golub-Kahan steps, its sweeps and its estimate."""
