"""Low-rank matrix recovery and measurement design in JAX."""

from jaxlr import design, maps, metrics, noise, solvers, synthetic
from jaxlr._estimate import Estimate, Factored
from jaxlr._status import Status
from jaxlr.metrics import nmse

__all__ = [
    "Estimate",
    "Factored",
    "Status",
    "design",
    "maps",
    "metrics",
    "nmse",
    "noise",
    "solvers",
    "synthetic",
]
