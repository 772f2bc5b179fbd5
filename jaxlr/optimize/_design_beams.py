"""Search over pairs of beams that phase shifters can make.

Rounding the best free phases would lose several dB. So a penalty on other phases grows in stages, and
the phases that are still loose make up for those that have settled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.hardware import PhaseShifters, check_hardware
from jaxlr._core.pytree import either
from jaxlr._linalg import squared_norm
from jaxlr._prior.modes import diagonalised
from jaxlr.beams._align import aligned_combiners
from jaxlr.beams._codebook import codebook
from jaxlr.maps import Beams
from jaxlr.optimize._descent import Descent, Search, best_of, is_stuck, minimise
from jaxlr.optimize._problem import DesignProblem, PriorProblem, SubspaceProblem

_PENALTIES = np.append(0, np.geomspace(0.005, 2.5, 12))


class Phases(NamedTuple):
    """The (M, p) `receive` phases, the (N, uses) `send` phases, and the log `gains` of the uses."""

    combiners: Array
    precoders: Array
    gains: Array


def suited(problem: DesignProblem, hardware: PhaseShifters, *, is_count_given: bool) -> DesignProblem:
    """The problem, with a count that the hardware can take and that determines the matrix."""
    check_hardware(hardware, problem.shape)
    if problem.noise.ndim and hardware.noise_before_combiner:
        raise ValueError(f"noise before the combiner must be one variance, got shape {problem.noise.shape}.")
    if isinstance(problem, SubspaceProblem) and not is_count_given and problem.noise.ndim == 0:
        return problem._replace(count=_sweep_count(problem, hardware))
    uses, idle = divmod(problem.count, hardware.chains)
    if idle:
        raise ValueError(
            f"{problem.count} measurements are no whole number of uses of {hardware.chains} RF chains."
        )
    if isinstance(problem, SubspaceProblem) and uses < problem.columns:
        raise ValueError(
            f"{uses} channel uses cannot tell {problem.columns} columns apart, since each has one precoder; "
            f"give a count of at least {problem.columns * hardware.chains}."
        )
    return problem


def best_power(problem: DesignProblem, hardware: PhaseShifters) -> Array:
    """The most power that can reach the subspace, once the noise is white."""
    return problem.power * min(hardware._reuse_of_power, problem.unknowns // problem.columns)


def whitened(sensing: Beams) -> Beams:
    """The beams that measure the same in white noise."""
    assert sensing.hardware is not None
    return sensing._replace(receive=sensing.hardware._whitened(sensing.receive), hardware=None)


def search_beams(
    key: Array,
    problem: DesignProblem,
    hardware: PhaseShifters,
    search: Search,
    objective: Callable[[Beams], Array] | None,
) -> tuple[Descent, Beams]:
    """The best of the starts. Each stage of the penalty counts as one step of the history."""

    def loss(phases: Phases, rounded: bool = True) -> Array:
        sensing = _build(phases, problem, hardware, rounded)
        if objective is not None:
            return objective(sensing)
        return problem.log_error(problem.restrict(whitened(sensing)), problem.power)

    def run(start: Phases) -> Descent:
        start, stages = _annealed(loss, start, hardware, key, search)
        found = minimise(loss, lambda _: start, key, search._replace(starts=1))
        history = jnp.concatenate([stages, found.history[0]])
        return found._replace(history=history, steps=found.steps[0] + len(stages))

    starts = jax.vmap(lambda own: _random_start(own, problem, hardware))(jax.random.split(key, search.starts))
    aligned = None
    if isinstance(problem, PriorProblem):
        aligned = _eigen_start(problem, hardware)
    elif isinstance(problem, SubspaceProblem) and problem.count >= _sweep_count(problem, hardware):
        aligned = _sweep_start(problem, hardware)
    if aligned is not None:
        starts = jax.tree.map(lambda all_, last: all_.at[-1].set(last), starts, aligned)
    found = best_of(run, starts)
    found = found._replace(settled=found.settled & ~is_stuck(loss, found, search))
    return found, _build(found.parameters, problem, hardware, True)


def _annealed(
    loss: Callable[..., Array], start: Phases, hardware: PhaseShifters, key: Array, search: Search
) -> tuple[Phases, Array]:
    """The phases that round best, and the least rounded loss before each stage."""
    if hardware.bits is None:
        return start, start.gains[:0]
    levels, brief = (
        2**hardware.bits,
        search._replace(starts=1, max_steps=-(-search.max_steps // len(_PENALTIES))),
    )

    def off_grid(phases: Phases) -> Array:
        return sum(jnp.mean(1 - jnp.cos(levels * part)) for part in phases[:2]) * (2 * math.pi / levels) ** 2

    def stage(
        state: tuple[Phases, Phases, Array], penalty: Array
    ) -> tuple[tuple[Phases, Phases, Array], Array]:
        last, best, least = state
        moved = minimise(
            lambda at: loss(at, False) + penalty * off_grid(at), lambda _: last, key, brief
        ).parameters
        value = loss(moved)
        best = either(value < least, moved, best)
        return (moved, best, jnp.fmin(value, least)), least

    first = jnp.nan_to_num(loss(start), nan=jnp.inf, posinf=jnp.inf)
    (_, best, _), history = lax.scan(stage, (start, start, first), jnp.asarray(_PENALTIES, first.dtype))
    return best, history


def _build(phases: Phases, problem: DesignProblem, hardware: PhaseShifters, rounded: bool) -> Beams:
    combiners, precoders = (
        lax.complex(jnp.cos(part), jnp.sin(part)) / len(part) ** 0.5 for part in phases[:2]
    )
    if rounded:
        combiners, precoders = hardware.round(combiners), hardware.round(precoders)
    gains = jnp.exp(phases.gains - lax.stop_gradient(jnp.max(phases.gains)))
    gains *= jnp.sqrt(problem.power * hardware._reuse_of_power / hardware.chains / squared_norm(gains))
    precoders = jnp.repeat(precoders * gains[None, :], hardware.chains, axis=1)
    return Beams._unchecked(shape=problem.shape, receive=combiners, send=precoders, hardware=hardware)


def _sweep_count(problem: SubspaceProblem, hardware: PhaseShifters) -> int:
    return problem.columns * hardware._filling(problem.basis.shape[1])


def _random_start(key: Array, problem: DesignProblem, hardware: PhaseShifters) -> Phases:
    (rows, columns), uses, real = problem.shape, problem.count // hardware.chains, problem.power.dtype
    combiners, precoders = (
        jax.random.uniform(own, shape, real, -math.pi, math.pi)
        for own, shape in zip(jax.random.split(key), [(rows, problem.count), (columns, uses)], strict=True)
    )
    return Phases(combiners, precoders, jnp.zeros(uses, real))


def _eigen_start(problem: PriorProblem, hardware: PhaseShifters) -> Phases:
    """The phases of the sides' eigenvectors, in the channel uses that would see the most variance."""
    sides, chains, real = diagonalised(problem.prior), hardware.chains, problem.power.dtype
    groups, uses = problem.shape[0] // chains, problem.count // chains
    seen = sides.variances[: groups * chains].reshape(groups, chains, -1).sum(axis=1)
    best = lax.top_k(seen.ravel(), min(uses, seen.size))[1]
    group, column = jnp.divmod(best[np.arange(uses) % len(best)], problem.columns)
    rows = (group[:, None] * chains + np.arange(chains)[None, :]).ravel()
    combiners, precoders = (
        jnp.angle(beams).astype(real) for beams in (sides.left[:, rows], sides.right[:, column])
    )
    return Phases(combiners, precoders, jnp.zeros(uses, real))


def _sweep_start(problem: SubspaceProblem, hardware: PhaseShifters) -> Phases:
    """What `reuse` would ask for, begun again until the count is spent."""
    basis, real, measurements = problem.basis, problem.power.dtype, np.arange(problem.count)
    aligned = aligned_combiners(hardware, basis, basis.shape[1])
    beams = measurements[:: hardware.chains] // aligned.shape[1] % problem.columns
    precoders = jnp.asarray(np.angle(codebook(problem.columns, hardware.bits))[:, beams], real)
    return Phases(
        jnp.angle(aligned[:, measurements % aligned.shape[1]]).astype(real),
        precoders,
        jnp.zeros(len(beams), real),
    )
