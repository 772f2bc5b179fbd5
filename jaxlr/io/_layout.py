"""Decide which rows of a grid are its header and which columns are labels.

Words are labels. Numbers are labels only on evidence, and where that is weak the user is asked.
"""

import re

import numpy as np

from jaxlr.io._grid import Grid, excerpt
from jaxlr.io._numbers import Kind
from jaxlr.io._table import TEXT_MARK

_INDEX_NAME = re.compile(
    r"(year|month|week|day|hour|date|time|timestamp|index|row|id|.+[ _]id|no\.?|#|unnamed: 0"
    r"|sample|frequency|wavelength)(\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)


def count_header_rows(grid: Grid) -> int:
    """The rows of words at the top, or else one row of numbers that plainly names the columns."""
    is_text, is_number = grid.kinds == Kind.TEXT, grid.kinds == Kind.NUMBER
    first = int(is_number.any(axis=1).argmax())
    below = slice(min(first + 1, len(grid.rows) - 1), None)
    holds_data = ~_mostly_text(grid.kinds[below])
    has_names = is_text[:, holds_data].any(axis=1)
    count = next((index for index in range(first) if not has_names[index]), first)
    if 0 < count < first and _is_units(grid.rows[count].cells):
        count += 1
    if count == 0 and len(grid.rows) > 1:
        return int(_first_row_is_header(grid, holds_data))
    return count


def _is_units(cells: list[str]) -> bool:
    """Dashes for "no unit", with nothing where a row of data would have its label."""
    return not cells[0] and set(cells) == {"", "-"}


def _first_row_is_header(grid: Grid, holds_data: np.ndarray) -> bool:
    """For a first row that has numbers in it."""
    corner, labelled = grid.rows[0].cells[0], not holds_data[0]
    has_names = (grid.kinds[0, holds_data] == Kind.TEXT).any()
    top, side, body = grid.values[0, 1:], grid.values[1:, 0], grid.values[1:, 1:]
    if _INDEX_NAME.fullmatch(corner) or (labelled and not corner):
        return True
    if not corner and len(side) > 1 and _counts_from(0, top) and _counts_from(0, side):
        return True  # as pandas writes a frame with no names
    if labelled:
        doubt = not corner.startswith(TEXT_MARK) and _is_axis(top) and not all(map(_is_axis, body))
    elif not corner:
        doubt = _is_axis(top) and _is_axis(side)
    else:
        doubt = len(top) > 0 and _counts_from(0, grid.values[0]) and _looks_typed(grid)
    if doubt or has_names:
        raise ValueError(
            f"line {grid.rows[0].line} may be a header or data: {excerpt(grid.rows[0])}. Give --header-rows "
            f"{grid.titles + 1} if it is a header, or --header-rows {grid.titles} if it is data."
        )
    return False


def find_label_columns(grid: Grid, header: int, given: int | None) -> list[int]:
    """Columns of words, and columns of numbers that only count the rows."""
    kinds = grid.kinds[header:]
    is_label = _mostly_text(kinds)
    if header:
        unnamed = (grid.kinds[:header] == Kind.BLANK).all(axis=0)
        is_label |= unnamed & (kinds == Kind.BLANK).all(axis=0)  # a spacer
    if given is not None:
        is_label[:given] = True
        is_label[given:] &= ~np.logical_and.accumulate(is_label[given:])
    elif header:
        for column in np.flatnonzero(~is_label).tolist():
            if np.count_nonzero(~is_label) > 1:
                is_label[column] = _is_index(grid, header, column, leading=bool(is_label[:column].all()))
    if not header:  # nothing vouches for words among the data
        is_label = np.logical_and.accumulate(is_label)
    return np.flatnonzero(is_label).tolist()


def _is_index(grid: Grid, header: int, column: int, leading: bool) -> bool:
    names = [row.cells[column] for row in grid.rows[:header] if row.cells[column]]
    if any(name.startswith(TEXT_MARK) for name in names):
        return False  # `write_matrix` marks the names of data that could pass for an index
    values = grid.values[header:, column][grid.kinds[header:, column] != Kind.TEXT]
    is_named = any(map(_INDEX_NAME.fullmatch, names)) or (leading and not names)
    if is_named and _is_sorted(values):
        return True
    if not leading:
        return False
    is_counter = _is_counter(values) and not all(map(_is_counter, grid.values[header:, column + 1 :].T))
    if is_counter and 1800 <= values[0].real <= 2100 and _counts_from(values[0], values):
        return True  # years, in any language
    if is_named or is_counter:
        raise ValueError(
            f"column {column + 1} ({' '.join(names) or 'unnamed'}) may be labels or data. Give "
            f"--label-columns {column + 1} if it is labels, or --label-columns {column} if it is data."
        )
    return False


def _mostly_text(kinds: np.ndarray) -> np.ndarray:
    return 2 * (kinds == Kind.TEXT).sum(axis=0) > (kinds >= Kind.NUMBER).sum(axis=0)


def _looks_typed(grid: Grid) -> bool:
    """The first row is written in bare digits, and no other row is."""
    bare = (all(cell.lstrip("-").isdigit() for cell in row.filled) for row in grid.rows)
    return next(bare) and not any(bare)


def _counts_from(start: complex, values: np.ndarray) -> bool:
    return np.array_equal(values, start + np.arange(len(values)))


def _steps(values: np.ndarray) -> np.ndarray:
    """Differences between neighbours, which are NaN beside anything but a finite real number."""
    return np.diff(np.where(np.isfinite(values) & (values.imag == 0), values.real, np.nan))


def _is_sorted(values: np.ndarray) -> bool:
    steps = _steps(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_counter(values: np.ndarray) -> bool:
    """Three or more whole numbers that rise in equal steps."""
    steps = _steps(values)
    return bool(len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all() and not (values.real % 1).any())


def _is_axis(values: np.ndarray) -> bool:
    """Too orderly to be chance, like years or wavelengths."""
    years = len(values) > 1 and all(value.real in range(1800, 2101) for value in values[:6])
    return _is_counter(values) or bool((len(values) > 5 or years) and (_steps(values) > 0).all())
