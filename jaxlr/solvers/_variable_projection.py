"""Variable projection for entry masks, in the damped form of Hong and Fitzgibbon (ICCV 2015)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_count
from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import either
from jaxlr._linalg import divide, epsilon, hermitian, matmul, qr, squared, squared_norm, svd
from jaxlr.maps._base import Map
from jaxlr.solvers._elimination import Fit, elimination_for, factors_of
from jaxlr.solvers._factors import balance
from jaxlr.solvers._fixed_rank import Method, has_settled, noise_ridge, solve_at_rank
from jaxlr.solvers._gauss_newton import descend
from jaxlr.solvers._linearised import shorter_first
from jaxlr.solvers._loop import Limits, Progress, in_turn, iterate, size
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._solution import Solution
from jaxlr.solvers._verdict import negligible

_FIRST_DAMPING, _EASING, _STIFFENING = 0.1, 0.3, 4.0
_FREE = 1e-4  # of the weakest component's curvature: a damping that no longer shortens the step
_GAUGE = 0.01  # of a component's curvature
_MOST_SLACK = 1e-10  # of the cost
_LOST = 1e3  # times the size that the measurements show; a new start is quicker than the way back
_LEAD_STEPS, _LEAD_TOLERANCE = 60, 0.01
_SAME = 1e-4  # two starts whose costs differ by less than this share have found one minimum
_POLISH = 1e-3  # of the tolerance, for the best start: short steps may be only a slow stretch of a valley


def variable_projection(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    weight: Scalar | None = None,
    max_steps: int = 400,
    tolerance: Scalar = 1e-4,
    starts: int = 5,
) -> Solution:
    """Minimise `gauss_newton`'s objective on an entry mask, over the shorter factor alone.

    The longer factor is solved for exactly, and the shorter one takes damped Gauss-Newton steps. This is the
    solver for missing entries that are far from random, such as the bands that tracked features leave.

    Args:
        sensing: An entry mask, which may be weighted or stacked.
        y: (p,) measurements.
        rank: r.
        noise: A variance, or one for each measurement. It sets the ridge, and shows up a local minimum.
        weight: The ridge. By default it follows from `noise`, and is zero without.
        max_steps: The most steps from each start.
        tolerance: A start ends once a step moves A(L) by less than this share of the residual or the noise.
            The best then goes on to a thousandth of that.
        starts: The most starts, of which the best is kept. It stops sooner if two of them end at that
            minimum, or if one fits to within the noise.

    Notes:
        It follows Hong and Fitzgibbon (ICCV 2015). Its first start is where `gauss_newton` ends, and the
        others are random. On a sparse random mask it is slow to fail, so use `irls` there.
    """
    request = Request(sensing, y, noise, weight, max_steps, tolerance)
    if not request.is_mask:
        cause = "noise is a full covariance" if sensing._is_mask else f"map is {type(sensing).__name__}"
        raise ValueError(
            f"variable_projection needs an entry mask with independent noise, but the {cause}; "
            "use gauss_newton or irls, which take any."
        )
    return solve_at_rank(_search_with(as_count("starts", starts, 1, 2**31 - 1)), request, rank, noise_ridge)


class _Point(NamedTuple):
    fit: Fit  # its shorter factor is orthonormal
    values: Array  # (1, r) the singular values, by which the ridge is shared between the factors
    cost: Array


class _State(NamedTuple):
    point: _Point
    damping: Array
    settled: Array


def _project(
    problem: Problem, short: Array, long: Array, damping: Array, ridge: Array, limits: Limits
) -> tuple[_State, Progress]:
    """Descend from one start, by Levenberg and Marquardt's rule."""
    elimination, rounding = elimination_for(problem, short.shape[1]), epsilon(ridge)

    def point_at(short: Array, long: Array) -> _Point:
        """The point at the span of `short`. The `long` factor so far tells its singular values."""
        basis, core = qr(short)
        turn, values, _ = svd(matmul(core, qr(long)[1].T))
        values = jnp.maximum(values, rounding)[None, :]
        fit = elimination.fit(matmul(basis, turn), ridge / values)
        penalty = jnp.sum(values) + jnp.sum(squared(fit.long) / values)
        return _Point(fit, values, squared_norm(fit.residual) + ridge * penalty)

    def step(state: _State) -> _State:
        (fit, values, cost), damping, _ = state

        def inside(change: Array) -> Array:
            return matmul(fit.short, matmul(hermitian(fit.short), change))

        # A change inside the span does nothing, and would leave the system singular.
        change = elimination.solve(
            fit,
            ridge / values,
            fit.downhill - inside(fit.downhill),
            ridge * values + damping,
            lambda change: _GAUGE * values**2 * inside(change),
        )
        trial = point_at(fit.short + change, fit.long)
        # A step that rounding cannot tell from a gain is taken, or half of the digits would be out of reach.
        slack = jnp.minimum(10 * rounding * jnp.sqrt(cost), _MOST_SLACK * cost)
        is_better, weakest = trial.cost < cost + slack, values[0, -1] ** 2
        is_short = has_settled(
            problem, size(trial.fit.residual - fit.residual), fit.residual, limits.tolerance
        )
        return _State(
            either(is_better, trial, state.point),
            jnp.maximum(damping * jnp.where(is_better, _EASING, _STIFFENING), rounding**2 * weakest),
            is_short & (~is_better | (damping <= _FREE * weakest)),
        )

    def stop(state: _State) -> Array:
        return state.settled | (state.point.values[0, 0] > _LOST)

    first = _State(point_at(short, long), damping, jnp.bool_(False))
    state, progress = iterate(first, step, stop, limits.max_steps)
    return state, progress._replace(converged=state.settled)


