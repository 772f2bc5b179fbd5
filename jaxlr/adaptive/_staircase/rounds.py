"""The rounds of a staircase, on arrays that are padded to the longer side, so that one program serves all.

Rows and columns are in the order in which they are measured. Values are in units of the initial block's
largest, so that float32 holds their squares, and gains are relative to its gain.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.covariance import mean_variance, noise_at, variances_of
from jaxlr._core.defaults import TYPICAL_STRENGTH
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._inference import thresholds
from jaxlr._inference.blocks import Noise
from jaxlr._inference.spectrum import FirstRound, first_round, largest_variance
from jaxlr._linalg import (
    divide,
    epsilon,
    hermitian,
    left_singular,
    magnitude,
    matmul,
    qr,
    real_dtype,
    reflect,
    reflectors_of,
    sqrt,
    squared,
    take,
)
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._staircase.schedule import Round, Schedule, by_axis
from jaxlr.adaptive._steps.query import relative_noise
from jaxlr.theory._staircase_model import GAIN_STEPS, Rounds, first_gains, improve_gains, rounds_of

_LEAST_WEIGHT = 0.3  # a direction that seems to be noise still steers, or it could never be found
_STRONGEST = 1e12
_JITTER = 10  # rounding units


class Design(NamedTuple):
    """A round measures one side along a `basis` of the other, with these `gains`.

    `known` are that side's coefficients so far, and `normals` reflect them away if the round skips them.
    """

    basis: Array
    gains: Array
    known: Array
    normals: Array


class Progress(Pytree):
    """All that a staircase has measured, with room for the rounds to come.

    Attributes:
        initial: The initial block, which was measured at this `gain`, in this `unit`.
        noise: That of one of its values: as stated, or else as it shows.
        colour: Each measurement's variance over their mean.
        is_suspect: Whether it hints at a higher rank, against stated noise.
        is_faint: Whether its weakest direction could be noise or rounding.
        grown: The running estimate's side that has just grown, on an orthonormal `basis` of the other.
        power: What the rounds to come have left.
        tables: For each later round, its coefficients on its `bases`, which had these `gains`.
    """

    schedule: Schedule = static()
    initial: Array
    gain: Array
    unit: Array
    noise: Noise
    colour: Array
    shown: FirstRound
    is_suspect: Array
    is_faint: Array
    grown: Array
    basis: Array
    power: Array
    tables: Array
    bases: Array
    gains: Array
    normals: Array

    def factors(self, done: int) -> Factored:
        """The running estimate once this many of the later rounds are done."""
        left, right = by_axis((_first_axis(self.schedule) + done + 1) % 2, self.grown, self.basis)
        return Factored(left[: self.schedule.shape[0]], hermitian(right[: self.schedule.shape[1]]))


def padded(vectors: Array, length: int) -> Array:
    return jnp.pad(vectors, ((0, length - len(vectors)), (0, 0)))


def round_at(schedule: Schedule, index: Array) -> Round:
    """One of the later rounds, by a traced index."""
    return Round(*(jnp.asarray(np.array(field))[index] for field in zip(*schedule.later, strict=True)))


def _positions(this: Round, length: int) -> tuple[Array, Array]:
    """(length, 1) where each row of a table comes in its round, and whether it does."""
    rows = jnp.arange(length)[:, None]
    positions = rows - jnp.where(this.skips, this.length - this.size, this.start)
    positions += jnp.where(positions < 0, this.length, 0)
    return positions, (positions < this.size) & (rows < this.length)


def places_in(this: Round, length: int, rank: int) -> tuple[Array, Array]:
    """Each entry of a padded table's place among the round's measurements, and a mask of the padding."""
    (positions, mask), directions = _positions(this, length), jnp.arange(rank)[None, :]
    return jnp.where(this.axis == 1, directions + rank * positions, positions + this.size * directions), mask


@functools.partial(jax.jit, static_argnames="schedule")
def begin(
    spec: Spec, schedule: Schedule, block: Array, gain: Array, power: Array, split: Array | None
) -> Progress:
    """What the initial block shows."""
    scale, rank, shape = magnitude(block), schedule.rank, schedule.reach[0]
    block, gain = block / scale, at_precision(gain, block.dtype)
    jittered = _jittered(block)
    # The side that the next round extends must come out as the orthonormal one.
    oriented = hermitian(jittered) if _first_axis(schedule) else jittered
    vectors, values = left_singular(oriented)
    worst, is_suspect = None, jnp.asarray(False)
    if spec.noise is not None:
        noise = (sqrt(at_precision(mean_variance(spec.noise), gain.dtype)) / scale) ** 2
        worst = noise * largest_variance(noise_at(relative_noise(spec), jnp.arange(block.size)))
    judge = functools.partial(first_round, values, rank, worst, shape, jnp.iscomplexobj(block))
    shown = judge()
    shown = shown._replace(is_too_low=shown.is_too_low & jnp.any(block != 0))  # or else it is only the jitter
    if worst is None:
        # With no residual either, assume a typical SNR: it only sets the gains.
        strength = at_precision(power / float(math.prod(schedule.shape)), gain.dtype) / gain**2
        typical = jnp.mean(squared(block)) * strength / TYPICAL_STRENGTH
        noise = worst = jnp.where(shown.freedom > 0, shown.residual, typical)
    else:
        is_suspect = judge(thresholds.FALSE_SUSPICION).is_too_low
    blur = worst + (_JITTER * epsilon(noise)) ** 2 * block.size

    basis, length, later = vectors[:, :rank], max(schedule.shape), len(schedule.later)
    return Progress(
        schedule=schedule,
        initial=block,
        gain=gain,
        unit=scale / gain,
        noise=Noise(noise, jnp.where(shown.is_too_low, jnp.maximum(shown.residual - noise, 0), 0)),
        colour=variances_of(relative_noise(spec)),
        shown=shown,
        is_suspect=is_suspect,
        is_faint=values[rank - 1] ** 2 < thresholds.NEAR_NOISE * blur,
        grown=padded(matmul(hermitian(oriented), basis), length),
        basis=padded(basis, length),
        power=at_precision(jnp.asarray(0.0 if split is None else block.size * (1 / split - 1)), gain.dtype),
        tables=jnp.zeros((later, length, rank), block.dtype),
        bases=jnp.zeros((later, length, rank), block.dtype),
        gains=jnp.zeros((later, rank), gain.dtype),
        normals=jnp.zeros((rank, length), block.dtype),
    )


def _first_axis(schedule: Schedule) -> int:
    return schedule.later[0].axis if schedule.later else 0


def _jittered(block: Array, rows: Array | None = None) -> Array:
    """A direction that exact measurements do not show yet must point at every row or column.

    The fixed numbers that are added are in general position. `rows` reorders them.
    """
    numbers = np.arange(1, block.size + 1, dtype=real_dtype(block)).reshape(block.shape)
    pattern = jnp.asarray(np.cos(numbers**1.5))
    if rows is not None:
        pattern = take(pattern, rows)
    return block + _JITTER * epsilon(block) * magnitude(block) * pattern


@jax.jit
def design(state: Progress, index: Array) -> Design:
    """The singular vectors of the side that has just grown, and the best use of the power that is left."""
    schedule, noise, dtype = state.schedule, state.noise.variance, state.gain.dtype
    this = round_at(schedule, index)
    basis, values = left_singular(state.grown)
    known = matmul(state.basis, matmul(hermitian(state.grown), basis))

    to_come = np.triu([schedule.counts[1:]] * len(schedule.later))  # a row for each round
    totals = to_come.sum(axis=1, keepdims=True)
    shares = jnp.asarray(to_come / totals, dtype)[index, :, None]
    each = state.power * jnp.asarray(1 / totals, dtype)[index]
    signal = values**2 * each / this.known.astype(dtype) + epsilon(dtype) ** 2
    strengths = 1 / (noise / signal + 1 / _STRONGEST)[None, :]
    model = Rounds(*(jnp.asarray(part, dtype) for part in rounds_of(*schedule.stops(), schedule.rank)))
    gains = lax.fori_loop(
        0,
        GAIN_STEPS,
        lambda _, last: improve_gains(model, strengths, shares, *last),
        first_gains(model, strengths),
    )[0]

    normals = state.normals
    if schedule.later[-1].skips:
        normals = lax.cond(this.skips, lambda: reflectors_of(qr(known)[0]), lambda: jnp.zeros_like(known.T))
    return Design(basis, jnp.sqrt(each * gains[index]), known, normals)


def reflected(schedule: Schedule, this: Round, design: Design, table: Array, *, adjoint: bool) -> Array:
    """For a round that skips, a table to or from the coordinates in which it is measured."""
    if not schedule.later[-1].skips:
        return table
    table = table.astype(jnp.result_type(table, design.normals))
    return lax.cond(this.skips, lambda: reflect(design.normals, table, adjoint=adjoint), lambda: table)


@jax.jit
def absorb(state: Progress, index: Array, design: Design, table: Array) -> Progress:
    """Extend the running estimate. Directions that are mostly noise would mislead, so they count for less."""
    this, noise = round_at(state.schedule, index), state.noise.variance
    (positions, mask), size = _positions(this, len(table)), this.size.astype(noise.dtype)
    if state.colour.ndim:
        slots = this.first_slot + places_in(this, *table.shape)[0]
        noise *= jnp.mean(state.colour[slots], where=mask).astype(noise.dtype)
    weights = 1 - divide(noise / design.gains**2, jnp.sum(squared(table), axis=0) / size)
    weighted = table * jnp.maximum(weights, _LEAST_WEIGHT)[None, :]
    fresh = jnp.where(mask, _jittered(weighted, jnp.where(mask, positions, 0)[:, 0]), 0)
    kept = jnp.where(mask & ~this.skips, 0, design.known)

    def stored(stack: Array, item: Array) -> Array:
        dtype = jnp.result_type(stack, item)
        return lax.dynamic_update_index_in_dim(stack.astype(dtype), item.astype(dtype), index, 0)

    return state._replace(
        grown=kept + reflected(state.schedule, this, design, fresh, adjoint=False),
        basis=design.basis,
        power=state.power - size * jnp.sum(design.gains**2).astype(noise.dtype),
        tables=stored(state.tables, table),
        bases=stored(state.bases, design.basis),
        gains=stored(state.gains, design.gains),
        normals=design.normals,
    )
