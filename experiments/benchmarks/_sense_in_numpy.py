"""`sense` in batched NumPy, as the baseline of `trials.py`: one beam a round, and a wide matrix.

It is spared the checks, the repeats and the estimate of the noise. Its noise is projected on the complement
of what is known, which spares it the reflectors too.
"""

from typing import Any

import numpy as np
from _in_numpy import Batch, Stack, h, inner, nmse


def sense(batch: Batch, schedule: Any) -> np.ndarray:
    truth, lengths, size, halves = batch.truth(), batch.shape, schedule.directions, 1 + batch.is_complex
    dtype, noise = truth[0].dtype, batch.noise / (0.95 * batch.power)

    def zeros(*shape: int, kind: Any = dtype) -> Stack:
        return np.zeros((batch.size, *shape), kind)

    def measure(side: int, beams: Stack, variance: Stack) -> Stack:
        clean = truth[side] @ (h(truth[1 - side]) @ beams)
        return clean + batch.normal(lengths[side], beams.shape[2], variance**0.5)

    bases, tables = ([zeros(length, size + 1) for length in lengths] for _ in range(2))
    spreads, spares = zeros(2, size, kind=float), [batch.normal(length + size, 1) for length in lengths]
    power, spent, streak, evidence, wasted, largest, ghost, impurity = (
        zeros(1, 1, kind=float) for _ in range(8)
    )
    power, is_active, beam = power + 1, power == 0, spares[1][:, :-size] / lengths[1] ** 0.5
    for index, read in enumerate(schedule.reads):
        side, step, known = index % 2, (index - 1) // 2, bases[index % 2][:, :, : read.known]
        if not (read.count and is_active.any()):
            break
        share = power / (schedule.usable - spent) if index else power * schedule.probe_share
        novel = measure(side, beam, noise / share) * is_active
        largest = np.maximum(largest, inner(novel, novel))
        novel -= known @ (h(known) @ novel)
        if read.skip + read.size < lengths[side]:
            novel[:, read.size :] = 0
            novel -= known @ (h(known) @ novel)
        energy, expected = inner(novel, novel), noise / share * read.size
        power, spent = power - share * read.size * is_active, spent + read.size * is_active
        if index:
            tables[side][:, :, step : step + 1] = novel
            spreads[:, side, step] = (noise / share * lengths[side] * is_active).ravel()

        spare = spares[side][:, index // 2 :][:, : lengths[side]]
        jitter = (2 * ghost / lengths[side]) ** 0.5 * np.minimum(2 * ghost / (energy + 1e-300), 1)
        beam = novel + (jitter + ~is_active) * (spare - known @ (h(known) @ spare))
        bases[side][:, :, read.known : read.known + 1] = beam = beam / inner(beam, beam) ** 0.5
        ghost, impurity = energy * impurity, (energy > 2 * expected) * expected / (energy + expected)
        impurity = impurity if index else 1 - (1 - impurity) * read.size / lengths[0]

        margin = 2 * expected * (2 / halves / read.size) ** 0.5
        is_quiet = energy < expected + margin
        streak, wasted = (streak + 1) * is_quiet, wasted + is_quiet * share * read.size
        evidence = is_quiet * (
            evidence + halves / 2 * np.log(np.maximum(largest / margin / lengths[1 - side], 1))
        )
        is_sure = (evidence > np.log(100)) | (wasted > power / 3)
        is_active &= ~(is_sure & (streak >= schedule.patience) & (spent + lengths[0] <= schedule.count))

    (beams, vectors), (columns, rows) = ([part[:, :, :size] for part in pair] for pair in (bases, tables))
    along = np.vecdot(rows, vectors, axis=1)[:, None, :]
    columns = columns + beams * along
    left, values = singular(batch, columns)
    mixtures = h(columns) @ left / values
    right = vectors @ mixtures + (rows - vectors * along.conj()) @ (h(beams) @ left / values)
    first, second = np.split(spreads @ abs(mixtures) ** 2, 2, axis=1)
    is_kept = values > 1.04 * (first**0.5 + second**0.5)
    right = right * is_kept * np.sqrt(abs((values**2 - first - second) ** 2 - 4 * first * second)) / values

    # The second look, at each side in turn.
    rank, room = np.maximum(is_kept.sum(axis=2, keepdims=True), 1), schedule.count - spent
    widths = [rank, np.minimum(rank, (room + lengths[0]) // sum(lengths))]
    widths[0] = np.minimum(rank, (room - widths[1] * lengths[1]) // lengths[0])
    variance = noise * (widths[0] * lengths[0] + widths[1] * lengths[1]) / np.maximum(power, 1e-12)

    def gains(change: Stack, side: int) -> Stack:
        energies = np.vecdot(change, change, axis=1).real[:, None, :] + 1e-300
        return np.maximum(1 - variance * lengths[side] / energies, 0) * (np.arange(size) < widths[side])

    change = measure(1, left, variance) - right
    right += change * gains(change, 1)
    values = np.linalg.norm(right, axis=1, keepdims=True) + 1e-300
    change, left = measure(0, right / values, variance), left * (np.arange(size) < rank)
    change -= left @ (h(left) @ change)
    return nmse([left * values + change * gains(change, 0), right / values], truth)


def singular(batch: Batch, stack: Stack) -> tuple[Stack, Stack]:
    """The left singular vectors, and the values as a row."""
    if not batch.by_gram:
        vectors, values, _ = np.linalg.svd(stack, full_matrices=False)
        return vectors, values[:, None, :] + 1e-9
    energies, vectors = (part[..., ::-1] for part in np.linalg.eigh(h(stack) @ stack))
    values = np.sqrt(abs(energies))[:, None, :] + 1e-9
    return stack @ vectors / values, values
