"""A forecast as a frame's measurements amend it, and the posterior under that.

As for the prior of `sense`, three things may have changed: the level of the mean, the scale of the variances,
and a floor of energy that was not expected.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._inference import thresholds
from jaxlr._inference.energies import Energies, Term
from jaxlr._linalg import divide, epsilon, norm, squared, squared_norm
from jaxlr._prior.coefficients import Coefficients, Innovations
from jaxlr.adaptive._guided.survey import ROUNDING, has_outlier
from jaxlr.adaptive._tracking.forecast import Forecast

_INERTIA = 2.0  # nats of evidence for a factor of e on the scale
_PRICE, _LEVEL_PRICE = 10, 5  # nats that overrule the variances, and the mean
_KEPT = 0.7  # the least scale, if the mean is all of the matrix
_STRENGTH = 4  # checks, that the predicted error is worth


class Amended(NamedTuple):
    """A prior of this `mean` and these `variances`, which are `scale` times the forecast's plus a `floor`.

    Attributes:
        coefficients, errors: The posterior's mean and variances.
        seen: The measurements, made independent.
        noise: With the rounding.
        checked: As in the memory, for this frame's checks.
    """

    mean: Array
    variances: Array
    level: Array
    scale: Array
    floor: Array
    coefficients: Array
    errors: Array
    seen: Innovations
    noise: Array
    has_outlier: Array
    checked: Array


def amended(forecast: Forecast, measured: Coefficients, noise: Array, checks: int) -> Amended:
    """The last measurements are so many `checks`."""
    size = lax.stop_gradient(jnp.mean(measured.shares * squared(measured.values)))
    noise += (ROUNDING * epsilon(noise)) ** 2 * size + jnp.finfo(noise.dtype).tiny ** 0.5
    seen = measured.innovations(forecast.variances, noise)
    fixed, mean = lax.stop_gradient((seen, forecast.mean))
    expected, halves = fixed.variances(forecast.variances), 1 + jnp.iscomplexobj(seen.values)
    lasting = divide(norm(mean), norm(lax.stop_gradient(forecast.level + forecast.departure)))
    level, doubt = _level(fixed, mean, lasting, fixed.is_used / (expected + fixed.noises), halves)

    energies = squared(fixed.values - level * fixed.of(mean))
    evidence = Energies(energies, fixed.noises, 0 * energies, fixed.is_used, halves, None)
    slopes = fixed.variances(jnp.ones_like(forecast.variances))
    terms = Term(expected, 1.0, _INERTIA), Term(slopes, 0.0, 1.0)
    scale, floor = evidence.likeliest(*terms, price=_PRICE, is_robust=True)
    # While the mean holds, a few small measurements say little of its error in the coefficients that were not
    # measured.
    held = divide(squared_norm(level * mean), squared_norm(mean) + forecast.variances.sum())
    scale = jnp.maximum(scale, jnp.where(held > 1, held, _KEPT * held) + jnp.finfo(noise.dtype).tiny ** 0.4)
    variances = scale * forecast.variances + floor + forecast.unseen * lax.stop_gradient(noise)
    coefficients, errors = measured.posterior(level * forecast.mean, variances, noise)
    unread, signals = jnp.minimum(divide(errors, variances), 1), fixed.variances(variances)
    surprises = fixed.is_used * energies / (signals + fixed.noises)
    told, shown = (own[len(own) - checks :] for own in (signals / (signals + fixed.noises), surprises))
    # Errors are carried as if independent, and drift from the truth. Only random beams show by how much.
    # A frame has few, so it starts from what the last frames' showed, unless a floor now explains that.
    usual = 1 + (floor == 0) * forecast.checked[0] / (_STRENGTH + forecast.checked[1])
    if checks:
        factor = usual + jnp.sum(told * (shown - usual)) / (_STRENGTH + jnp.sum(told))
        errors *= 1 + (factor - 1) * unread
    excess = jnp.minimum(shown, thresholds.OUTLIER * usual) - 1  # or one glitch would outlast many frames
    errors += doubt * squared(mean * unread)
    return Amended(
        level * forecast.mean,
        variances,
        level,
        scale,
        floor,
        coefficients,
        errors,
        fixed,
        noise,
        has_outlier(surprises),
        jnp.stack([jnp.sum(told * excess), jnp.sum(told)]),
    )


def _level(
    seen: Innovations, mean: Array, lasting: Array, precisions: Array, halves: int
) -> tuple[Array, Array]:
    """A factor on the mean, if one fits far better than none at any scale, and its variance in the noise.

    The mean is a `lasting` part of the last frame, and takes only that part of the fit. Else the factor would
    stand in for a fresh gain in every frame, and the variances would never learn of it.
    """
    along, count = seen.of(mean), jnp.sum(seen.is_used)
    weights = precisions * jnp.conj(along) * divide(1.0, jnp.sum(precisions * squared(along)))
    weights *= jnp.minimum(lasting, 1)
    level = jnp.sum(weights * seen.values)
    # A factor above one would also raise the part of the mean that no measurement has tested.
    tested = jnp.sum(seen.variances(squared(mean)) / seen.variances(jnp.ones_like(mean.real)))
    level /= jnp.where(2 * tested > squared_norm(mean), 1, jnp.maximum(jnp.abs(level), 1))
    kept, moved = (jnp.sum(precisions * squared(seen.values - factor * along)) for factor in (1, level))
    margin = jnp.exp(2 * _LEVEL_PRICE / halves / jnp.maximum(count - 1, 1)).astype(kept.dtype)
    is_moved = kept > margin * moved
    return jnp.where(is_moved, level, 1), is_moved * jnp.sum(squared(weights) * seen.noises)
