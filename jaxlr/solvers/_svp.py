"""Singular value projection."""

from jax import Array
from jax.typing import ArrayLike

from jaxlr._checks import Scalar
from jaxlr._estimate import Factored
from jaxlr.maps._base import Map
from jaxlr.solvers._fixed_rank import solve_at_rank
from jaxlr.solvers._loop import Limits, Progress
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._projected import project_gradients
from jaxlr.solvers._solution import Solution


def svp(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    max_steps: int = 3000,
    tolerance: Scalar = 1e-4,
) -> Solution:
    """Minimise ||y - A(L)|| at rank r by singular value projection: a gradient step, then truncation.

    The step length is 1 / (1 + delta) for the isometry constant delta that the last step met, which is
    Barzilai and Borwein's rule.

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
    return project_gradients(problem, start, lambda at, gradient, secant: secant, limits)
