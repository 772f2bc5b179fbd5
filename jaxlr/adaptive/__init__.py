"""Methods that choose each measurement from the earlier readings, through an `Instrument`."""

from jaxlr.adaptive._baselines import subspace_aware, subspace_pursuit
from jaxlr.adaptive._instrument import Instrument, simulate
from jaxlr.adaptive._plan import Plan, plan
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._reuse import reuse
from jaxlr.adaptive._three_step import three_step
from jaxlr.adaptive._two_step import two_step

__all__ = [
    "AdaptiveEstimate",
    "Instrument",
    "Plan",
    "plan",
    "reuse",
    "simulate",
    "subspace_aware",
    "subspace_pursuit",
    "three_step",
    "two_step",
]
