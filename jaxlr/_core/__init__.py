"""What every part stands on: checks, results, statuses, noise, random numbers and limits."""
