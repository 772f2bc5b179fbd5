"""Matrix factorisation by alternating minimisation, the paper's MF."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar
from jaxlr._core.estimate import Factored
from jaxlr._linalg import divide, hermitian, invert_stack, matmul, qr, squared
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import balance, jacobi_diagonal, unpack
from jaxlr.solvers._fixed_rank import has_settled, solve_at_rank
from jaxlr.solvers._linearised import Side, has_sides, sides_of, times_each
from jaxlr.solvers._loop import Limits, Progress, iterate, size, solve_normal_equations
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._solution import Solution

_RELAXATION = 1.6  # any value below 2 still descends
_CAUTION = 0.9
_PRIOR, _MOST_RIDGE = 1.5, 0.1  # of a normal prior's ridge, and of a typical line's curvature
_FADING = 3.0  # the doubt is at most this many times the last move, so the ridge is gone at a fixed point
_INNER_TOLERANCE = 0.1
_INNER_STEPS = 5


def altmin(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    max_steps: int = 500,
    tolerance: Scalar = 1e-3,
) -> Solution:
    """Minimise ||y - A(B R^H)|| by least squares in B (M, r) and R (N, r) in turn: the paper's MF.

    Each fit is exact for an entry mask or a small factor, and otherwise a few steps of conjugate gradients.
    It is over-relaxed, and on a mask has a ridge that fades; both keep the fixed points. This is the quickest
    solver for a large mask with entries to spare.

    Args:
        sensing: Any map A.
        y: (p,) measurements.
        rank: r.
        noise: The noise on `y`. It is whitened, and shows up a fit that has stalled.
        max_steps: The most sweeps over both factors.
        tolerance: Stop once a sweep moves A(L) by less than this share of the residual or the noise. On a
            mask, a longer move will do if the moves are shrinking so fast that little is left to come.
    """
    return solve_at_rank(_alternate, Request(sensing, y, noise, None, max_steps, tolerance), rank)


class _State(NamedTuple):
    factors: Factored  # the left one is orthonormal
    residual: Array
    moves: Array  # how far each of the last three sweeps moved A(L), the latest first
    relaxation: Array


Refit = Callable[[Factored, Array, Array], Array]
"""From the factors, their residual and a measurement's variance to the least-squares change of one factor."""


def _refits(problem: Problem, rank: int) -> tuple[Refit, Refit]:
    """For the left factor and for the right one."""
    sensing = problem.sensing
    if has_sides(sensing, rank):
        rows, columns = (
            functools.partial(_by_lines, side, side.lay_measurements(problem)) for side in sides_of(sensing)
        )
        return (
            lambda at, _, doubt: rows(at.left, at.right.T, doubt),
            lambda at, _, doubt: columns(at.right.T, at.left, doubt).T,
        )
    return functools.partial(_as_a_whole, sensing, "left"), functools.partial(_as_a_whole, sensing, "right")


def _by_lines(side: Side, measurements: Array, own: Array, other: Array, doubt: Array) -> Array:
    """A thin line would run away from a poor `other` factor, so a ridge holds it while there is `doubt`."""
    ridge = jnp.minimum(divide(doubt * len(own), jnp.sum(squared(own), axis=0, keepdims=True)), _MOST_RIDGE)
    return times_each(
        invert_stack(side.grams(other), ridge), side.vjp(measurements, own, other) - ridge * own
    )


def _as_a_whole(sensing: Map, name: str, at: Factored, residual: Array, _: Array) -> Array:
    def back(measurements: Array) -> Array:
        return getattr(sensing._adjoint_factored(measurements, at), name)

    return solve_normal_equations(
        lambda change: back(sensing._apply_factored(at._replace(**{name: change}))),
        back(residual),
        divide(1.0, getattr(unpack(jacobi_diagonal(sensing, at), at), name)),
        _INNER_TOLERANCE,
        _INNER_STEPS,
    )


def _retuned(relaxation: Array, rate: Array) -> Array:
    """Young's best relaxation, from the `rate` that this one gave; a little less, so that it can fall."""
    plain_rate = jnp.minimum(divide((rate + relaxation - 1) ** 2, rate * relaxation**2), 1)
    best = 2 / (1 + jnp.sqrt(1 - plain_rate))
    return jnp.minimum(1 + _CAUTION * (jnp.where(rate > relaxation - 1, best, 1 + rate) - 1), _RELAXATION)


def _alternate(problem: Problem, start: Factored, _: Array, limits: Limits) -> tuple[Factored, Progress]:
    rank = start.left.shape[1]
    (refit_left, refit_right), is_exact = _refits(problem, rank), has_sides(problem.sensing, rank)

    # The factor that is held is made orthonormal, so L's condition number does not slow the other's fit.
    def step(state: _State) -> _State:
        at, relaxation = state.factors, state.relaxation
        doubt = (
            _PRIOR * jnp.minimum(size(state.residual), _FADING * state.moves[0]) ** 2 / len(state.residual)
        )
        basis, core = qr(hermitian(at.right + relaxation * refit_right(at, state.residual, doubt)))
        half = Factored(matmul(at.left, hermitian(core)), hermitian(basis))
        basis, core = qr(half.left + relaxation * refit_left(half, problem.residual(half), doubt))
        factors = Factored(basis, matmul(core, half.right))
        residual = problem.residual(factors)
        moves = jnp.append(size(residual - state.residual), state.moves[:-1])
        if is_exact:
            relaxation = _retuned(relaxation, divide(moves[0], moves[1]))
        return _State(factors, residual, moves, relaxation)

    def stop(state: _State) -> Array:
        # While the moves shrink fast, little is left to come; but exact measurements are owed every digit.
        rate, moved = jnp.max(divide(state.moves[:-1], state.moves[1:])), state.moves[0]
        is_brisk = is_exact & (rate < 0.5) & (moved < 0.1 * size(state.residual))
        to_come = jnp.where(is_brisk, jnp.maximum(rate, 0.1) / 10, 1)
        return has_settled(problem, moved, state.residual, limits.tolerance / to_come)

    one = jnp.ones_like(problem.unit)
    first = _State(
        start, problem.residual(start), jnp.full(3, jnp.inf * one), one if is_exact else _RELAXATION * one
    )
    state, progress = iterate(first, step, stop, limits.max_steps)
    return balance(state.factors)[0], progress
