"""Write a matrix so that it reads back the same, labels included."""

import codecs
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxlr._core.atomic import PathLike, atomic_write
from jaxlr._core.status import Status
from jaxlr.io._arrays import NUMERIC_KINDS, Variable, as_floats, format_shape
from jaxlr.io._cells import csv_text
from jaxlr.io._matlab import write_mat
from jaxlr.io._numbers import format_number
from jaxlr.io._table import TEXT_MARK, Layout, Table, is_frame, protect, table_of_frame
from jaxlr.io._text import parse_text


def write_matrix(
    path: PathLike,
    values: Any,
    *,
    like: Any = None,
    force: bool = False,
    keep_layout: bool = False,
) -> None:
    """Write `values` at full precision as .npy, .mat or .csv, according to the suffix of `path`.

    `values` is an array, an estimate, what `recover` gives, a `Table` or a DataFrame. It warns of a result
    that is not `ok`, since the file will not say so. A .mat or .csv file keeps the labels of `like`, or else
    those of `values`. Only `force` replaces an existing file.

    With `keep_layout`, a .csv file has the titles, header rows, label columns, delimiter and decimal mark of
    the file that `like` was read from. It then reads back with the options that that file needed.
    """
    writer = _WRITERS[matrix_format(path)]
    if not (like is None or isinstance(like, Table) or is_frame(like)):
        raise TypeError(f"like must be a Table or a DataFrame, for its labels, got {type(like).__name__}.")
    values, own_labels = _with_labels(values, path)
    array, like = np.asanyarray(values), own_labels if like is None else _with_labels(like, path)[1]
    if array.dtype.kind not in NUMERIC_KINDS or array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{path}: the values are {Variable.of(array.shape, array.dtype)}. Give a numeric matrix."
        )
    matrix = as_floats(array).reshape(len(array), -1)
    if np.ma.is_masked(array):
        matrix = np.where(np.ma.getmask(array).reshape(matrix.shape), np.nan, matrix)
    table = (
        replace(like, values=matrix, _layout=like._layout if keep_layout else None) if like else Table(matrix)
    )
    counts = (len(table.row_labels) or matrix.shape[0], len(table.column_labels) or matrix.shape[1])
    if counts != matrix.shape:
        raise ValueError(
            f"{path}: labels for {format_shape(counts)} do not fit a {format_shape(matrix.shape)} matrix. "
            "Write it without `like`."
        )
    with atomic_write(path, force=force) as file:
        writer(file, table)


def _with_labels(values: Any, path: PathLike) -> tuple[Any, Table | None]:
    if isinstance(getattr(values, "status", None), Status):
        if not values.ok:
            warnings.warn(f"jaxlr: the matrix for {path} is not to be trusted: {values.status}", stacklevel=3)
        values = values.matrix
    values = values.to_frame() if hasattr(values, "to_frame") and not is_frame(values) else values  # a Series
    values = table_of_frame(values) if is_frame(values) else values
    return (values.values, values) if isinstance(values, Table) else (values, None)


def matrix_format(path: PathLike) -> str:
    """The suffix of a path that a matrix can be written to."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"{path}: the suffix names the format. End the name with .npy, .mat or .csv.")
    return suffix


def csv_bytes(text: str) -> bytes:
    """Excel takes UTF-8 for a code page unless it is marked, and plain ASCII needs no mark."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _write_npy(file: BinaryIO, table: Table) -> None:
    np.save(file, table.values, allow_pickle=False)


def _write_csv(file: BinaryIO, table: Table) -> None:
    if table._layout or not (table.row_labels or table.column_labels):
        return _write_laid_out(file, table.values, table._layout or Layout())
    text = csv_text(_cells(table, protect))
    if not _reads_back(text, table):
        # Labels such as 400, 410, 420 would pass for data, so mark them all as text.
        text = csv_text(_cells(table, lambda label: TEXT_MARK + label), quote=True)
    file.write(csv_bytes(text))


def _write_laid_out(file: BinaryIO, values: np.ndarray, layout: Layout) -> None:
    """A row at a time, since the text of a large matrix would dwarf it."""
    # To a spreadsheet, -inf is a formula.
    number = re.compile(
        r"[-+]?(\d+#?\d*|#\d+)([eE][-+]?\d+)?".replace("#", re.escape(layout.decimal)), re.ASCII
    )

    def spell(label: str) -> str:
        is_safe = label.startswith(TEXT_MARK) or number.fullmatch(label)
        return label if is_safe else protect(label)

    if not all(cell.isascii() for cells in (*layout.above, *layout.labels.values()) for cell in cells):
        file.write(codecs.BOM_UTF8)
    file.write(csv_text((map(spell, cells) for cells in layout.above), delimiter=layout.delimiter).encode())
    for line, numbers in enumerate(values):
        cells = list(map(format_number, numbers.tolist()))
        if layout.labels or layout.decimal != ".":
            # Without a label, a row of empty cells could pass for spacing.
            gap = "" if layout.labels else "NaN"
            cells = [gap if cell == "NaN" else cell.replace(".", layout.decimal) for cell in cells]
        for place, labels in sorted(layout.labels.items()):
            cells.insert(place, spell(labels[line]))
        file.write(csv_text([cells], delimiter=layout.delimiter).encode())


def _cells(table: Table, spell_label: Callable[[str], str]) -> list[list[str]]:
    rows = [list(map(format_number, row)) for row in table.values.tolist()]
    if table.row_labels:
        rows = [[spell_label(label), *row] for label, row in zip(table.row_labels, rows, strict=True)]
    if table.column_labels:
        corner = [table.corner] if table.row_labels else []
        rows.insert(0, [spell_label(label) for label in (*corner, *table.column_labels)])
    return rows


def _reads_back(text: str, table: Table) -> bool:
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            found = parse_text(text, notes=[])
    except (ValueError, UserWarning):
        return False
    expected = (table.values.shape, tuple(table.row_labels), tuple(table.column_labels))
    return (found.values.shape, found.row_labels, found.column_labels) == expected


_WRITERS = {".npy": _write_npy, ".mat": write_mat, ".csv": _write_csv}
