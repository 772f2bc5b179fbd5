"""Read a table as its known entries, however large it is, and write what was recovered of it."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._core.atomic import PathLike, atomic_write
from jaxlr.io._arrays import as_entries
from jaxlr.io._cells import csv_text, mark_gaps, split, text_of
from jaxlr.io._columns import SAMPLE_LINES, WIDEST, refuse_a_list
from jaxlr.io._numbers import format_number
from jaxlr.io._read import naming, read_stored, reader_for
from jaxlr.io._table import Table
from jaxlr.io._text import read_text
from jaxlr.io._triples import parse_triples, parse_wanted
from jaxlr.io._workbook import read_workbook, sheet_text

FACTORS_VERSION = 1
_SAMPLE_BYTES, _SAMPLE_ROWS = 2**21, 5000  # of text, and of a sheet
_AS_CSV = {"delimiter": ",", "decimal": "."}
_LIST_OPTIONS = ("delimiter", "decimal", "header_rows", "gap_words")


def read_entries(
    path: PathLike, *, triples: bool | None = None, columns: Sequence[str | int] | None = None, **options: Any
) -> Table:
    """As `read_table`, but the values are a SciPy sparse array of the entries that are not missing.

    A list of entries, or a sparse file with `absent="missing"`, is never made dense.

    Args:
        path: the file.
        triples: whether each line is a row, a column and a value. By default it is not, but a file that
            looks so is refused.
        columns: the three columns of such a list, in that order, by their headings or their numbers from 1.
        options: those of `read_table`.
    """
    path = Path(path)
    columns = [name.strip() for name in columns.split(",")] if isinstance(columns, str) else columns
    with naming(path):
        if columns is not None and (triples is False or len(columns) != 3):
            raise ValueError("--columns takes a list's three columns: the row, the column and the value.")
        if triples or columns is not None:
            notes: list[str] = []
            text, own = _text_of(path, options, notes)
            return as_entries(parse_triples(text, notes, columns, *map(own.get, _LIST_OPTIONS)))
        if triples is None and (reader := reader_for(path)[0]) in (read_text, read_workbook):
            _refuse_listed_text(path, reader, options)
    table = read_stored(path, options, keeps_sparse=options.get("absent") == "missing")
    if options.get("absent") is None and any("--absent missing" in note for note in table.notes):
        warnings.warn(
            f"{path}: unlisted entries are read as zeros. If they are missing, give --absent missing.",
            stacklevel=2,
        )
    with naming(path):
        is_array = triples is None and table._layout is None and isinstance(table.values, np.ndarray)
        if is_array and table.values.shape[1] <= WIDEST:
            _refuse_listed(_spelled(table.values[:SAMPLE_LINES]), _AS_CSV)
        return as_entries(table)


def _text_of(path: Path, options: dict[str, Any], notes: list[str]) -> tuple[str, dict[str, Any]]:
    """Any file's lines as text, and the options that then apply."""
    reader = reader_for(path)[0]
    if reader is read_text:
        return text_of(path, options.get("encoding"), notes), options
    if reader is read_workbook:
        return sheet_text(path, options.get("variable"), notes), options | _AS_CSV
    return _spelled(read_stored(path, options).values), options | _AS_CSV


def _spelled(values: np.ndarray) -> str:
    """As CSV. Beside complex values, the indices are still real."""
    return csv_text(
        [format_number(cell if cell.imag else cell.real) for cell in row.tolist()] for row in values
    )


def _refuse_listed_text(path: Path, reader: Any, options: dict[str, Any]) -> None:
    if reader is read_workbook:
        return _refuse_listed(sheet_text(path, options.get("variable"), [], _SAMPLE_ROWS), options | _AS_CSV)
    text = text_of(path, options.get("encoding"), [], _SAMPLE_BYTES)
    _refuse_listed(text.rpartition("\n")[0] if path.stat().st_size > _SAMPLE_BYTES else text, options)


def _refuse_listed(text: str, options: dict[str, Any]) -> None:
    rows = split(text, options.get("delimiter"), options.get("decimal"), [])[0]
    mark_gaps(rows.cells, options.get("gap_words"))
    refuse_a_list(rows)


def read_wanted(path: PathLike, table: Table, notes: list[str]) -> tuple[Sequence[Sequence[str]], np.ndarray]:
    """The entries that a file asks for: their names, and their (k, 2) positions in the table."""
    with naming(path):
        return parse_wanted(_text_of(Path(path), {}, notes)[0], table, notes)


def check_factors_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: the suffix names the format. For factors, end the name with .npz or .mat.")


def write_factors(
    path: PathLike, left: np.ndarray, right: np.ndarray, like: Table | None, force: bool
) -> None:
    """`left` and `right`, with any labels and a format version."""
    import scipy.io

    check_factors_suffix(path)
    is_matlab = Path(path).suffix.lower() == ".mat"
    arrays: dict[str, Any] = {"left": left, "right": right, "format_version": FACTORS_VERSION}
    for name in ("row_labels", "column_labels"):
        if labels := getattr(like, name, ()):
            arrays[name] = np.array(labels, object if is_matlab else str)
    with atomic_write(path, force=force) as file:
        if is_matlab:
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)
