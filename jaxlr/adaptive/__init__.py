"""Methods that choose each measurement from the earlier measurements, through an `Instrument`."""

from jaxlr.adaptive._instrument import Instrument, simulate
from jaxlr.adaptive._plan import Plan, plan
from jaxlr.adaptive._result import AdaptiveEstimate, GuidedEstimate, PooledEstimate
from jaxlr.adaptive._reuse import reuse
from jaxlr.adaptive._run import Round, Run
from jaxlr.adaptive._sense import sense
from jaxlr.adaptive._staircase.policy import staircase
from jaxlr.adaptive._start import start
from jaxlr.adaptive._subspace_aware import subspace_aware
from jaxlr.adaptive._subspace_pursuit import subspace_pursuit
from jaxlr.adaptive._three_step import three_step
from jaxlr.adaptive._tracker import Tracker
from jaxlr.adaptive._two_step import two_step
from jaxlr.adaptive._validate import Validation, validate

__all__ = [
    "AdaptiveEstimate",
    "GuidedEstimate",
    "Instrument",
    "Plan",
    "PooledEstimate",
    "Round",
    "Run",
    "Tracker",
    "Validation",
    "plan",
    "reuse",
    "sense",
    "simulate",
    "staircase",
    "start",
    "subspace_aware",
    "subspace_pursuit",
    "three_step",
    "two_step",
    "validate",
]
