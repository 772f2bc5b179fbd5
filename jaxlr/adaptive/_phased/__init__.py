"""Two-step, three-step and reuse on phase shifters."""
