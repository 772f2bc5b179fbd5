"""How to spend power on unknowns measured in noise: by Lemma 2, or by water-filling for a prior."""

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import is_positive
from jaxlr._core.covariance import is_valid
from jaxlr._core.status import Status, first_fault
from jaxlr._linalg import definite_eigh, divide, fourth_root, norm, sqrt
from jaxlr.maps import Bilinear, Map, Mixed, Weighted


def allocate(unit: Bilinear, power: Array, noise: Array) -> Map:
    """The best map A S for the unknowns that a map S with orthonormal rows measures.

    A lies on the quietest eigenvectors of the covariance, with singular values in proportion to the
    fourth roots of their eigenvalues.
    """
    unknowns = unit.count
    if noise.ndim == 0 or unknowns == 0:
        even = unit._replace(gain=jnp.sqrt(power / max(unknowns, 1)))
        return even if noise.ndim == 0 else Mixed(even, jnp.zeros((len(noise), 0), power.dtype))
    if noise.ndim == 1:
        used = jnp.zeros(len(noise), bool).at[jnp.argsort(noise)[:unknowns]].set(True)
        weights = jnp.where(used, noise**0.25, 0)
        return Weighted(unit, with_power(weights, power), jnp.maximum(jnp.cumsum(used) - 1, 0))
    if len(noise) == unknowns:
        # A's right singular vectors are free; the symmetric choice is smooth in the covariance.
        return Mixed(unit, with_power(fourth_root(noise), power))
    values, vectors = definite_eigh(noise)
    return Mixed(unit, with_power(vectors[:, :unknowns] * values[None, :unknowns] ** 0.25, power))


def water_fill(variances: Array, noises: Array, power: Array | float) -> tuple[Array, Array]:
    """The powers max(0, v sqrt(c) - c / l) that sum to `power`, and the variance that each leaves.

    The variances l must fall and the noises c rise. No noise at all counts as white.
    """
    widths = jnp.where(noises[-1] > 0, sqrt(divide(noises, noises[-1])), 1)
    # Each gets its width times the depth of the water above its ground. Depths are differences of grounds,
    # taken from the lowest, so a power far under them keeps its digits.
    grounds = divide(divide(noises, widths), variances)
    heights = grounds - grounds[0]
    is_wet = (variances > 0) & (power > jnp.cumsum(widths) * heights - jnp.cumsum(widths * heights))
    wet = jnp.where(is_wet, widths, 0)
    powers = wet * jnp.maximum(divide(power + jnp.sum(wet * heights), wet.sum()) - heights, 0)
    return powers, variances * jnp.where(powers > 0, divide(grounds, grounds + powers / widths), 1)


def judge(power: Array, noise: Array, *faults: tuple[Array, Status]) -> Array:
    """The status of a design whose power and noise may be traced."""
    return first_fault((~is_positive(power), Status.BAD_POWER), (~is_valid(noise), Status.BAD_NOISE), *faults)


def with_power(weights: Array, power: Array) -> Array:
    """The weights, scaled so that their squares sum to `power`; all-zero weights stay zero."""
    size = norm(weights)
    return weights * (jnp.sqrt(power) / jnp.where(size == 0, 1, size))
