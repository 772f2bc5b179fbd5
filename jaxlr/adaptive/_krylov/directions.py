"""The singular directions that `sense` has found, and the two rounds that measure them again."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import chance_range, quantile
from jaxlr._inference.spectrum import shrunk
from jaxlr._linalg import divide, hermitian, left_singular, matmul, sqrt, squared
from jaxlr.adaptive._krylov.explore import Exploration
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
        return jnp.max(jnp.where(self.values > 0, jnp.arange(1, len(self.values) + 1), 0))

    @property
    def side_errors(self) -> Array:
        """(2,) the squared error that the noise leaves on each side. Side 1 has what they share."""
        outside = 1 - self.rank.astype(self.values.dtype) / self.vectors[0].shape[1]
        return jnp.sum(self.errors * (self.values > 0)[None, :], axis=1) * jnp.stack([outside, 1])


def directions_of(state: Exploration) -> Directions:
    """The shrunk SVD of the columns, and the best use of this share of the power on the count that is left."""
    schedule, size, (short, long) = state.schedule, len(state.columns), state.schedule.lengths
    known = np.repeat([read.known for read in schedule.reads[2::2]], schedule.block)
    columns = state.bases[0].vectors(state.columns, known)
    left, values = left_singular(columns.T)
    mixtures = matmul(left.T, hermitian(columns)) * divide(1.0, values)[:, None]
    right = state.bases[1].vectors(matmul(mixtures, jnp.eye(size, long, dtype=mixtures.dtype)), size)
    if not schedule.chains:
        rows = state.bases[1].vectors(state.rows, (np.arange(size) // schedule.block + 1) * schedule.block)
        along = matmul(state.bases[0].coordinates(left.T, size), jnp.eye(short, size, dtype=left.dtype))
        right += matmul(along * divide(1.0, values)[:, None], rows)
    # A column that was not swept still has the noise of its few entries along the beams.
    spreads = (
        jnp.where(state.spreads[0] > 0, state.spreads[0], state.spreads[1] * (size / long)),
        state.spreads[1],
    )
    errors = state.noise * matmul(jnp.stack(spreads), squared(mixtures).T) + state.rounding
    # The largest singular value of noise passes its edge by the scale of the Tracy-Widom law.
    margin = (short**-0.5 + long**-0.5) ** (1 / 3) / (short**0.5 + long**0.5)
    margin += jnp.minimum(jnp.sqrt(2 * state.doubt), 0.5)
    found = Directions(
        shrunk(values, *errors, margin), (left.T, right), errors, *[None] * 2, jnp.asarray(False)
    )

    rank, room = (
        jnp.maximum(found.rank, 1),
        (schedule.count - state.spent) * (schedule.last_stop > 0) * (state.spent < schedule.usable),
    )
    steps = schedule.grain(0), schedule.grain(1)

    def width(side: int, most: Array) -> Array:
        return jnp.minimum(-(-rank // steps[side]), most // steps[side]) * steps[side]

    # A side that no sweep has measured comes first.
    owed = rank * short * (jnp.sum(state.spreads[0] > 0) < rank)
    rows = width(1, jnp.clip(jnp.minimum((room + short) // (short + long), (room - owed) // long), 0))
    widths = jnp.stack([width(0, (room - rows * long) // short) * (rank < short), rows])
    # Of a sweep of side 0, only the part outside the directions is news.
    worth = jnp.stack([sqrt(1 - jnp.minimum(rank, short).astype(values.dtype) / short), 1])
    total = jnp.sum(worth * widths * np.array(schedule.lengths, values.dtype))
    return found._replace(widths=widths, shares=divide(state.power * worth, total))


def design(sweeper: Sweeper, found: Directions, side: int) -> Sweep:
    """The sweep of a side along the directions."""
    targets = jnp.where(
        (jnp.arange(len(found.values)) < jnp.maximum(found.rank, 1))[:, None], found.vectors[1 - side], 0
    )
    targets = jnp.pad(targets, ((0, sweeper.schedule.widest(side) - len(targets)), (0, 0)))
    read = Read(found.widths[side], 0, sweeper.schedule.lengths[side])
    return sweeper.sweep(side, read, targets, found.shares[side], is_last=True)


def absorb(state: Exploration, found: Directions, side: int, sweep: Sweep, table: Array) -> Directions:
    """Move each direction towards its new measurement, by the share of the change that is not noise."""
    own, length, is_complex = found.vectors[side], table.shape[1], jnp.iscomplexobj(table)
    is_read, was_found, table = sweep.shares > 0, found.values > 0, table / state.unit
    if side:
        change = table - found.values[:, None] * own
    else:
        is_used = jnp.arange(len(own)) < jnp.maximum(found.rank, 1)
        change = table - matmul(matmul(table, hermitian(own)) * is_used[None, :], own)
        length -= jnp.sum(is_used)
    length = jnp.maximum(jnp.asarray(length, found.values.dtype), 1)
    energies, noises = (
        jnp.sum(squared(change), axis=1),
        divide(state.noise * length, sweep.shares) + state.rounding,
    )
    is_clear = energies > noises * quantile(length * (1 + is_complex), thresholds.CLEAR)
    gains = jnp.maximum(1 - divide(noises, energies), 0) * (is_read & (was_found | is_clear))
    moved = found.values[:, None] * own + gains[:, None] * change
    values = sqrt(jnp.sum(squared(moved), axis=1))
    # Where nothing stands out yet, the new measurement is still the best place to look.
    moved = jnp.where(
        (is_read & (values == 0))[:, None], change, jnp.where((values > 0)[:, None], moved, own)
    )
    moved *= divide(1.0, sqrt(jnp.sum(squared(moved), axis=1)))[:, None]

    before = found.errors[side]
    errors = jnp.where(is_read, jnp.maximum(divide(before, before + noises), gains) * noises, before)
    most = thresholds.MISSED * (found.errors.sum(axis=0) + noises) * chance_range(length, is_complex)[1]
    return found._replace(
        values=values,
        vectors=(found.vectors[0], moved) if side else (moved, found.vectors[1]),
        errors=found.errors.at[side].set(errors),
        disagree=found.disagree | (jnp.any(is_read & was_found & (energies > most)) if side else False),
    )
