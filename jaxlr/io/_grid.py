"""Find the rectangle of cells in a text file, apart from its titles, footnotes and blank rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxlr.io._cells import Row, Rows, few
from jaxlr.io._numbers import Kind, classify, is_number


@dataclass(frozen=True)
class Grid:
    """Rows of equal width, with each cell's text, kind and value."""

    cells: np.ndarray
    kinds: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    titles: int  # rows above these, which --header-rows counts too

    def __len__(self) -> int:
        return len(self.cells)

    def row(self, index: int) -> Row:
        return Row(int(self.lines[index]), self.cells[index].tolist())

    @property
    def is_symmetric(self) -> bool:
        """As distances and covariances are, whose first row is often the only orderly one."""
        return np.array_equal(self.values, self.values.T, equal_nan=True)


def rectangle(rows: Rows, header_rows: int | None, notes: list[str]) -> tuple[np.ndarray, np.ndarray, int]:
    """The cells of the header and the data, their lines, and the number of titles above them."""
    rows = _without_footnotes(rows, notes)
    rows = rows.where(rows.filled > 0)
    data = rows.after(header_rows or 0)
    if not (data := data.where(_have_numbers(data))):
        where = f" below --header-rows {header_rows}" if header_rows else ""
        raise ValueError(
            f"there are no numbers{where}. If the file has some, check --delimiter and --encoding."
        )
    votes = np.bincount(data.widths)
    width = int(data.widths[(votes == votes.max())[data.widths]][-1])
    labelled = not is_number(data[-1].cells[0] or "0")
    numbered = len(data) > 1 and all(cell == str(number) for number, cell in enumerate(data.column(0), 1))
    narrowest = width - (labelled or numbered)  # above row names, R leaves the corner out of the header

    def fits(header: Row) -> bool:
        return len(header.cells) >= narrowest and not any(header.cells[width:])

    above = rows.where(slice(header_rows))
    titles = _count_titles(above, width, labelled, fits)
    if header_rows is not None:
        titles = max([titles, *(index + 1 for index, row in enumerate(above) if not fits(row))])
    notes += few(
        (f"Line {row.line} is skipped as a title: {excerpt(row)}." for row in rows.first(titles)), titles
    )

    rows = rows.after(titles)
    lacks_corner = len(rows[0].cells) == narrowest < width and bool(header_rows or not _has_numbers(rows[0]))
    rest = rows.after(lacks_corner)
    for row in rest.where(rest.widths != width):
        _require_width(row, width)
    cells = _block(rows, width, lacks_corner)
    used = np.flatnonzero((cells != "").any(axis=0))[-1] + 1
    if used < width:
        notes.append(f"Empty columns at the right are skipped: {width - used}.")
    return cells[:, :used], rows.lines, titles


def _block(rows: Rows, width: int, lacks_corner: bool) -> np.ndarray:
    """The first cells of every row, with no copy if they lie end to end."""
    if not lacks_corner and (np.diff(rows.starts) == width).all():
        return rows.cells[rows.starts[0] :][: len(rows) * width].reshape(-1, width)
    places = rows.starts[:, None] + np.arange(width)
    places[0] -= lacks_corner
    cells = rows.cells[places]
    cells[0, : int(lacks_corner)] = ""
    return cells


def excerpt(row: Row) -> str:
    text = " ".join(row.filled)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def span(noun: str, first: int, last: int) -> str:
    return f"{noun} {first}" if first == last else f"the block of {noun}s {first} to {last}"


def _count_titles(rows: Rows, width: int, labelled: bool, fits: Callable[[Row], bool]) -> int:
    """Titles start with words and are not shaped like the table's rows."""
    # Settings such as "Rate,100" look like a labelled row, unless a header follows them.
    wide = int((rows.filled > 2).argmax()) if rows else 0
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


def _without_footnotes(rows: Rows, notes: list[str]) -> Rows:
    """Drop lines of words that a blank row sets apart from the end of the table."""
    last = next(
        (index for index in np.flatnonzero(rows.filled)[::-1] if _has_numbers(rows[index])), len(rows)
    )
    below = rows.after(last + 1)
    footnotes = below.where(below.filled > 0)
    if not footnotes or below.filled[0]:
        return rows
    if any(len(row.filled) > 1 or classify(row.filled[0], ".")[0] != Kind.TEXT for row in footnotes):
        return rows
    notes += few(
        (f"Line {row.line} is skipped as a footnote: {excerpt(row)}." for row in footnotes), len(footnotes)
    )
    return rows.first(last + 1)


def _have_numbers(rows: Rows) -> np.ndarray:
    """`_has_numbers` of each. The last cell settles it for most."""
    found = np.fromiter(map(is_number, rows.column(rows.widths - 1)), bool)
    found[~found] = np.fromiter(map(_has_numbers, rows.where(~found)), bool)
    return found


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _require_width(row: Row, width: int) -> None:
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells where other rows have {width}: {excerpt(row)}. "
            "Write NaN if it is missing, skip lines above the data with --header-rows, or give --delimiter."
        )
