"""What an operator's products alone can give: conjugate gradients, and a sketch of its spectrum.

A search goes a step at a time, so that any kind of loop can drive it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg.arrays import divide, inner, norm
from jaxlr._linalg.spectral import eigh

Operator = Callable[[Array], Array]


class Search(NamedTuple):
    """The way to operator(x) = target. `energy` is the residual's, in the preconditioner's norm."""

    solution: Array
    residual: Array
    direction: Array
    energy: Array


def begin_search(target: Array, precondition: Operator, settled: float = 0.0) -> Search:
    """A search from zero. It stands still once its energy is down to `settled`."""
    scaled = precondition(target)
    energy = inner(target, scaled)
    return Search(jnp.zeros_like(target), target, scaled, jnp.where(energy <= settled, 0, energy))


def search_on(state: Search, operator: Operator, precondition: Operator, settled: float = 0.0) -> Search:
    """One step. The operator is positive semidefinite under `inner`, and linear over the reals."""
    image = operator(state.direction)
    # A search that stands still must not divide by its tiny curvature, even in a derivative.
    length = divide(state.energy, jnp.where(state.energy == 0, 0, inner(state.direction, image)))
    fresh = begin_search(state.residual - length * image, precondition, settled)
    return fresh._replace(
        solution=state.solution + length * state.direction,
        direction=fresh.direction + divide(fresh.energy, state.energy) * state.direction,
    )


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
