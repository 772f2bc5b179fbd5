"""Decide which columns of a grid are labels. Where the evidence is weak, the user is asked."""

import re

import numpy as np

from jaxlr.io._evidence import (
    INDEX_NAME,
    columns_of,
    counts_from,
    is_counter,
    is_ordered_apart,
    is_sorted,
    is_year,
    mostly_text,
    reads_back_as_data,
    stands_apart,
)
from jaxlr.io._grid import Grid, span
from jaxlr.io._numbers import Kind
from jaxlr.io._table import TEXT_MARK

_AXIS_WORD = re.compile(
    r"(?<![a-z])(t|time|sec|seconds|ms|f|freq|frequency|[kmg]?hz|wavelength|wavenumber|lambda|nm"
    r"|depth|distance|position|angle|lat|latitude|lon|longitude|idx|index)(?![a-z\d])",
    re.IGNORECASE,
)


def find_label_columns(grid: Grid, header: int, given: int | None) -> list[int]:
    """Columns of words, and columns of numbers that only name the rows."""
    kinds = grid.kinds[header:]
    is_label = mostly_text(kinds)
    if header:
        unnamed = (grid.kinds[:header] == Kind.BLANK).all(axis=0)
        is_label |= unnamed & (kinds == Kind.BLANK).all(axis=0)  # a spacer
    if given is not None:
        is_label[:given] = True
        is_label[given:] &= ~np.logical_and.accumulate(is_label[given:])
    else:
        _mark_indexes(grid, header, is_label)
    if not header:  # nothing vouches for words among the data
        is_label = np.logical_and.accumulate(is_label)
    return np.flatnonzero(is_label).tolist()


def _mark_indexes(grid: Grid, header: int, is_label: np.ndarray) -> None:
    doubtful = []
    for column in np.flatnonzero(~is_label).tolist():
        names = _names(grid, header, column)
        # `write_matrix` marks the names of data that could pass for an index.
        if np.count_nonzero(~is_label) == 1 or any(name.startswith(TEXT_MARK) for name in names):
            continue
        leading = bool(is_label[:column].all())
        if header and _is_plain_index(grid, header, column, leading):
            is_label[column] = True
        elif leading and _may_be_index(grid, header, np.flatnonzero(~is_label)):
            is_label[column] = True
            doubtful.append(column)
    if doubtful:
        first, last = doubtful[0], doubtful[-1]
        name = " ".join(_names(grid, header, first)) or "unnamed"
        end = int(is_label.argmin())
        raise ValueError(
            f"{span('column', first + 1, last + 1)} ({name}) may be labels or data. Give "
            f"--label-columns {end} if it is labels, or --label-columns {first} if it is data."
        )


def _is_plain_index(grid: Grid, header: int, column: int, leading: bool) -> bool:
    """Whether a column of numbers under a header is labels beyond doubt."""
    names, values = _names(grid, header, column), _numbers(grid, header, column)
    if (any(map(INDEX_NAME.fullmatch, names)) or (leading and not names)) and is_sorted(values):
        return True
    if not leading:
        return False
    if not names and columns_of(grid, header, np.array([column]))[0].is_bare:
        return bool((grid.kinds[header:, column] != Kind.BLANK).all())  # the index of a shuffled frame
    is_years = _counts_alone(grid, header, column) and is_year(values[0])  # in any language
    return is_years and counts_from(values[0], values)


def _may_be_index(grid: Grid, header: int, columns: np.ndarray) -> bool:
    """Whether the first of these columns could name the rows, if those to its left do."""
    column = int(columns[0])
    names = _names(grid, header, column)
    if header and (not names or any(map(INDEX_NAME.fullmatch, names)) or _counts_alone(grid, header, column)):
        return True
    if header > 2 and grid.cells[header - 1, column] and not grid.cells[header - 1, -1]:
        return True  # pandas names the index in a row of its own, below the levels of the header
    line, *others = columns_of(grid, header, columns)
    if column > 0:
        labels = set(zip(*grid.cells[header:, :column].T, strict=True))
        could_be = len(labels) < len(line.cells) and is_ordered_apart(line, others, expected=True)
    elif header:
        could_be = len(line.cells) > 2 and stands_apart(line, others, expected=True)
    else:
        could_be = (
            len(line.cells) > 3 and not grid.is_symmetric and stands_apart(line, others, expected=False)
        )
    if not could_be or any(map(_AXIS_WORD.search, names)):
        return could_be
    return not reads_back_as_data([line, *others], f"column {column + 1}", "--label-columns", column)


def _names(grid: Grid, header: int, column: int) -> list[str]:
    return list(filter(None, grid.cells[:header, column]))


def _numbers(grid: Grid, header: int, column: int) -> np.ndarray:
    return grid.values[header:, column][grid.kinds[header:, column] != Kind.TEXT]


def _counts_alone(grid: Grid, header: int, column: int) -> bool:
    """The column rises in equal whole steps, and not all of those to its right do."""
    others = grid.values[header:, column + 1 :].T
    return is_counter(_numbers(grid, header, column)) and not all(map(is_counter, others))
