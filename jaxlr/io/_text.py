"""Delimited text as people and spreadsheets save it."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._core.memory import require_memory
from jaxlr.io._cells import SPACES, Row, decode, split
from jaxlr.io._grid import Grid, rectangle
from jaxlr.io._header import count_header_rows
from jaxlr.io._labels import find_label_columns
from jaxlr.io._numbers import Kind, guess_decimal
from jaxlr.io._table import Layout, Table, unprotect

BYTES_PER_CHARACTER = 16  # each cell is a Python string for a while
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def read_text(path: Path, encoding: str | None, **options: Any) -> Table:
    size = path.stat().st_size * BYTES_PER_CHARACTER
    require_memory(size, "reading this much text", "Save the matrix as .npy or .mat.")
    notes: list[str] = []
    return parse_text(decode(path.read_bytes(), encoding, notes), notes, **options)


def parse_text(
    text: str,
    notes: list[str],
    delimiter: str | None = None,
    decimal: str | None = None,
    header_rows: int | None = None,
    label_columns: int | None = None,
    blank_rows: str | None = None,
    gap_words: Collection[str] | None = None,
) -> Table:
    """The table in `text`. Each step adds what it decided to `notes`."""
    all_rows, separator = split(text, delimiter, decimal, notes)
    if gap_words:
        all_rows = [
            Row(line, ["NaN" if cell in gap_words else cell for cell in cells]) for line, cells in all_rows
        ]
    if delimiter is None and decimal is None and separator == ",":
        _refuse_possible_decimal_commas(all_rows)
    rows, titles = rectangle(all_rows, header_rows, notes)
    decimal = decimal or guess_decimal(rows, separator)
    if decimal == ",":
        notes.append("The decimal mark is a comma.")

    grid = Grid.of(rows, decimal, titles)
    header = count_header_rows(grid) if header_rows is None else header_rows - titles
    labels = find_label_columns(grid, header, label_columns)
    columns = sorted(set(range(grid.values.shape[1])) - set(labels))
    if not columns:
        raise ValueError("every column is taken as labels. Check --label-columns, --delimiter and --decimal.")
    notes.extend(_describe(rows, header, labels))

    end = len(rows) - _ends_with_totals(grid, header, labels, columns, notes)
    _require_numbers(grid, range(header, end), columns)
    values = grid.values[header:end, columns]
    row_labels = _join([row.cells[column] for row in rows[header:end]] for column in labels)
    column_labels = _join([row.cells[column] for column in columns] for row in rows[:header])
    corner = _join([row.cells[column]] for column in labels for row in rows[:header])

    top = [0, *(row.line for row in all_rows if row.filled)][titles + header]
    below_header = [row for row in all_rows if row.line > top]
    places = _blank_rows(below_header, rows[header:end], blank_rows, bool(labels), notes)
    values = np.insert(values, places, np.nan, axis=0)

    def with_blanks(cells: Sequence[str]) -> tuple[str, ...]:
        return tuple(np.insert(np.array(cells, object), places, "")) if cells else ()

    above = [*[row for row in all_rows if row.filled][:titles], *rows[:header]]
    layout = Layout(
        [row.cells for row in above],
        {column: with_blanks([row.cells[column] for row in rows[header:end]]) for column in labels},
        *((",", ".") if separator == SPACES else (separator, decimal)),
    )
    return Table(values, with_blanks(row_labels), column_labels, "".join(corner), tuple(notes), layout)


def _refuse_possible_decimal_commas(rows: list[Row]) -> None:
    """Lines such as 1,5 are two whole numbers, unless one heading or a 1,05 suggests one column."""
    lines = [",".join(row.cells) for row in rows if row.filled]
    if not all(re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in lines[1:]):
        return
    if any("," in line for line in lines[1:]) and any(
        re.search(r"^[^,]*$|,0\d|^-0,", line) for line in lines
    ):
        raise ValueError(
            "this may be one column with decimal commas, or two columns of whole numbers. "
            "Give --decimal , for one column, or --delimiter , for two."
        )


def _describe(rows: list[Row], header: int, labels: list[int]) -> Iterable[str]:
    for row in rows[:header]:
        yield f"Line {row.line} is a header: {_preview(row.filled)}"
    for column in labels:
        cells = [row.cells[column] for row in rows if row.cells[column]]
        yield f"Column {column + 1} is labels, not data: {_preview(cells or [''])}"
    if not header and not labels:
        yield "There is no header and there are no labels."


def _preview(cells: list[str]) -> str:
    return ", ".join(map(repr, cells[:3])) + (" and more." if len(cells) > 3 else ".")


def _ends_with_totals(
    grid: Grid, header: int, labels: list[int], columns: list[int], notes: list[str]
) -> bool:
    """A last row that is called a total, and is the sum of the others."""
    last = grid.rows[-1]
    if len(grid.rows) - header < 3 or not any(_TOTAL.fullmatch(last.cells[column]) for column in labels):
        return False
    values = np.nan_to_num(grid.values[header:, columns], posinf=0, neginf=0)
    error = abs(values[:-1].sum(axis=0) - values[-1])[grid.kinds[-1, columns] == Kind.NUMBER]
    if (error > 0.01 * abs(values[:-1]).sum(axis=0).max()).any():  # printed totals are rounded
        notes.append(f"Line {last.line} is kept as data: it is called a total but is not the rows' sum.")
        return False
    notes.append(f"Line {last.line} is skipped as a row of totals.")
    return True


def _require_numbers(grid: Grid, rows: range, columns: list[int]) -> None:
    for down, across in np.argwhere(grid.kinds[rows.start : rows.stop, columns] > Kind.NUMBER)[:1]:
        row, column = grid.rows[rows[down]], columns[across]
        raise ValueError(
            f"{row.cells[column][:40]!r} on line {row.line}, column {column + 1}, is not a number. "
            "Correct it, or leave it empty for a gap. For a label, give --header-rows or --label-columns; "
            "if the numbers are cut wrongly, --delimiter or --decimal."
        )


def _join(levels: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """One label for each place, from several header rows or label columns."""
    return tuple(" / ".join(filter(None, parts)) for parts in zip(*map(unprotect, levels), strict=True))


def _blank_rows(
    rows: list[Row], data: list[Row], meaning: str | None, labelled: bool, notes: list[str]
) -> list[int]:
    """Where among `data` to put a row of missing entries."""
    lines = [row.line for row in data]
    # A row of missing entries is saved as bare delimiters, which for one column is an empty line.
    blanks = [
        row for row in rows if not row.filled and (len(row.cells) > 1 or lines[0] < row.line < lines[-1])
    ]
    if meaning == "missing":
        return np.searchsorted(lines, [row.line for row in blanks]).tolist()
    for row in blanks if meaning is None and not labelled else []:
        if lines[0] < row.line < lines[-1] and (len(row.cells) > 1 or len(data[0].cells) == 1):
            raise ValueError(
                f"line {row.line} is empty, and may be spacing or a row of missing entries. "
                "Give --blank-rows skip or --blank-rows missing."
            )
    if blanks:
        notes.append(f"Blank rows skipped: {len(blanks)}.")
    return []
