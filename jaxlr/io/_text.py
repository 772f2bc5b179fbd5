"""Delimited text as people and spreadsheets save it."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._core.memory import require_memory
from jaxlr.io._cells import SPACES, Rows, few, mark_gaps, split, text_of
from jaxlr.io._grid import Grid, rectangle
from jaxlr.io._header import count_header_rows
from jaxlr.io._labels import find_label_columns
from jaxlr.io._numbers import Kind, classify_all, guess_decimal
from jaxlr.io._table import Layout, Table, unprotect

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def read_text(path: Path, encoding: str | None, **options: Any) -> Table:
    notes: list[str] = []
    return parse_text(text_of(path, encoding, notes), notes, **options)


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
    rows, separator = split(text, delimiter, decimal, notes)
    mark_gaps(rows.cells, gap_words)
    if delimiter is None and decimal is None and separator == ",":
        _refuse_possible_decimal_commas(rows)
    cells, lines, titles = rectangle(rows, header_rows, notes)
    decimal = decimal or guess_decimal(cells, lines, separator)
    if decimal == ",":
        notes.append("The decimal mark is a comma.")

    grid = Grid(cells, *classify_all(cells, decimal), lines, titles)
    header = count_header_rows(grid) if header_rows is None else header_rows - titles
    labels = find_label_columns(grid, header, label_columns)
    columns = sorted(set(range(grid.values.shape[1])) - set(labels))
    if not columns:
        raise ValueError("every column is taken as labels. Check --label-columns, --delimiter and --decimal.")
    notes.extend(_describe(grid, header, labels))

    end = len(grid) - _ends_with_totals(grid, header, labels, columns, notes)
    _require_numbers(grid, range(header, end), columns)
    sides = {column: cells[header:end, column].tolist() for column in labels}
    row_labels = _join(sides.values())
    column_labels = _join(row[columns].tolist() for row in cells[:header])
    corner = _join([cell] for column in labels for cell in cells[:header, column])

    above = rows.where(rows.filled > 0).first(titles + header)
    below = rows.after(int(np.searchsorted(rows.lines, above.lines.max(initial=0), "right")))
    places = _blank_rows(below, lines[header:end], cells.shape[1], blank_rows, bool(labels), notes)
    values = grid.values[header:end, columns]
    if len(places):
        require_memory(len(places) * values[0].nbytes, f"filling {len(places):,} blank rows", "Skip them.")
        values = np.insert(values, places, np.nan, axis=0)

    def with_blanks(cells: Sequence[str]) -> tuple[str, ...]:
        return tuple(np.insert(np.array(cells, object), places, "")) if cells else ()

    layout = Layout(
        [*(row.cells for row in above.first(titles)), *cells[:header].tolist()],
        {column: with_blanks(side) for column, side in sides.items()},
        *((",", ".") if separator == SPACES else (separator, decimal)),
    )
    return Table(values, with_blanks(row_labels), column_labels, "".join(corner), tuple(notes), layout)


def _refuse_possible_decimal_commas(rows: Rows) -> None:
    """Lines such as 1,5 are two whole numbers, unless one heading or a 1,05 suggests one column."""
    rows = rows.where(rows.filled > 0)
    if rows.widths[1:].max(initial=0) != 2:
        return
    pairs = rows.where(rows.widths > 1)
    is_telling = len(pairs) < len(rows) or (pairs.column(0) == "-0").any()
    is_telling = is_telling or any(map(re.compile(r"0\d").match, pairs.column(1)))
    if is_telling and all(
        re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(row.cells)) for row in rows.after(1)
    ):
        raise ValueError(
            "this may be one column with decimal commas, or two columns of whole numbers. "
            "Give --decimal , for one column, or --delimiter , for two."
        )


def _describe(grid: Grid, header: int, labels: list[int]) -> Iterable[str]:
    yield from few(
        (f"Line {grid.lines[k]} is a header: {_preview(grid.cells[k])}" for k in range(header)), header
    )
    yield from few(
        (f"Column {k + 1} is labels, not data: {_preview(grid.cells[:, k])}" for k in labels), len(labels)
    )
    if not header and not labels:
        yield "There is no header and there are no labels."


def _preview(cells: np.ndarray) -> str:
    first = list(islice(filter(None, cells), 4)) or [""]
    return ", ".join(map(repr, first[:3])) + (" and more." if len(first) > 3 else ".")


def _ends_with_totals(
    grid: Grid, header: int, labels: list[int], columns: list[int], notes: list[str]
) -> bool:
    """A last row that is called a total, and is the sum of the others."""
    last = grid.row(-1)
    if len(grid) - header < 3 or not any(_TOTAL.fullmatch(last.cells[column]) for column in labels):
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
        row, column = grid.row(rows[down]), columns[across]
        raise ValueError(
            f"{row.cells[column][:40]!r} on line {row.line}, column {column + 1}, is not a number. "
            "Correct it, or leave it empty. For a label, give --header-rows or --label-columns; "
            "if the numbers are cut wrongly, --delimiter or --decimal."
        )


def _join(levels: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """One label for each place, from several header rows or label columns."""
    return tuple(" / ".join(filter(None, parts)) for parts in zip(*map(unprotect, levels), strict=True))


def _blank_rows(
    rows: Rows, lines: np.ndarray, width: int, meaning: str | None, labelled: bool, notes: list[str]
) -> np.ndarray:
    """Where among the data, which are on these `lines`, to put a row of missing entries."""
    # A row of missing entries is saved as bare delimiters, which for one column is an empty line.
    is_inside, is_wide = (lines[0] < rows.lines) & (rows.lines < lines[-1]), rows.widths > 1
    is_blank = (rows.filled == 0) & (is_wide | is_inside)
    if meaning == "missing":
        return np.searchsorted(lines, rows.lines[is_blank])
    if meaning is None and not labelled:
        for line in rows.lines[is_blank & is_inside & (is_wide | (width == 1))][:1]:
            raise ValueError(
                f"line {line} is empty, and may be spacing or a row of missing entries. "
                "Give --blank-rows skip or --blank-rows missing."
            )
    if is_blank.any():
        notes.append(f"Blank rows skipped: {is_blank.sum()}.")
    return np.zeros(0, int)
