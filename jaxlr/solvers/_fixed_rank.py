"""What the solvers for a known rank have in common."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._checks import as_rank
from jaxlr._estimate import Factored
from jaxlr._linalg import epsilon
from jaxlr._status import Status, first_fault
from jaxlr.solvers._factors import spectral_start
from jaxlr.solvers._implicit import stationary
from jaxlr.solvers._loop import Limits, Progress, size
from jaxlr.solvers._problem import Problem, Request, Solution, conclude, normalise

_EXACT = 1e-6  # a relative residual below this counts as an exact fit

Method = Callable[[Problem, Factored, Array, Limits], tuple[Factored, Progress]]
"""Takes the problem, the spectral start and the ridge to the balanced factors of a stationary point."""


def has_settled(problem: Problem, moved: Array, residual: Array, tolerance: Array) -> Array:
    """Whether a step that `moved` A(L) this far is negligible beside the residual or the noise.

    Noisy data are thus fitted only as closely as matters, and exact data to many digits.
    """
    noise = jnp.maximum(problem.deviation * len(residual) ** 0.5, _EXACT)
    return moved <= tolerance * jnp.maximum(size(residual), noise) + 10 * epsilon(residual)


def solve_at_rank(
    method: Method, request: Request, rank: Any, default_ridge: Callable[[Problem, int], Array] | None = None
) -> Solution:
    """Run `method` from the spectral start."""
    return _solve(request, method, as_rank(rank, request.sensing.shape), default_ridge)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _solve(
    request: Request, method: Method, rank: int, default_ridge: Callable[[Problem, int], Array] | None
) -> Solution:
    problem = normalise(request)
    default = jnp.zeros_like(problem.unit) if default_ridge is None else default_ridge(problem, rank)
    ridge = problem.weight_or(request.weight, default)
    if rank == 0:
        rows, columns = problem.sensing.shape
        empty = Factored(jnp.zeros((rows, 0), problem.y.dtype), jnp.zeros((0, columns), problem.y.dtype))
        return conclude(request, problem, empty, ridge, Progress(jnp.int32(0), jnp.bool_(True)), rank)

    fixed, fixed_ridge, limits = lax.stop_gradient((problem, ridge, request.limits))
    found, progress = method(fixed, spectral_start(fixed.sensing, fixed.y, rank), fixed_ridge, limits)
    solution = conclude(request, problem, stationary(found, problem, ridge), ridge, progress, rank)
    is_poor = request.weight is None and solution.ok & ~_explains(fixed, found, limits.tolerance)
    return solution._replace(code=first_fault((is_poor, Status.POOR_FIT), (True, solution.code)))


def _explains(problem: Problem, found: Factored, tolerance: Array) -> Array:
    """Whether the residual could be the stated noise. At a spurious local minimum it is far larger."""
    noise = problem.deviation * (problem.sensing.count**0.5 + 3)
    slack = jnp.maximum(tolerance, epsilon(noise) ** 0.5)
    return (noise == 0) | (size(problem.residual(found)) <= 1.5 * noise + slack)
