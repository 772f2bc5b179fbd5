"""Nuclear-norm minimisation, the paper's NNM."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, Shape, as_count, check_choice, is_concrete
from jaxlr._core.estimate import Factored, as_matrix, unknowns
from jaxlr._core.pytree import either
from jaxlr._core.status import Status, first_fault, warn_unless_ok
from jaxlr._linalg import epsilon
from jaxlr.maps._base import Map
from jaxlr.solvers._admm import admm, suits_admm
from jaxlr.solvers._factors import balance, values_of
from jaxlr.solvers._growing import default_width, growing_factors
from jaxlr.solvers._implicit import stationary
from jaxlr.solvers._levels import TOP, for_each_level, is_even, likeliest_level, sufficient_level
from jaxlr.solvers._loop import Limits, Progress, size
from jaxlr.solvers._problem import Problem, Request, normalise
from jaxlr.solvers._proximal import least_weight, proximal_gradient
from jaxlr.solvers._rounds import Choice, Round, in_rounds, rise
from jaxlr.solvers._solution import Solution, to_solution
from jaxlr.solvers._verdict import judge_convex

_LARGE, _SLIM = 1000, 4  # a mask is factored if its shorter side is this long, and this many times the width
_NOISE_SHARE = 0.5
_MOST_RISE = 3  # octaves in a round
_CLEAR = 2.0  # times the noise's weight: a component that noise would not have made
_FAR_CLEAR = (
    10.0  # off a mask the predicted MSE covers spurious components up to this, and then stops growing
)


def nuclear_norm(
    sensing: Map,
    y: ArrayLike,
    weight: Scalar | None = None,
    *,
    noise: ArrayLike | None = None,
    method: str = "auto",
    max_steps: int = 5000,
    tolerance: Scalar = 1e-5,
    start: Factored | None = None,
    max_rank: int | None = None,
) -> Solution:
    """Minimise 1/2 ||y - A(L)||^2 + weight ||L||_*: the paper's NNM, with tau = 1 / (2 weight).

    It needs no rank and has no local minima, but needs more measurements than the solvers for a known rank.
    The factors of the result are padded with zeros beyond its `rank`: to min(M, N) columns and rows, or by
    the factored method to `max_rank`.

    Args:
        sensing: Any map A.
        y: (p,) measurements.
        weight: By default sigma sqrt(P / MN) (sqrt M + sqrt N) / 2, half the spectral norm of
            A^H(noise). At zero, the result is the matrix of least nuclear norm among those that fit best.
        noise: The noise on `y`, which is whitened to its mean variance. None stands for no noise,
            so noisy measurements are then fitted exactly, and flagged.
        method: "admm", "proximal" (matrix-free accelerated proximal gradient), "factored" (descent on thin
            factors, with nothing of size M x N for a mask), or "auto": factored for a large and sparse mask,
            and otherwise ADMM if the map needs no factoring or is small enough to factor.
        max_steps: The most iterations.
        tolerance: Stop once an iteration moves L by less than this share of its size. The factored method
            stops once the objective seems within this share of its least, and no direction outside the
            factors would lower it.
        start: An earlier solution to begin from, such as that at the last weight of a path.
        max_rank: The width of the factors, which asks for the factored method. By default it is
            8 p / (M + N), and outside a trace it doubles until the solution fits.

    Notes:
        - "auto" takes the factored method for a mask whose shorter side is 1000 or more, and at least four
          times the default `max_rank`. Its time follows the rank of the solution, and the default weight lets
          many components of noise through. It factors a dense map of up to 2048 measurements once.
        - With a `weight` of your own, `ok` says only that the convex problem is solved, and that the
          measurements determine the components that hold nine tenths of its energy.

    Examples:
        >>> import jax, jaxlr
        >>> truth = jaxlr.synthetic.low_rank(jax.random.key(0), (8, 10), rank=2)
        >>> sensing = jaxlr.maps.gaussian(jax.random.key(1), (8, 10), count=60)
        >>> y = jaxlr.simulate(jax.random.key(2), truth, noise=0.01).measure(1, sensing)
        >>> solution = jaxlr.solvers.nuclear_norm(sensing, y, noise=0.01)
        >>> print(solution.status, jaxlr.nmse(solution, truth) < 0.05)
        ok True
    """
    check_choice("method", method, ("auto", "admm", "proximal", "factored"))
    request = Request(sensing, y, noise, weight, max_steps, tolerance)
    start, side = _as_start(start, request), min(sensing.shape)
    width = default_width(sensing.shape, sensing.count)
    if method == "auto" and (
        max_rank is not None or (request.is_mask and side >= max(_LARGE, _SLIM * width))
    ):
        method = "factored"
    if method != "factored":
        if max_rank is not None:
            raise ValueError(f'method "{method}" takes no max_rank; leave out one of the two.')
        width = side
    elif max_rank is not None:
        width = min(as_count("max_rank", max_rank, 1), side)
    elif start is not None and start.left.shape[1] < side:
        width = max(width, start.left.shape[1])
    solution = _nuclear_norm(request, start, method, width)
    while max_rank is None and is_concrete(solution.code) and solution.status is Status.RANK_FILLS_FACTORS:
        width = min(2 * width, side)
        solution = _nuclear_norm(request, Factored(solution.left, solution.right), method, width)
    warn_unless_ok(solution, stacklevel=2)
    return solution


def _as_start(start: Any, request: Request) -> Factored | None:
    if start is None:
        return None
    if not isinstance(start, Factored):
        raise TypeError(f"start must be an earlier solution or a Factored, got {type(start).__name__}.")
    checked = as_matrix("start", start)
    if checked.shape != request.sensing.shape:
        raise ValueError(f"start has shape {checked.shape}, but the map takes {request.sensing.shape}.")
    if checked.dtype.kind == "c" and not jnp.iscomplexobj(request.y) and request.sensing.dtype.kind != "c":
        raise TypeError("start is complex, but the map and the measurements are real.")
    assert isinstance(checked, Factored)
    return checked


def _padded(problem: Problem, start: Factored | None, width: int, weight: Array) -> Factored:
    """The start in the problem's units, as balanced factors of this width; or zero, if that is better."""
    (rows, columns), dtype = problem.sensing.shape, problem.y.dtype
    left, right = jnp.zeros((rows, width), dtype), jnp.zeros((width, columns), dtype)
    if start is None or start.left.shape[1] == 0:
        return Factored(left, right)
    given = balance(problem.inward(Factored(start.left.astype(dtype), start.right.astype(dtype))))[0]
    penalty = jnp.maximum(weight, least_weight(problem.sensing.shape)) * jnp.sum(values_of(given))
    is_far = size(problem.residual(given)) ** 2 + 2 * penalty > size(problem.y) ** 2
    given = either(is_far, Factored(0 * given.left, 0 * given.right), given)
    kept = min(width, given.left.shape[1])
    return Factored(left.at[:, :kept].set(given.left[:, :kept]), right.at[:kept].set(given.right[:kept]))


