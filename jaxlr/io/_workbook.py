"""Excel workbooks, through openpyxl. A sheet is then read as the text that it would export to."""

import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, takewhile
from pathlib import Path
from typing import Any, BinaryIO

from jaxlr._core.memory import require_memory
from jaxlr.io._arrays import decoding, offer
from jaxlr.io._cells import AS_ARRAY, bytes_to_read, csv_text
from jaxlr.io._table import Table
from jaxlr.io._text import parse_text

# Programs that write formulas, but cannot calculate them, leave one of these marks.
_TO_CALCULATE = re.compile(rb"fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false)")
_GROWTH = 1.1  # of a sheet's extent, after which its size is checked again


def is_workbook(path: Path) -> bool:
    with decoding("zip"), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_workbook(path: Path, variable: str | None, **options: Any) -> Table:
    notes: list[str] = []
    table = parse_text(sheet_text(path, variable, notes), notes, delimiter=",", decimal=".", **options)
    return replace(table, notes=tuple(note for note in table.notes if not note.startswith("Cells are separ")))


def sheet_text(path: Path, name: str | None, notes: list[str], most: float = math.inf) -> str:
    """The sheet of this name, or else the only one that is not empty, as CSV, as far as line `most`."""
    with decoding("Excel"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(4 * size, "reading this workbook", AS_ARRAY)
    with decoding("Excel"), zipfile.ZipFile(path) as archive:
        is_stale = bool(_TO_CALCULATE.search(archive.read("xl/workbook.xml")))
    with path.open("rb") as file:
        sheets = _sheets(file, results=True)
        name = _chosen(sheets, name)
        rows, doubts = _texts(_rows(sheets[name], most), is_stale)
        if doubts:
            _refuse_formulas(_rows(_sheets(file, results=False)[name], max(doubts)), doubts)
    first, last = min(map(min, rows.values()), default=1), max(map(max, rows.values()), default=1)
    notes += [
        f"The sheet is {name!r}.",
        *[f"Empty columns at the left are skipped: {first - 1}."] * (first > 1),
    ]
    columns = range(first, last + 1)
    return csv_text(
        [rows[line].get(column, "") for column in columns] if line in rows else [""] * len(columns[:2])
        for line in range(1, max(rows, default=0) + 1)
    )


def _sheets(file: BinaryIO, results: bool) -> dict[str, Any]:
    """Each sheet, with its formulas or with their `results`."""
    import openpyxl

    with decoding("Excel"):
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which are not needed
        book = openpyxl.load_workbook(file, read_only=True, data_only=results)
    return {sheet.title: sheet for sheet in book.worksheets}


def _chosen(sheets: dict[str, Any], name: str | None) -> str:
    if name is None:
        filled = [key for key, sheet in sheets.items() if any(map(_text, chain.from_iterable(_rows(sheet))))]
        name = (filled or list(sheets))[0] if len(filled or sheets) == 1 else None
    if name is None or name not in sheets:
        problem = "no one sheet holds all the cells" if name is None else f"there is no sheet {name!r}"
        raise ValueError(f"{problem}. Give --variable one of: {offer({key: key for key in sheets}, name)}.")
    return name


def _rows(sheet: Any, most: float = math.inf) -> Iterator[list[Any]]:
    """The cells that the file stores, for each row that has any."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # some writers state them wrongly
    rows = ([cell for cell in row if cell is not EMPTY_CELL] for row in filter(None, sheet.iter_rows()))
    wanted = takewhile(lambda row: row[0].row <= most, filter(None, rows))
    while True:
        with decoding("Excel"):
            warnings.simplefilter("ignore", UserWarning)
            row = next(wanted, None)
        if row is None:
            return
        yield row


def _texts(
    rows: Iterable[list[Any]], is_stale: bool
) -> tuple[dict[int, dict[int, str]], dict[int, set[int]]]:
    """The cells' text by line and column, and the places of what could be a formula's missing result.

    A result of "" is stored as a string. In a workbook that `is_stale`, the writer may have put 0 for any.
    """
    from openpyxl.utils import get_column_letter

    texts: dict[int, dict[int, str]] = {}
    doubts: dict[int, set[int]] = {}
    left, right, checked = math.inf, 0, 0
    for row in rows:
        line = row[0].row
        if own := {cell.column: text for cell in row if (text := _text(cell))}:
            texts[line], left, right = own, min(left, *own), max(right, *own)
            if (size := line * int(right - left + 1)) > _GROWTH * checked:
                corner = f"{get_column_letter(right)}{line}"
                require_memory(bytes_to_read(line, size), f"the sheet up to {corner}", "Delete stray cells.")
                checked = size
        for cell in row:
            if (cell.value is None and cell.data_type != "str") or (is_stale and not cell.value):
                doubts.setdefault(line, set()).add(cell.column)
    return texts, doubts


def _refuse_formulas(rows: Iterable[list[Any]], doubts: dict[int, set[int]]) -> None:
    from openpyxl.utils import range_boundaries

    for cell in (cell for cell in chain.from_iterable(rows) if cell.data_type == "f"):
        left, top, right, bottom = range_boundaries(getattr(cell.value, "ref", cell.coordinate))  # an array's
        if any(left <= column <= right for line in range(top, bottom + 1) for column in doubts.get(line, ())):
            raise ValueError(
                f"the formula on line {cell.row}, column {cell.column}, has no stored result: it was never "
                "calculated. Open the workbook in a spreadsheet, recalculate it, and save it."
            )


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)
