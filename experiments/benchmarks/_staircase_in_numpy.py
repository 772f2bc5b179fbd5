"""The staircase in batched NumPy, on the terms of `_in_numpy`."""

import itertools
from typing import NamedTuple

import numpy as np
from _in_numpy import Batch, Factors, Stack, h, inner, nmse

from jaxlr.adaptive._staircase.schedule import Schedule
from jaxlr.theory import _staircase_model as model


class Block(NamedTuple):
    """`values` are some `lines` of one `axis` on the `design`, and `weights` their inverse variances."""

    axis: int
    lines: slice
    design: Stack
    values: Stack
    weights: Stack

    def seen(self, factors: Factors) -> Stack:
        return h(factors[1 - self.axis][:, : self.design.shape[1]]) @ self.design


def staircase(batch: Batch, schedule: Schedule, split: float) -> np.ndarray:
    assert not any(step.skips for step in schedule.later)
    rank, truth, (rows, columns) = batch.rank, batch.truth(), schedule.reach[0]
    noise = batch.noise * rows * columns / (batch.power * split)
    initial = truth[0][:, :rows] @ h(truth[1][:, :columns]) + batch.normal(rows, columns, noise**0.5)
    identity = np.broadcast_to(np.eye(columns, dtype=initial.dtype), (batch.size, columns, columns))
    measured = [Block(0, slice(0, rows), identity, initial, np.full((1, 1, 1), 1 / noise))]
    axis = schedule.later[0].axis
    known = initial if axis == 0 else h(initial)
    design = batch.basis(h(known))
    own = known @ design

    rounds = model.rounds_of(*schedule.stops(), rank)
    counts = np.array(schedule.counts[1:], float)
    left_over = np.full((batch.size, 1, 1), rows * columns * (1 / split - 1))
    for number, step in enumerate(schedule.later):
        axis, length, each = step.axis, batch.shape[step.axis], left_over / counts.sum()
        strengths = np.vecdot(own, own, axis=1).real[:, None] / own.shape[1] / design.shape[1] * each / noise
        state = model.first_gains(rounds, strengths)
        for _ in range(model.GAIN_STEPS):
            state = model.improve_gains(rounds, strengths, counts[:, None] / counts.sum(), *state)
        gains = each * state[0][:, number, None]
        left_over, counts[number] = left_over - counts[number] * gains.mean(axis=2, keepdims=True), 0

        spans = [slice(step.start, min(step.stop, length)), slice(0, max(step.stop - length, 0))]
        seen, deviations = h(truth[1 - axis][:, : design.shape[1]]) @ design, np.sqrt(noise / gains)
        new, again = (
            truth[axis][:, span] @ seen + batch.normal(span.stop - span.start, rank, deviations)
            for span in spans
        )
        pairs = zip(spans, (new, again), strict=True)
        measured += [
            Block(axis, span, design, values, gains / noise) for span, values in pairs if values.size
        ]
        energies = sum(np.vecdot(part, part, axis=1).real for part in (new, again))[:, None] / step.size
        trust = np.maximum(1 - noise / gains / energies, 0.3)
        grown = np.concatenate([again * trust, own[:, again.shape[1] :], new * trust], axis=1)
        turned = batch.basis(grown)
        own, design = design @ (h(grown) @ turned), turned
    other, triangle = batch.qr(own)
    sides, core = ([other, design], triangle) if axis else ([design, other], h(triangle))
    return nmse(_fit(batch, measured, sides, core), truth)


def _fit(batch: Batch, measured: list[Block], sides: Factors, core: Stack) -> Factors:
    """Two Gauss-Newton steps from sides[0] core sides[1]^H, and then a Wiener factor for each line."""
    for _ in range(2):
        change = _Linearised(batch, measured, sides, core).step()
        left = sides[0] @ core + change[0]
        rows = batch.basis(left + sides[0] @ (h(change[1]) @ sides[1]))
        columns, triangle = batch.qr(sides[1] @ (h(left) @ rows) + change[1] @ (h(sides[0]) @ rows))
        sides, core = [rows, columns], h(triangle)
    system = _Linearised(batch, measured, sides, core)
    values = np.sqrt(system.energies)
    cuts = system.by_lines(np.concatenate(sides, axis=1) * values * system.priors) / values
    rows, columns = (side - 0.6 * cut for side, cut in zip(sides, system.parts(cuts), strict=True))
    return [rows @ core, columns]


class _Linearised:
    """A change is X V^H + U Z^H for sides (U, V), held as X above Z."""

    def __init__(self, batch: Batch, measured: list[Block], sides: Factors, core: Stack) -> None:
        self.measured, self.sides, self.core, self.rows = measured, sides, core, batch.shape[0]
        self.seen = [part.seen(sides) for part in measured]
        self.energies = abs(np.diagonal(core, axis1=1, axis2=2))[:, None] ** 2
        self.priors = np.repeat(batch.shape, batch.shape)[:, None] / self.energies
        shown = [
            (part.axis, part.lines, (seen * part.weights) @ h(seen))
            for part, seen in zip(measured, self.seen, strict=True)
        ]
        initial, top = measured[0], sides[0][:, measured[0].lines]
        shown.append((1, slice(0, initial.design.shape[1]), h(top) @ top * initial.weights))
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
        for part, seen, block in zip(self.measured, self.seen, blocks, strict=True):
            axis, weighed = part.axis, block * part.weights
            parts[axis][:, part.lines] += weighed @ h(seen)
            moved = h(weighed) @ self.sides[axis][:, part.lines]
            parts[1 - axis][:, : part.design.shape[1]] += part.design @ moved
        return total

    def push(self, change: Factors) -> list[Stack]:
        return [
            change[part.axis][:, part.lines] @ seen + self.sides[part.axis][:, part.lines] @ part.seen(change)
            for part, seen in zip(self.measured, self.seen, strict=True)
        ]

    def step(self) -> Factors:
        """Nine steps of conjugate gradients."""
        factors = [self.sides[0] @ self.core, self.sides[1]]
        misfits = [
            part.values - factors[part.axis][:, part.lines] @ part.seen(factors) for part in self.measured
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