@functools.partial(jax.jit, static_argnames=("method", "width"))
def _nuclear_norm(request: Request, start: Factored | None, method: str, width: int) -> Solution:
    is_factored = method == "factored"
    problem = normalise(request.sensing, request.y, request.noise, is_factored, request.is_even)
    fixed, asked, start = lax.stop_gradient((problem, request, start))
    by_admm = method == "admm" or (method == "auto" and suits_admm(problem.sensing))
    matrix_free = growing_factors if is_factored else proximal_gradient

    def solve(problem: Problem) -> tuple[Factored, Progress]:
        weight = problem.weight_or(asked.weight, _noise_weight(problem))
        limits, first = _tightened(asked.limits, weight), _padded(problem, start, width, weight)
        if by_admm:
            return admm(problem, weight, limits, None if start is None else first)
        is_near = (size(first.left) > 0) & (weight >= least_weight(problem.sensing.shape))
        return matrix_free(problem, weight, limits, first, 1.0, is_near)

    if request.is_even:
        (factors, progress), level = solve(fixed), jnp.int32(TOP)
        found = factors
    else:
        outer, level, progress = _solve_uneven(asked, fixed, solve, matrix_free)
        problem = problem.at_level(jnp.where(asked.is_weighted, TOP, level))
        fixed = fixed.at_level(level)
        factors, found = lax.stop_gradient(problem).inward(outer), fixed.inward(outer)

    weight = problem.weight_or(request.weight, _noise_weight(problem))
    margin = _CLEAR if fixed.sensing._is_mask else _FAR_CLEAR
    verdict = judge_convex(asked, fixed, found, _is_clear(fixed, found, margin))
    if width < min(found.shape):
        is_full = values_of(found)[-1] > 0
        verdict = first_fault((is_full, Status.RANK_FILLS_FACTORS), (True, verdict))
    factors = stationary(factors, problem, weight)
    return to_solution(
        request, problem, factors, weight=weight, level=level, progress=progress, verdict=verdict, rank=None
    )


