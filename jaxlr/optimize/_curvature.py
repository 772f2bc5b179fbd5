"""The slope and the least curvature of log MSE along the power constraint."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr import _random
from jaxlr._linalg import divide, eigh, inner, norm, squared_norm
from jaxlr.optimize._objective import log_error


def slope_and_curvature(restricted: Array, factor: Array, steps: int) -> tuple[Array, Array]:
    """The gradient's length and the Hessian's least eigenvalue at A, on the sphere of radius one."""
    point = restricted / norm(restricted)

    def gradient(matrix: Array) -> Array:
        return jnp.conj(jax.grad(lambda a: log_error(a, squared_norm(a), factor))(matrix))

    def along(direction: Array) -> Array:
        return direction - inner(point, direction) * point

    slope, hessian = jax.linearize(gradient, point)
    # Any generic start serves, so a fixed one spares the caller a key.
    start = _random.normal(jax.random.key(0), point.shape, point.dtype)
    return norm(slope), _least_eigenvalue(lambda direction: along(hessian(along(direction))), start, steps)


def _least_eigenvalue(apply: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Lanczos's estimate, from above. Lost orthogonality only repeats eigenvalues, so no basis is kept."""

    def advance(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        vector, behind = state
        image = apply(vector) - behind
        diagonal = inner(vector, image)
        image = image - diagonal * vector
        length = norm(image)
        return (image * divide(1.0, length), length * vector), (diagonal, length)

    _, (diagonal, lengths) = lax.scan(advance, (start / norm(start), jnp.zeros_like(start)), length=steps)
    return eigh(jnp.diag(diagonal) + jnp.diag(lengths[:-1], 1) + jnp.diag(lengths[:-1], -1))[0][0]
