"""The front door: sensing with no rank, and with or without a prior."""

from jax import Array

from jaxlr._core.checks import Scalar
from jaxlr._core.hardware import PhaseShifters
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._guided.policy import Guided
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive


def sense(
    key: Array,
    instrument: Instrument,
    *,
    budget: int,
    power: Scalar,
    rounds: int | None = None,
    checks: int | None = None,
    hardware: PhaseShifters | None = None,
    prior: Prior | None = None,
) -> AdaptiveEstimate:
    """Measure a matrix of unknown rank on a budget, and predict the error of the estimate.

    Each round measures a column or a row along what the last one showed, as Golub-Kahan bidiagonalisation
    does. Once only noise shows, the rest of the power goes to the directions that were found. The estimate
    has the rank that the budget and the noise allow, and `predicted_mse` counts what that leaves out. A
    status other than OK also gives a warning, outside a trace.

    Args:
        key: Chooses the first probes and the checks.
        instrument: Measures the matrix. Its noise need not be known. Coloured noise describes the first
            `budget` measurements, and counts by its mean variance.
        budget: The most measurements to take, checks included. Fewer are taken if more would not help.
        power: P, over all the rounds.
        rounds: The most rounds, from 2 up. By default each takes one beam, so rank k needs about 2k of them.
        checks: How many random measurements test the estimate at the end, on 5% of the power. By default
            12 to 24 channel uses, and at most a third of the budget.
        hardware: Ask only for beams that these phase shifters can make.
        prior: A `jaxlr.Prior`. A first round reads its strongest eigenmatrices and tests it. If it holds, a
            second one reads along it, and the estimate is the posterior mean, of full rank. If it is stale,
            the rest of the budget explores, and the estimate's `explored` is true.
    """
    return drive(Guided, **locals())
