"""What the staircase draws on: its schedule, its error model, its readings, their fit and its verdict."""
