"""What the singular values of the (M, m) pilots say about the rank and the noise."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxlr._core.checks import Shape
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import is_too_large
from jaxlr._linalg import divide, epsilon, sqrt


def noise_edge(noise: Array, shape: Shape) -> Array:
    """The spectral norm to expect of an (M, m) block of noise: sigma (sqrt M + sqrt m) if it is white."""
    rows, pilots = shape
    if noise.ndim == 0:
        return jnp.sqrt(noise) * (math.sqrt(rows) + math.sqrt(pilots))
    if noise.ndim == 1:
        variances = noise.reshape(pilots, rows)
        return jnp.sqrt(variances.sum(axis=0).max()) + jnp.sqrt(variances.sum(axis=1).max())
    blocks = noise.reshape(pilots, rows, pilots, rows)
    sides = jnp.trace(blocks, axis1=0, axis2=2), jnp.trace(blocks, axis1=1, axis2=3)  # E W W^H and E W^H W
    return jnp.sqrt(largest_variance(sides[0])) + jnp.sqrt(largest_variance(sides[1]))


def largest_variance(noise: Array) -> Array:
    """A bound on the noise's variance in any direction."""
    return jnp.max(jnp.sum(jnp.abs(noise), axis=1) if noise.ndim == 2 else noise)


def _rounding(values: Array, shape: Shape) -> Array:
    """The singular value that rounding alone can make."""
    return 8 * epsilon(values) * max(shape) ** 0.5 * values[0]


def rank_above(values: Array, threshold: Array, shape: Shape) -> Array:
    """Remark 1: how many singular values pass the threshold."""
    return jnp.sum(values > jnp.maximum(threshold, _rounding(values, shape)))


def is_buried(values: Array, variance: Array, shape: Shape) -> Array:
    """Whether white noise of this variance, or rounding, could have made the last of these values."""
    return values[-1] <= jnp.maximum(noise_edge(variance, shape), _rounding(values, shape))


def shrunk(values: Array, left: Array, right: Array, margin: Array) -> Array:
    """Gavish and Donoho's (2017) shrinkage, for singular vectors that hold these energies of noise.

    A value counts only if it passes the noise's edge by this `margin`.
    """
    is_kept = values > (1 + margin) * (sqrt(left) + sqrt(right))
    excess = jnp.where(is_kept, values**2 - left - right, 1)
    return jnp.where(
        is_kept, divide(excess * sqrt(1 - 4 * is_kept * (left / excess) * (right / excess)), values), 0
    )


class FirstRound(NamedTuple):
    """What the first round shows by itself, whose values have a precision of one.

    The rank leaves a `residual` variance, NaN with no degree of `freedom`, and may show that it `is_too_low`.
    """

    residual: Array
    freedom: Array
    is_too_low: Array


def first_round(
    values: Array,
    rank: Array | int,
    variance: Array | None,
    shape: Shape,
    is_complex: bool,
    chance: float = thresholds.FALSE_ALARM,
) -> FirstRound:
    """Set what the rank leaves of these singular values beside the noise's largest `variance`, if known."""
    fixed = lax.stop_gradient(values)
    freedom = jnp.asarray((shape[0] - rank) * (shape[1] - rank), values.dtype)
    residual = jnp.sum(jnp.where(jnp.arange(len(values)) >= rank, values, 0) ** 2 / jnp.maximum(freedom, 1))
    if variance is None:
        is_too_low = rank_without_noise(fixed, shape, is_complex, chance) > rank
    else:
        is_too_low = is_too_large(residual, variance, freedom, is_complex, chance)
        is_too_low &= rank_above(fixed, jnp.zeros(()), shape) > rank
    return FirstRound(jnp.where(freedom > 0, residual, jnp.nan), freedom, is_too_low)


@functools.lru_cache(maxsize=256)
def _outlier_shares(shape: Shape, is_complex: bool, chance: float) -> np.ndarray:
    """For each k, the share of the energy from the k-th value on that noise would rarely put in the k-th.

    The chance that an a x b block of noise has a share t in its top value is at most the volume of a tube
    round the rank-one matrices, which is a constant times a beta tail. Chernoff's bound on that tail
    does not underflow, and is inverted by bisection.
    """
    half = 1 if is_complex else 0.5
    a, b = (half * (size - np.arange(min(shape) - 1)) for size in shape)
    top, total = a + b - half, a * b / half
    volume = special.gammaln(half) + special.gammaln(top) - special.gammaln(a) - special.gammaln(b)
    mean = top / total
    low, high = mean, np.ones_like(mean)
    for _ in range(60):
        share = (low + high) / 2
        divergence = special.rel_entr(mean, share) + special.rel_entr(1 - mean, 1 - share)
        is_rare = volume - total * divergence < math.log(chance)
        low, high = np.where(is_rare, low, share), np.where(is_rare, share, high)
    return np.append(high, 1.0)


def rank_without_noise(values: Array, shape: Shape, is_complex: bool, chance: float) -> Array:
    """The rank in unknown noise: the last singular value that stands out from those after it."""
    shares = _outlier_shares(shape, is_complex, chance)
    energies = (values / values[0]) ** 2
    later = jnp.append(jnp.cumsum(energies[::-1])[::-1][1:], jnp.inf)
    odds = jnp.asarray((1 - shares) / shares, values.dtype)
    stands_out = (energies * odds > later) & (values > _rounding(values, shape))
    return jnp.max(jnp.where(stands_out, jnp.arange(1, len(values) + 1), 0))


def has_clear_gap(values: Array, rank: Array, shape: Shape) -> Array:
    """Whether the values after `rank` can be taken for noise, and not for more of the signal."""
    last, following = values[jnp.maximum(rank - 1, 0)], values[rank]
    # One value, or those of two spare pilots, are too few to show the even spread of noise.
    has_several = (rank < len(values) - 1) & (rank < shape[1] - 2)
    return (following <= _rounding(values, shape)) | (has_several & (last > thresholds.CLEAR_GAP * following))
