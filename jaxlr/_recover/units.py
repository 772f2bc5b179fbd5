"""Offsets and scales, which are taken off before a fit and put back after it."""

from typing import NamedTuple

import numpy as np

from jaxlr._recover.entries import Observed, energy, ratio

AXES = {"none": None, "rows": 0, "columns": 1}
_SPREAD_PRIOR = 1.0  # entries' worth of belief that a line's spread is like the others'

Factors = tuple[np.ndarray, np.ndarray]
"""Both with one row a line: the matrix is first second^T."""


class Units(NamedTuple):
    """An entry is its line's offset along `centre`, plus its standard value times both its lines' scales."""

    centre: int | None
    offsets: np.ndarray
    scales: tuple[np.ndarray, np.ndarray]

    @property
    def common(self) -> float:
        """The scale that all entries share, or one if the lines have their own."""
        return 1.0 if any(map(np.ptp, self.scales)) else float(self.scales[0][0] * self.scales[1][0])

    def scales_at(self, entries: Observed) -> np.ndarray:
        return self.scales[0][entries.rows] * self.scales[1][entries.columns]

    def standard(self, entries: Observed) -> Observed:
        values = entries.values - (0 if self.centre is None else self.offsets[entries.lines[self.centre]])
        return entries.holding(values / self.scales_at(entries))

    def moved(self, shifts: np.ndarray) -> "Units":
        """With standard `shifts` added to the offsets. The other axis has no scales."""
        assert self.centre is not None
        return self._replace(offsets=self.offsets + shifts * self.scales[self.centre])

    def restore(self, factors: Factors) -> Factors:
        """The offsets become one more component, the last."""
        parts = [factor * scale[:, None] for factor, scale in zip(factors, self.scales, strict=True)]
        if self.centre is not None:
            parts = [
                np.column_stack([part, self.offsets if axis == self.centre else np.ones(len(part))])
                for axis, part in enumerate(parts)
            ]
        return parts[0], parts[1]


def units_of(entries: Observed, centre: int | None, scale: int | None) -> Units:
    """Means along one axis, and spreads along the same or one for all, that leave values of unit size."""
    offsets = np.zeros(0) if centre is None else entries.means(centre)
    scales = [np.ones(size) for size in entries.shape]
    squares = energy(Units(centre, offsets, (scales[0], scales[1])).standard(entries).values)
    # What rounding leaves of a constant line is no spread.
    squares[squares <= 1e-28 * energy(entries.values)] = 0
    if scale is None:
        scales[centre or 0] *= np.sqrt(np.average(squares, weights=entries.precisions)) or 1.0
    else:
        variances = entries.holding(squares).means(scale)
        scales[scale] = np.sqrt(drawn_together(variances, entries.counts[scale] - (centre == scale)))
    return Units(centre, offsets, (scales[0], scales[1]))


def drawn_together(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sizes that rest on few entries, moved towards the typical one. A zero becomes that."""
    logarithms, counts = np.log(np.where(sizes > 0, sizes, 1)), np.where(sizes > 0, counts, 0)
    typical = ratio(logarithms @ counts, counts.sum())
    return np.exp((counts * logarithms + _SPREAD_PRIOR * typical) / (counts + _SPREAD_PRIOR))
