"""The singular directions that `sense` has found, and the two rounds that measure them again."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import quantile
from jaxlr._inference.spectrum import shrunk
from jaxlr._linalg import divide, hermitian, left_singular, matmul, sqrt, squared
from jaxlr.adaptive._krylov.explore import Exploration, with_item
from jaxlr.adaptive._krylov.schedule import Read
from jaxlr.adaptive._krylov.sweeps import Sweep, Sweeper


class Directions(NamedTuple):
    """The sum over i of `values`[i] `vectors`[0][i] `vectors`[1][i]^H.

    Attributes:
        errors: (2, directions) the energy of the error in each side's vector, times its value.
        widths: How many are measured again on each side, each measurement with that side's `shares`.
        disagree: Whether that showed more change than the noise explains.
    """

    values: Array
    vectors: tuple[Array, Array]
    errors: Array
    widths: Array
    shares: Array
    disagree: Array

    @property
    def rank(self) -> Array:
        return _rank_of(self.values)

    @property
    def is_used(self) -> Array:
        return jnp.arange(len(self.values)) < jnp.maximum(self.rank, 1)

    @property
    def side_errors(self) -> Array:
        """(2,) the squared error that the noise leaves on each side. Side 1 has what they share."""
        outside = 1 - self.rank.astype(self.values.dtype) / self.vectors[0].shape[1]
        return jnp.sum(self.errors * (self.values > 0)[None, :], axis=1) * jnp.stack([outside, 1])


def directions_of(state: Exploration) -> Directions:
    """The shrunk SVD of the columns, and the best use of the power and the count that are left."""
    schedule, size, (short, long) = state.schedule, len(state.columns), state.schedule.lengths
    known = np.repeat([read.known for read in schedule.reads[2::2]], schedule.block)
    columns = state.bases[0].vectors(state.columns, known)
    left, values = left_singular(columns.T)
    inverses = divide(1.0, values)[:, None]
    mixtures = matmul(left.T, hermitian(columns)) * inverses
    right = state.bases[1].vectors(_widened(mixtures, long), size)
    if not schedule.chains:
        rows = state.bases[1].vectors(state.rows, (np.arange(size) // schedule.block + 1) * schedule.block)
        right += matmul(_widened(state.bases[0].coordinates(left.T, size), size) * inverses, rows)

    # A column that was not swept still has the noise of its few entries along the beams.
    own = jnp.where(state.spreads[0] > 0, state.spreads[0], state.spreads[1] * (size / long))
    errors = state.noise * matmul(jnp.stack([own, state.spreads[1]]), squared(mixtures).T) + state.rounding
    # The largest singular value of noise passes its edge by the scale of the Tracy-Widom law.
    margin = (short**-0.5 + long**-0.5) ** (1 / 3) / (short**0.5 + long**0.5)
    values = shrunk(
        values, errors[0], errors[1], margin + state.repeats.understatement(state.stated) ** 0.5 - 1
    )
    widths, shares = _second_look(state, jnp.maximum(_rank_of(values), 1))
    return Directions(values, (left.T, right), errors, widths, shares, jnp.asarray(False))


def _rank_of(values: Array) -> Array:
    return jnp.max(jnp.where(values > 0, jnp.arange(1, len(values) + 1), 0))


def _widened(rows: Array, length: int) -> Array:
    """Cut, or padded with zeros."""
    return jnp.pad(rows[:, :length], ((0, 0), (0, max(length - rows.shape[1], 0))))


def _second_look(state: Exploration, rank: Array) -> tuple[Array, Array]:
    """For each side, how many directions the count can measure again, and each measurement's share."""
    schedule, (short, long), dtype = state.schedule, state.schedule.lengths, state.power.dtype
    room = (schedule.count - state.spent) * (schedule.last_stop > 0) * (state.spent < schedule.usable)

    def width(side: int, most: Array) -> Array:
        grain = schedule.grain(side)
        return jnp.minimum(-(-rank // grain), most // grain) * grain

    # If side 0 has not been swept along them yet, that comes first.
    owed = rank * short * (jnp.sum(state.spreads[0] > 0) < rank)
    rows = width(1, jnp.clip(jnp.minimum((room + short) // (short + long), (room - owed) // long), 0))
    widths = jnp.stack([width(0, (room - rows * long) // short) * (rank < short), rows])
    # Of a sweep of side 0, only the part outside the directions is news.
    worth = jnp.stack([sqrt(1 - jnp.minimum(rank, short).astype(dtype) / short), 1])
    return widths, divide(state.power * worth, jnp.sum(worth * widths * np.array(schedule.lengths, dtype)))


def design(sweeper: Sweeper, found: Directions, side: int) -> Sweep:
    """The sweep of a side along the directions, or if there is none, along the likeliest."""
    schedule, targets = sweeper.schedule, found.vectors[1 - side] * found.is_used[:, None]
    read = Read(found.widths[side], 0, schedule.lengths[side])
    return sweeper.sweep(
        side, read, _widened(targets.T, schedule.widest(side)).T, found.shares[side], is_last=True
    )


def absorb(state: Exploration, found: Directions, side: int, sweep: Sweep, table: Array) -> Directions:
    """Move each direction towards its new measurement, by the share of the change that is not noise."""
    own, halves, table = found.vectors[side], 1 + jnp.iscomplexobj(table), table / state.unit
    is_read = sweep.shares > 0
    was_found = found.values > 0
    length = jnp.asarray(table.shape[1], sweep.shares.dtype)
    if side:
        change = table - found.values[:, None] * own
    else:  # the sweep of side 1 has measured the rest
        change = table - matmul(matmul(table, hermitian(own)) * found.is_used[None, :], own)
        length = jnp.maximum(length - jnp.sum(found.is_used), 1)
    energies = jnp.sum(squared(change), axis=1)
    noises = divide(state.noise * length, sweep.shares) + state.rounding
    is_clear = energies > noises * quantile(length * halves, thresholds.CLEAR)
    # Kalman's gain where the error so far is known and explains the change, and James and Stein's elsewhere.
    before, disagree = found.errors[side], found.disagree
    is_modelled = found.values**2 > thresholds.NEAR_NOISE * before
    is_modelled &= energies < (before + noises) * quantile(length * halves, thresholds.QUIET)
    gains = jnp.maximum(1 - divide(noises, jnp.where(is_modelled, before + noises, energies)), 0)
    gains *= is_read & (was_found | is_clear)
    moved = found.values[:, None] * own + gains[:, None] * change
    values = sqrt(jnp.sum(squared(moved), axis=1))
    # Where nothing stands out yet, the new measurement is still the best place to look.
    moved = jnp.where((values > 0)[:, None], moved, jnp.where(is_read[:, None], change, own))
    moved *= divide(1.0, jnp.where(values > 0, values, jnp.where(is_read, sqrt(energies), 1)))[:, None]

    errors = jnp.where(is_read, jnp.maximum(divide(before, before + noises), gains) * noises, before)
    if side:
        most = (
            thresholds.MISSED
            * (found.errors.sum(axis=0) + noises)
            * quantile(length * halves, thresholds.SURE)
        )
        disagree = jnp.any(is_read & was_found & (energies > most))
    vectors, errors = with_item(found.vectors, side, moved), found.errors.at[side].set(errors)
    return found._replace(values=values, vectors=vectors, errors=errors, disagree=disagree)
