"""Householder reflectors: a unitary H that begins with a given basis, held as r of them, and QR by them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg.arrays import diagonal, divide, magnitude, norm, phase, sqrt, squared_norm

WIDEST = 32  # up to which cuSOLVER takes a batch of SVDs in one call


def _reflect_once(matrix: Array, normal: Array) -> Array:
    return matrix - 2 * normal[:, None] * jnp.sum(jnp.conj(normal)[:, None] * matrix, axis=0, keepdims=True)


def normal_for(vector: Array, index: Array) -> Array:
    """The unit normal that reflects a vector of order one onto the axis of this index; zero for zero."""
    pivot = vector[index]
    length, turn = sqrt(squared_norm(vector)), phase(pivot)
    size = sqrt(2 * length * (length + jnp.real(jnp.conj(turn) * pivot)))
    return divide(
        vector + jnp.where(lax.iota(jnp.result_type(index), len(vector)) == index, turn * length, 0), size
    )


def reflectors_of(basis: Array) -> Array:
    """(r, M) unit normals such that H's first k columns span those of `basis`, for every k.

    The columns are of order one, or zero from some point on; a zero column reflects nothing.
    """

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        remaining, index = carry
        rows = lax.iota(jnp.uint32, len(basis))
        normal = normal_for(jnp.where(rows >= index, remaining[:, index], 0), index)
        return (_reflect_once(remaining, normal), index + 1), normal

    if basis.shape[1] == 0:
        return basis.T
    return lax.scan(eliminate, (basis, jnp.uint32(0)), length=basis.shape[1])[1]


def reflect(normals: Array, matrix: Array, *, adjoint: bool) -> Array:
    """H matrix, or H^H matrix."""
    start = matrix.astype(jnp.result_type(normals, matrix))
    return lax.scan(lambda x, normal: (_reflect_once(x, normal), None), start, normals, reverse=not adjoint)[
        0
    ]


def qr(matrix: Array) -> tuple[Array, Array]:
    """Thin QR in plain XLA, which an accelerator runs on a whole batch: cuSOLVER forms each Q in turn."""
    height, width = matrix.shape
    if not 0 < width <= min(height, WIDEST):
        basis, triangle = jnp.linalg.qr(matrix)
        return basis, triangle
    scales = jax.vmap(magnitude)(matrix.T)[None, :]
    normals = reflectors_of(matrix / scales)
    normals = divide(normals, jax.vmap(norm)(normals)[:, None])  # a tiny remainder's square loses digits
    triangle = jnp.triu(reflect(normals, matrix / scales, adjoint=True)[:width])
    turns = phase(diagonal(triangle))
    basis = reflect(normals, jnp.eye(height, width, dtype=matrix.dtype), adjoint=False)
    return basis * turns[None, :], jnp.conj(turns)[:, None] * triangle * scales