class _Best(NamedTuple):
    factors: Factored
    cost: Array
    damping: Array
    progress: Progress


def _search(
    starts: int, problem: Problem, start: Factored, ridge: Array, limits: Limits
) -> tuple[Factored, Progress]:
    """Begin where `gauss_newton` ends, which on a random mask is better than any random start."""
    start, _ = descend(
        problem,
        start,
        ridge,
        Limits(jnp.minimum(limits.max_steps, _LEAD_STEPS), jnp.full_like(ridge, _LEAD_TOLERANCE)),
    )
    short, long = shorter_first(problem.sensing, start.left, start.right.T)

    most, first_damping = jnp.where(limits.is_resumed, 1, starts), jnp.full_like(ridge, _FIRST_DAMPING)

    # The polish is the last turn of the same loop, so that the descent is compiled once.
    def attempt(state: tuple[_Best, Array, Array, Array]) -> tuple[_Best, Array, Array, Array]:
        best, tried, is_polish, _ = state
        drawn = random.normal(random.fold_in(random.fixed_key(), tried), short.shape, short.dtype)
        own = shorter_first(problem.sensing, best.factors.left, best.factors.right.T)
        fresh = drawn / len(short) ** 0.5, divide(long, size(long)), first_damping
        begin = either((tried == 0) | is_polish, (*own, best.damping), fresh)
        tolerance = limits.tolerance * jnp.where(is_polish, _POLISH, 1).astype(ridge.dtype)
        (point, damping, _), progress = _project(problem, *begin, ridge, limits._replace(tolerance=tolerance))
        is_close = jnp.abs(point.cost - best.cost) <= _SAME * point.cost
        is_same = progress.converged & is_close
        is_better = (tried == 0) | (point.cost < best.cost) | (is_same & ~best.progress.converged)
        # A polish that gains nothing of note has shown that the start had converged.
        polished = Progress(best.progress.steps + progress.steps, progress.converged | is_close)
        factors = factors_of(problem, point.fit.short, point.fit.long)
        found = _Best(factors, point.cost, damping, either(is_polish, polished, progress))
        best = either(is_better & ~(is_polish & (point.values[0, 0] > _LOST)), found, best)
        fits = size(problem.residual(factors)) <= problem.noise_size() + negligible(ridge)
        is_last = is_same | (fits & progress.converged) | (tried.astype(most.dtype) + 1 >= most)
        return best, tried + 1, is_last, is_polish | (is_last & ~best.progress.converged)

    none = _Best(
        start, jnp.full_like(ridge, jnp.inf), first_damping, Progress(jnp.int32(0), jnp.bool_(False))
    )
    first = none, jnp.uint32(0), jnp.bool_(False), jnp.bool_(False)
    (best, *_), _ = iterate(first, attempt, lambda state: state[3], jnp.iinfo(jnp.int32).max)
    return balance(best.factors)[0], best.progress


@functools.cache  # the same object each time, so that `jit` finds its compiled code
def _search_with(starts: int) -> Method:
    return in_turn(functools.partial(_search, starts))
