"""A unitary matrix H that begins with a given basis, held as r reflectors rather than M x M numbers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg.arrays import divide, sqrt, squared, squared_norm


def _reflect_once(matrix: Array, normal: Array) -> Array:
    return matrix - 2 * normal[:, None] * jnp.sum(jnp.conj(normal)[:, None] * matrix, axis=0, keepdims=True)


def reflectors_of(basis: Array) -> Array:
    """(r, M) unit normals such that H's first k columns span those of `basis`, for every k.

    The columns are orthonormal, or zero from some point on; a zero column reflects nothing.
    """
    rows = jnp.arange(len(basis))

    def eliminate(remaining: Array, index: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= index, remaining[:, index], 0)
        pivot = column[index]
        phase = jnp.where(pivot == 0, 1, divide(pivot, sqrt(squared(pivot))))
        normal = column + jnp.where(rows == index, phase * sqrt(squared_norm(column)), 0)
        normal = divide(normal, sqrt(squared_norm(normal)))
        return _reflect_once(remaining, normal), normal

    if basis.shape[1] == 0:
        return basis.T
    return lax.scan(eliminate, basis, jnp.arange(basis.shape[1]))[1]


def reflect(normals: Array, matrix: Array, *, adjoint: bool) -> Array:
    """H matrix, or H^H matrix."""
    start = matrix.astype(jnp.result_type(normals, matrix))
    return lax.scan(lambda x, normal: (_reflect_once(x, normal), None), start, normals, reverse=not adjoint)[
        0
    ]
