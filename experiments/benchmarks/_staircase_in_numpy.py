"""The staircase in batched NumPy, on the terms of `_in_numpy`."""

import itertools
from typing import NamedTuple

import numpy as np
from _in_numpy import Batch, Factors, Stack, h, inner, nmse

from jaxlr.adaptive._staircase.schedule import Schedule
from jaxlr.theory import _staircase_model as model


class Reading(NamedTuple):
    """`values` are some `lines` of one `axis` on the `aim`, and `weights` their inverse variances."""

    axis: int
    lines: slice
    aim: Stack
    values: Stack
    weights: Stack

    def seen(self, factors: Factors) -> Stack:
        return h(factors[1 - self.axis][:, : self.aim.shape[1]]) @ self.aim


def staircase(batch: Batch, schedule: Schedule, split: float) -> np.ndarray:
    assert not any(leg.skips for leg in schedule.later)
    rank, truth, (rows, columns) = batch.rank, batch.truth(), schedule.reach[0]
    noise = batch.noise * rows * columns / (batch.power * split)
    corner = truth[0][:, :rows] @ h(truth[1][:, :columns]) + batch.normal(rows, columns, noise**0.5)
    identity = np.broadcast_to(np.eye(columns, dtype=corner.dtype), (batch.size, columns, columns))
    readings = [Reading(0, slice(0, rows), identity, corner, np.full((1, 1, 1), 1 / noise))]
    axis = schedule.later[0].axis
    known = corner if axis == 0 else h(corner)
    aim = batch.basis(h(known))
    own = known @ aim

    legs = model.rounds_of(*schedule.stops(), rank)
    counts = np.array(schedule.counts[1:], float)
    left_over = np.full((batch.size, 1, 1), rows * columns * (1 / split - 1))
    for number, leg in enumerate(schedule.later):
        axis, length, each = leg.axis, batch.shape[leg.axis], left_over / counts.sum()
        strengths = np.vecdot(own, own, axis=1).real[:, None] / own.shape[1] / aim.shape[1] * each / noise
        state = model.first_gains(legs, strengths)
        for _ in range(model.GAIN_STEPS):
            state = model.improve_gains(legs, strengths, counts[:, None] / counts.sum(), *state)
        gains = each * state[0][:, number, None]
        left_over, counts[number] = left_over - counts[number] * gains.mean(axis=2, keepdims=True), 0

        spans = [slice(leg.start, min(leg.stop, length)), slice(0, max(leg.stop - length, 0))]
        seen, deviations = h(truth[1 - axis][:, : aim.shape[1]]) @ aim, np.sqrt(noise / gains)
        new, again = (
            truth[axis][:, span] @ seen + batch.normal(span.stop - span.start, rank, deviations)
            for span in spans
        )
        pairs = zip(spans, (new, again), strict=True)
        readings += [Reading(axis, span, aim, values, gains / noise) for span, values in pairs if values.size]
        energies = sum(np.vecdot(part, part, axis=1).real for part in (new, again))[:, None] / leg.size
        trust = np.maximum(1 - noise / gains / energies, 0.3)
        grown = np.concatenate([again * trust, own[:, again.shape[1] :], new * trust], axis=1)
        turned = batch.basis(grown)
        own, aim = aim @ (h(grown) @ turned), turned
    other, triangle = batch.qr(own)
    sides, core = ([other, aim], triangle) if axis else ([aim, other], h(triangle))
    return nmse(_fit(batch, readings, sides, core), truth)


