"""Golub-Kahan steps on a matrix that can only be measured: each sweep runs along what the last one found.

Values are in a `unit` of order one. A measurement with a share q of the power has the variance noise / q.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.pytree import Pytree, static
from jaxlr._inference import thresholds
from jaxlr._inference.repeats import Repeats
from jaxlr._linalg import divide, epsilon, hermitian, magnitude, matmul, sqrt, squared, squared_norm
from jaxlr.adaptive._krylov.basis import Basis, reflected
from jaxlr.adaptive._krylov.schedule import Read, Schedule
from jaxlr.adaptive._krylov.sweeps import PhasedSweeper, Sweep, Sweeper

_HORIZON = 16  # steps, over which the power is spread when a sweep shows little
_LONGEST_SILENCE = 1 / 3  # of the power that is left, spent on sweeps that show only noise
_LEAST_WEIGHT = 0.25  # of a beam that seems to be noise, among others that do not
_ROUNDING = 30  # rounding units of the largest sweep


class Link(NamedTuple):
    """The `value` of the last two beams, as the last sweep measured it at this `share` of the power.

    One beam was made from that sweep, noise and all, so the value is too large by `bias` times the noise.
    """

    value: Array
    bias: Array
    share: Array


class Exploration(Pytree):
    """All that the sweeps have shown.

    Attributes:
        stated: The noise, if the instrument gives it.
        bases: Of each side. The newest vectors are the next beams, with these `weights` on their power.
        spares: Random numbers for each side.
        pool: If there are more probes than beams: what is left of them, and then of the last sweep.
        columns: The matrix times each vector of side 1, in the coordinates of side 0 at the time.
        spreads: (2, directions) the noise energy of each sweep, over the noise.
        last: Each side's last beam, in the coordinates of its next sweep.
        streak: How many directions in a row have shown only noise.
        quiet: Their energy and their count, both times their shares, and their count.
        is_faint: Whether the last sweep would have shown little at the even share.
        largest: The energy of the strongest sweep.
        power: The share that is left after so many measurements were `spent`.
        record: On phase shifters, the beams, tables and shares of the sweeps of each side.
    """

    schedule: Schedule = static()
    unit: Array
    stated: Array | None
    repeats: Repeats
    bases: tuple[Basis, Basis]
    weights: Array
    spares: tuple[Array, Array]
    pool: Any
    ghosts: Array
    impurities: Array
    rows: Array
    columns: Array
    spreads: Array
    last: tuple[Array, Array]
    link: Link
    streak: Array
    quiet: Array
    wasted: Array
    is_faint: Array
    is_stopped: Array
    largest: Array
    power: Array
    spent: Array
    record: Any

    @property
    def noise(self) -> Array:
        return self.repeats.noise(self.stated)

    @property
    def doubt(self) -> Array:
        return self.repeats.doubt(self.stated)

    @property
    def rounding(self) -> Array:
        """The energy that rounding can leave in a sweep."""
        return (_ROUNDING * epsilon(self.largest)) ** 2 * self.largest


def read_at(schedule: Schedule, index: Any) -> Read:
    """One of the reads, by an index that may be traced."""
    return Read(*jnp.asarray(np.array(schedule.reads, np.int32))[index])


def probes(sweeper: Sweeper, vectors: Array) -> Sweep:
    """The first sweep, along these random vectors."""
    vectors = vectors.at[-1].add(1)
    schedule, targets = sweeper.schedule, vectors / sqrt(jnp.sum(squared(vectors), axis=1, keepdims=True))
    share = jnp.full(len(vectors), schedule.probe_share, sweeper.gain.dtype)
    return sweeper.sweep(0, schedule.reads[0], targets, share)


def begin(
    sweeper: Sweeper, sweep: Sweep, table: Array, stated: Array | None, spares: tuple[Array, Array]
) -> Exploration:
    """The state after the probes."""
    schedule, unit, dtype = sweeper.schedule, magnitude(table), jnp.result_type(table, sweep.beams)
    (block, size), lengths, zero = (schedule.block, schedule.directions), schedule.lengths, jnp.zeros_like(unit)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    record = [
        (zeros(size, lengths[1 - side]), zeros(size, lengths[side]), jnp.zeros(size, unit.dtype)) for side in (0, 1)
    ]
    record[0] = tuple(map(jnp.concatenate, zip(record[0], (sweep.beams, table / unit, sweep.shares), strict=True)))
    state = Exploration(
        schedule=schedule,
        unit=unit,
        stated=None if stated is None else (sqrt(stated.astype(unit.dtype)) / sweeper.gain / unit) ** 2,
        repeats=Repeats.none(dtype),
        bases=tuple(Basis(*[zeros(size + block * (1 - side), lengths[side])] * 2) for side in (0, 1)),
        weights=jnp.ones(block, unit.dtype),
        spares=spares,
        pool=zeros(len(table) + block, lengths[0]) if len(table) > block else None,
        ghosts=jnp.zeros(block, unit.dtype),
        impurities=jnp.zeros(block, unit.dtype),
        rows=zeros(size, lengths[1]),
        columns=zeros(size, lengths[0]),
        spreads=jnp.zeros((2, size), unit.dtype),
        last=(zeros(lengths[0]), zeros(lengths[1])),
        link=Link(zeros(), zero, zero),
        streak=jnp.int32(0),
        quiet=jnp.zeros(4, unit.dtype),
        is_faint=jnp.asarray(False),
        is_stopped=jnp.asarray(False),
        wasted=zero,
        largest=zero,
        power=jnp.ones_like(unit),
        spent=jnp.int32(0),
        record=record if isinstance(sweeper, PhasedSweeper) else None,
    )
    return absorb(state, 0, None, sweep, table.astype(dtype))


def design(sweeper: Sweeper, state: Exploration, side: int, step: Array) -> Sweep:
    """The sweep of a side in this step, counted from 0, along the newest vectors of the other."""
    schedule, dtype = state.schedule, state.power.dtype
    read = read_at(schedule, 2 * step + 2 - side)
    read = read._replace(width=jnp.where(state.is_stopped, 0, read.width))
    known = step * schedule.block
    axes = _axes(known, schedule.block, schedule.lengths[1 - side], state.columns.dtype)
    targets = state.bases[1 - side].vectors(axes, known + schedule.block)
    # A large budget would spread the power too thinly to see a faint direction.
    horizon = jnp.maximum(min(_HORIZON * schedule.block * sum(schedule.lengths), schedule.usable), 2 * state.spent)
    left = schedule.usable - state.spent
    share = state.power / jnp.maximum(jnp.where(state.is_faint, jnp.minimum(left, horizon), left), 1).astype(dtype)
    weights = jnp.where(jnp.arange(schedule.block) < read.width, state.weights, 0)
    return sweeper.sweep(side, read, targets, divide(share * read.width * weights, weights.sum()))


def absorb(state: Exploration, side: int, step: Array | None, sweep: Sweep, table: Array) -> Exploration:
    """The state after a sweep. The probes belong to no `step`, and only steer."""
    schedule, read, shares, dtype = state.schedule, sweep.read, sweep.shares, state.power.dtype
    block, length, is_phased = schedule.block, schedule.lengths[side], state.record is not None
    table, basis, size = table / state.unit, state.bases[side], jnp.asarray(read.size, dtype)
    state = state._replace(
        largest=jnp.maximum(state.largest, squared_norm(lax.stop_gradient(table))),
        power=state.power - size * shares.sum(),
        spent=state.spent + read.count,
    )

    known, values = read.known, table
    if step is not None:
        state = _compared(state, side, sweep, table)
        newest = basis.normals[jnp.maximum(known - 1, 0)] * (read.skip < known)
        values = basis.coordinates(table, known) if is_phased else reflected(table, newest)
    novel = jnp.where(jnp.arange(length)[None, :] >= known, values, 0)
    dimension = jnp.maximum(read.skip + read.size - known, 0).astype(dtype)

    candidates, votes, weight = novel, None, 1.0
    if side == 0 and state.pool is not None:
        state, candidates, votes, weight = _pooled(state, novel, known, step is None)
    basis, candidates, strengths = basis.extended(candidates, votes, known, state.ghosts, state.spares[side], state.rounding)
    axes = _axes(known, block, length, table.dtype)
    triangle = matmul(candidates, axes.T)
    if votes is None:
        energies, dimensions = strengths, dimension - np.arange(block, dtype=dtype)
    else:
        energies, dimensions = jnp.sum(squared(novel[-block:]), axis=1), jnp.full(block, dimension)
        state = state._replace(pool=candidates)
    state = _judged(state, side, energies, jnp.maximum(dimensions, 0), shares[-block:])
    if step is None:
        is_faint = squared_norm(novel) * shares[0] < 2 * state.noise * read.count
        state = state._replace(impurities=1 - (1 - state.impurities) * read.size / length, is_faint=is_faint)
    if is_phased:
        state = state._replace(ghosts=0 * state.ghosts)
    elif side:
        rest = jnp.where(jnp.arange(length)[None, :] >= known + block, candidates, 0)
        state = state._replace(rows=lax.dynamic_update_slice_in_dim(state.rows, rest, step * block, 0))

    # The next sweep measures the value of the two newest beams again.
    value, strength = triangle[-1, -1], strengths[-1]
    bias = divide(weight**2 * dimension * value, strength * shares[-1])
    last = list(state.last)
    if step is None or is_phased:
        last[1 - side] = (weight * sweep.beams[-1]).astype(table.dtype)
    if is_phased:
        last[side] = weight * table[-1]
    elif step is not None:
        before = state.bases[1 - side].normals[(step + 1) * block - 1]
        last[1 - side] = reflected(_axes((step + 1) * block - 1, 1, len(before), table.dtype), before)[0]
    state = state._replace(
        bases=tuple(basis if own == side else state.bases[own] for own in (0, 1)),
        last=tuple(last),
        link=Link(value, sqrt(squared(bias)), shares[-1] / weight**2),
    )
    if step is None:
        return state
    can_stop = (2 * step + 2 - side <= schedule.last_stop) & (state.spent + schedule.lengths[0] <= schedule.count)
    is_sure = (state.quiet[3] > -np.log(thresholds.FALSE_SILENCE)) | (state.wasted > _LONGEST_SILENCE * state.power)
    state = state._replace(is_stopped=state.is_stopped | (can_stop & is_sure & (state.streak >= schedule.patience)))
    return _stored(state, side, step, sweep, table, values if is_phased else novel, triangle)


def _axes(first: Any, count: int, length: int, dtype: np.dtype) -> Array:
    """So many rows of the identity."""
    return (jnp.arange(length)[None, :] == first + jnp.arange(count)[:, None]).astype(dtype)


def _compared(state: Exploration, side: int, sweep: Sweep, table: Array) -> Exploration:
    """Set the value that the sweep repeats beside its first measurement."""
    link, beam, share = state.link, state.last[side], sweep.shares[-1]
    if state.record is not None:  # rounded beams are not the basis's own
        link = link._replace(value=jnp.sum(jnp.conj(sweep.beams[-1]) * state.last[1 - side]))
    difference = squared(jnp.sum(beam * jnp.conj(table[-1])) - link.value)
    precision = sweep.read.repeats * divide(share * link.share, share + link.share * squared_norm(beam))
    return state._replace(repeats=state.repeats.add(difference - state.rounding, link.bias, precision))


def _pooled(state: Exploration, novel: Array, known: Array, is_first: bool) -> tuple[Exploration, Array, Array, float]:
    """The candidates for the next beams, whether each is more than noise, and the weight on the newest.

    A probe sees one part in N of each direction's energy, and a sweep along what was found sees about all.
    """
    schedule, block = state.schedule, state.schedule.block
    first = schedule.reads[0]
    weight = (schedule.lengths[1] / first.width) ** 0.5
    if is_first:
        candidates = jnp.concatenate([state.pool[:block], weight * novel])
    else:
        candidates = jnp.concatenate([state.pool[:block] + state.pool[-block:], state.pool[block:-block], novel])
    is_free = jnp.arange(schedule.lengths[0])[None, :] >= known
    energies = jnp.sum(squared(candidates) * is_free, axis=1)
    noise = state.noise * (weight**2 / schedule.probe_share) * (first.size - known)
    is_new = np.arange(len(candidates)) >= len(candidates) - len(novel)
    return state, candidates, is_new | (energies > 2 * noise), weight if is_first else 1.0


def _judged(state: Exploration, side: int, energies: Array, dimensions: Array, shares: Array) -> Exploration:
    """Note which of a sweep's new directions hold only noise."""
    is_used = (shares > 0) & (dimensions > 0)
    dimensions *= is_used
    repeats = state.repeats.bounded(jnp.sum(energies * shares), dimensions.sum())
    noises = divide(repeats.noise(state.stated) * dimensions, shares)
    spread = jnp.sqrt(divide(2.0 / (1 + repeats.is_complex), dimensions))
    is_loud = is_used & (energies > noises * (1 + thresholds.QUIET * spread) + state.rounding)
    places = jnp.arange(len(shares))
    is_quiet = is_used & (places > jnp.max(jnp.where(is_loud, places, -1)))
    goes_on = ~jnp.any(is_loud)
    # A random beam is this likely to show so little of another direction like the strongest.
    unseen = divide(thresholds.QUIET * spread * noises * state.schedule.lengths[1 - side], state.largest)
    surprises = -jnp.log(jnp.clip(unseen, epsilon(unseen) ** 2, 1)) * (1 + repeats.is_complex) / 2
    terms = jnp.stack([energies * shares, dimensions * shares, dimensions, surprises])
    sums = jnp.sum(terms * is_quiet[None, :], axis=1)
    streak = state.streak * goes_on + jnp.sum(is_quiet, dtype=jnp.int32)
    return state._replace(
        repeats=repeats,
        streak=streak,
        wasted=state.wasted + sums[1],
        quiet=state.quiet * goes_on + sums,
        ghosts=energies * state.impurities,
        impurities=jnp.where(energies > 2 * noises, divide(noises, energies), 0),
        is_faint=state.is_faint | (streak >= 2),
        weights=jnp.clip(1 - divide(noises, energies), _LEAST_WEIGHT, 1) if len(shares) > 1 else state.weights,
    )


