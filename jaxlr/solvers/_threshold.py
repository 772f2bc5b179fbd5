"""Singular value thresholding, the proximal map of the nuclear norm."""

import jax.numpy as jnp
from jax import Array

from jaxlr._core.estimate import Factored
from jaxlr._linalg import divide, eigh, hermitian, matmul, real_dtype, svd


def shrink(matrix: Array, threshold: Array) -> Factored:
    """The matrix with each singular value lowered by `threshold`, as balanced factors padded with zeros.

    The matrix must be of moderate scale, and a constant to derivatives.
    """
    if matrix.shape[0] > matrix.shape[1]:
        wide = shrink(matrix.T, threshold)
        return Factored(wide.right.T, wide.left.T)
    if real_dtype(matrix) == jnp.float64:  # the Gram matrix is quicker, but costs half the digits
        energies, vectors = eigh(matmul(matrix, hermitian(matrix)))
        values, vectors = jnp.sqrt(jnp.maximum(energies[::-1], 0)), vectors[:, ::-1]
    else:
        vectors, values, _ = svd(matrix)
    roots = jnp.sqrt(jnp.maximum(values - threshold, 0))
    return Factored(
        vectors * roots[None, :], matmul(hermitian(vectors * divide(roots, values)[None, :]), matrix)
    )
