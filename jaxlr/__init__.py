"""Low-rank matrix recovery and measurement design in JAX."""
