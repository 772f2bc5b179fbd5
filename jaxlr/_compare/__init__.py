"""The table of methods at equal count and power."""

from jaxlr._compare.methods import DEFAULT_METHODS, DEFAULT_ON_HARDWARE, METHODS, methods_for
from jaxlr._compare.run import Comparison, compare

__all__ = ["DEFAULT_METHODS", "DEFAULT_ON_HARDWARE", "METHODS", "Comparison", "compare", "methods_for"]
