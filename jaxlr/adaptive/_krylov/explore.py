"""Golub-Kahan steps on a matrix that can only be measured: each sweep runs along what the last one found.

Values are in a `unit` of order one. A measurement with a share q of the power has the variance noise / q.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._inference import thresholds
from jaxlr._inference.repeats import Repeats
from jaxlr._linalg import divide, epsilon, hermitian, magnitude, matmul, sqrt, squared, squared_norm
from jaxlr.adaptive._krylov.basis import Basis, reflected
from jaxlr.adaptive._krylov.schedule import Read, Schedule
from jaxlr.adaptive._krylov.sweeps import Sweep, Sweeper

_HORIZON = 16  # steps, over which the power is spread once the sweeps are faint
_LONGEST_SILENCE = 1 / 3  # of the power that is left, for all the sweeps that show only noise
_LEAST_WEIGHT = 0.25  # of a beam that seems to be noise, among others that do not
_ROUNDING = 30  # rounding units of the strongest sweep


class Link(NamedTuple):
    """The `values` between a sweep's last beam and the next beams, as it measured them with this `share`.

    Those were made from the sweep, noise and all. So the values are too large by the noise times the roots of
    the `biases`.
    """

    values: Array
    biases: Array
    share: Array


class Exploration(NamedTuple):
    """All that the sweeps have shown.

    Attributes:
        stated: The noise, if the instrument gives it.
        bases: Of each side. The newest vectors are the next beams, with these `weights` on their power.
        spares: Random numbers for each side.
        pool: If there are more probes than beams, what is left of them and of the last sweep of side 0.
        impurities: The share of each next beam that is not signal.
        ghosts: The energy that will seem new in the next sweep, but only corrects the last beams.
        columns: The matrix times each vector of side 1, in the coordinates of side 0 at the time.
        rows: What the vectors of side 1 left out of each of its sweeps, likewise.
        spreads: (2, directions) the noise energy of each sweep, over the noise.
        last: Each side's last beam, in the coordinates of that side's next sweep.
        streak: How many directions in a row have shown only noise.
        silence: Their sums of energy times share, of count times share, of count, and of evidence in nats
            against a direction that they missed.
        wasted: The share of the power that all such directions took.
        largest: The energy of the strongest sweep.
        power: The share that is left after so many measurements were `spent`, in so many `rounds`.
        record: On phase shifters, the beams, tables and shares of the sweeps of each side.
    """

    schedule: Schedule
    unit: Array
    stated: Array | None
    repeats: Repeats
    bases: tuple[Basis, Basis]
    spares: tuple[Array, Array]
    pool: Any
    weights: Array
    impurities: Array
    ghosts: Array
    columns: Array
    rows: Array
    spreads: tuple[Array, Array]
    last: tuple[Array, Array]
    link: Link
    streak: Array
    silence: Array
    wasted: Array
    is_faint: Array
    is_stopped: Array
    largest: Array
    power: Array
    spent: Array
    rounds: Array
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


def with_item(pair: tuple[Any, Any], side: int, item: Any) -> tuple[Any, Any]:
    return (pair[0], item) if side else (item, pair[1])


def probes(sweeper: Sweeper, draws: Array) -> Sweep:
    """The first sweep. One probe leans towards the constant vector, since many matrices have a mean."""
    schedule, vectors = sweeper.schedule, draws.at[-1].add(1)
    targets = vectors / jnp.sqrt(jnp.sum(squared(vectors), axis=1, keepdims=True))
    return sweeper.sweep(
        0, schedule.reads[0], targets, jnp.full(len(draws), schedule.probe_share, draws.dtype)
    )


def begin(
    sweeper: Sweeper, sweep: Sweep, table: Array, stated: Array | None, spares: tuple[Array, Array]
) -> Exploration:
    """The state after the probes, which only steer."""
    schedule, unit, dtype = sweeper.schedule, magnitude(table), jnp.result_type(table, sweep.beams)
    block, size, lengths, read = schedule.block, schedule.directions, schedule.lengths, schedule.reads[0]
    table, zero = (table / unit).astype(dtype), jnp.zeros_like(unit)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    none = jnp.zeros(size, unit.dtype)
    record: list[Any] = [
        (zeros(size, lengths[1 - side]), zeros(size, lengths[side]), none) for side in (0, 1)
    ]
    record[0] = tuple(map(jnp.concatenate, zip(record[0], (sweep.beams, table, sweep.shares), strict=True)))
    state = Exploration(
        schedule=schedule,
        unit=unit,
        stated=None if stated is None else (sqrt(stated.astype(unit.dtype)) / sweeper.gain / unit) ** 2,
        repeats=Repeats.none(len(schedule.reads) - 1, dtype),
        bases=(Basis.empty(size + block, lengths[0], dtype), Basis.empty(size, lengths[1], dtype)),
        spares=spares,
        pool=None,
        weights=none[:block],
        impurities=none[:block],
        ghosts=none[:block],
        columns=zeros(size, lengths[0]),
        rows=zeros(size, lengths[1]),
        spreads=(none, none),
        last=(zeros(lengths[0]), zeros(lengths[1])),
        link=Link(zeros(block), jnp.stack([none[:block]] * 2), zero),
        streak=jnp.int32(0),
        silence=jnp.zeros(4, unit.dtype),
        wasted=zero,
        is_faint=jnp.asarray(False),
        is_stopped=jnp.asarray(False),
        largest=zero,
        power=zero + 1,
        spent=jnp.int32(0),
        rounds=jnp.int32(0),
        record=tuple(record) if schedule.chains else None,
    )
    weight, is_pooled = _probe_weight(schedule), len(table) > block
    candidates = jnp.concatenate([zeros(block, lengths[0]), weight * table]) if is_pooled else table
    state, candidates = _extended(_paid(state, sweep, table), 0, sweep, table, candidates, len(table), weight)
    return state._replace(
        pool=candidates if is_pooled else None,
        impurities=1 - (1 - state.impurities) * (read.size / lengths[0]),
        last=(weight * table[-1], (weight * sweep.beams[-1]).astype(dtype)),
        is_faint=squared_norm(table) * schedule.probe_share < 2 * state.noise * read.count,
    )


def design(sweeper: Sweeper, state: Exploration, side: int, step: Any) -> Sweep:
    """The sweep of a side in this step, counted from 0, along the newest vectors of the other."""
    schedule, block = state.schedule, state.schedule.block
    read = Read(*jnp.asarray(np.array(schedule.reads, np.int32))[2 * step + 2 - side])
    read = read._replace(width=jnp.where(state.is_stopped, 0, read.width))
    axes = _axes(step * block, block, schedule.lengths[1 - side], state.columns.dtype)
    targets = state.bases[1 - side].vectors(axes, (step + 1) * block)
    # A large budget would spread the power too thinly to see a faint direction.
    left = schedule.usable - state.spent
    horizon = min(_HORIZON * block * sum(schedule.lengths), schedule.usable)
    left = jnp.where(state.is_faint, jnp.minimum(left, jnp.maximum(horizon, 2 * state.spent)), left)
    weights = state.weights * (jnp.arange(block) < read.width)
    shares = divide(state.power * read.width * weights, weights.sum() * jnp.maximum(left, 1))
    return sweeper.sweep(side, read, targets, shares)


def absorb(state: Exploration, side: int, step: Any, sweep: Sweep, table: Array) -> Exploration:
    """The state after a sweep of `design`."""
    schedule, read, basis, table = state.schedule, sweep.read, state.bases[side], table / state.unit
    block, length, first = schedule.block, schedule.lengths[side], step * schedule.block
    state, places = _compared(_paid(state, sweep, table), side, sweep, table), jnp.arange(length)[None, :]
    if schedule.chains:
        values = basis.coordinates(table, read.known)
        last = with_item(
            with_item(state.last, side, table[-1]), 1 - side, sweep.beams[-1].astype(table.dtype)
        )
    else:  # the sweep has left out all the known vectors, or all but the newest
        values = reflected(table, basis.normals[jnp.maximum(read.known - 1, 0)] * (read.skip < read.known))
        newest = state.bases[1 - side].normals[first + block - 1]
        beam = reflected(_axes(first + block - 1, 1, len(newest), table.dtype), newest)[0]
        last = with_item(state.last, 1 - side, beam)
    novel = candidates = jnp.where(places >= read.known, values, 0)
    if is_pooled := side == 0 and state.pool is not None:
        candidates = jnp.concatenate(
            [state.pool[:block] + state.pool[-block:], state.pool[block:-block], novel]
        )
    state, candidates = _extended(state, side, sweep, novel, candidates, block, 1.0)

    def put(stack: Array, rows: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(stack, rows.astype(stack.dtype), first, 0)

    spread = divide((read.skip + read.size).astype(sweep.shares.dtype), sweep.shares)
    spreads, columns = with_item(state.spreads, side, put(state.spreads[side], spread)), state.columns
    if side:  # it gives the new columns' entries along the beams that it used
        triangle = matmul(_axes(first, block, length, table.dtype), hermitian(candidates))
        columns = put(columns, matmul(triangle, _axes(first, block, schedule.lengths[0], table.dtype)))
        state = state._replace(rows=put(state.rows, jnp.where(places >= first + block, candidates, 0)))
    elif schedule.chains:  # the columns are measured whole, so the noise of side 1 drops out of them
        is_read = (put(jnp.zeros_like(spreads[0]), spread) > 0)[:, None]
        columns = jnp.where(is_read, put(columns, values), columns)
        spreads = spreads[0], jnp.where(is_read[:, 0], spreads[0] * (len(columns) / length), spreads[1])
    else:
        columns = put(columns, lax.dynamic_slice_in_dim(columns, first, block) + novel)
    if schedule.chains:
        kept = tuple(map(put, state.record[side], (sweep.beams, table, sweep.shares)))
        state = state._replace(record=with_item(state.record, side, kept))

    has_room = (2 * step + 2 - side <= schedule.last_stop) & (
        state.spent + schedule.lengths[0] <= schedule.count
    )
    is_sure = (state.silence[3] > -np.log(thresholds.FALSE_SUSPICION)) | (
        state.wasted > _LONGEST_SILENCE * state.power
    )
    return state._replace(
        pool=candidates if is_pooled else state.pool,
        columns=columns,
        spreads=spreads,
        last=last,
        is_stopped=state.is_stopped | (has_room & is_sure & (state.streak >= schedule.patience)),
    )


def _axes(first: Any, count: int, length: int, dtype: np.dtype) -> Array:
    """So many rows of the identity."""
    return (jnp.arange(length)[None, :] == first + jnp.arange(count)[:, None]).astype(dtype)


def _probe_weight(schedule: Schedule) -> float:
    """In the pool. A probe sees one part in N of a direction's energy, and a later sweep about all of it."""
    count = schedule.reads[0].width
    return (schedule.lengths[1] / count) ** 0.5 if count > schedule.block else 1.0


