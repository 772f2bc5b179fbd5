"""What must hold of any adaptive estimate, and of its measurements, for it to be `ok`."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import is_concrete
from jaxlr._core.covariance import mean_variance
from jaxlr._core.status import Status, first_fault, is_bad_input
from jaxlr._inference import thresholds
from jaxlr._linalg import divide, epsilon, hermitian, inner, magnitude, matmul, sqrt, squared
from jaxlr.adaptive._policy import Policy
from jaxlr.adaptive._result import AdaptiveEstimate, BeamEstimate, GuidedBeamEstimate, GuidedEstimate

_FINE = 100  # rounding units; under this much noise, equal measurements are no surprise
_NEAR = 12  # steps of a converter


def finished(found: AdaptiveEstimate, policy: Policy) -> AdaptiveEstimate:
    """The estimate with a status that its prediction bears out, and its cost as its hardware counts it."""
    found = found._replace(code=_code_of(found, policy.finds_rank, policy.spec.noise))
    if (hardware := policy.spec.hardware) is None:
        return found
    power = found.power / hardware._reuse_of_power
    if isinstance(found, BeamEstimate):
        return found._replace(power=power)
    kind = GuidedBeamEstimate if isinstance(found, GuidedEstimate) else BeamEstimate
    return kind._unchecked(**vars(found) | {"power": power, "chains": hardware.chains})


@functools.partial(jax.jit, static_argnums=1)
def _code_of(found: AdaptiveEstimate, finds_rank: bool, stated: Array | None) -> Array:
    predicted, noise = found.predicted_mse, found.noise if stated is None else mean_variance(stated)
    is_buried = (predicted == 0) & (noise > 0) & (found.rank == 0)
    if not finds_rank:
        # The estimate holds the matrix and the error, so the error is the larger if it is over half.
        # Its norm comes from Gram matrices, since `frobenius_norm` would add a QR to every trial.
        scales = magnitude(found.left), magnitude(found.right)
        left, right = found.left / scales[0], found.right / scales[1]
        size = sqrt(jnp.abs(inner(matmul(hermitian(left), left), matmul(right, hermitian(right)))))
        is_buried |= (sqrt(2 * predicted) / scales[0] / scales[1] > size) & (size > 0) & (noise > 0)
    return first_fault(
        (found.code != 0, found.code),
        (jnp.isnan(found.noise), Status.UNCONFIRMED),
        (~jnp.isfinite(predicted), Status.NOT_FINITE),
        (is_buried, Status.BURIED),
    )


def with_plausibility(
    found: AdaptiveEstimate, rounds: Sequence[Array], powers: Array | float
) -> AdaptiveEstimate:
    """The estimate, flagged if its measurements are such as no linear instrument in Gaussian noise gives.

    Each has the power that was applied, if those may differ widely.
    """
    join = np.concatenate if is_concrete(rounds) else jnp.concatenate
    return found._replace(code=_plausible_code(join(rounds), powers, found.noise, found.code))


@jax.jit
def _plausible_code(measured: Array, powers: Array, noise: Array, code: Array) -> Array:
    scale = magnitude(measured)
    values = measured / scale
    energies = divide(squared(values), powers)
    others = jnp.sum(jnp.where(jnp.arange(len(values)) == jnp.argmax(energies), 0, energies))
    is_outlier = (jnp.max(energies) > thresholds.OUTLIER * others) & (len(values) > thresholds.OUTLIER)

    deviation = sqrt(noise) / scale
    parts = jnp.abs(jnp.stack([values, values.real, values.imag]))
    is_saturated = jax.vmap(_piles_up, (0, None))(parts, deviation).any() & (
        deviation > _FINE * epsilon(parts)
    )
    return first_fault(
        (is_bad_input(code) | (code == Status.UNFINISHED.value), code),
        (is_saturated, Status.SATURATED),
        (is_outlier & (code != Status.PILOTS_MISSED.value), Status.OUTLIER),
        (True, code),
    )


def _piles_up(sizes: Array, deviation: Array) -> Array:
    """Whether several sizes tie for the largest, and far fewer for the next.

    A converter with steps above the noise also makes a constant signal tie, but then none lie a little lower.
    """
    depths, rounding = jnp.max(sizes) - jnp.sort(sizes), 4 * epsilon(sizes) * jnp.max(sizes)
    gaps, is_top = -jnp.diff(depths), depths <= rounding
    step = jnp.min(gaps, where=gaps > rounding, initial=jnp.inf)
    following = jnp.sum(~is_top & (depths <= jnp.min(depths, where=~is_top, initial=jnp.inf) + rounding))
    is_constant = (step > deviation) & ~jnp.any((depths > 2.5 * step) & (depths < _NEAR * step))
    return (jnp.sum(is_top) >= thresholds.SATURATED * jnp.maximum(following, 1)) & ~is_constant
