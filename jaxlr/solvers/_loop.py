"""The loop that every solver runs, and the linear solves inside it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxlr._core import random
from jaxlr._linalg import (
    Operator,
    begin_search,
    cholesky,
    cholesky_solve,
    epsilon,
    real_dtype,
    search_on,
    squared_norm,
)

State = TypeVar("State")

_LARGEST_DIRECT = 64  # unknowns; beyond this, forming the system costs more than conjugate gradients do
_LARGEST_CONSTANT = 2**16  # numbers; more would swell the compiled program


class Limits(NamedTuple):
    """When to stop. Both are traced, so changing them does not recompile.

    A solve that `is_resumed` starts from the solution of a like problem, and need not search for one.
    """

    max_steps: Array
    tolerance: Array
    is_resumed: Array | bool = False


class Progress(NamedTuple):
    """How a loop ended."""

    steps: Array
    converged: Array


def iterate(
    start: State, step: Callable[[State], State], stop: Callable[[State], Array], max_steps: Array | int
) -> tuple[State, Progress]:
    """Repeat `step` until `stop` holds, a number in the state turns NaN, or `max_steps` have run."""

    def proceed(carry: tuple[State, Array]) -> Array:
        state, steps = carry
        broken = jnp.array([jnp.isnan(leaf) for leaf in jax.tree.leaves(state) if leaf.ndim == 0]).any()
        return (steps < max_steps) & ~stop(state) & ~broken

    state, steps = lax.while_loop(
        proceed, lambda carry: (step(carry[0]), carry[1] + 1), (start, jnp.int32(0))
    )
    return state, Progress(steps, stop(state))


def in_turn(method: Callable[..., Any]) -> Callable[..., Any]:
    """`method`, one trial at a time on CPU. In lockstep, every trial would pay for the hardest one."""

    def run(*arguments: Any) -> Any:
        return lax.platform_dependent(*arguments, cpu=sequential_vmap(method), default=method)

    return run


def size(array: Array) -> Array:
    """The Frobenius norm. The solvers work near unit scale, where it needs no guard against overflow."""
    return jnp.sqrt(squared_norm(array))


def typical(measurements: Array) -> Array:
    """The root mean square."""
    return size(measurements) / len(measurements) ** 0.5


def probe(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Fixed numbers in general position, which spare the solvers a key."""
    if math.prod(shape) > _LARGEST_CONSTANT:
        return random.normal(random.fixed_key(), shape, real_dtype(dtype)).astype(dtype)
    return jnp.asarray(np.random.default_rng(271828).standard_normal(shape).astype(real_dtype(dtype)), dtype)


def conjugate_gradients(
    operator: Operator,
    target: Array,
    scales: Array | float | Operator,
    tolerance: Array | float,
    max_steps: Array | int,
    solved: Array | float = 0.0,
) -> tuple[Array, Progress]:
    """Solve operator(x) = target to a relative `tolerance`, preconditioned by `scales`.

    If the operator is what remains of a larger system, the tolerance is also relative to the energy that is
    already `solved`.
    """
    precondition = scales if callable(scales) else lambda residual: scales * residual

    start = begin_search(target, precondition)
    step = functools.partial(search_on, operator=operator, precondition=precondition)
    enough = tolerance**2 * (start.energy + solved)
    state, progress = iterate(start, step, lambda now: now.energy <= enough, max_steps)
    return state.solution, progress


def solve_normal_equations(
    operator: Operator, target: Array, scales: Array | float, tolerance: Array | float, max_steps: Array | int
) -> Array:
    """As `conjugate_gradients`, for a complex-linear operator; but exactly, if the system is small."""
    if target.size > _LARGEST_DIRECT:
        return conjugate_gradients(operator, target, scales, tolerance, max_steps)[0]
    roots = jnp.broadcast_to(jnp.sqrt(scales), target.shape).astype(target.dtype)
    identity = jnp.eye(target.size, dtype=target.dtype)
    rows = jax.vmap(lambda unit: (roots * operator(roots * unit.reshape(target.shape))).ravel())(identity)
    # Directions that the measurements do not see would make the system singular.
    damping = 10 * epsilon(target) * (1 + jnp.real(jnp.trace(rows)))
    solution = cholesky_solve(cholesky(rows.T + damping * identity), (roots * target).ravel())
    return roots * solution.reshape(target.shape)
