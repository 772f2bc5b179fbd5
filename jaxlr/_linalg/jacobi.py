"""One-sided Jacobi SVD of many small matrices at once.

With the batch as the last axis every rotation is a vector instruction, which is several times faster
than a LAPACK call a matrix. Unlike the Gram matrix, the rotations do not square the condition number.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._linalg.arrays import divide, epsilon, squared

_MOST_SWEEPS = 12


def suits(stack: Array) -> bool:
    """Whether a (batch, M, m) stack is of the kind on which Jacobi measures faster than LAPACK."""
    batch, height, width = stack.shape
    return batch >= 16 and 2 <= width <= min(height, 16) and height <= 32 and not jnp.iscomplexobj(stack)


def _dot(first: Array, second: Array) -> Array:
    # Written out, because XLA vectorises a sum of slices better than a reduction.
    products = [first[..., row, :] * second[..., row, :] for row in range(first.shape[-2])]
    return sum(products[1:], products[0])


def _rotate_pairs(_: Array, columns: Array) -> Array:
    """Make column k orthogonal to column k + half, then reseat them as in a round-robin tournament."""
    half = len(columns) // 2
    first, second = columns[:half], columns[half:]
    gap, overlap = _dot(second, second) - _dot(first, first), 2 * _dot(first, second)
    tangent = divide(jnp.where(gap < 0, -overlap, overlap), jnp.abs(gap) + jnp.sqrt(gap**2 + overlap**2))
    cosine = lax.rsqrt(1 + tangent**2)[:, None]
    sine = tangent[:, None] * cosine
    first, second = cosine * first - sine * second, sine * first + cosine * second
    if half == 1:
        return jnp.concatenate([first, second])
    return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])


def _is_orthogonal(columns: Array) -> Array:
    first, second = np.triu_indices(len(columns), 1)
    energies = _dot(columns, columns)
    limit = (16 * epsilon(columns)) ** 2 * energies[first] * energies[second]
    return ~jnp.any(squared(_dot(columns[first], columns[second])) > limit)


def left_singular(stack: Array) -> tuple[Array, Array, Array]:
    """U and s of each matrix, and one flag that is false if any is non-finite, singular or unconverged."""
    width = stack.shape[2]
    scale = jnp.max(jnp.abs(stack), axis=(1, 2))
    columns = jnp.pad((stack * (1 / scale)[:, None, None]).T, ((0, width % 2), (0, 0), (0, 0)))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, columns, _ = state
        columns = lax.fori_loop(0, len(columns) - 1, _rotate_pairs, columns)
        return sweeps + 1, columns, _is_orthogonal(columns[:width])

    start = (jnp.int32(0), columns, jnp.any(scale < 0))  # false, and typed like the flag inside shard_map
    _, columns, converged = lax.while_loop(lambda state: (state[0] < _MOST_SWEEPS) & ~state[2], sweep, start)
    columns = columns[:width]  # a whole sweep returns every column to its seat
    values = jnp.sqrt(_dot(columns, columns))
    trusted = converged & jnp.all(values > 100 * epsilon(values))

    order = _descending_order(values)
    columns = jnp.take_along_axis(columns / values[:, None], order[:, None], axis=0, mode="promise_in_bounds")
    values = jnp.take_along_axis(values, order, axis=0, mode="promise_in_bounds")
    return columns.T, values.T * scale[:, None], trusted


def _descending_order(values: Array) -> Array:
    """A stable argsort of the first axis by counting, which for a few values beats XLA's sort."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    mine, other = values[:, None], values[None, :]
    ahead = (other > mine) | ((other == mine) & (index[None, :, None] < index[:, None, None]))
    place = jnp.sum(ahead, axis=1, dtype=jnp.int32)
    return jnp.sum((place[None] == index[:, None, None]) * index[None, :, None], axis=1, dtype=jnp.int32)