def _paid(state: Exploration, sweep: Sweep, table: Array) -> Exploration:
    return state._replace(
        largest=jnp.maximum(state.largest, squared_norm(table)),
        power=jnp.maximum(state.power - sweep.power, 0),
        spent=state.spent + sweep.read.count,
        rounds=state.rounds + (sweep.read.count > 0),
    )


def _compared(state: Exploration, side: int, sweep: Sweep, table: Array) -> Exploration:
    """Set the values that the sweep repeats beside their first measurements."""
    (values, biases, before), beam, shares = state.link, state.last[side], sweep.shares
    if state.schedule.chains:  # a rounded beam is not the basis's own, and `last` holds the last table's row
        values = matmul(jnp.conj(sweep.beams), state.last[1 - side])
        biases *= sweep.fidelities[None, :]
    differences = squared(jnp.sum(beam[None, :] * jnp.conj(table), axis=1) - values) - state.rounding
    precisions = sweep.read.repeats * divide(shares * before, shares + before * squared_norm(beam))
    return state._replace(repeats=state.repeats.add(state.rounds - 2, differences, biases, precisions))


def _extended(
    state: Exploration, side: int, sweep: Sweep, novel: Array, candidates: Array, fresh: int, weight: float
) -> tuple[Exploration, Array]:
    """Choose the next beams among the `candidates`, and give what they are in the new coordinates.

    The last `fresh` of them are the `novel` part of this sweep, times a `weight`. Any others are the pool.
    """
    schedule, read, block, dtype = state.schedule, sweep.read, state.schedule.block, state.power.dtype
    dimension, length = jnp.maximum(read.skip + read.size - read.known, 0).astype(dtype), novel.shape[1]
    votes: Any = np.arange(len(candidates)) >= len(candidates) - fresh
    if is_pooled := len(candidates) > block:
        left = jnp.sum(squared(candidates) * (jnp.arange(length)[None, :] >= read.known), axis=1)
        variance = state.noise * _probe_weight(schedule) ** 2 / schedule.probe_share
        votes |= left > 2 * variance * (length - read.known)
    # Rounding a beam already adds a random part to it.
    ghosts = state.ghosts * (schedule.chains is None)
    basis, candidates, energies = state.bases[side].extended(
        candidates, votes, read.known, read.skip + read.size, ghosts, state.spares[side], state.rounding
    )
    values = jnp.sum(candidates[-1:] * _axes(read.known, block, length, dtype), axis=1)
    share, count = sweep.shares[-1] / weight**2, max(len(candidates) - block, block)
    # The noise in a principal direction: on average, and at the edge of its spectrum.
    noises = jnp.stack([dimension + count + 1 - 2 * block, (jnp.sqrt(dimension) + (count - 1) ** 0.5) ** 2])
    biases = jnp.maximum(noises, 0)[:, None] * divide(values, (energies + state.rounding) * share)[None, :]
    # A random vector that stood in for the sweep has a part that a partial one did not measure.
    link = Link(values, squared(biases), share * (energies[-1] > state.rounding))
    state = state._replace(bases=with_item(state.bases, side, basis), link=link)
    dimensions = jnp.maximum(dimension - np.arange(block, dtype=dtype) * (not is_pooled), 0)
    if is_pooled:
        energies = jnp.sum(squared(novel[-block:]), axis=1)
    return _listened(state, side, energies, dimensions, sweep), candidates