def _stored(
    state: Exploration, side: int, step: Array, sweep: Sweep, table: Array, values: Array, triangle: Array
) -> Exploration:
    """Enter a sweep in the columns. One of side 1 gives their entries along the beams that it used."""
    schedule, read, first = state.schedule, sweep.read, step * state.schedule.block

    def put(stack: Array, rows: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(stack, rows.astype(stack.dtype), first, 0)

    def got(stack: Array) -> Array:
        return lax.dynamic_slice_in_dim(stack, first, schedule.block)

    spreads, record = list(state.spreads), state.record
    spread = divide((read.skip + read.size).astype(sweep.shares.dtype), sweep.shares)
    spreads[side] = put(spreads[side], spread)
    if side:
        columns = matmul(hermitian(triangle), _axes(first, schedule.block, schedule.lengths[0], table.dtype))
    elif record is None:
        columns = got(state.columns) + values
    else:  # measured whole and afresh
        columns = jnp.where(spread[:, None] > 0, values, got(state.columns))
        few = spread * (len(state.columns) / schedule.lengths[0])
        spreads[1] = put(spreads[1], jnp.where(spread > 0, few, got(spreads[1])))
    if record is not None:
        record = list(record)
        record[side] = tuple(map(put, record[side], (sweep.beams, table, sweep.shares)))
    return state._replace(columns=put(state.columns, columns), spreads=jnp.stack(spreads), record=record)