def _noise_weight(problem: Problem) -> Array:
    return _NOISE_SHARE * problem.spectral_norm(problem.deviation)


def _is_clear(problem: Problem, found: Factored, margin: float = _CLEAR) -> Array:
    return values_of(found) > margin * _noise_weight(problem)


def _tightened(limits: Limits, weight: Array) -> Limits:
    """An error e in A(L) adds e^2 to an objective of the weight's size, so a small one needs more digits."""
    tolerance = limits.tolerance
    tolerance = jnp.where(weight > 0, jnp.minimum(tolerance, jnp.sqrt(tolerance * weight) / 3), tolerance)
    return limits._replace(tolerance=jnp.maximum(tolerance, 30 * epsilon(weight)))


def _measurements_needed(shape: Shape, rank: Array) -> Array:
    """About how many measurements the nuclear norm needs: 2.5 dof at a low rank, and MN at most."""
    entries = float(shape[0] * shape[1])
    return entries * (1 - jnp.maximum(1 - unknowns(shape, rank) / entries, 0) ** 2.5)


def _solve_uneven(
    request: Request, problem: Problem, solve: Callable[..., Any], matrix_free: Callable[..., Any]
) -> Round:
    """Solve with all rows alike, and then matrix-free at higher levels if the noise or the weight asks.

    The first round does not depend on y, so trials that share a map still share its factoring.
    """
    powers, shape, is_weighted = problem.sensing.row_powers, problem.sensing.shape, request.is_weighted
    least = likeliest_level(powers, problem.y) + 1

    def weight_of(problem: Problem) -> Array:
        return problem.weight_or(request.weight, _noise_weight(problem))

    def resume(problem: Problem, start: Factored, limits: Limits) -> tuple[Factored, Progress]:
        weight, shares = weight_of(problem), jnp.where(is_weighted, problem.shares, 1)
        # The default weight falls only a little in a round, so the start is near enough to work at it.
        is_near = ~is_weighted & (weight > 0)
        return matrix_free(problem, weight, _tightened(limits, weight), start, shares, is_near)

    def choose(last: Round) -> Choice:
        levelled = problem.at_level(last.level)
        rank = jnp.sum(_is_clear(levelled, levelled.inward(last.factors)), dtype=powers.dtype)
        final = jnp.maximum(
            sufficient_level(powers, _measurements_needed(shape, jnp.maximum(rank, 1))), least
        )
        final = jnp.minimum(final, last.level + _MOST_RISE)
        again, level = rise(problem, last, final, problem.deviation > 0, ~request.knows_noise)
        return again & ~is_weighted, level

    level = jnp.where(is_even(powers), TOP, 0).astype(jnp.int32)
    levelled = problem.at_level(level)
    factors, progress = solve(levelled)
    first = Round(levelled.outward(factors), level, progress)
    again, following = choose(first)
    if request.weight is not None:
        is_heavy = for_each_level(lambda level: weight_of(problem.at_level(level)) > least_weight(shape))
        again |= is_weighted & (level < TOP)
        following = jnp.where(is_weighted, jnp.sum(is_heavy[:TOP], dtype=jnp.int32), following)
    return in_rounds(problem, first, (again, following), resume, choose, request.limits)
