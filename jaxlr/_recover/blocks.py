"""Long runs of missing entries, or runs up to the table's edge, copied to lines that can spare them.

Such a run is filled by extrapolation, which a short stretch that is hidden among known entries does not try.
"""

from typing import NamedTuple

import numpy as np

from jaxlr._recover.entries import Observed, ratio

_CHANCE = 0.01  # that a line's other missing entries would make so long a run at a given place
_TRIES, _MOST_COPIES = 8, 4000


class Runs(NamedTuple):
    """Runs of missing entries along lines, in order."""

    lines: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


def runs_of(entries: Observed, axis: int, places: np.ndarray) -> Runs:
    """Those that there would be if the entries lay at these places along their lines."""
    stride = entries.shape[1 - axis] + 1
    borders = np.arange(entries.shape[axis] + 1) * stride - 1
    marks = np.sort(np.append(entries.lines[axis] * stride + places, borders))
    lengths = np.diff(marks) - 1
    lines, starts = np.divmod(marks[:-1][lengths > 0] + 1, stride)
    return Runs(lines, starts, lengths[lengths > 0])


class Blocks(NamedTuple):
    """The blocks of missing entries along one axis.

    Attributes:
        missing entries: How many missing entries of each row, and of each column, lie in them.
        copies: For each line that was given another's blocks, the entries that those hide.
    """

    axis: int
    missing: tuple[np.ndarray, np.ndarray]
    copies: list[np.ndarray]

    def share(self, entries: Observed) -> float:
        """Of all the missing entries."""
        return float(self.missing[0].sum() / (entries.shape[0] * entries.shape[1] - len(entries)))

    def are_copies(self, held: np.ndarray) -> np.ndarray:
        return np.isin(held, np.concatenate(self.copies))

    def missing_behind(self, copied: Observed) -> np.ndarray:
        """How many missing entries each of these stands for: the further along a block, the harder."""
        across = 1 - self.axis
        return ratio(self.missing[across], copied.counts[across])[copied.lines[across]]


def blocks_of(
    entries: Observed, axis: int, order: np.ndarray, longest: int, random: np.random.Generator
) -> Blocks | None:
    """The runs that are longer than `longest` or reach an edge, if any can be copied.

    `order` says where along the lines each place is taken to lie.
    """
    (size, length), counts = (entries.shape[axis], entries.shape[1 - axis]), entries.counts[axis]
    runs = runs_of(entries, axis, order[entries.lines[1 - axis]])
    elsewhere = 1 - ratio(counts[runs.lines], length - runs.lengths)
    is_at_edge = (runs.starts == 0) | (runs.starts + runs.lengths == length)
    is_block = (
        ((runs.lengths > longest) | is_at_edge) & (runs.lengths > 1) & (elsewhere**runs.lengths < _CHANCE)
    )
    # Where every line has lost as much, no line can stand in for another.
    is_block &= counts.max() - counts[runs.lines] >= runs.lengths / 2
    if not is_block.any():
        return None
    lines, starts, lengths = (part[is_block] for part in runs)
    steps = np.bincount(starts, minlength=length + 1) - np.bincount(starts + lengths, minlength=length + 1)
    own, across = np.bincount(lines, lengths, size), np.cumsum(steps)[order]
    blocks = Blocks(axis, (across, own) if axis else (own, across), [])

    by_line = np.split(np.argsort(entries.lines[axis], kind="stable"), np.cumsum(counts)[:-1])
    models, room = random.permutation(np.unique(lines)), len(entries) * blocks.share(entries) ** 0.5
    for turn, line in enumerate(random.permutation(size)[:_MOST_COPIES]):
        places = order[entries.lines[1 - axis][by_line[line]]]
        for model in models.take(turn + np.arange(_TRIES), mode="wrap"):
            its = slice(*np.searchsorted(lines, [model, model + 1]))
            is_hidden = np.searchsorted(starts[its], places, "right") > np.searchsorted(
                starts[its] + lengths[its], places, "right"
            )
            # But for chance, the line must keep as many entries as its model, or its task would be harder.
            if is_hidden.any() and np.sum(~is_hidden) >= counts[model] - counts[model] ** 0.5:
                blocks.copies.append(by_line[line][is_hidden])
                room -= is_hidden.sum()
                break
        if room <= 0:
            break
    return blocks if blocks.copies else None
