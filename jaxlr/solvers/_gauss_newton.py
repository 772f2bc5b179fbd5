"""Gauss-Newton on the factors, with an annealed ridge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._checks import Scalar
from jaxlr._estimate import Factored
from jaxlr._linalg import divide, epsilon, inner, norm, squared_norm
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import balance, pack, pull, push, unpack
from jaxlr.solvers._fixed_rank import has_settled, solve_at_rank
from jaxlr.solvers._loop import Limits, Progress, iterate, solve_normal_equations
from jaxlr.solvers._problem import Problem, Request, Solution

_FIRST_RIDGE = 0.3
_COOLING = 0.9
_FOLLOW = 1.0
_HASTE = 0.05
_PRIOR = 4.0
_INNER_TOLERANCE = 0.2
_INNER_STEPS = 30
_LENGTHS = 2.0 ** (np.arange(-40, 9) / 4)


def gauss_newton(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    weight: Scalar | None = None,
    max_steps: int = 200,
    tolerance: Scalar = 1e-2,
) -> Solution:
    """Minimise 1/2 ||y - A(U V)||^2 + weight/2 (||U||^2 + ||V||^2) over U (M, r) and V (r, N).

    Each step linearises U V, solves the damped least-squares problem and rebalances the factors. The
    ridge starts high, where the problem is nearly convex, and falls to `weight`. This is the solver to
    try first when the rank is known, above all when p is near r (M + N - r).

    Args:
        sensing: Any map A.
        y: (p,) readings.
        rank: r.
        noise: The noise on `y`. It is whitened, sets the ridge, and shows up a fit that has stalled.
        weight: The final ridge. By default it follows from `noise`, and is zero without.
        max_steps: The most linearisations.
        tolerance: Stop once a step moves A(L) by less than this share of the residual.
    """
    return solve_at_rank(
        _descend, Request(sensing, y, noise, weight, max_steps, tolerance), rank, _noise_ridge
    )


def _noise_ridge(problem: Problem, rank: int) -> Array:
    """sigma^2 over the variance of a factor's entry, as a normal prior on the factors would have it."""
    return problem.deviation**2 * sum(problem.sensing.shape) * rank**0.5 / 2 * _PRIOR


class _State(NamedTuple):
    factors: Factored
    values: Array
    residual: Array
    ridge: Array
    settled: Array


def _descend(problem: Problem, start: Factored, final: Array, limits: Limits) -> tuple[Factored, Progress]:
    sensing = problem.sensing
    spread = sum(side**0.5 for side in sensing.shape) / sensing.count**0.5

    def ridge_for(residual: Array) -> Array:
        return _FIRST_RIDGE * spread * norm(residual)

    hottest = jnp.maximum(final, ridge_for(problem.residual(start)))

    def step(state: _State) -> _State:
        at, values, residual, ridge, _ = state
        damping = ridge + epsilon(ridge)
        change = solve_normal_equations(
            lambda change: pull(sensing, at, push(sensing, at, change)) + damping * change,
            pull(sensing, at, residual) - ridge * pack(at),
            1 / (values[None, :] + damping),
            _INNER_TOLERANCE,
            _INNER_STEPS,
        )
        linear, quadratic = push(sensing, at, change), sensing._apply_factored(unpack(change, at))
        length = _best_length(residual, linear, quadratic, ridge, pack(at), change)
        factors, values = balance(unpack(pack(at) + length * change, at))
        residual = problem.residual(factors)
        settled = (ridge <= final + epsilon(ridge)) & has_settled(norm(linear), residual, limits.tolerance)
        cooler = jnp.minimum(_COOLING * ridge * divide(ridge, hottest) ** _HASTE, _FOLLOW*ridge_for(residual))
        return _State(factors, values, residual, jnp.maximum(final, cooler), settled)

    first = _State(*balance(start), problem.residual(start), hottest, hottest < 0)
    state, progress = iterate(first, step, lambda state: state.settled, limits.max_steps)
    return state.factors, progress


def _best_length(
    residual: Array, linear: Array, quadratic: Array, ridge: Array, at: Array, change: Array
) -> Array:
    """Search the line, along which the residual is residual - t linear - t^2 quadratic."""
    lengths = jnp.asarray(np.append(0, _LENGTHS), ridge.dtype)
    quartic = [
        squared_norm(quadratic) / 2,
        inner(linear, quadratic),
        (squared_norm(linear) + ridge * squared_norm(change)) / 2 - inner(residual, quadratic),
        ridge * inner(at, change) - inner(residual, linear),
    ]
    rise = jnp.zeros_like(lengths)
    for coefficient in quartic:
        rise = (rise + coefficient) * lengths
    return lengths[jnp.argmin(rise)]
