"""The way out of every iterative solver: back to the user's units, with a status."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import all_finite, is_positive
from jaxlr._core.covariance import is_valid
from jaxlr._core.estimate import Estimate, Factored
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._linalg import divide, norm
from jaxlr.solvers._coverage import coverage
from jaxlr.solvers._levels import TOP
from jaxlr.solvers._loop import Progress
from jaxlr.solvers._problem import Problem, Request


class Solution(Estimate):
    """The `Estimate` of an iterative solver. Its factors are balanced: U sqrt(s) and sqrt(s) V^H.

    Attributes:
        steps: The number of iterations that ran.
        residual: ||y - A(L)|| / ||y||, before any whitening.
        weight: The weight on the nuclear norm, or the final ridge; zero for a solver that has neither.
    """

    steps: Array
    residual: Array
    weight: Array
    _level: Array | int = TOP


def to_solution(
    request: Request,
    problem: Problem,
    factors: Factored,
    *,
    weight: Array,
    level: Array,
    progress: Progress,
    verdict: Array,
    rank: int | None,
) -> Solution:
    """The solution, whose status is the `verdict` if nothing else is wrong. A `rank` of None is counted."""
    sensing, y, found = request.sensing, request.y, problem.outward(factors)
    weight = weight * problem.unit * problem.gain if request.weight is None else request.weight
    covered = coverage(lax.stop_gradient(sensing), 1 if rank is None else rank)
    fitted = sensing._apply_factored(found)
    # Kept apart from the verdict, so that `jit` drops its checks if the status is never read.
    bad_input = first_fault(
        (~all_finite(sensing, y), Status.NOT_FINITE),
        (~is_valid(request.noise), Status.BAD_NOISE),
        (~all_finite(problem), Status.NOT_FINITE),
        (request.weight is not None and ~(is_positive(weight) | (weight == 0)), Status.BAD_WEIGHT),
        (~all_finite(found, fitted), Status.NOT_FINITE),
    )
    code = first_fault(
        (bad_input != Status.OK.value, bad_input),
        (covered != Status.OK.value, covered),
        (~progress.converged, Status.NOT_CONVERGED),
        (True, verdict),
    )
    return Solution(
        left=nan_on_error(bad_input, found.left),
        right=nan_on_error(bad_input, found.right),
        rank=jnp.sum(jnp.any(factors.left != 0, axis=0)) if rank is None else jnp.asarray(rank),
        count=jnp.asarray(sensing.count),
        power=sensing.power.astype(problem.unit.dtype),
        code=code,
        steps=progress.steps,
        residual=nan_on_error(bad_input, divide(norm(y - fitted), norm(y))),
        weight=weight.astype(problem.unit.dtype),
        _level=level,
    )
