"""The SVD of many small real matrices at once, by one-sided Jacobi rotations.

With the batch as the last axis every rotation is a vector instruction, which is several times faster
than a LAPACK call a matrix.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg.arrays import divide, epsilon, matmul

_RUN = 32  # matrices at a time, which stay in the first cache
_FIRST_SWEEPS, _MOST_SWEEPS = 4, 12  # the first go unchecked: a check costs half a sweep


def suits(stack: Array) -> bool:
    """Whether a (batch, M, m) stack is of the kind on which Jacobi measures faster than LAPACK."""
    batch, height, width = stack.shape
    return batch >= 16 and 3 <= width <= min(height, 16) and height <= 32 and not jnp.iscomplexobj(stack)


def _dot(first: Array, second: Array) -> Array:
    # Written out, because XLA vectorises a sum of slices better than a reduction.
    products = [a * b for a, b in zip(jnp.unstack(first, axis=-2), jnp.unstack(second, axis=-2), strict=True)]
    return sum(products[1:], products[0])


def _rotate_pairs(_: Array, vectors: Array) -> Array:
    """Make vector k orthogonal to vector k + half, then reseat them as in a round-robin tournament."""
    first, second = jnp.split(vectors, 2)
    gap, overlap = _dot(second, second) - _dot(first, first), 2 * _dot(first, second)
    tangent = divide(jnp.where(gap < 0, -overlap, overlap), jnp.abs(gap) + jnp.sqrt(gap**2 + overlap**2))
    cosine = lax.rsqrt(1 + tangent**2)[:, None]
    sine = tangent[:, None] * cosine
    first, second = cosine * first - sine * second, sine * first + cosine * second
    return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])


def _overlap_remains(vectors: Array) -> Array:
    energies, index = _dot(vectors, vectors), jnp.arange(len(vectors))[:, None]
    limit = (16 * epsilon(vectors)) ** 2 * energies[:, None] * energies[None, :]
    return jnp.any(
        (_dot(vectors[:, None], vectors[None, :]) ** 2 > limit) & (index[:, None] < index[None, :])
    )


def _orthogonalise(stack: Array) -> tuple[Array, Array, Array]:
    """Rotate the columns of matrices of order one until they are orthogonal.

    Returns the columns and their squared lengths, longest first, and whether all are clear of rounding.
    """
    width, least_energy = stack.shape[2], (100 * epsilon(stack)) ** 2

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        sweeps = jnp.where(state[0] == 0, _FIRST_SWEEPS, 1).astype(jnp.int32)
        return state[0] + sweeps, lax.fori_loop(0, sweeps * (len(state[1]) - 1), _rotate_pairs, state[1])

    start = jnp.int32(0), jnp.pad(stack.T, ((0, width % 2), (0, 0), (0, 0)))
    sweeps, vectors = lax.while_loop(lambda s: (s[0] < _MOST_SWEEPS) & _overlap_remains(s[1]), sweep, start)
    columns = vectors[:width].T  # each is back in its seat
    energies = jnp.sum(columns**2, axis=1)
    # For so few values, counting beats XLA's sort.
    mine, other, index = energies[:, :, None], energies[:, None, :], jnp.arange(width)[None, :, None]
    places = jnp.sum((other > mine) | ((other == mine) & (index.mT < index)), axis=2, keepdims=True)
    ordering = (places == index.mT).astype(stack.dtype)
    trusted = (sweeps < _MOST_SWEEPS) & (jnp.min(jnp.where(jnp.isnan(energies), 0, energies)) > least_energy)
    return matmul(columns, ordering), jnp.sum(mine * ordering, axis=1), trusted


def left_singular(stack: Array) -> tuple[tuple[Array, Array], Array]:
    """U and s of each matrix, and one flag that is false if any of them must be left to LAPACK."""
    scale = jnp.max(jnp.abs(stack), axis=(1, 2), keepdims=True)
    runs = (stack / scale).reshape(-1, len(stack) if len(stack) % _RUN else _RUN, *stack.shape[1:])
    columns, energies, trusted = lax.map(_orthogonalise, runs)
    columns, energies = columns.reshape(stack.shape), energies.reshape(len(stack), -1)
    return (columns * lax.rsqrt(energies)[:, None, :], jnp.sqrt(energies) * scale[:, 0]), trusted.all()
