"""The nuclear-norm problem by accelerated proximal gradient, which only applies the map and its adjoint."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import Shape
from jaxlr._core.estimate import Factored
from jaxlr._linalg import divide, epsilon, inner
from jaxlr.solvers._loop import Limits, Progress, iterate, probe, size
from jaxlr.solvers._problem import Problem
from jaxlr.solvers._threshold import shrink

_POWER_STEPS = 20
_LEAST_WEIGHT = 0.1  # of a typical singular value
_SETTLED = 0.1  # FISTA's error, as a share of the multipliers', at which they are updated


def _curvature(problem: Problem) -> Array:
    """The largest eigenvalue of A^H A by power iteration, with a margin because that falls short."""

    def step(_: Array, measurements: Array) -> Array:
        return problem.sensing._gram(divide(measurements, size(measurements)))

    start = problem.y + probe(problem.y.shape, problem.y.dtype)
    return jnp.maximum(1.05 * size(lax.fori_loop(0, _POWER_STEPS, step, start)), 1)


class _State(NamedTuple):
    factors: Factored
    matrix: Array
    ahead: Array  # the matrix, carried on by its momentum
    target: Array  # y, plus the multipliers' shift
    age: Array  # steps since the momentum was last dropped
    gap: Array


def least_weight(shape: Shape) -> float:
    """The least weight at which FISTA is quick."""
    return _LEAST_WEIGHT / min(shape) ** 0.5


def proximal_gradient(
    problem: Problem,
    weight: Array,
    limits: Limits,
    start: Factored | None = None,
    shares: Array | float = 1.0,
    is_near: Array | bool = False,
) -> tuple[Factored, Progress]:
    """FISTA with restarts, inside the method of multipliers.

    FISTA crawls at a small weight and does nothing at zero. So it runs at a larger one, and each time it
    settles, the part of the residual that the excess weight caused is added back to the measurements.
    In the same way it can undo the `shares` to which strong rows were turned down. A `start` that `is_near`
    the solution needs no larger weight.
    """
    sensing, y = problem.sensing, problem.y
    curvature = _curvature(problem)
    working = jnp.where(is_near, weight, jnp.maximum(weight, least_weight(sensing.shape)))

    def step(state: _State) -> _State:
        residual = state.target - sensing._apply(state.ahead)
        factors = shrink(state.ahead + sensing._adjoint(residual) / curvature, working / curvature)
        matrix = factors.matrix
        shift = y + (1 - weight / working * shares**2) * residual - state.target
        inner_gap = curvature * size(matrix - state.ahead)
        outer_gap = size(sensing._adjoint(shift)) / jnp.sqrt(curvature)
        settled = inner_gap <= _SETTLED * outer_gap
        overshot = inner(state.ahead - matrix, matrix - state.matrix) > 0
        age = jnp.where(overshot, 0, state.age + 1)
        ahead = matrix + age / (age + 3) * (matrix - state.matrix)
        gap = divide(jnp.maximum(inner_gap, outer_gap), size(matrix) + working)
        return _State(factors, matrix, ahead, state.target + settled * shift, age, gap)

    if start is None:
        zeros, side = jnp.zeros(sensing.shape, y.dtype), min(sensing.shape)
        start = Factored(zeros[:, :side], zeros[:side])
    first = _State(start, start.matrix, start.matrix, y, jnp.zeros_like(weight), jnp.ones_like(weight))
    # A gradient understates the error along the map's weak directions.
    tolerance = jnp.maximum(limits.tolerance / 10, 30 * epsilon(weight) * curvature)
    state, progress = iterate(first, step, lambda state: state.gap <= tolerance, limits.max_steps)
    return state.factors, progress
