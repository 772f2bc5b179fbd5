"""A sketch of an operator's spectrum from a few of its products."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg.arrays import divide, inner, norm
from jaxlr._linalg.conjugate import Operator
from jaxlr._linalg.spectral import eigh


def ritz_values(operator: Operator, start: Array, steps: int) -> tuple[Array, Array]:
    """Lanczos's estimates of the eigenvalues, smallest first, and the energy that `start` has at each.

    Lost orthogonality only repeats eigenvalues, so no basis is kept.
    """

    def advance(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        vector, behind = state
        image = operator(vector) - behind
        diagonal = inner(vector, image)
        image = image - diagonal * vector
        length = norm(image)
        return (image * divide(1.0, length), length * vector), (diagonal, length)

    size = norm(start)
    _, (diagonal, lengths) = lax.scan(advance, (start / size, jnp.zeros_like(start)), length=steps)
    values, vectors = eigh(jnp.diag(diagonal) + jnp.diag(lengths[:-1], 1) + jnp.diag(lengths[:-1], -1))
    return values, (size * vectors[0]) ** 2
