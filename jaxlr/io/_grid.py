"""Find the rectangle of cells in a text file, apart from its titles, footnotes and blank rows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxlr.io._cells import Row
from jaxlr.io._numbers import Kind, classify, is_number


@dataclass(frozen=True)
class Grid:
    """Rows of equal width, with each cell's kind and value."""

    rows: list[Row]
    kinds: np.ndarray
    values: np.ndarray
    titles: int  # rows above these, which --header-rows counts too

    @classmethod
    def of(cls, rows: list[Row], decimal: str, titles: int) -> "Grid":
        kinds, values = [], []
        for row in rows:
            row_kinds, row_values = zip(*(classify(cell, decimal) for cell in row.cells), strict=True)
            kinds.append(np.frombuffer(bytes(row_kinds), np.uint8))
            values.append(np.array(row_values))
        return cls(rows, np.array(kinds), np.array(values), titles)

    @property
    def is_symmetric(self) -> bool:
        """As distances and covariances are, whose first row is often the only orderly one."""
        return np.array_equal(self.values, self.values.T, equal_nan=True)


def rectangle(rows: list[Row], header_rows: int | None, notes: list[str]) -> tuple[list[Row], int]:
    """The header and data rows, all of one width, and the number of titles above them."""
    rows = _without_footnotes([row for row in rows if row.filled], rows, notes)
    data = [row for row in rows[header_rows:] if _has_numbers(row)]
    if not data:
        where = f" below --header-rows {header_rows}" if header_rows else ""
        raise ValueError(
            f"there are no numbers{where}. If the file has some, check --delimiter and --encoding."
        )
    width = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    labelled = not is_number(data[-1].cells[0] or "0")
    numbered = len(data) > 1 and all(row.cells[0] == str(number) for number, row in enumerate(data, 1))
    narrowest = width - (labelled or numbered)  # above row names, R leaves the corner out of the header

    def fits(header: Row) -> bool:
        return len(header.cells) >= narrowest and not any(header.cells[width:])

    titles = _count_titles(rows[:header_rows], width, labelled, fits)
    if header_rows is not None:
        misfits = [index + 1 for index, row in enumerate(rows[:header_rows]) if not fits(row)]
        titles = max([titles, *misfits])
    notes.extend(f"Line {row.line} is skipped as a title: {excerpt(row)}." for row in rows[:titles])

    first, *rest = rows[titles:]
    if len(first.cells) == narrowest < width and (header_rows or not _has_numbers(first)):
        first = Row(first.line, ["", *first.cells])
    rows = [_fit(row, width) for row in (first, *rest)]
    used = max(max(index for index, cell in enumerate(row.cells) if cell) for row in rows) + 1
    if used < width:
        notes.append(f"Empty columns at the right are skipped: {width - used}.")
    return [Row(row.line, row.cells[:used]) for row in rows], titles


def excerpt(row: Row) -> str:
    text = " ".join(row.filled)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def span(noun: str, first: int, last: int) -> str:
    return f"{noun} {first}" if first == last else f"the block of {noun}s {first} to {last}"


def _count_titles(rows: list[Row], width: int, labelled: bool, fits: Callable[[Row], bool]) -> int:
    """Titles start with words and are not shaped like the table's rows."""
    # Settings such as "Rate,100" look like a labelled row, unless a header follows them.
    wide = next((index for index, row in enumerate(rows) if len(row.filled) > 2), 0)
    above_header = wide if rows and not _has_numbers(rows[wide]) and fits(rows[wide]) else 0
    for index, row in enumerate(rows):
        if classify(row.filled[0], ".")[0] != Kind.TEXT:
            return index
        if _has_numbers(row):
            is_title = index < above_header or (len(row.cells) != width and not labelled)
        else:
            alone = len(row.filled) == 1 and width > 1 and not (width == 2 and row.cells[0] == "")
            is_title = alone or not fits(row) or (index < above_header and bool(row.cells[0]))
        if not is_title:
            return index
    return len(rows)


def _without_footnotes(filled: list[Row], rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop lines of words that a blank row sets apart from the end of the table."""
    last = max((index for index, row in enumerate(rows) if _has_numbers(row)), default=len(rows))
    below = rows[last + 1 :]
    footnotes = [row for row in below if row.filled]
    if not footnotes or below[0].filled:
        return filled
    if any(len(row.filled) > 1 or classify(row.filled[0], ".")[0] != Kind.TEXT for row in footnotes):
        return filled
    notes.extend(f"Line {row.line} is skipped as a footnote: {excerpt(row)}." for row in footnotes)
    return filled[: -len(footnotes)]


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _fit(row: Row, width: int) -> Row:
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells where other rows have {width}: {excerpt(row)}. "
            "Write NaN for a gap, skip lines above the data with --header-rows, or give --delimiter."
        )
    return Row(row.line, row.cells[:width])
