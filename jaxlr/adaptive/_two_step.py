"""Algorithm 1 of the paper."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar
from jaxlr._core.hardware import PhaseShifters
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._phased.steps import PhasedTwoStep
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._steps.pilots import Piloted


def two_step(
    key: Array,
    instrument: Instrument,
    rank: int | None = None,
    *,
    pilots: int | ArrayLike,
    power: Scalar,
    split: Scalar = 0.5,
    mixed: bool = False,
    rank_rule: str = "scaled",
    denoise: str | None = None,
    hardware: PhaseShifters | None = None,
) -> AdaptiveEstimate:
    """The paper's Algorithm 1: learn the column space from m pilot columns, then measure only in it.

    It takes mM + r(N - m) measurements. A status other than OK also gives a warning, outside a trace.

    Args:
        key: Chooses the pilots.
        instrument: Measures the matrix.
        rank: r, or None to estimate it from the pilots (Remark 1).
        pilots: m, the number of random pilot columns; or the indices of your own.
        power: P, over both steps.
        split: Step 1's share of the power. It gets all if no later step has anything to measure.
        mixed: Measure orthonormal random combinations of all the columns, which cannot miss a direction
            that lives in a few of them.
        rank_rule: "scaled" sets the rank threshold by the noise in the pilots; "printed" follows the paper,
            which leaves out their gain.
        denoise: Denoise the pilots by the nuclear norm (section 4.1), for "gaussian" or "sparse" errors.
            The second needs ten times as many pilots and rows as the rank.
        hardware: Ask only for beams that these phase shifters can make, and fit the estimate to them. The
            pilots are then m precoders, and each sweep of combiners is rounded up to fill the RF chains.

    Notes:
        The other columns must hold a third of the energy that random pilots suggest. That flags up to one
        sound run in a hundred at rank 1, and fewer above. With an estimated rank, coloured noise must
        describe the longest run that the pilots allow.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> estimate = jaxlr.two_step(key, instrument, rank=2, pilots=5, power=1024.0)
        >>> print(estimate.status, estimate.count, jaxlr.nmse(estimate, channel) < 0.01)
        ok 134 True
    """
    return drive(TwoStep, **locals())


class TwoStep(Piloted):
    name: ClassVar[str] = "two-step"

    @classmethod
    def begin(cls, spec: Spec, key: Array, **keywords: Any) -> Piloted:
        spec = spec.on(keywords.pop("hardware"))
        return (PhasedTwoStep.begin if spec.hardware else super().begin)(spec, key, **keywords)
