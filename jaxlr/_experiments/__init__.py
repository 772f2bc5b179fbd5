"""Experiments: a trial over a grid of settings, and the methods side by side at equal count and power."""

from jaxlr._experiments.compare import compare
from jaxlr._experiments.comparison import Comparison, Curves
from jaxlr._experiments.sweep import sweep
from jaxlr._experiments.swept import Sweep

__all__ = ["Comparison", "Curves", "Sweep", "compare", "sweep"]
