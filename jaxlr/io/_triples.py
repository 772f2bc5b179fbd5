"""Lists of entries: a row, a column and a value on each line."""

import unicodedata
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxlr.io._cells import Row, Rows, mark_gaps, split
from jaxlr.io._columns import describe, first_three, named_places, plain
from jaxlr.io._numbers import Kind, classify, classify_all, guess_decimal, is_number, parse
from jaxlr.io._table import Layout, Table, unprotect

_PARTS = ("rows' names", "columns' names", "values")


def parse_triples(
    text: str,
    notes: list[str],
    columns: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_rows: int | None = None,
    gap_words: Collection[str] | None = None,
) -> Table:
    """A sparse table with one line for each name. Whole numbers are names too."""
    import scipy.sparse

    rows, separator = split(text, delimiter, decimal, notes)
    rows, header = _below_header(rows.where(rows.filled > 0), columns, header_rows, gap_words, notes)
    _require_cells(rows, 3, "a row, a column and a value")
    places = first_three(rows, header) if columns is None else named_places(columns, header)
    _require_cells(rows, max(places) + 1, "those of --columns")
    taken = (f"{what} are in {describe(k, header)}" for what, k in zip(_PARTS, places, strict=True))
    notes.append(f"The {', the '.join(taken)}.")
    if rows.filled.max() > 3:
        notes.append("The other columns are skipped.")

    *sides, cells = map(rows.column, places)
    cells = cells[:, None]
    mark_gaps(cells, gap_words)
    kinds, values = classify_all(cells, decimal or guess_decimal(cells, rows.lines, separator))
    for place in np.flatnonzero((kinds[:, 0] > Kind.NUMBER) | (sides[0] == "") | (sides[1] == ""))[:1]:
        line, own = rows[place]
        raise ValueError(
            f"line {line} is not a row, a column and a number: {[own[k] for k in places]!r:.80}. Correct it, "
            "skip lines above the list with --header-rows, or name other columns with --columns."
        )
    (down, row_labels), (across, column_labels) = (_numbered(sides[axis], axis, notes) for axis in (0, 1))
    flat = down * len(column_labels) + across
    order = np.argsort(flat, kind="stable")
    for place in np.flatnonzero(np.diff(flat[order]) == 0)[:1]:
        first, second = rows.lines[order[place : place + 2]]
        raise ValueError(
            f"lines {first} and {second} list the same entry. Keep one value for it, or name other columns "
            "with --columns."
        )
    corner = "".join(header[places[0] : places[0] + 1]) if header_rows is None or columns else ""
    layout = Layout(((corner, *column_labels),), {0: row_labels})
    entries = scipy.sparse.coo_array((values[:, 0], (down, across)), (len(row_labels), len(column_labels)))
    return Table(entries, row_labels, column_labels, corner, tuple(notes), layout)


def _below_header(
    rows: Rows, columns: Sequence[str | int] | None, count: int | None, gap_words: Any, notes: list[str]
) -> tuple[Rows, list[str]]:
    """The entries, and the headings of their columns, if there are any."""
    if count is None and len(rows) > 1:
        value = str(columns[-1]) if columns else "3"
        cell = "".join(rows[0].cells[int(value) - 1 :][:1]) if value.isdecimal() else ""
        is_word = classify(cell, ".")[0] == Kind.TEXT and cell not in (gap_words or ())
        is_named = not all(str(column).isdecimal() for column in columns or ())
        lacks_corner = rows.widths[0] == rows.widths[1] - 1 > 2 and not any(map(is_number, rows[0].cells))
        if count := int(is_word or is_named or lacks_corner):
            notes.append(f"Line {rows.lines[0]} is a header.")
    if not count or count >= len(rows):
        return rows.after(count or 0), []
    header = unprotect(rows[count - 1].cells)
    # Above row names, R leaves the corner out.
    lacks_corner = len(header) == len(rows[count].cells) - 1 and all(rows[count].cells)
    return rows.after(count), [""] * lacks_corner + header


def _require_cells(rows: Rows, width: int, what: str) -> None:
    if not rows:
        raise ValueError("no entry is listed.")
    for row in rows.where(rows.widths < width).first(1):
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, where {what} are needed. "
            "Skip lines above the list with --header-rows, or give --delimiter."
        )


def _numbered(cells: np.ndarray, axis: int, notes: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each line's place along this axis, and the names: numbers by size, and words as they first appear."""
    written = list(dict.fromkeys(cells))
    meant = dict(zip(written, map(plain, unprotect(written)), strict=True))
    names: list[Any] = list(dict.fromkeys(meant.values()))
    if all(isinstance(parse(name, "."), float) for name in names):
        names.sort(key=lambda name: parse(name, "."))  # type: ignore[arg-type,return-value]
    skips = all(map(str.isdecimal, names)) and int(names[-1]) - int(names[0]) >= len(names)
    notes.append(
        f"There are {len(names)} {('rows', 'columns')[axis]}, {names[0]!r} to {names[-1]!r}."
        + " Numbers that are never listed get no line, so go by the labels." * skips
    )
    _warn_of_twins(names, ("rows", "columns")[axis])
    places = {name: place for place, name in enumerate(names)}
    return np.fromiter((places[meant[cell]] for cell in cells), int), tuple(names)


def _warn_of_twins(names: list[str], side: str) -> None:
    """Codes may differ only in case, so names are never merged."""
    seen: dict[str, str] = {}
    for name in names:
        if (
            twin := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        ) != name:
            message = (
                f"{twin!a:.40} and {name!a:.40} are taken for two {side}. If they are one, spell them alike."
            )
            return warnings.warn(message, stacklevel=2)


def parse_wanted(text: str, table: Table, notes: list[str]) -> tuple[Sequence[Sequence[str]], np.ndarray]:
    """The (row, column) pairs that are listed, and their (k, 2) positions. Unlabelled lines count from 1."""
    listed = split(text, None if any(map(str.isdigit, text)) else ",", ".", [])[0]
    _require_cells(listed := listed.where(listed.filled > 0), 2, "a row and a column")
    rows = list(listed)
    labels, places = (table.row_labels, table.column_labels), []
    for names, size in zip(labels, table.values.shape, strict=True):
        known: dict[str, int | None] = {}
        for place, name in enumerate(names or map(str, range(1, size + 1))):
            known[plain(name)] = None if plain(name) in known else place
        places.append(known)

    def find(row: Row) -> list[int | None]:
        return [known.get(plain(*unprotect([name]))) for known, name in zip(places, row.cells, strict=False)]

    if len(rows) > 1 and find(rows[0]) == [None, None] and not any(map(str.isdigit, rows[0].cells[:2])):
        notes.append(f"Line {rows.pop(0).line} is a header.")
    found = list(map(find, rows))
    for row, pair in zip(rows, found, strict=True):
        if None in pair:
            axis = pair.index(None)
            how = "by its label, which must be its own" if labels[axis] else "by its number, from 1"
            side = ("row", "column")[axis]
            raise ValueError(
                f"line {row.line} asks for {side} {row.cells[axis]!r}. Name a {side} of the table {how}."
            )
    return [unprotect(row.cells[:2]) for row in rows], np.array(found)
