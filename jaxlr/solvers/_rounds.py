"""Solve a problem with uneven rows in rounds, from a level at which it is easy up to the one that matters.

Each round starts from the last. The level rises only as the error falls, so no round is ill-conditioned.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr._core.estimate import Factored
from jaxlr.solvers._levels import highest_level, likeliest_level
from jaxlr.solvers._loop import Limits, Progress, iterate, size
from jaxlr.solvers._problem import Problem
from jaxlr.solvers._verdict import negligible

_LEAST_RISE = 2  # octaves
_MOST_ROUNDS = 64


class Round(NamedTuple):
    """A solution at some level. Its balanced `factors` are in the user's units."""

    factors: Factored
    level: Array
    progress: Progress


Solve = Callable[[Problem, Factored, Limits], tuple[Factored, Progress]]
"""Takes a problem and a start, as balanced factors, to its solution."""

Choice = tuple[Array, Array]
"""Whether to run another round, and its level."""


def in_rounds(
    problem: Problem,
    last: Round,
    choice: Choice,
    solve: Solve,
    choose: Callable[[Round], Choice],
    limits: Limits,
) -> Round:
    """Go on from `last` for as long as `choose` asks. The rounds share the limit on steps."""

    def step(state: tuple[Round, Choice]) -> tuple[Round, Choice]:
        before, (_, level) = state
        levelled, spent = problem.at_level(level), before.progress.steps
        factors, progress = solve(
            levelled,
            levelled.inward(before.factors),
            limits._replace(max_steps=limits.max_steps - spent, is_resumed=spent > 0),
        )
        done = Round(levelled.outward(factors), level, progress._replace(steps=spent + progress.steps))
        return done, choose(done)

    def stop(state: tuple[Round, Choice]) -> Array:
        return ~(state[1][0] & state[0].progress.converged)

    return iterate((last, choice), step, stop, _MOST_ROUNDS)[0][0]


def rise(problem: Problem, last: Round, final: Array, must: Array, may: Array) -> Choice:
    """The next step towards `final`. Unless it `must` get there, it goes only where the residual leads."""
    powers, levelled = problem.sensing.row_powers, problem.at_level(last.level)
    residual = levelled.residual(levelled.inward(last.factors))
    likeliest = likeliest_level(powers, residual / levelled.shares)
    level = jnp.minimum(
        jnp.maximum(likeliest + 1, last.level + _LEAST_RISE), jnp.minimum(final, highest_level(powers))
    )
    leads = (likeliest > last.level) & (size(residual) > negligible(residual))
    return (level > last.level) & (must | (may & leads)), level
