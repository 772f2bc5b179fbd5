"""The parts of `sense` with a prior."""
