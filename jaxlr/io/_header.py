"""Decide which rows of a grid are its header. Where the evidence is weak, the user is asked."""

import numpy as np

from jaxlr.io._evidence import (
    INDEX_NAME,
    Line,
    columns_of,
    counts_from,
    is_axis,
    is_own_spelling,
    is_sorted,
    is_typed_apart,
    mostly_text,
    reads_back_as_data,
    rows_of,
    stands_apart,
)
from jaxlr.io._grid import Grid, excerpt, span
from jaxlr.io._numbers import Kind
from jaxlr.io._table import TEXT_MARK


def count_header_rows(grid: Grid) -> int:
    """The rows of words at the top, and any rows of numbers that plainly name the columns."""
    is_text, is_number = grid.kinds == Kind.TEXT, grid.kinds == Kind.NUMBER
    first = int(is_number.any(axis=1).argmax())
    below = slice(min(first + 1, len(grid) - 1), None)
    holds_data = ~mostly_text(grid.kinds[below])
    if not holds_data.any():  # so the next row is a header too, or the file has one row of numbers
        holds_data = ~mostly_text(grid.kinds[-1:])
    has_names = is_text[:, holds_data].any(axis=1)
    count = next((index for index in range(first) if not has_names[index]), first)
    if 0 < count < first and _is_units(grid.row(count).cells):
        count += 1
    if count == 0 and len(grid) > 1 and _is_plain_header(grid, holds_data):
        count = 1
    most = count
    while most < len(grid) - 1 and _may_be_header(grid, most, holds_data):
        most += 1
    if most > count:
        lines = span("line", grid.lines[count], grid.lines[most - 1])
        raise ValueError(
            f"{lines} may be a header or data: {excerpt(grid.row(count))}. Give --header-rows "
            f"{grid.titles + most} if it is a header, or --header-rows {grid.titles + count} if it is data."
        )
    return count


def _is_units(cells: list[str]) -> bool:
    """Dashes for "no unit", with nothing where a row of data would have its label."""
    return not cells[0] and set(cells) == {"", "-"}


def _is_plain_header(grid: Grid, holds_data: np.ndarray) -> bool:
    """Whether a first row with numbers in it is a header beyond doubt."""
    corner = grid.cells[0, 0]
    if corner or not holds_data[0]:
        return not corner or bool(INDEX_NAME.fullmatch(corner))
    # pandas numbers the columns of a frame that has no names, and leaves the corner empty.
    top, *body = rows_of(grid, 0, np.arange(1, len(holds_data)))
    side = grid.values[1:, 0]
    if len(side) < 2 or not counts_from(0, top.values):
        return False
    return counts_from(0, side) or (len(top.cells) > 1 and is_typed_apart(top, body))


def _may_be_header(grid: Grid, row: int, holds_data: np.ndarray) -> bool:
    """Whether this row could name the columns, if those above it do."""
    cells = grid.cells[row]
    if cells[0].startswith(TEXT_MARK):
        return False  # `write_matrix` marks the labels of data that could pass for a header
    in_corner = ~holds_data | (grid.kinds[0] == Kind.BLANK)
    in_corner[0] |= grid.kinds[row, 0] in (Kind.BLANK, Kind.TEXT)
    columns = np.flatnonzero(holds_data & ~np.logical_and.accumulate(in_corner))
    if row > 0:
        return _may_be_lower_header(grid, row, columns)
    if (grid.kinds[0, holds_data] == Kind.TEXT).any():
        return True
    top, *body = rows_of(grid, 0, columns)
    if not holds_data[0]:
        if is_axis(top.values) and not all(is_axis(line.values) for line in body):
            return True
    elif not cells[0]:
        return _may_be_frame(grid, top, body, columns)
    elif _alone_counts_from_zero(top, body):
        return True
    return _row_stands_apart(grid, 0, columns, expected=not holds_data[0])


def _alone_counts_from_zero(top: Line, body: list[Line]) -> bool:
    counts = len(top.cells) > 1 and top.is_bare and counts_from(0, top.values)
    return counts and not any(line.is_bare for line in body)


def _row_stands_apart(grid: Grid, row: int, columns: np.ndarray, *, expected: bool) -> bool:
    line, *body = rows_of(grid, row, columns)
    if grid.is_symmetric or not stands_apart(line, body, expected=expected):
        return False
    data = rows_of(grid, row, columns[columns > 0] if row else columns)  # column 0 may be an index
    return not reads_back_as_data(data, f"line {grid.lines[row]}", "--header-rows", grid.titles + row)


def _may_be_frame(grid: Grid, top: Line, body: list[Line], columns: np.ndarray) -> bool:
    """An empty corner in a file of numbers: a missing entry, or the meeting of a header and an index."""
    if is_axis(grid.values[0, 1:]) and is_axis(grid.values[1:, 0]):
        return True
    start = int((grid.kinds[:, 0] != Kind.BLANK).argmax())
    side, *beside = columns_of(grid, start, np.append(0, columns))
    is_whole = top.is_complete and side.is_complete
    if stands_apart(top, body, expected=is_whole) or stands_apart(side, beside, expected=is_whole):
        return True
    is_only_gap = is_whole and not (grid.kinds[start:] == Kind.BLANK).any()
    is_ordered = (
        len(top.cells) > 1 and len(side.cells) > 2 and is_sorted(top.values) and is_sorted(side.values)
    )
    return is_only_gap and (top.is_bare or side.is_bare or is_ordered)


def _may_be_lower_header(grid: Grid, row: int, columns: np.ndarray) -> bool:
    """A further level of a header, or the row in which pandas names the index below such levels."""
    if len(columns) == 0:
        return False
    if _may_name_the_index(grid, row, columns) or (grid.kinds[row, columns] == Kind.TEXT).all():
        return True
    if not rows_of(grid, row, columns)[0].is_complete:
        return False
    kind, below = grid.kinds[row, 0], grid.kinds[row + 1 :, 0]
    lacks_label = kind == Kind.BLANK and (below != Kind.BLANK).all()
    if lacks_label and not any(grid.cells[:row, 0]):
        return _row_stands_apart(grid, row, columns, expected=True) or not is_own_spelling(
            rows_of(grid, row, columns)
        )
    names = {tuple(grid.cells[:row, column]) for column in columns}
    is_expected = (
        lacks_label
        or len(names) < len(columns)
        or (kind == Kind.TEXT and grid.kinds[-1, 0] == Kind.NUMBER)
        or _may_name_the_index(grid, row + 1, columns)
    )
    return is_expected and _row_stands_apart(grid, row, columns, expected=True)


def _may_name_the_index(grid: Grid, row: int, columns: np.ndarray) -> bool:
    """Words and then nothing, below several levels of header that are all named or all unnamed."""
    is_named = set(map(bool, grid.cells[:row, 0]))
    is_empty = (grid.kinds[row, columns] == Kind.BLANK).all()
    return bool(row > 1 and len(is_named) == 1 and is_empty and grid.kinds[row, 0] == Kind.TEXT)
