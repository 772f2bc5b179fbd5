"""The front door: sensing with no rank, and with whatever else is known."""

from typing import Any, ClassVar

from jax import Array

from jaxlr._core.antennas import Arrays
from jaxlr._core.checks import Scalar
from jaxlr._core.hardware import PhaseShifters
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._guided.policy import Guided
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._policy import Policy, Spec
from jaxlr.adaptive._pooled.policy import Pooled
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive


class Sense(Policy):
    """Chooses the policy that suits what is known."""

    name: ClassVar[str] = "sense"
    pools: ClassVar[bool] = True

    @classmethod
    def begin(cls, spec: Spec, key: Array, *, prior: Prior | None, arrays: Any, **terms: Any) -> Policy:
        if arrays is None and not spec.depth:
            return Guided.begin(spec, key, prior=prior, **terms)
        if prior is not None:
            raise ValueError(
                f"sense takes no prior {'on a stack' if spec.depth else 'together with arrays'}. Leave it "
                "out, or use design.for_prior and solvers.lmmse, which take a stack too."
            )
        return Pooled.begin(spec, key, arrays=arrays, **terms)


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
    arrays: Arrays | None = None,
) -> AdaptiveEstimate:
    """Measure a matrix of unknown rank on a budget, and predict the error of the estimate.

    The rounds measure L f and w^H L in turn, each along the result of the last, as in Golub-Kahan
    bidiagonalisation. Once they find only noise, the rest of the power goes to the directions that were
    found. The estimate has the rank that the budget and the noise allow, and `predicted_mse` counts what that
    leaves out. A status other than OK also gives a warning, outside a trace.

    On a (K, M, N) stack, such as a wideband channel, every pair of beams measures all K matrices and counts
    once. The subspaces are pooled over them, and their low rank along K cuts the noise. The result of that,
    or of `arrays`, is a `PooledEstimate`.

    Args:
        key: Chooses the first probes and the checks.
        instrument: Measures the matrix. Its noise need not be known. Coloured noise describes the first
            `budget` measurements, and counts by its mean variance.
        budget: The most measurements to take, checks included. Fewer are taken if more would not help.
        power: P, over all the rounds.
        rounds: The most rounds, from 2 up. By default each takes one beam, so rank k needs about 2k of them.
            A stack without `arrays` needs 4.
        checks: How many random measurements test the estimate at the end, on 5% of the power. By default
            12 to 24 channel uses, and at most a third of the budget.
        hardware: Use only precoders and combiners that these phase shifters can form.
        prior: A `jaxlr.Prior`. A first round measures along its strongest eigenvectors and tests it. If it
            passes, a second round water-fills the rest of the power, and the estimate is the posterior mean,
            of full rank. If it is stale, the rest of the budget explores, and the estimate's `explored` is
            true.
        arrays: (receiver, transmitter), each a number of evenly spaced antennas in a line, or the (rows,
            columns) of a plane that is numbered row by row. For MATLAB's and Sionna's numbering, give (rows,
            columns, "by columns"). Plane waves at any angles are then fitted too, with each antenna's gain
            and phase, and are weighted by how well they predict the check measurements. The estimate is
            complex.

    Notes:
        - Simulated rounds are one `scan`. A traceable instrument of your own is called in each round, so its
          program grows with them, and stepping by hand compiles in each round the first time.
        - With a prior on phase shifters, choosing p beams takes some p^2 MN operations.
        - Give `arrays` only for a channel that has angles, since trying them costs a fifth of the budget.
          With arrays, the check measurements join the fit once they have tested it, so on a small budget the
          prediction can be 2 dB high.
        - On a stack, the noise is one variance and is independent between the matrices, whose order and
          spacing do not matter. With many subcarriers only one channel use is repeated, so a moderate drift
          is `ok`, and shows in `predicted_mse`. On a budget near MN, measure a channel of full rank entry by
          entry instead.
        - Derivatives hold the beams, the set of plane waves and the basis across frequency fixed. On a stack,
        that can halve the derivatives.

    Examples:
        >>> import jax, jaxlr
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.clustered_channel(keys[0], (32, 64), clusters=2)
        >>> instrument = jaxlr.simulate(keys[1], channel, noise=0.01)
        >>> estimate = jaxlr.sense(keys[2], instrument, budget=600, power=4096.0)
        >>> print(estimate.status, jaxlr.nmse(estimate, channel) < 0.01)
        ok True
    """
    return drive(Sense, **locals())
