"""Offsets and scales, which are taken off before a fit and put back after it."""

from typing import NamedTuple

import numpy as np

from jaxlr._recover.cells import Cells, energy, ratio

AXES = {"none": None, "rows": 0, "columns": 1}
_SPREAD_PRIOR = 1.0  # cells' worth of belief that a line's spread is like the others'

Factors = tuple[np.ndarray, np.ndarray]
"""Both with one row a line: the matrix is first second^T."""


class Units(NamedTuple):
    """A cell is its line's offset along `centre`, plus its standard value times both its lines' scales."""

    centre: int | None
    offsets: np.ndarray
    scales: tuple[np.ndarray, np.ndarray]

    @property
    def common(self) -> float:
        """The scale that all cells share, or one if the lines have their own."""
        return 1.0 if any(map(np.ptp, self.scales)) else float(self.scales[0][0] * self.scales[1][0])

    def scales_at(self, cells: Cells) -> np.ndarray:
        return self.scales[0][cells.rows] * self.scales[1][cells.columns]

    def standard(self, cells: Cells) -> Cells:
        values = cells.values - (0 if self.centre is None else self.offsets[cells.lines[self.centre]])
        return cells.holding(values / self.scales_at(cells))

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


def units_of(cells: Cells, centre: int | None, scale: int | None) -> Units:
    """Means along one axis, and spreads along the same or one for all, that leave values of unit size."""
    offsets = np.zeros(0) if centre is None else cells.means(centre)
    scales = [np.ones(size) for size in cells.shape]
    squares = energy(Units(centre, offsets, (scales[0], scales[1])).standard(cells).values)
    # What rounding leaves of a constant line is no spread.
    squares[squares <= 1e-28 * energy(cells.values)] = 0
    if scale is None:
        scales[centre or 0] *= np.sqrt(np.average(squares, weights=cells.precisions)) or 1.0
    else:
        variances = cells.holding(squares).means(scale)
        scales[scale] = np.sqrt(drawn_together(variances, cells.counts[scale] - (centre == scale)))
    return Units(centre, offsets, (scales[0], scales[1]))


def drawn_together(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sizes that rest on few cells, moved towards the typical one. A zero becomes that."""
    logarithms, counts = np.log(np.where(sizes > 0, sizes, 1)), np.where(sizes > 0, counts, 0)
    typical = ratio(logarithms @ counts, counts.sum())
    return np.exp((counts * logarithms + _SPREAD_PRIOR * typical) / (counts + _SPREAD_PRIOR))
