"""Singular value and eigenvalue decompositions, with derivatives that are finite at repeated values.

Vectors that share a value are held still relative to each other. The derivative is then exact for
anything that depends on their span alone, which is all that is smooth there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._linalg import gram, householder, jacobi
from jaxlr._linalg.arrays import (
    diagonal,
    divide,
    epsilon,
    hermitian,
    magnitude,
    matmul,
    phase,
    real_dtype,
    sqrt,
)
from jaxlr._linalg.batching import Shortcut, batchable
from jaxlr._linalg.triangular import cholesky

Pair = tuple[Array, Array]


def _lapack_svd(matrix: Array) -> tuple[Array, Array, Array]:
    finite = jnp.isfinite(matrix).all()  # LAPACK can loop for ever on an infinity
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return left, jnp.where(finite, values, jnp.nan), right


def _svd_by_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """That of the small triangle. On a thin matrix cuSOLVER would form the whole square U, one at a time."""
    if not 0 < min(matrix.shape) <= householder.WIDEST < max(matrix.shape):
        return _lapack_svd(matrix)
    if matrix.shape[0] < matrix.shape[1]:
        left, values, right = _svd_by_qr(hermitian(matrix))
        return hermitian(right), values, hermitian(left)
    basis, triangle = householder.qr(matrix)
    left, values, right = _lapack_svd(triangle)
    return matmul(basis, left), values, right


def _lapack_eigh(matrix: Array) -> Pair:
    finite = jnp.isfinite(matrix).all()
    values, vectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0))
    return jnp.where(finite, values, jnp.nan), vectors


def _lapack_left_singular(matrix: Array) -> Pair:
    return _lapack_svd(matrix)[:2]


_svd = batchable(_lapack_svd, on_accelerator=_svd_by_qr)
_eigh = batchable(_lapack_eigh)
_decompose = batchable(
    _lapack_left_singular,
    Shortcut(gram.suits, gram.left_singular),
    Shortcut(jacobi.suits, jacobi.left_singular),
    on_accelerator=lambda matrix: _svd_by_qr(matrix)[:2],
)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Thin U, s, V^H, treated as constants by derivatives. Non-finite input gives NaN values."""
    return _svd(lax.stop_gradient(matrix))


def eigh(matrix: Array) -> Pair:
    """Eigenvalues, smallest first, and eigenvectors, with the same treatment as `svd`."""
    return _eigh(lax.stop_gradient(matrix))


def _inverse_gaps(values: Array) -> Array:
    """1 / (values[j] - values[i]), and zero where the two are equal to rounding."""
    gaps = values[None, :] - values[:, None]
    sizes = jnp.abs(values[None, :]) + jnp.abs(values[:, None])
    distinct = jnp.abs(gaps) > epsilon(values) ** 0.5 * sizes + 30 * epsilon(values) * magnitude(values)
    return divide(1.0, jnp.where(distinct, gaps, 0))


@jax.custom_jvp
def _left_singular(matrix: Array) -> Pair:
    return _decompose(matrix)


@_left_singular.defjvp
def _left_singular_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    vectors, values = _left_singular(*primals)
    scale = magnitude(values)
    unit = values / scale
    moved = matmul(tangents[0], matmul(hermitian(primals[0]), vectors) / scale) / scale
    inside = matmul(hermitian(vectors), moved)
    turn = (inside + hermitian(inside)) * divide(_inverse_gaps(unit), unit[None, :] + unit[:, None])
    inverse = divide(1.0, jnp.where(unit > 30 * epsilon(unit), unit, 0))
    outside = (moved - matmul(vectors, inside)) * inverse[None, :] ** 2
    return (vectors, values), (matmul(vectors, turn) + outside, jnp.real(jnp.diag(inside)) * inverse * scale)


def left_singular(matrix: Array) -> Pair:
    """Thin U and s, largest first. Each vector's phase is fixed, so every backend gives the same U."""
    vectors, values = _left_singular(matrix)
    return _with_phases(vectors), values


