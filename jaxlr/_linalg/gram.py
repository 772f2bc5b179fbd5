"""Shortcuts for stacks of thin matrices in double precision, by way of their small Gram matrices.

A Gram matrix squares the condition number, so each shortcut says whether enough digits were left.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg import jacobi
from jaxlr._linalg.arrays import diagonals, epsilon, hermitian, matmul, real_dtype
from jaxlr._linalg.batching import by_lapack

_LEAST_BATCH = 8  # a smaller one gains too little for the compiling
_WIDEST = 32
_WIDEST_ROTATED = 10  # on a wider Gram matrix, LAPACK measures faster than Jacobi
_RANGE = 1e100  # of a squared length, within which nothing that matters overflows or underflows
_WORST_CONDITION = 1e4  # of a Gram matrix with a unit diagonal, for a QR that is orthonormal to 12 digits


def suits(*stacks: Array) -> bool:
    """Whether these are enough thin matrices, all in double precision."""
    return all(
        len(stack) >= _LEAST_BATCH
        and 0 < min(stack.shape[1:]) <= _WIDEST
        and real_dtype(stack) == jnp.float64
        for stack in stacks
    )


def suits_qr(stack: Array) -> bool:
    """`suits`, for tall matrices."""
    return suits(stack) and stack.shape[1] >= stack.shape[2]


def _is_moderate(energies: Array) -> Array:
    return jnp.all((energies > 1 / _RANGE) & (energies < _RANGE))


def _eigh(grams: Array) -> tuple[Array, Array, Array | bool]:
    """Eigenvectors and eigenvalues, largest first, and whether they converged."""
    if jacobi.suits(grams) and grams.shape[2] <= _WIDEST_ROTATED:
        pairs, converged = jacobi.left_singular(grams)
        return *pairs, converged
    solve = functools.partial(lax.linalg.eigh, symmetrize_input=False)
    vectors, values = by_lapack(solve, jnp.where(jnp.isfinite(grams), grams, 0))
    return vectors[..., ::-1], values[:, ::-1], True


def left_singular(stack: Array) -> tuple[tuple[Array, Array], Array]:
    """U and s of each matrix, trusted if they keep half their digits."""
    is_tall = stack.shape[1] >= stack.shape[2]
    grams = matmul(hermitian(stack), stack) if is_tall else matmul(stack, hermitian(stack))
    vectors, energies, converged = _eigh(grams)
    trusted = jnp.all(energies[:, -1] > epsilon(stack) ** 0.5 * energies[:, 0])
    trusted &= converged & _is_moderate(diagonals(grams))
    values = jnp.sqrt(energies)
    return (matmul(stack, vectors * (1 / values)[:, None, :]) if is_tall else vectors, values), trusted


def qr(stack: Array) -> tuple[tuple[Array, Array], Array]:
    """Q and R of each matrix, with R from Cholesky's method."""
    grams, width = matmul(hermitian(stack), stack), stack.shape[2]
    rows = jnp.arange(width)[:, None, None]

    def eliminate(index: Array, table: Array) -> Array:
        row = table[index] * lax.rsqrt(jnp.real(table[index, index]))[None, :]
        column = jnp.where(rows > index, jnp.conj(row[:width, None]), 0)
        return jnp.where(rows == index, row[None], table - column * row[None])

    # [G, I] becomes [R, R^-H]. With the matrices along the last axis, every operation runs on whole vectors.
    identity = jnp.broadcast_to(jnp.eye(width, dtype=stack.dtype), grams.shape)
    table = lax.fori_loop(0, width, eliminate, jnp.moveaxis(jnp.concatenate([grams, identity], axis=2), 0, 2))
    triangle, inverse = jnp.split(jnp.moveaxis(table, 2, 0), 2, axis=2)
    lengths = diagonals(grams)
    trusted = jnp.all(jnp.abs(inverse) ** 2 * lengths[:, None, :] < _WORST_CONDITION / width)
    return (matmul(stack, hermitian(inverse)), jnp.triu(triangle)), trusted & _is_moderate(lengths)


def distance(*factors: Array) -> tuple[tuple[Array, Array], Array]:
    """||A B - C D|| and ||C D|| for stacks A, B, C and D, trusted if their squares keep half their digits."""
    first, second = factors[:2], factors[2:]

    def grams(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, Array]:
        return matmul(hermitian(one[0]), other[0]), matmul(jnp.conj(one[1]), other[1].mT)

    pairs = grams(first, first), grams(first, second), grams(second, second)
    own, shared, size = (jnp.sum(jnp.real(left * right), axis=(1, 2)) for left, right in pairs)
    error = own - 2 * shared + size
    left, right = (jnp.concatenate([diagonals(pairs[0][i]), diagonals(pairs[2][i])], axis=1) for i in (0, 1))
    rounding = epsilon(error) ** 0.5 * jnp.sum(jnp.sqrt(left * right), axis=1) ** 2
    trusted = jnp.all(jnp.minimum(error, size) > rounding) & _is_moderate(1 + left + right)
    return (jnp.sqrt(error), jnp.sqrt(size)), trusted & _is_moderate(size)