def _listened(state: Exploration, side: int, energies: Array, dimensions: Array, sweep: Sweep) -> Exploration:
    """Note which of a sweep's new directions hold only noise. Part of a sweep cannot show that."""
    shares = sweep.shares[-len(energies) :]
    is_whole = sweep.read.skip + sweep.read.size == state.schedule.lengths[side]
    is_used = (shares > 0) & (dimensions > 0)
    dimensions *= is_used
    repeats = state.repeats.bounded(jnp.sum(energies * shares), dimensions.sum())
    noises, halves = divide(repeats.noise(state.stated) * dimensions, shares), 1 + repeats.is_complex
    margins = thresholds.QUIET * noises * sqrt(divide(2.0 / halves, dimensions))
    is_loud, places = is_used & (energies > noises + margins + state.rounding), jnp.arange(len(shares))
    is_quiet = is_used & is_whole & (places > jnp.max(jnp.where(is_loud, places, -1)))
    goes_on = ~jnp.any(is_loud)

    # A random beam is this likely to show so little of another direction like the strongest.
    chances = divide(margins * state.schedule.lengths[1 - side], state.largest)
    evidence = -jnp.log(jnp.clip(chances, epsilon(chances) ** 2, 1)) * halves / 2
    terms = jnp.stack([energies * shares, dimensions * shares, dimensions, evidence])
    sums = jnp.sum(terms * is_quiet[None, :], axis=1)
    streak = state.streak * goes_on + jnp.sum(is_quiet, dtype=jnp.int32)
    return state._replace(
        repeats=repeats,
        weights=jnp.where(energies > thresholds.CLEAR_OF_NOISE * noises, 1, _LEAST_WEIGHT).astype(
            shares.dtype
        ),
        ghosts=energies * state.impurities,
        # What follows from a beam that is mostly noise is no ghost, but news.
        impurities=jnp.where(energies > 2 * noises, divide(noises, energies), 0),
        streak=streak,
        silence=state.silence * goes_on + sums,
        wasted=state.wasted + sums[1],
        is_faint=state.is_faint | (streak >= 2),
    )