def _fit(batch: Batch, readings: list[Reading], sides: Factors, core: Stack) -> Factors:
    """Two Gauss-Newton steps from sides[0] core sides[1]^H, and then a Wiener factor for each line."""
    for _ in range(2):
        change = _Linearised(batch, readings, sides, core).step()
        left = sides[0] @ core + change[0]
        rows = batch.basis(left + sides[0] @ (h(change[1]) @ sides[1]))
        columns, triangle = batch.qr(sides[1] @ (h(left) @ rows) + change[1] @ (h(sides[0]) @ rows))
        sides, core = [rows, columns], h(triangle)
    system = _Linearised(batch, readings, sides, core)
    values = np.sqrt(system.energies)
    cuts = system.by_lines(np.concatenate(sides, axis=1) * values * system.priors) / values
    rows, columns = (side - 0.6 * cut for side, cut in zip(sides, system.parts(cuts), strict=True))
    return [rows @ core, columns]


class _Linearised:
    """A change is X V^H + U Z^H for sides (U, V), held as X above Z."""

    def __init__(self, batch: Batch, readings: list[Reading], sides: Factors, core: Stack) -> None:
        self.readings, self.sides, self.core, self.rows = readings, sides, core, batch.shape[0]
        self.seen = [reading.seen(sides) for reading in readings]
        self.energies = abs(np.diagonal(core, axis1=1, axis2=2))[:, None] ** 2
        self.priors = np.repeat(batch.shape, batch.shape)[:, None] / self.energies
        shown = [
            (reading.axis, reading.lines, (seen * reading.weights) @ h(seen))
            for reading, seen in zip(readings, self.seen, strict=True)
        ]
        corner, top = readings[0], sides[0][:, readings[0].lines]
        shown.append((1, slice(0, corner.aim.shape[1]), h(top) @ top * corner.weights))
        self.groups = []
        for axis, length in enumerate(batch.shape):
            own = [(lines, gram) for side, lines, gram in shown if side == axis]
            ends = sorted({0, *(lines.stop for lines, _ in own)})
            for start, stop in itertools.pairwise(ends):
                gram = sum(gram for lines, gram in own if lines.start <= start < lines.stop)
                inverse = np.linalg.inv(gram + np.eye(batch.rank) * length / self.energies)
                self.groups.append((slice(start + axis * self.rows, stop + axis * self.rows), inverse))

    def parts(self, packed: Stack) -> Factors:
        return [packed[:, : self.rows], packed[:, self.rows :]]

    def by_lines(self, packed: Stack) -> Stack:
        solved = np.empty_like(packed)
        for lines, inverse in self.groups:
            np.matmul(packed[:, lines], inverse, out=solved[:, lines])
        return solved

    def pull(self, blocks: list[Stack], total: Stack) -> Stack:
        parts = self.parts(total)
        for reading, seen, block in zip(self.readings, self.seen, blocks, strict=True):
            axis, weighed = reading.axis, block * reading.weights
            parts[axis][:, reading.lines] += weighed @ h(seen)
            moved = h(weighed) @ self.sides[axis][:, reading.lines]
            parts[1 - axis][:, : reading.aim.shape[1]] += reading.aim @ moved
        return total

    def push(self, change: Factors) -> list[Stack]:
        return [
            change[reading.axis][:, reading.lines] @ seen
            + self.sides[reading.axis][:, reading.lines] @ reading.seen(change)
            for reading, seen in zip(self.readings, self.seen, strict=True)
        ]

    def step(self) -> Factors:
        """Nine steps of conjugate gradients."""
        factors = [self.sides[0] @ self.core, self.sides[1]]
        misfits = [
            reading.values - factors[reading.axis][:, reading.lines] @ reading.seen(factors)
            for reading in self.readings
        ]
        solution = np.zeros(self.priors.shape, self.core.dtype)
        residual = self.pull(misfits, solution.copy())
        direction = self.by_lines(residual)
        energy = inner(residual, direction)
        for _ in range(9):
            image = self.pull(self.push(self.parts(direction)), self.priors * direction)
            length = energy / inner(direction, image)
            solution += length * direction
            residual -= length * image
            scaled = self.by_lines(residual)
            energy, before = inner(residual, scaled), energy
            direction = scaled + energy / before * direction
        return self.parts(solution)
