"""Excel workbooks, through openpyxl. A sheet is then read as the text that it would export to."""

import datetime
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxlr._core.memory import require_memory
from jaxlr.io._arrays import decoding
from jaxlr.io._cells import csv_text
from jaxlr.io._table import Table
from jaxlr.io._text import parse_text


def is_workbook(path: Path) -> bool:
    with decoding("zip"), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_workbook(path: Path, variable: str | None, **options: Any) -> Table:
    notes: list[str] = []
    table = parse_text(sheet_text(path, variable, notes), notes, delimiter=",", decimal=".", **options)
    return replace(table, notes=tuple(note for note in table.notes if not note.startswith("Cells are separ")))


def sheet_text(path: Path, name: str | None, notes: list[str]) -> str:
    """The sheet of this name, or else the only one that is not empty, as CSV."""
    with decoding("Excel"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(4 * size, "reading this workbook", "Save the matrix as .npy or .mat.")
    sheets = _sheets(path, name, results=True)
    if name is None and len(filled := [key for key, rows in sheets.items() if any(map(any, rows))]) == 1:
        name = filled[0]
    if name not in sheets:
        problem = "no one sheet holds all the cells" if name is None else f"there is no sheet {name!r}"
        raise ValueError(f"{problem}. Give --variable one of: {', '.join(sheets)}.")
    rows = sheets[name]
    for line, pair in enumerate(zip(rows, _sheets(path, name, results=False)[name], strict=True), 1):
        for column, (result, formula) in enumerate(zip(*pair, strict=True), 1):
            # A formula that leaves a cell blank does so with "".
            if formula and not result and '""' not in formula:
                raise ValueError(
                    f"the formula on line {line}, column {column}, has no stored result. "
                    "Open the workbook in a spreadsheet, and save it."
                )
    used = [column for row in rows for column, cell in enumerate(row) if cell] or [0]
    first, end = min(used), max(used) + 1
    notes += [f"The sheet is {name!r}.", *[f"Empty columns at the left are skipped: {first}."] * (first > 0)]
    return csv_text((row + [""] * end)[first:end] for row in rows)


def _sheets(path: Path, name: str | None, results: bool) -> dict[str, list[list[str]]]:
    """The cells of each sheet, or only of the named one, with the formulas or with their `results`."""
    import openpyxl

    with decoding("Excel"), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which are not needed
        sheets: dict[str, list[list[str]]] = {}
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=results).worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = sheet.values if name in (None, sheet.title) else ()
            sheets[sheet.title] = [list(map(_text, row)) for row in rows]
        return sheets


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)
