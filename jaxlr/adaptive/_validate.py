"""Check any estimate against a few fresh measurements."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_array, as_count, as_key, as_positive
from jaxlr._core.covariance import mean_variance, noise_at
from jaxlr._core.estimate import Factored, as_matrices, frobenius_norm
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree
from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence, check_map, draws_for
from jaxlr._linalg import magnitude, sqrt, squared
from jaxlr.adaptive._instrument import Instrument, spec_of
from jaxlr.maps import Beams

_INTERVAL, _ALARM = 1.96, 2.33  # normal deviations, for 95% on both sides and 1% on one
_ALLOWANCE = 1.25  # a single error varies about its predicted mean


class Validation(Pytree):
    """What check measurements show of an estimate.

    Attributes:
        ok: Whether they agree with its predicted MSE. They reject a true one less than once in a hundred
            times.
        mse: The measured ||L_hat - L||_F^2.
        interval: The ends of its 95% interval. `ok` says little if the upper one is far above the prediction.
    """

    ok: Array
    mse: Array
    interval: tuple[Array, Array]


def validate(
    key: Array,
    instrument: Instrument,
    estimate: Factored | ArrayLike,
    *,
    budget: int,
    power: Scalar,
    predicted_mse: Scalar | None = None,
    hardware: PhaseShifters | None = None,
) -> Validation:
    """Measure the error of any estimate with random pairs of beams, in one round whose `step` is 0.

    It assumes nothing of the matrix or the method, so it sees energy beyond the rank, drift and most faults
    of the instrument. A fault that changes every measurement alike, such as a wrong gain, stays unseen.

    Args:
        key: Chooses the beams.
        instrument: Measures the matrix. If it does not give its noise, that of the estimate is used; with
            neither, the noise counts as error.
        estimate: The result of any method or solver, or a plain matrix or stack.
        budget: The number of measurements. Sixteen tell the MSE to about 1.5 dB, where it is above the noise.
        power: The total power of these measurements. A twentieth to a tenth of the method's own is a good
            start.
        predicted_mse: The claim to test; by default the estimate's. A solver's is `solvers.error_bar`. With
            no claim, `ok` says only that the error is not above half the matrix's energy.
        hardware: The phase shifters that make the measurements, if any.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> check = jaxlr.validate(key, instrument, 0.9 * channel, budget=16, power=1024.0, predicted_mse=0.1)
        >>> print(check.ok, check.interval[0] > 0.1)
        False True
    """
    spec, matrix = spec_of(instrument).on(hardware), as_matrices("estimate", estimate, finite=False)
    if matrix.shape != spec.whole_shape:
        raise ValueError(f"the estimate has shape {matrix.shape}, but the instrument {spec.whole_shape}.")
    chains = hardware.chains if hardware else 1
    count = as_count("budget", budget, chains) // chains * chains
    gain = jnp.sqrt(as_positive("power", power) * (hardware._reuse_of_power if hardware else 1) / count)
    if predicted_mse is not None:
        predicted_mse = as_positive("predicted_mse", predicted_mse, zero_ok=True)
    claim = getattr(estimate, "predicted_mse", None) if predicted_mse is None else predicted_mse

    draws = random.normal(as_key(key), (draws_for(spec.shape, count, hardware),), spec.precision)
    sensing = check_map(draws, spec.shape, count, at_precision(gain, spec.precision), hardware)
    measured = instrument.measure(0, sensing)
    noise = as_array("noise", getattr(estimate, "noise", 0.0), finite=False)
    if spec.noise is not None:
        noise = mean_variance(noise_at(spec.noise, jnp.arange(count)))
    return _judged(sensing, measured, matrix, jnp.nan_to_num(noise), claim)


@jax.jit
def _judged(sensing: Beams, measured: Array, matrix: Any, noise: Array, claim: Array | None) -> Validation:
    gain = jnp.sqrt(sensing.power / sensing.count)
    residual = (measured - sensing(matrix)) / gain
    unit = magnitude(jnp.stack([residual, measured / gain]))
    variance = (sqrt(at_precision(noise, unit.dtype)) / gain / unit) ** 2
    checks = Evidence.of_checks(
        sensing,
        jnp.mean(squared(residual / unit)),
        variance,
        jnp.iscomplexobj(residual),
        depth=residual.size // sensing.count,
    )
    energy = (frobenius_norm(matrix) / unit) ** 2
    shown = math.prod(matrix.shape) * jnp.mean(squared(measured / gain / unit))
    allowed = jnp.minimum(energy, shown) / 2 if claim is None else _ALLOWANCE * claim / unit / unit
    is_refuted = checks.refutes(allowed + thresholds.NEGLIGIBLE**2 * energy, _ALARM)
    mse, low, high = (
        error * unit * unit
        for error in (
            jnp.maximum(checks.total - checks.noise, 0),
            checks.lower(_INTERVAL),
            checks.upper(_INTERVAL, is_strict=True),
        )
    )
    return Validation(~is_refuted & jnp.isfinite(checks.total + allowed), mse, (low, high))
