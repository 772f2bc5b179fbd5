"""What the solvers for a known rank have in common."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import as_rank
from jaxlr._core.estimate import Factored, unknowns
from jaxlr._core.status import first_fault, warn_unless_ok
from jaxlr._linalg import epsilon, matmul, qr
from jaxlr.solvers._factors import balance, spectral_start
from jaxlr.solvers._implicit import stationary
from jaxlr.solvers._levels import TOP, is_even, likeliest_level, sufficient_level
from jaxlr.solvers._loop import Limits, Progress, size
from jaxlr.solvers._problem import Problem, Request, normalise
from jaxlr.solvers._rounds import Choice, Round, in_rounds, rise
from jaxlr.solvers._solution import Solution, to_solution
from jaxlr.solvers._verdict import judge_fit

_EXACT = 1e-6  # a relative residual below this counts as an exact fit
_PRIOR = 4.0  # times the ridge of a normal prior, which alone overfits near p = dof
_SPARE = 1.1  # the strong rows are left to themselves only if they are this many times the unknowns
_HEADROOM = 3  # octaves above the sufficient level, where a row is as good as exact

Method = Callable[[Problem, Factored, Array, Limits], tuple[Factored, Progress]]
"""Takes the problem, a start U (s V^H) and the ridge to the balanced factors of a stationary point."""

Ridge = Callable[[Problem, int], Array]


def has_settled(problem: Problem, moved: Array, residual: Array, tolerance: Array) -> Array:
    """Whether a step that `moved` A(L) this far is negligible beside the residual or the noise.

    Noisy data are thus fitted only as closely as matters, and exact data to many digits.
    """
    noise = jnp.maximum(problem.noise_size(), _EXACT)
    return moved <= tolerance * jnp.maximum(size(residual), noise) + 10 * epsilon(residual)


def noise_ridge(problem: Problem, rank: int) -> Array:
    """A multiple of sigma^2 over the variance of a factor's entry, for r equal singular values."""
    return _PRIOR * problem.deviation**2 * sum(problem.sensing.shape) * rank**0.5 / 2


def solve_at_rank(
    method: Method, request: Request, rank: Any, default_ridge: Ridge | None = None
) -> Solution:
    """Run `method` from the spectral start."""
    solution = solve_checked(request, method, as_rank(rank, request.sensing.shape), default_ridge)
    warn_unless_ok(solution, stacklevel=3)
    return solution


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def solve_checked(
    request: Request, method: Method, rank: int, default_ridge: Ridge | None, start: Factored | None = None
) -> Solution:
    """`solve_at_rank` with no warning, from the user's `start` if there is one."""

    def ridge_of(problem: Problem, given: Array | None) -> Array:
        default = jnp.zeros_like(problem.unit) if default_ridge is None else default_ridge(problem, rank)
        return problem.weight_or(given, default)

    problem = normalise(request.sensing, request.y, request.noise, is_even=request.is_even)
    fixed, asked = lax.stop_gradient((problem, request))

    def solve(problem: Problem, start: Factored, limits: Limits) -> tuple[Factored, Progress]:
        return method(problem, start, ridge_of(problem, asked.weight), limits)

    level = jnp.int32(TOP)
    if rank == 0:
        rows, columns = problem.sensing.shape
        found = Factored(jnp.zeros((rows, 0), problem.y.dtype), jnp.zeros((0, columns), problem.y.dtype))
        progress = Progress(jnp.int32(0), jnp.bool_(True))
    elif request.is_even and start is None:
        found, progress = solve(fixed, spectral_start(fixed.sensing, fixed.y, rank), asked.limits)
    else:
        outer, level, progress = _solve_uneven(asked, fixed, rank, solve, lax.stop_gradient(start))
        problem = problem.at_level(level)
        fixed = lax.stop_gradient(problem)
        found = fixed.inward(outer)

    ridge = ridge_of(problem, request.weight)
    verdict = judge_fit(asked, fixed, found, lax.stop_gradient(ridge)) if rank else first_fault()
    found = stationary(found, problem, ridge) if rank else found
    return to_solution(
        request, problem, found, weight=ridge, level=level, progress=progress, verdict=verdict, rank=rank
    )


def _solve_uneven(
    request: Request, problem: Problem, rank: int, solve: Callable[..., Any], start: Factored | None
) -> Round:
    """Begin at the level where the measurements rise out of the noise. Exact ones all count alike."""
    powers = problem.sensing.row_powers
    audible = likeliest_level(powers, problem.y)
    sufficient = sufficient_level(powers, _SPARE * unknowns(problem.sensing.shape, rank))
    final = jnp.maximum(sufficient, audible) + _HEADROOM
    must = (problem.deviation > 0) | request.is_weighted
    may = ~request.knows_noise
    level = jnp.where(is_even(powers), TOP, jnp.where(must | may, audible, 0))

    def resume(problem: Problem, start: Factored, limits: Limits) -> tuple[Factored, Progress]:
        basis, core = qr(start.left)
        return solve(problem, Factored(basis, matmul(core, start.right)), limits)

    def choose(last: Round) -> Choice:
        return rise(problem, last, final, must, may)

    levelled = problem.at_level(level)
    if start is None:
        start = levelled.outward(spectral_start(levelled.sensing, levelled.y, rank))
    else:
        start = balance(jax.tree.map(lambda factor: factor.astype(problem.y.dtype), start), 0.0)[0]
    first = Round(start, level, Progress(jnp.int32(0), jnp.bool_(True)))
    return in_rounds(problem, first, (jnp.bool_(True), level), resume, choose, request.limits)
