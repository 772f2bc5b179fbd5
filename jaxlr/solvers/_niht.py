"""Normalised iterative hard thresholding."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._checks import Scalar
from jaxlr._estimate import Factored
from jaxlr._linalg import divide, hermitian, matmul, squared_norm
from jaxlr.maps._base import Map
from jaxlr.solvers._fixed_rank import solve_at_rank
from jaxlr.solvers._loop import Limits, Progress
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._projected import project_gradients
from jaxlr.solvers._solution import Solution


def niht(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    max_steps: int = 3000,
    tolerance: Scalar = 1e-4,
) -> Solution:
    """Minimise ||y - A(L)|| at rank r by normalised iterative hard thresholding.

    It is `svp` with the step length that would be exact if L's column space stayed as it is.

    Args:
        sensing: Any map A.
        y: (p,) readings.
        rank: r.
        noise: The noise on `y`. It is whitened, and shows up a fit that has stalled.
        max_steps: The most gradient steps.
        tolerance: Stop once a step moves A(L) by less than this share of the residual or the noise.
    """
    return solve_at_rank(_descend, Request(sensing, y, noise, None, max_steps, tolerance), rank)


def _descend(problem: Problem, start: Factored, _: Array, limits: Limits) -> tuple[Factored, Progress]:
    def length(at: Factored, gradient: Array, _: Array) -> Array:
        inside = Factored(at.left, matmul(hermitian(at.left), gradient))
        curvature = squared_norm(problem.sensing._apply_factored(inside))
        # With no gradient inside the column space the rule says nothing, and the map's mean gain serves.
        return jnp.where(curvature > 0, divide(squared_norm(inside.right), curvature), 1)

    return project_gradients(problem, start, length, limits)
