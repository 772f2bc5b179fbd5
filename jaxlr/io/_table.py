"""A matrix with its labels, and the spelling that keeps a label text in a spreadsheet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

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


@dataclass(frozen=True, eq=False)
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
    _layout: Layout | None = field(default=None, repr=False)


def protect(label: str) -> str:
    """Mark a label as text if a spreadsheet would run it as a formula."""
    return TEXT_MARK + label if _is_formula(label) else label


def unprotect(labels: Sequence[str]) -> list[str]:
    """Undo `protect`, or a mark on every label. The apostrophe of 's-Hertogenbosch stays."""
    all_marked = all(label.startswith(TEXT_MARK) for label in labels)
    return [label.removeprefix(TEXT_MARK) if all_marked or _is_formula(label) else label for label in labels]


def _is_formula(label: str) -> bool:
    return label.lstrip(TEXT_MARK).lstrip().startswith(("=", "+", "-", "@"))
