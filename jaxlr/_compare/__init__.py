"""The table of methods at equal count and power."""

from jaxlr._compare.methods import DEFAULT_METHODS, METHODS
from jaxlr._compare.run import Comparison, compare

__all__ = ["DEFAULT_METHODS", "METHODS", "Comparison", "compare"]
