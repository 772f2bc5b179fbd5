"""Read a table as its known entries, however large it is, and write what was recovered of it."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._core.atomic import PathLike, atomic_write
from jaxlr._core.memory import require_memory
from jaxlr.io._arrays import as_entries
from jaxlr.io._cells import csv_text, decode
from jaxlr.io._numbers import format_number
from jaxlr.io._read import naming, read_stored, reader_for
from jaxlr.io._table import Table
from jaxlr.io._text import BYTES_PER_CHARACTER, read_text
from jaxlr.io._triples import looks_listed, parse_triples, parse_wanted
from jaxlr.io._workbook import read_workbook, sheet_text

FACTORS_VERSION = 1
_SAMPLE_BYTES = 2**22
_LIST_OPTIONS = ("delimiter", "decimal", "header_rows", "gap_words")


def read_entries(path: PathLike, *, triples: bool | None = None, **options: Any) -> Table:
    """As `read_table`, but the values are a SciPy sparse array of the entries that are not missing.

    A list of entries, or a sparse file with `absent="missing"`, is never made dense.

    Args:
        path: the file.
        triples: whether each line is a row, a column and a value. By default it is not, but a text file that
            looks so is refused.
        options: those of `read_table`.
    """
    path = Path(path)
    with naming(path):
        if triples:
            notes: list[str] = []
            text, own = _text_of(path, options, notes)
            return as_entries(parse_triples(text, notes, **{name: own.get(name) for name in _LIST_OPTIONS}))
        if triples is None and _looks_listed(path, options):
            raise ValueError(
                "this looks like a list of entries: a row, a column and a value on each line. "
                "Give --triples if it is, or --no-triples if it is a table of three columns."
            )
    table = read_stored(path, options, keeps_sparse=options.get("absent") == "missing")
    if options.get("absent") is None and any("--absent missing" in note for note in table.notes):
        warnings.warn(
            f"{path}: unlisted entries are read as zeros. For gaps, give --absent missing.", stacklevel=2
        )
    with naming(path):
        return as_entries(table)


def _text_of(path: Path, options: dict[str, Any], notes: list[str]) -> tuple[str, dict[str, Any]]:
    """Any file's lines as text, and the options that then apply."""
    reader, as_csv = reader_for(path)[0], options | {"delimiter": ",", "decimal": "."}
    if reader is read_text:
        require_memory(
            4 * BYTES_PER_CHARACTER * path.stat().st_size, "reading this list", "Save it as sparse."
        )
        return decode(path.read_bytes(), options.get("encoding"), notes), options
    if reader is read_workbook:
        return sheet_text(path, options.get("variable"), notes), as_csv
    lines = read_stored(path, options).values.tolist()
    return csv_text(
        [format_number(cell.real if k < 2 else cell) for k, cell in enumerate(line)] for line in lines
    ), as_csv


def _looks_listed(path: Path, options: dict[str, Any]) -> bool:
    if reader_for(path)[0] is read_text:
        with suppress(ValueError), path.open("rb") as file:  # the reader will say what is wrong
            text = decode(file.read(_SAMPLE_BYTES), options.get("encoding"), [])
            return looks_listed(text.rpartition("\n")[0], options.get("delimiter"), options.get("decimal"))
    return False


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
