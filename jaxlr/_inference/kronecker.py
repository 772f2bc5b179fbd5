"""The LMMSE estimate of a stack's components, under a Kronecker covariance that is pooled over them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core import random
from jaxlr._inference.components import Components, spread
from jaxlr._linalg import (
    cholesky,
    cholesky_solve,
    diagonal,
    divide,
    eigh,
    epsilon,
    hermitian,
    matmul,
    squared,
)

_UNSEEN = 0.003  # the share of a side's variance that is spread over all its directions
_CONTRAST = 0.8  # the power of the eigenvalues: aligned beams overstate the strong directions
_PROBES = 4


def as_side(covariance: Array) -> Array:
    """A prior of unit trace for one side, from what the measurements showed of it. It is a constant."""
    values, vectors = eigh(covariance)
    values = jnp.maximum(values, 0) ** _CONTRAST
    values = (1 - _UNSEEN) * divide(values, values.sum()) + _UNSEEN / len(values)
    return matmul(vectors * values[None, :], hermitian(vectors))


def posterior_mean(data: Components, values: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
    """The (J, M, N) matrices behind (p, J) `values`, and the error that the noise leaves in them.

    Each band has the variance that its values show.
    """
    combiners, precoders, (rows, columns) = data.combiners, data.precoders, sides
    kernel = matmul(hermitian(combiners), rows, combiners) * jnp.conj(
        matmul(hermitian(precoders), columns, precoders)
    )
    size, energies = diagonal(kernel).real.sum(), data.by_band(data.excess(values))
    # Rounding is a noise too, which keeps repeated measurements apart.
    noises = data.noise + 8 * epsilon(size) * energies
    ratios = divide(energies, noises * size)
    probes = random.normal(random.fixed_key(), (len(values), _PROBES), values.dtype)

    def through(weights: Array) -> Array:
        return matmul(rows, spread(combiners, precoders, weights), columns)

    def solve(ratio: Array) -> tuple[Array, Array]:
        factor = cholesky(ratio * kernel + jnp.eye(len(kernel), dtype=size.dtype))
        weights = ratio * cholesky_solve(factor, jnp.hstack([probes, values]))
        return weights[:, _PROBES:], jnp.sum(squared(through(weights[:, :_PROBES]))) / _PROBES

    weights, gains = lax.map(solve, ratios)
    weights = jnp.sum(weights * data.bands[:, None, :], axis=0)
    return through(weights), data.noise * jnp.sum(gains * data.bands.sum(axis=1).astype(gains.dtype))
