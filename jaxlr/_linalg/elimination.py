"""Small semidefinite systems, solved in plain XLA: quick in a batch, and safe when singular."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg.arrays import divide, epsilon


def solve_semidefinite(gram: Array, sides: Array, tolerance: float | None = None) -> Array:
    """gram^-1 sides by Gauss-Jordan elimination. An unknown that depends on earlier ones is zero.

    It counts as dependent if its pivot falls to the share `tolerance`: by default, half the digits.
    """
    size = len(gram)
    if size == 0:
        return sides
    rows = jnp.arange(size)[:, None]
    least = (epsilon(gram) ** 0.5 if tolerance is None else tolerance) * jnp.real(jnp.diag(gram))

    def eliminate(table: Array, index: Array) -> tuple[Array, None]:
        pivot = jnp.real(table[index, index])
        row = table[index][None, :] * divide(1.0, jnp.where(pivot > least[index], pivot, 0))
        return jnp.where(rows == index, row, table - table[:, index][:, None] * row), None

    return lax.scan(eliminate, jnp.concatenate([gram, sides], axis=1), jnp.arange(size))[0][:, size:]
