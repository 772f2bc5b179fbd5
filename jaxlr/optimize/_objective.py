"""The MSE as the searches see it: from a Cholesky factor of the noise, never from its eigenvectors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.covariance import whiten
from jaxlr._linalg import (
    cholesky,
    hermitian,
    inner,
    matmul,
    qr,
    real_dtype,
    solve_triangular,
    squared,
)


def _inverse_factor(matrix: Array, ridge: Array | None) -> Array:
    """The lower triangle T with T^H T = (B^H B + diag(ridge))^-1."""
    if real_dtype(matrix) == np.float64:
        gram = matmul(hermitian(matrix), matrix)
        lower = cholesky(gram if ridge is None else gram + jnp.diag(ridge))
    else:  # QR is slower, but single precision cannot afford to square the condition number
        tall = matrix if ridge is None else jnp.concatenate([matrix, jnp.diag(jnp.sqrt(ridge))])
        lower = hermitian(qr(tall)[1])
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


@jax.custom_jvp
def trace_of_inverse(matrix: Array, weights: Array, ridge: Array | None = None) -> Array:
    """tr(diag(weights) (B^H B + diag(ridge))^-1). The weights and the ridge count as constants."""
    return jnp.sum(squared(_inverse_factor(matrix, ridge)) * weights[None, :])


@trace_of_inverse.defjvp
def _trace_of_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Two products, where differentiating the factorisation would take several times as many.
    matrix, weights, ridge = primals
    factor = _inverse_factor(matrix, ridge)
    inverse = matmul(hermitian(factor), factor)
    gradient = -2 * matmul(matrix, matmul(inverse * weights[None, :], inverse))
    return jnp.sum(squared(factor) * weights[None, :]), inner(gradient, tangents[0])


def log_error(matrix: Array, spent: Array, factor: Array) -> Array:
    """log MSE of the (p, n) matrix A, from a map of power `spent`, once that is scaled to the budget.

    It is in units of n^2 sigma^2 / P, which keeps it near zero, where it is most precise.
    """
    unknowns = matrix.shape[1]
    weights = jnp.full(unknowns, 1 / unknowns**2, real_dtype(matrix))
    return jnp.log(spent * trace_of_inverse(whiten(factor, matrix), weights))
