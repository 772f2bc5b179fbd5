"""Low-rank matrix recovery and measurement design in JAX."""

from jaxlr import (
    adaptive,
    beams,
    design,
    io,
    maps,
    metrics,
    montecarlo,
    noise,
    optimize,
    solvers,
    synthetic,
    theory,
)
from jaxlr._core.environment import version_of as _version_of
from jaxlr._core.estimate import Estimate, Factored
from jaxlr._core.status import Status
from jaxlr._experiments import Comparison, Curves, Sweep, compare, sweep
from jaxlr._recover import Recovery, recover
from jaxlr.adaptive import Instrument, Run, plan, reuse, simulate, staircase, start, three_step, two_step
from jaxlr.metrics import nmse
from jaxlr.montecarlo import monte_carlo

__version__ = _version_of("jaxlr")

__all__ = [
    "Comparison",
    "Curves",
    "Estimate",
    "Factored",
    "Instrument",
    "Recovery",
    "Run",
    "Status",
    "Sweep",
    "adaptive",
    "beams",
    "compare",
    "design",
    "io",
    "maps",
    "metrics",
    "monte_carlo",
    "montecarlo",
    "nmse",
    "noise",
    "optimize",
    "plan",
    "recover",
    "reuse",
    "simulate",
    "solvers",
    "staircase",
    "start",
    "sweep",
    "synthetic",
    "theory",
    "three_step",
    "two_step",
]
