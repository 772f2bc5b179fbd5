"""From what the user has to observed entries, and from a filled array back to the same kind of thing."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlr._core.checks import as_numbers, as_shape, is_concrete
from jaxlr._core.covariance import as_noise, variances_of
from jaxlr._recover.entries import Observed
from jaxlr.io._table import Table, is_frame, values_of_frame
from jaxlr.maps._entries import is_sparse, known_entries

_NAMED = 5
_RANGE = 1e100  # squares and their products must not overflow
SIDES = ("row", "column")


@dataclass(frozen=True, eq=False)
class Source:
    """The user's table.

    Attributes:
        labels: Of the rows and of the columns, where there are any.
        origin: What lines without labels are counted from.
        wrap: Gives a filled array the labels.
    """

    entries: Observed
    dtype: np.dtype
    labels: tuple[Sequence[Any], Sequence[Any]] = ((), ())
    origin: int = 0
    wrap: Callable[[np.ndarray], Any] = np.asarray

    def _name(self, axis: int, line: int) -> str:
        label = self.labels[axis][line] if len(self.labels[axis]) else line + self.origin
        return repr(label) if isinstance(label, str) else str(label)

    def _listed(self, names: list[str], count: int, axes: Sequence[int]) -> str:
        more = f" and {count - len(names)} more" if count > len(names) else ""
        is_counted = not all(len(self.labels[axis]) for axis in axes)
        return "; ".join(names) + more + (f" (counting from {self.origin})" if is_counted else "")

    def name_lines(self, axis: int, lines: np.ndarray) -> str:
        names = [self._name(axis, line) for line in lines[:_NAMED].tolist()]
        return f"{SIDES[axis]} " + self._listed(names, len(lines), [axis]).replace("; ", ", ")

    def name_entries(self, entries: Observed) -> str:
        places = zip(*(part[:_NAMED].tolist() for part in (entries.values, *entries.lines)), strict=True)
        names = [f"{value:g} at row {self._name(0, i)}, column {self._name(1, j)}" for value, i, j in places]
        return self._listed(names, len(entries), [0, 1])


def as_source(matrix: Any, missing: Any) -> Source:
    if isinstance(matrix, Table):
        labels = matrix.row_labels, matrix.column_labels
        entries = _entries(matrix.values, missing)[0]
        source = Source(entries, entries.values.dtype, labels, origin=1)
    elif is_frame(matrix):
        frame, index, columns = sys.modules["pandas"].DataFrame, matrix.index, matrix.columns
        entries, dtype = _entries(values_of_frame(matrix), missing)
        source = Source(entries, dtype, (index, columns), wrap=lambda values: frame(values, index, columns))
    else:
        source = Source(*_entries(matrix, missing))
    sizes = abs(source.entries.values)
    if not len(sizes):
        raise ValueError("the matrix has no observed entry; all of it is NaN, masked or declared missing.")
    if (sizes > _RANGE).any():
        raise ValueError(
            f"{source.name_entries(source.entries[sizes > _RANGE])} is infinite or too large to fit. "
            "Rescale the table, or declare such a value with missing= (--missing)."
        )
    if 0 < sizes.max() < 1 / _RANGE:
        raise ValueError(f"the largest value, {sizes.max():g}, is too small to fit. Rescale the table.")
    return source


def _entries(matrix: Any, missing: Any) -> tuple[Observed, np.dtype]:
    if not is_sparse(matrix):
        matrix = as_numbers("matrix", matrix)
        if not is_concrete(matrix):
            raise TypeError(
                "recover chooses shapes from the data, so it cannot be traced; call it outside jit."
            )
    shape, (rows, columns, values) = as_shape(matrix.shape), known_entries(matrix)
    dtype = np.result_type(values.dtype if values.dtype.kind in "fc" else float, np.float32)
    codes = np.ravel(as_numbers("missing", [] if missing is None else missing))
    # A code such as -999.9 was rounded when the table was stored.
    with np.errstate(over="ignore"):
        is_known = ~np.isin(
            values, codes.astype(np.result_type(dtype, codes.dtype.kind == "c" and np.complex64))
        )
    rows, columns, count = rows[is_known].astype(int), columns[is_known].astype(int), int(is_known.sum())
    values = values[is_known].astype(np.result_type(dtype, float))
    return Observed(rows, columns, values, np.ones(count), np.arange(count), shape), dtype


def checked_noise(noise: Any, count: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The noise, and the precision of each measurement beside the others'."""
    if noise is None:
        return None, np.ones(count)
    checked = as_noise(noise, count)
    precisions = 1 / np.asarray(variances_of(checked)) if checked.ndim else np.ones(count)
    return np.asarray(checked), precisions / precisions.mean()


def without_empty_lines(entries: Observed) -> tuple[Observed, tuple[np.ndarray, np.ndarray]]:
    """The entries in a table of the other lines, and which lines those are."""
    (rows, new_rows), (columns, new_columns) = (
        np.unique(lines, return_inverse=True) for lines in entries.lines
    )
    return replace(entries, rows=new_rows, columns=new_columns, shape=(len(rows), len(columns))), (
        rows,
        columns,
    )
