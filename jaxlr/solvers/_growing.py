"""The nuclear-norm problem on a large mask, where the iterate is low rank and the gradient sparse.

The least of (||U||^2 + ||V||^2) / 2 over U V = L is ||L||_*, and a minimum in factors that have a component
to spare is the convex problem's own. So the factors descend, and are widened for as long as they fill up.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import Shape
from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import either
from jaxlr._linalg import divide, epsilon, inner
from jaxlr.solvers._factors import (
    balance,
    best_length,
    jacobi_diagonal,
    pack,
    strongest,
    unpack,
    values_of,
    vjp,
)
from jaxlr.solvers._loop import Limits, Progress, in_turn, iterate, probe, size
from jaxlr.solvers._problem import Problem

_NARROWEST, _WIDENING = 12, 3
_WIDTH = 8  # times p / (M + N); the default weight gives a rank of about 6.5 times that on noisy measurements
_USUAL_ROUNDS = 12
_POWER_STEPS = 100
_ROUND = 15  # steps between two balancings
_FIRST_WEIGHT, _LEAST_WEIGHT, _COOLING = 0.1, 0.001, 0.3
_NEWBORN = 0.01  # of the weight: the size at which a new component starts
_SEED = 0.001  # of the dust: the least component, for from zero it could not grow


def default_width(shape: Shape, count: int) -> int:
    """The widest factors that a mask of `count` entries is given."""
    return min(max(_WIDTH * count // sum(shape), 2 * _NARROWEST), *shape)


def dust(limits: Limits, like: Array) -> Array:
    """The size below which a component counts as none."""
    return jnp.maximum(limits.tolerance, 30 * epsilon(like)).astype(like.dtype)


class _State(NamedTuple):
    factors: Factored  # balanced
    target: Array  # y, plus the multipliers' shift
    working: Array  # the weight in force
    steps: Array
    fall: Array  # of the objective, in the last round
    settled: Array
    is_full: Array


def _descend(problem: Problem, state: _State, steps: Array) -> tuple[Factored, Array, Array]:
    """Nonlinear conjugate gradients. It gives the factors, their residual, and the fall of the objective."""
    sensing, (start, target, weight, *_) = problem.sensing, state
    scales = 1 / (jacobi_diagonal(sensing, start) + weight)

    def step(_: Array, search: tuple[Array, ...]) -> tuple[Array, ...]:
        point, residual, direction, last, energy, fall = search
        downhill = vjp(sensing, unpack(point, start), residual) - weight * point
        scaled = scales * downhill
        renewed = inner(downhill, scaled)
        direction = scaled + jnp.maximum(divide(renewed - inner(last, scaled), energy), 0) * direction
        # The Jacobian would cost two products. A step, long enough to stand clear of rounding, costs one.
        quadratic, far = (
            sensing._apply_factored(unpack(direction, start)),
            divide(size(point), size(direction)),
        )
        moved = sensing._apply_factored(unpack(point + far * direction, start)) - (target - residual)
        linear = divide(moved, far) - far * quadratic
        length, gain = best_length(
            residual, linear, quadratic, inner(downhill, direction), weight * inner(direction, direction)
        )
        residual -= length * linear + length**2 * quadratic
        return point + length * direction, residual, direction, downhill, renewed, fall + gain

    point, zero = pack(start), jnp.zeros_like(weight)
    first = point, target - sensing._apply_factored(start), 0 * point, 0 * point, zero, zero
    point, residual, *_, fall = lax.fori_loop(0, steps, step, first)
    return unpack(point, start), residual, fall


def _to_come(before: _State, fall: Array) -> Array:
    """How much further the objective may fall. A descent that has been slow may last as long again."""
    rate = jnp.clip(divide(fall, before.fall), 0.1, 0.9)
    delay = jnp.maximum(before.steps // _ROUND - _USUAL_ROUNDS, 0)
    return jnp.maximum(2 * fall * rate / (1 - rate), delay * jnp.maximum(abs(fall), abs(before.fall)))


def _with_last(problem: Problem, factors: Factored, component: Factored, excess: Array) -> Factored:
    """The factors with their last component replaced by this one, sized by its `excess` gradient."""
    unit = Factored(component.left, divide(component.right, size(component.right)))
    value = divide(jnp.maximum(excess, 0), size(problem.sensing._apply_factored(unit)) ** 2)
    return unpack(pack(factors).at[:, -1:].set(jnp.sqrt(value) * pack(unit)), factors)


def _at_width(
    problem: Problem, weight: Array, limits: Limits, shares: Array, is_last: bool, width: int, state: _State
) -> _State:
    """Run rounds on the leading `width` components, until they settle or are plainly too few.

    As in `_proximal`, a small weight is reached through the multipliers, from a larger one.
    """
    least, floor = dust(limits, weight), jnp.maximum(weight, jnp.minimum(_LEAST_WEIGHT, state.working))
    whole = pack(state.factors)

    def run(state: _State) -> _State:
        steps, is_cool = jnp.minimum(_ROUND, limits.max_steps - state.steps), state.working <= floor
        factors, residual, fall = _descend(problem, state, steps)
        penalty = size(pack(factors)) ** 2 / 2
        factors, values = balance(factors, _SEED * least)
        fall += state.working * (penalty - values.sum())
        shift = problem.y + (1 - weight / state.working * shares**2) * residual - state.target
        cost = size(residual) ** 2 / 2 + state.working * values.sum()
        is_still = (
            is_cool & (steps == _ROUND) & (_to_come(state, fall) <= least * cost) & (size(shift) <= least)
        )
        # At the optimum no direction has a gradient above the weight. One that has takes the place to spare.
        missing, force = strongest(problem.sensing, residual, jnp.where(is_still, _POWER_STEPS, 0))
        is_missing = force > state.working * (1 + 3 * jnp.sqrt(least))
        grown = _with_last(problem, factors, missing, force - state.working)
        return _State(
            either(is_missing & (values[-1] <= least), grown, factors),
            state.target + is_cool * shift,
            jnp.maximum(_COOLING * state.working, floor),
            state.steps + steps,
            fall,
            settled=is_still & (~is_missing | (values[-1] > least)),
            is_full=is_cool & (values[-1] > least),
        )

    def stop(state: _State) -> Array:
        return state.settled | (state.steps >= limits.max_steps) | (state.is_full & (not is_last))

    is_alive = (values_of(state.factors)[:width] > least)[None, :]
    newborn = probe((len(whole), width), whole.dtype) * jnp.sqrt(2 * _NEWBORN * state.working / len(whole))
    start = balance(unpack(jnp.where(is_alive, whole[:, :width], newborn), state.factors))[0]
    first = state._replace(factors=start, settled=jnp.bool_(False), is_full=jnp.bool_(False))
    state, _ = iterate(first, run, stop, limits.max_steps)
    kept = pack(state.factors) * (values_of(state.factors) > least)[None, :]
    return state._replace(factors=unpack(jnp.zeros_like(whole).at[:, :width].set(kept), state.factors))


def _grow(
    problem: Problem, weight: Array, limits: Limits, start: Factored, shares: Array, is_near: Array
) -> tuple[Factored, Progress]:
    widths = [start.left.shape[1]]
    while widths[0] // _WIDENING >= _NARROWEST:
        widths.insert(0, widths[0] // _WIDENING)
    working = jnp.where(is_near, weight, jnp.maximum(weight, _FIRST_WEIGHT))
    state = _State(start, problem.y, working, jnp.int32(0), 0 * weight, jnp.bool_(False), jnp.bool_(True))
    for width in widths:
        is_last = width == widths[-1]
        has_room = (values_of(state.factors)[width - 1] <= dust(limits, weight)) | is_last
        stage = functools.partial(_at_width, problem, weight, limits, shares, is_last, width)
        state = lax.cond(state.is_full & has_room, stage, lambda state: state, state)
    return state.factors, Progress(state.steps, state.settled)


def growing_factors(
    problem: Problem,
    weight: Array,
    limits: Limits,
    start: Factored,
    shares: Array | float = 1.0,
    is_near: Array | bool = False,
) -> tuple[Factored, Progress]:
    """`proximal_gradient`, with factors no wider than those of the `start`, which are balanced or zero."""
    return in_turn(_grow)(
        problem, weight, limits, start, jnp.asarray(shares, weight.dtype), jnp.asarray(is_near)
    )
