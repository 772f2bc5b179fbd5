"""The observed entries of a table, and the sparse products that a fit needs.

All of `_recover` searches in NumPy and in double precision: its shapes change with every trial, and offsets
would use up the digits of float32.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlr._core.checks import Shape

_CROWDED = 0.15  # from this share of the matrix, an array is about as small as indices, and much quicker
_RUN = 2**14  # entries at a time
_POWER_STEPS = 10


@dataclass(frozen=True, eq=False)
class Observed:
    """Values at distinct places, in row order.

    Attributes:
        precisions: How far each is to be believed, beside the others.
        slots: Which of the user's measurements each is.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    precisions: np.ndarray
    slots: np.ndarray
    shape: Shape

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: np.ndarray) -> "Observed":
        arrays = {
            name: getattr(self, name)[chosen] for name in ("rows", "columns", "values", "precisions", "slots")
        }
        return replace(self, **arrays)

    def without(self, chosen: np.ndarray) -> "Observed":
        return self[np.delete(np.arange(len(self)), chosen)]

    def holding(self, values: np.ndarray) -> "Observed":
        return replace(self, values=values)

    def evenly(self) -> "Observed":
        """With all believed alike."""
        return replace(self, precisions=np.ones(len(self)))

    def as_one_column(self) -> "Observed":
        return replace(
            self, rows=np.arange(len(self)), columns=np.zeros(len(self), int), shape=(len(self), 1)
        )

    @property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's index along either axis."""
        return self.rows, self.columns

    @functools.cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of entries in each row, and in each column."""
        return np.bincount(self.rows, minlength=self.shape[0]), np.bincount(
            self.columns, minlength=self.shape[1]
        )

    def sums(self, axis: int, values: np.ndarray) -> np.ndarray:
        """For each row (axis 0) or column (axis 1), the sum of one value an entry."""
        if np.iscomplexobj(values):
            return self.sums(axis, values.real) + 1j * self.sums(axis, values.imag)
        return np.bincount(self.lines[axis], values, self.shape[axis])

    def means(self, axis: int) -> np.ndarray:
        """Of each line, and zero for an empty one."""
        return ratio(self.sums(axis, self.precisions * self.values), self.sums(axis, self.precisions))

    def medians(self, axis: int, values: np.ndarray) -> np.ndarray:
        """For each line, the median of one value an entry; of two in the middle, the lower."""
        if np.iscomplexobj(values):
            return self.medians(axis, values.real) + 1j * self.medians(axis, values.imag)
        ordered, counts = values[np.lexsort((values, self.lines[axis]))], self.counts[axis]
        return ordered[np.cumsum(counts) - counts // 2 - 1]

    @property
    def _is_crowded(self) -> bool:
        return len(self) >= _CROWDED * self.shape[0] * self.shape[1]

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        return np.ravel_multi_index(self.lines, self.shape)

    def look_up(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these places are entries, and the values of those."""
        flat = np.ravel_multi_index((rows, columns), self.shape)
        nearest = np.searchsorted(self._flat, flat) % len(self)
        is_entry = self._flat[nearest] == flat
        return is_entry, self.values[nearest[is_entry]]

    def some_missing(self, most: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of all the missing entries, or of a sample."""
        count = self.shape[0] * self.shape[1] - len(self)
        nth = np.arange(count) if count <= most else random.integers(count, size=most)
        flat = nth + np.searchsorted(self._flat - np.arange(len(self)), nth, side="right")
        return np.divmod(flat, self.shape[1])

    def matrix(self, values: np.ndarray) -> Any:
        """These values in their places and zeros elsewhere, to multiply by."""
        if self._is_crowded:
            dense = np.zeros(self.shape, values.dtype)
            dense.ravel()[self._flat] = values
            return dense
        import scipy.sparse

        starts = np.append(0, np.cumsum(self.counts[0]))
        return scipy.sparse.csr_array((values, self.columns, starts), self.shape)

    def spectral_norm(self) -> float:
        """Roughly, and from below."""
        matrix, vector = self.matrix(self.values), np.random.default_rng(0).normal(size=self.shape[1])
        for _ in range(_POWER_STEPS):
            vector = (matrix.T @ (matrix @ ratio(vector, np.linalg.norm(vector))).conj()).conj()
        return float(np.linalg.norm(vector) ** 0.5)

    def read(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left right^T at the entries."""
        return np.take(left @ right.T, self._flat) if self._is_crowded else read_at(left, right, *self.lines)


def read_at(left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(left right^T)[rows, columns], for factors with one row a line."""
    values = np.empty(len(rows), np.result_type(left, right))
    for start in range(0, len(rows), _RUN):
        run = slice(start, start + _RUN)
        values[run] = np.einsum("ik,ik->i", left.take(rows[run], 0), right.take(columns[run], 0))
    return values


def ratio(numerator: Any, denominator: Any) -> np.ndarray:
    """The quotient, and zero where the denominator is."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def energy(values: np.ndarray) -> np.ndarray:
    """|x|^2 of each."""
    return (values * values.conj()).real
