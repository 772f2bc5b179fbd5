"""What the staircase draws on: its schedule, its error model, its measurements, their fit and its verdict."""
