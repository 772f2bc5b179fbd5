"""Singular value thresholding, the proximal map of the nuclear norm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._estimate import Factored
from jaxlr._linalg import divide, eigh, hermitian, left_singular, magnitude, matmul, real_dtype, svd


def soft_threshold(matrix: Array, threshold: Array | float) -> Array:
    """The (M, N) `matrix` with each singular value s lowered to max(s - threshold, 0).

    It minimises 1/2 ||X - matrix||_F^2 + threshold ||X||_*. Its derivatives hold at repeated and zero
    singular values too. The arguments are not checked.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return soft_threshold(matrix.T, threshold).T
    scale = magnitude(matrix)
    return scale * _soft_threshold(matrix / scale, jnp.asarray(threshold, scale.dtype) / scale)


def _shares(values: Array, threshold: Array) -> Array:
    """The part of each singular value that is kept."""
    return divide(jnp.maximum(values - threshold, 0), values)


@jax.custom_jvp
def _soft_threshold(wide: Array, threshold: Array) -> Array:
    vectors, values = left_singular(wide)
    return matmul(vectors * _shares(values, threshold)[None, :], hermitian(vectors), wide)


@_soft_threshold.defjvp
def _soft_threshold_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The result is h(X X^H) X, and h's derivative is made of its divided differences (Daleckii and Krein).
    wide, threshold = primals
    vectors, values = left_singular(wide)
    rows, moved = matmul(hermitian(vectors), wide), matmul(hermitian(vectors), tangents[0])
    shares, kept = _shares(values, threshold), values > threshold
    first, second = values[:, None], values[None, :]
    slopes = jnp.where(
        kept[:, None] & kept[None, :],
        divide(threshold, first * second * (first + second)),
        divide(shares[:, None] - shares[None, :], (first - second) * (first + second)),
    )
    overlap = matmul(moved, hermitian(rows))
    inside = slopes * (overlap + hermitian(overlap)) - jnp.diag(divide(kept * tangents[1], values))
    return _soft_threshold(*primals), matmul(vectors, matmul(inside, rows) + shares[:, None] * moved)


def shrink(matrix: Array, threshold: Array) -> Factored:
    """`soft_threshold` as balanced factors, padded with zeros, for a solver's inner loop.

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
