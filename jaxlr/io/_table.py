"""A matrix with its labels, and the spelling that keeps a label text in a spreadsheet."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlr._core.printing import describe, public_fields

TEXT_MARK = "'"  # what a spreadsheet user types to keep a cell as text


@dataclass(frozen=True)
class Layout:
    """How a text file set out its labels. The cells are as it spelled them.

    Attributes:
        above: the titles and the header rows.
        labels: the cells of each label column, by its place among all the columns.
    """

    above: Sequence[Sequence[str]] = ()
    labels: Mapping[int, Sequence[str]] = field(default_factory=dict)
    delimiter: str = ","
    decimal: str = "."


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What a file held.

    Attributes:
        values: the (M, N) matrix, with NaN where an entry is missing. From `read_entries`, it is sparse.
        row_labels: M names, or none. Several label columns are joined with " / ".
        column_labels: N names, or none. Several header rows are joined likewise.
        corner: the heading above the row labels.
        notes: sentences that say how the file was understood.
    """

    values: Any
    row_labels: tuple[str, ...] = ()
    column_labels: tuple[str, ...] = ()
    corner: str = ""
    notes: tuple[str, ...] = ()
    _layout: Layout | None = None

    def __repr__(self) -> str:
        return describe("Table", public_fields(self))


def is_frame(value: Any) -> bool:
    """Whether this is a pandas DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def table_of_frame(frame: Any) -> Table:
    """A DataFrame's numbers, with its labels as text. An axis that is merely counted has none."""

    def text(label: Any) -> str:
        parts = label if isinstance(label, tuple) else (label,)
        return " / ".join(str(part) for part in parts if part is not None)

    def labels(axis: Any) -> tuple[str, ...]:
        is_counted = axis.name is None and axis.equals(sys.modules["pandas"].RangeIndex(len(axis)))
        return () if is_counted else tuple(axis.astype(str) if axis.dtype.kind == "M" else map(text, axis))

    rows, columns = labels(frame.index), labels(frame.columns)
    return Table(values_of_frame(frame), rows, columns, text(tuple(frame.index.names)))


def values_of_frame(frame: Any) -> np.ndarray:
    """A DataFrame's numbers, with NaN for whatever marks a missing entry."""
    columns = []
    for name, column in frame.items():
        kind = column.dtype.kind
        try:
            if kind in "mM" or column.dtype.name == "category":
                raise TypeError
            is_single = kind in "fc" and column.dtype.itemsize == (4 if kind == "f" else 8)
            dtype = np.result_type(np.float32 if is_single else float, np.complex64 if kind == "c" else bool)
            columns.append(column.to_numpy(dtype, na_value=np.nan))
        except (TypeError, ValueError):
            raise TypeError(
                f"column {name!r} holds {column.dtype}, not numbers. If it is labels, use set_index."
            ) from None
    return np.column_stack(columns) if columns else np.zeros(frame.shape)


def protect(label: str) -> str:
    """Mark a label as text if a spreadsheet would run it as a formula."""
    return TEXT_MARK + label if _is_formula(label) else label


def unprotect(labels: Sequence[str]) -> list[str]:
    """Undo `protect`, or a mark on every label. The apostrophe of 's-Hertogenbosch stays."""
    all_marked = all(label.startswith(TEXT_MARK) for label in labels)
    return [label.removeprefix(TEXT_MARK) if all_marked or _is_formula(label) else label for label in labels]


def _is_formula(label: str) -> bool:
    return label.lstrip(TEXT_MARK).lstrip().startswith(("=", "+", "-", "@"))
