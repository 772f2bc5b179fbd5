"""Find the beams of a map that does not hold them, one row of S at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._linalg import divide, epsilon, magnitude, matmul, norm, squared

_ROUNDING = 1000  # rounding units


def split_rows(
    name: str, adjoint: Callable[[Array], Array], count: int, dtype: np.dtype
) -> tuple[Array, Array]:
    """(M, p) and (N, p) beams, or an error that names a row which has none."""

    def split(index: Array) -> tuple[Array, Array, Array]:
        row = adjoint(jnp.zeros(count, dtype).at[index].set(1))
        strongest = row[:, jnp.argmax(jnp.sum(squared(row / magnitude(row)), axis=0))]
        receive = divide(strongest, norm(strongest))
        send = matmul(jnp.conj(row.T), receive)
        return receive, send, divide(norm(row - jnp.outer(receive, jnp.conj(send))), norm(row))

    # Most maps fail at their first row, which spares the work on the others.
    for indices in (jnp.arange(min(count, 1)), jnp.arange(count)):
        receive, send, beyond = lax.map(split, indices)
        for index in np.flatnonzero(jax.device_get(beyond) > _ROUNDING * epsilon(dtype))[:1]:
            raise ValueError(
                f"this {name} map has no beams: reading {index} is not of the form w^H L f, since its row "
                "of S, as an M x N matrix, has a rank above one. An analog array cannot measure it."
            )
    return receive.T, send.T
