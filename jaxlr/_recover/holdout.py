"""Hide observed entries as the missing ones lie: in stretches, in blocks, and in lines that fail together."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxlr._core.checks import Shape
from jaxlr._recover.blocks import Blocks, blocks_of, runs_of
from jaxlr._recover.entries import Observed, ratio

_FOLDS = 10
_STREAKY = 1.5  # times the length that runs of missing entries have by chance
_ALIKE, _CHANCE = (
    0.6,
    5.0,
)  # a correlation of two lines' missing entries, and its least multiple of what chance gives
_MOST_COMPARED = 2500  # lines
_MILD_KURTOSIS = 50.0  # with 20,000 entries, it gives a standard error of 0.2 dB
_LEAST_SHARE = (
    1e-3  # of the weight, for entries outside the blocks: their columns would otherwise go unjudged
)
_ORDINARY = 2.5  # standard deviations, within which a line's number of missing entries is taken for chance


class Folds(NamedTuple):
    """Sets of entries, all of one size, so that a compiled solver serves them all.

    Attributes:
        held: (folds, size) indices of entries.
        pieces: About how many stretches or single entries are in a fold.
        pattern: How they were hidden, in words.
        blocks: The blocks of missing entries whose copies are among them, if any.
    """

    held: np.ndarray
    pieces: float
    pattern: str
    blocks: Blocks | None = None

    def enough(self, entries: float, pieces: float = 0, most: int = 2 * _FOLDS) -> int:
        """The number of folds that holds this many entries and pieces."""
        return min(math.ceil(max(entries / self.held.shape[1], pieces / self.pieces)), most, len(self.held))

    def halved(self) -> "Folds":
        """Twice as many, of half the size, unless that would cut a block."""
        size = 0 if self.blocks else self.held.shape[1] // 2
        return (
            Folds(self.held[:, : 2 * size].reshape(-1, size), self.pieces / 2, self.pattern) if size else self
        )

    @property
    def for_tuning(self) -> np.ndarray:
        return self.held[: self.enough(2000, 60)]

    def for_validation(self, kurtosis: float) -> np.ndarray:
        """From the other end, so that a large table is not judged on the entries that tuned its fit.

        The variance of a mean square grows with the `kurtosis` of the errors, so heavy tails take more folds.
        """
        more = max(kurtosis / _MILD_KURTOSIS, 1)
        return self.held[::-1][: self.enough(20_000 * more, 400 * more)]

    def missing_behind(self, entries: Observed, held: np.ndarray) -> np.ndarray:
        """How many of the missing entries each held entry stands for, up to a common factor."""
        if self.blocks is None or not (is_copy := self.blocks.are_copies(held)).any():
            return _missing_behind(entries, held, entries.counts)
        weights, share = np.zeros(len(held)), self.blocks.share(entries)
        weights[is_copy] = self.blocks.missing_behind(entries[held[is_copy]])
        counts = entries.counts[0] + self.blocks.missing[0], entries.counts[1] + self.blocks.missing[1]
        weights[~is_copy] = _missing_behind(entries, held[~is_copy], counts)
        for part, total in (is_copy, share), (~is_copy, max(1 - share, _LEAST_SHARE)):
            weights[part] *= ratio(total, weights[part].sum())
        return weights


def cut(order: np.ndarray, unknowns: int) -> np.ndarray:
    """Folds of a tenth, or smaller ones where few measurements are spare beyond the `unknowns`."""
    spare = len(order) - unknowns
    size = max(min(len(order) // _FOLDS, spare // 4 if spare > 0 else len(order)), 1)
    return order[: size * min(_FOLDS, len(order))].reshape(-1, size)


def folds_of(entries: Observed, unknowns: int, random: np.random.Generator) -> list[Folds]:
    """One way to hide entries; or two, where a block may have been lost by its rows or by its columns."""
    chances = [_run_length(entries, axis, random.permutation(entries.shape[1 - axis])) for axis in (0, 1)]
    streaks = [
        float(ratio(_run_length(entries, k, np.arange(entries.shape[1 - k])), chances[k])) for k in (0, 1)
    ]
    pieces, pattern = _pieces(entries, streaks, random)
    distinct, pieces = np.unique(pieces, return_inverse=True)
    order = np.argsort(random.permutation(len(distinct))[pieces] + random.random(len(entries)))
    whole = cut(order, unknowns)
    plain = Folds(held := _evened(entries, whole), len(distinct) * held.shape[1] / len(entries), pattern)

    def blocks_along(axis: int) -> Blocks | None:
        """What some lines all lack is a block too, once the places are sorted by how many lack them."""
        order = np.argsort(np.argsort(entries.counts[1 - axis], kind="stable"))
        if _run_length(entries, axis, order) <= _STREAKY * max(streaks[axis], _STREAKY) * chances[axis]:
            if streaks[axis] <= _STREAKY:
                return None
            order = np.arange(len(order))
        return blocks_of(entries, axis, order, _longest(entries, axis), random)

    found = map(blocks_along, (0, 1))
    return [_with_blocks(entries, plain, order, whole.shape, blocks) for blocks in found if blocks] or [plain]


def _with_blocks(entries: Observed, plain: Folds, order: np.ndarray, shape: Shape, blocks: Blocks) -> Folds:
    """Each copy goes whole into the emptiest fold, if it fits. Entries in `order` fill up the rest."""
    size = max(shape[1], *map(len, blocks.copies))
    dealt: list[list[np.ndarray]] = [[] for _ in range(shape[0])]
    loads = np.zeros(len(dealt), int)
    for copy in blocks.copies:
        if loads[emptiest := loads.argmin()] + len(copy) <= size:
            dealt[emptiest].append(copy)
            loads[emptiest] += len(copy)
    share, copies = blocks.share(entries), sum(map(len, dealt)) / len(dealt)
    size = loads.max() + int((size - loads.max()) * (1 - share) ** 0.5)
    rest, ends = order[~blocks.are_copies(order)], np.cumsum(size - loads)
    fillers = np.split(rest.take(np.arange(ends[-1]), mode="wrap"), ends[:-1])
    held = _evened(
        entries, [np.concatenate([*own, more[: len(rest)]]) for own, more in zip(dealt, fillers, strict=True)]
    )
    pieces = 1 / (share**2 / copies + (1 - share) ** 2 / plain.pieces)
    pattern = f"whole blocks of missing entries, copied to other {('rows', 'columns')[blocks.axis]}"
    return Folds(held, pieces, pattern + f", and as {plain.pattern}" * (share < 1), blocks)


def _evened(entries: Observed, wanted: Iterable[np.ndarray]) -> np.ndarray:
    """These folds at one size. None takes the last entry of a line, so a tiny table may have none."""
    folds = [fold for whole in wanted if len(fold := _sparing_each_line(entries, whole))]
    size = int(np.median([len(fold) for fold in folds] or [1]))
    size = min((len(fold) for fold in folds if 2 * len(fold) >= size), default=1)
    return np.array([fold[:size] for fold in folds if len(fold) >= size], int).reshape(-1, size)


def _sparing_each_line(entries: Observed, fold: np.ndarray) -> np.ndarray:
    for lines, counts in zip(entries.lines, entries.counts, strict=True):
        touched, first, taken = np.unique(lines[fold], return_index=True, return_counts=True)
        fold = np.delete(fold, first[taken == counts[touched]])
    return fold


def _pieces(entries: Observed, streaks: list[float], random: np.random.Generator) -> tuple[np.ndarray, str]:
    """A number for each entry, shared by those that are hidden together."""
    has_runs = max(streaks) > _STREAKY
    axis = int(np.argmax(streaks)) if has_runs else _shorter(entries)
    if has_runs and axis != _shorter(entries) and min(streaks) <= _STREAKY:
        # Neighbours that fail together make runs too, but always in one place.
        widest = np.bincount(_groups(entries, 1 - axis)).max()
        if widest > max(_ALIKE * _typical(_runs(entries, axis, entries.lines[1 - axis])), 1):
            has_runs, axis = False, 1 - axis
    groups, length = _groups(entries, axis), entries.shape[1 - axis]
    places, name = groups[entries.lines[axis]] * length + entries.lines[1 - axis], ("rows", "columns")[axis]
    together = f", in {name} that fail together" if groups.max() + 1 < len(groups) else ""
    if not has_runs:
        return places, "single entries" + together
    runs = np.minimum(_runs(entries, axis, entries.lines[1 - axis]), _longest(entries, axis))
    ends = np.cumsum(random.choice(runs, int(1.2 * places.max() / runs.mean()) + 20))
    return np.searchsorted(
        ends, places, side="right"
    ), f"stretches of about {_typical(runs):.0f} along {name}{together}"


def _shorter(entries: Observed) -> int:
    """The axis that has fewer lines, and so more entries in each."""
    return int(entries.shape[1] <= entries.shape[0])


def _longest(entries: Observed, axis: int) -> int:
    """Of a stretch. One that took most of a line would leave less of it than the missing entries do."""
    counts, length = entries.counts[axis], entries.shape[1 - axis]
    return max(length // _FOLDS, int(np.median(counts[counts < length])) // 3, 2)


def _runs(entries: Observed, axis: int, places: np.ndarray) -> np.ndarray:
    return runs_of(entries, axis, places).lengths


def _typical(runs: np.ndarray) -> float:
    """The length of the run that a missing entry is in, on average."""
    return float(ratio(np.sum(runs.astype(float) ** 2), runs.sum()))


def _run_length(entries: Observed, axis: int, order: np.ndarray) -> float:
    """The typical one, with the places along the lines in this order."""
    return _typical(_runs(entries, axis, order[entries.lines[1 - axis]]))


def _groups(entries: Observed, axis: int) -> np.ndarray:
    """A number for each line, shared by those that lack about the same entries as the first of them."""
    size, length = entries.shape[axis], entries.shape[1 - axis]
    if size > _MOST_COMPARED:
        return np.arange(size)
    seen = entries.matrix(np.ones(len(entries), np.float32))
    both = seen.T @ seen if axis else seen @ seen.T
    both, shares = both.toarray() if hasattr(both, "toarray") else both, entries.counts[axis] / length
    deviations, groups = np.sqrt(shares * (1 - shares)), np.full(size, -1)
    for line in range(size):
        if groups[line] < 0:
            likeness = ratio(both[line] / length - shares[line] * shares, deviations[line] * deviations)
            joins = (groups < 0) & (likeness > max(_ALIKE, min(_CHANCE / length**0.5, 0.99)))
            groups[joins], groups[line] = (groups.max() + 1,) * 2
    return groups


def _missing_behind(entries: Observed, held: np.ndarray, seen: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """How many missing entries each held one stands for, if so many of each row and column are `seen`.

    The lines of the shorter side count exactly by their missing entries. Those of the longer side count by
    theirs only as far as chance does not explain them: an entry that is hidden is itself one more gap in its
    line.
    """
    axis, unseen = _shorter(entries), entries[held]
    length, counts = entries.shape[axis], seen[1 - axis]
    if counts.min() == length:
        return np.ones(len(held))
    mean = counts.mean()
    chance = _ORDINARY * np.sqrt(mean * (1 - mean / length))
    counts = counts - np.clip(counts - mean, -chance, chance)
    odds = ((length - counts) / counts)[unseen.lines[1 - axis]]
    missing = entries.shape[1 - axis] - seen[axis]
    shares = odds * ratio(missing, unseen.sums(axis, odds))[unseen.lines[axis]]
    return shares if shares.any() else odds