def _compass(vectors: Array) -> Array:
    return jnp.asarray(np.cos(np.arange(len(vectors), dtype=float) ** 2 + 1).astype(real_dtype(vectors)))


def _with_phases(vectors: Array) -> Array:
    return vectors * jnp.conj(phase(matmul(_compass(vectors), vectors)))[None, :]


def definite_eigh(matrix: Array) -> Pair:
    """Eigenvalues, smallest first, and eigenvectors of a positive definite matrix.

    They come from its Cholesky factor, which keeps the small ones accurate and never makes one negative.
    """
    vectors, values = left_singular(cholesky(matrix))
    return values[::-1] ** 2, vectors[:, ::-1]


@jax.custom_jvp
def semidefinite_eigh(matrix: Array) -> Pair:
    """Eigenvalues, largest first, and eigenvectors. Those under rounding share what the trace has left."""
    values, vectors = eigh(matrix)
    is_lost, trace = values <= 4 * epsilon(values) * values[-1], jnp.real(jnp.trace(matrix))
    left = trace - jnp.sum(values, where=~is_lost)
    each = jnp.where(
        left > 16 * epsilon(values) * trace, left / jnp.maximum(jnp.sum(is_lost), 1).astype(left.dtype), 0
    )
    return jnp.where(is_lost, each, values)[::-1], _with_phases(vectors[:, ::-1])


@semidefinite_eigh.defjvp
def _semidefinite_eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = semidefinite_eigh(*primals)
    inside = matmul(hermitian(vectors), (tangents[0] + hermitian(tangents[0])) / 2, vectors)
    turn = matmul(vectors, inside * _inverse_gaps(values))
    if jnp.iscomplexobj(vectors):  # each keeps its phase
        along = matmul(_compass(vectors), vectors)
        turn -= vectors * (1j * jnp.imag(matmul(_compass(vectors), turn) * divide(1.0, along)))[None, :]
    return (values, vectors), (jnp.real(diagonal(inside)), turn)


@jax.custom_jvp
def square_root(matrix: Array) -> Array:
    """That of a positive semidefinite matrix. It has a derivative along any change that keeps the rank."""
    values, vectors = semidefinite_eigh(matrix)
    return matmul(vectors * jnp.sqrt(values)[None, :], hermitian(vectors))


@square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    values, vectors = semidefinite_eigh(*primals)
    inside = matmul(hermitian(vectors), (tangents[0] + hermitian(tangents[0])) / 2, vectors)
    change = inside * divide(1.0, sqrt(values)[:, None] + sqrt(values)[None, :])
    return square_root(*primals), matmul(vectors, change, hermitian(vectors))


@jax.custom_jvp
def fourth_root(matrix: Array) -> Array:
    """The positive definite fourth root, which is smooth at repeated eigenvalues."""
    values, vectors = definite_eigh(matrix)
    return matmul(vectors * values[None, :] ** 0.25, hermitian(vectors))


@fourth_root.defjvp
def _fourth_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    # The change solves d(root^4) = d(matrix). Higher derivatives differentiate that equation, and never
    # the eigenvectors that solve it, which have no derivative at repeated values.
    root = fourth_root(*primals)
    values, vectors = definite_eigh(lax.stop_gradient(primals[0]))
    a, b = values[None, :] ** 0.25, values[:, None] ** 0.25

    def change_of_fourth_power(change: Array) -> Array:
        square, change_of_square = matmul(root, root), matmul(root, change) + matmul(change, root)
        return matmul(square, change_of_square) + matmul(change_of_square, square)

    def solve(basis: Array, sides: Array) -> Array:
        inside = matmul(hermitian(basis), sides, basis) / ((a + b) * (a**2 + b**2))  # (a^4 - b^4) / (a - b)
        return matmul(basis, inside, hermitian(basis))

    return root, lax.custom_linear_solve(
        change_of_fourth_power,
        (tangents[0] + hermitian(tangents[0])) / 2,
        solve=lambda _, sides: solve(vectors, sides),
        transpose_solve=lambda _, sides: solve(jnp.conj(vectors), sides),
    )
