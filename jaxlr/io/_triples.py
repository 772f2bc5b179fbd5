"""Lists of entries: a row, a column and a value on each line."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxlr.io._cells import Row, split
from jaxlr.io._numbers import Kind, classify, guess_decimal, parse
from jaxlr.io._table import Layout, Table, unprotect

_FEWEST, _REPEATED = 10, 0.6  # lines, and the most distinct names among them, for a list to be recognised


def parse_triples(
    text: str,
    notes: list[str],
    delimiter: str | None = None,
    decimal: str | None = None,
    header_rows: int | None = None,
    gap_words: Collection[str] | None = None,
) -> Table:
    """A sparse table with one line for each name. Whole numbers are names too."""
    import scipy.sparse

    rows, separator = _lines(text, delimiter, decimal, notes, "a row, a column and a value", 3, header_rows)
    decimal = decimal or guess_decimal(((row.line, row.cells[2:3]) for row in rows), separator)
    found = [classify("" if row.cells[2] in (gap_words or ()) else row.cells[2], decimal) for row in rows]
    corner = ""
    if header_rows is None and len(rows) > 1 and found[0][0] == Kind.TEXT:
        notes.append(f"Line {rows[0].line} is a header.")
        corner, rows, found = rows[0].cells[0], rows[1:], found[1:]
    for row, (kind, _) in zip(rows, found, strict=True):
        if kind > Kind.NUMBER or not all(row.cells[:2]):
            raise ValueError(f"line {row.line} is not a row, a column and a number: {row.cells[:3]!r:.80}.")
    if any(any(row.cells[3:]) for row in rows):
        notes.append("Cells after the third are skipped.")
    (down, row_labels), (across, column_labels) = (_numbered(rows, axis, notes) for axis in (0, 1))
    flat = down * len(column_labels) + across
    order = np.argsort(flat, kind="stable")
    for place in np.flatnonzero(np.diff(flat[order]) == 0)[:1]:
        first, second = rows[order[place]], rows[order[place + 1]]
        raise ValueError(f"lines {first.line} and {second.line} list the same entry. Keep one value for it.")
    shape, values = (len(row_labels), len(column_labels)), np.array([value for _, value in found])
    layout = Layout(((corner, *column_labels),), {0: row_labels})
    entries = scipy.sparse.coo_array((values, (down, across)), shape)
    return Table(entries, row_labels, column_labels, corner, tuple(notes), layout)


def _lines(
    text: str,
    delimiter: str | None,
    decimal: str | None,
    notes: list[str],
    what: str,
    width: int,
    skip: int | None,
) -> tuple[list[Row], str]:
    everything, separator = split(text, delimiter, decimal, notes)
    rows = [row for row in everything if any(row.cells)][skip:]
    if not rows:
        raise ValueError("no entry is listed.")
    for row in rows:
        if len(row.cells) < width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, where {what} are needed. "
                "Skip lines above the list with --header-rows, or give --delimiter."
            )
    return rows, separator


def _plain(name: str) -> str:
    """MATLAB and NumPy write the index 7 as 7.0 or 7.000e+00."""
    value = None if name.isdigit() or name.count(".") != 1 else parse(name, ".")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else name


def _numbered(rows: list[Row], axis: int, notes: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each line's place along this axis, and the names: numbers by size, and words as they first appear."""
    written = list(dict.fromkeys(row.cells[axis] for row in rows))
    plain = dict(zip(written, map(_plain, unprotect(written)), strict=True))
    names: list[Any] = list(dict.fromkeys(plain.values()))
    if all(isinstance(parse(name, "."), float) for name in names):
        names.sort(key=lambda name: parse(name, "."))  # type: ignore[arg-type,return-value]
    skips = all(map(str.isdecimal, names)) and int(names[-1]) - int(names[0]) >= len(names)
    notes.append(
        f"There are {len(names)} {('rows', 'columns')[axis]}, {names[0]!r} to {names[-1]!r}."
        + " Numbers that are never listed get no line, so go by the labels." * skips
    )
    places = {name: place for place, name in enumerate(names)}
    return np.array([places[plain[row.cells[axis]]] for row in rows]), tuple(names)


def looks_listed(text: str, delimiter: str | None, decimal: str | None) -> bool:
    """Whether this is three full columns, the first two of names that repeat, but never together."""
    rows = [row.cells for row in split(text, delimiter, decimal, [])[0] if any(row.cells)][1:]
    if len(rows) < _FEWEST or not all(len(cells) == 3 and all(cells) for cells in rows):
        return False
    sides = [{cells[axis] for cells in rows} for axis in (0, 1)]
    are_names = all(
        _plain(name).isdigit() or classify(name, ".")[0] == Kind.TEXT for names in sides for name in names
    )
    is_repeated = all(1 < len(names) <= _REPEATED * len(rows) for names in sides)
    return are_names and is_repeated and len({tuple(cells[:2]) for cells in rows}) == len(rows)


def parse_wanted(text: str, table: Table, notes: list[str]) -> tuple[Sequence[Sequence[str]], np.ndarray]:
    """The (row, column) pairs that are listed, and their (k, 2) positions. Unlabelled lines count from 1."""
    rows, _ = _lines(
        text, None if any(map(str.isdigit, text)) else ",", ".", [], "a row and a column", 2, None
    )
    labels, places = (table.row_labels, table.column_labels), []
    for names, size in zip(labels, table.values.shape, strict=True):
        known: dict[str, int | None] = {}
        for place, name in enumerate(names or map(str, range(1, size + 1))):
            known[_plain(name)] = None if _plain(name) in known else place
        places.append(known)

    def find(row: Row) -> list[int | None]:
        return [known.get(_plain(*unprotect([name]))) for known, name in zip(places, row.cells, strict=False)]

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
