"""Tell a file's format from its first bytes, and hand it to that format's reader."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._core.atomic import PathLike
from jaxlr.io._arrays import as_floats, densify, format_shape, with_two_axes
from jaxlr.io._hdf5 import read_hdf5
from jaxlr.io._market import read_market
from jaxlr.io._matlab import read_mat
from jaxlr.io._netcdf import read_netcdf
from jaxlr.io._numpy import read_npy, read_npz
from jaxlr.io._table import Table
from jaxlr.io._text import read_text
from jaxlr.io._workbook import is_workbook, read_workbook
from jaxlr.maps._entries import is_sparse

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SHEET_OPTIONS = ("header_rows", "label_columns", "blank_rows", "gap_words")
_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", *_SHEET_OPTIONS)
_OPTIONS = ("variable", "row_axes", "absent", *_TEXT_OPTIONS)
_UNREADABLE: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "this is an old or encrypted Excel workbook. Save it as .xlsx, or export it as CSV.",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "this file is compressed. Unpack it first.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this is a pickle, which can run code and is never opened. Save the matrix with numpy.save."
    ),
    b"CDF\x05": "this is netCDF's CDF-5 format, which is not read. Convert it with `nccopy -k netCDF-4`.",
    b"# Created by Octave": "this is Octave's own text format. Save it again with `save -v7`.",
}


def read_matrix(path: PathLike, **options: Any) -> np.ndarray:
    """The matrix in a file, as a 2-D float or complex array. `read_table` describes the options."""
    return read_table(path, **options).values


def read_stack(path: PathLike, *, variable: str | None = None) -> np.ndarray:
    """The 3-D array in a .npy, .npz, .mat or HDF5 file, with its axes as its author sees them."""
    with naming(path):
        values = _read(Path(path), dict.fromkeys(_OPTIONS) | {"variable": variable}, False).values
        if values.ndim != 3:
            raise ValueError(
                f"the array is {format_shape(values.shape)}, not a stack of matrices. Give one of three "
                "axes, in a .npy, .npz, .mat or HDF5 file."
            )
    return as_floats(values)


def read_table(
    path: PathLike,
    *,
    variable: str | None = None,
    row_axes: int | Sequence[int] | None = None,
    absent: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_rows: int | None = None,
    label_columns: int | None = None,
    blank_rows: str | None = None,
    gap_words: Collection[str] | None = None,
) -> Table:
    """Read .npy, .npz, .mat, HDF5, netCDF, Matrix Market, .xlsx or delimited text, with its labels.

    An option left at None is worked out from the file. Where the file leaves it in doubt, a `ValueError`
    names the command-line flag, which has the same name as the option.

    Args:
        path: the file.
        variable: the array or sheet to take from a file with several.
        row_axes: the axes, from 0, that form the rows. The rest form the columns, the last varying fastest.
        absent: "zero" (the default) or "missing", for the entries that a sparse matrix does not list.
        delimiter: one character, "tab" or "space".
        decimal: "." or ",".
        encoding: a codec such as "cp1251".
        header_rows: the rows above the data, titles included, blank and comment lines not.
        label_columns: the columns to the left of the data.
        blank_rows: "skip" or "missing", for an empty row between rows of data.
        gap_words: words that stand for a missing entry, beside the usual ones.

    Examples:
        >>> import jaxlr, pathlib
        >>> _ = pathlib.Path("sea.csv").write_text("Sea\\nYEAR;JAN;FEB\\n1950;23,1;24,2\\n1951;24,2;\\n")
        >>> table = jaxlr.io.read_table("sea.csv")
        >>> print(table.row_labels, table.values.tolist())
        ('1950', '1951') [[23.1, 24.2], [24.2, nan]]
    """
    options = {
        "variable": variable,
        "row_axes": row_axes,
        "absent": absent,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "header_rows": header_rows,
        "label_columns": label_columns,
        "blank_rows": blank_rows,
        "gap_words": gap_words,
    }
    return read_stored(path, options)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ValueError as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise ValueError(f"{path}: {cause}") from error.__cause__


def read_stored(path: PathLike, given: dict[str, Any], keeps_sparse: bool = False) -> Table:
    """`read_table`, with the options as a dictionary."""
    for name in given.keys() - _OPTIONS:
        raise TypeError(f"there is no option {name!r}; the options are {', '.join(_OPTIONS)}.")
    options = dict.fromkeys(_OPTIONS) | given
    with naming(path):
        _check_options(options)
        table = with_two_axes(_read(Path(path), options, keeps_sparse), options["row_axes"])
    if is_sparse(table.values):
        return table
    counts = {"Missing": np.isnan(table.values).sum(), "Infinite": np.isinf(table.values).sum()}
    notes = [f"{what} entries: {count} of {table.values.size}." for what, count in counts.items() if count]
    return replace(table, notes=(*table.notes, *notes))


def _check_options(options: dict[str, Any]) -> None:
    choices = {"absent": ("zero", "missing"), "decimal": (".", ","), "blank_rows": ("skip", "missing")}
    for name, (one, other) in choices.items():
        if options[name] not in (None, one, other):
            raise ValueError(f"{_flag(name)} is {options[name]!r}. Give {one!r} or {other!r}.")
    for name in ("header_rows", "label_columns"):
        count = options[name]
        if count is not None and not (isinstance(count, int | np.integer) and count >= 0):
            raise ValueError(f"{_flag(name)} is {count!r}. Give a whole number, 0 or more.")


def _read(path: Path, options: dict[str, Any], keeps_sparse: bool) -> Table:
    reader, accepted = reader_for(path)
    table = reader(path, **{name: options[name] for name in accepted if name != "absent"})
    if is_sparse(table.values) and not keeps_sparse:
        table = densify(table, options["absent"])
    used = (*accepted, "row_axes", "gap_words")
    unused = [name for name, value in options.items() if value is not None and name not in used]
    return replace(table, notes=(*table.notes, *(f"{_flag(name)} does not apply here." for name in unused)))


def reader_for(path: Path) -> tuple[Any, tuple[str, ...]]:
    """The reader and the options that it takes. Contents decide, because names are often wrong."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the name and the folder.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.is_file():
        raise OSError(f"{path} is a device or a pipe. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise ValueError("the file is empty. Check the step that saved it.")
    if start.startswith(b"\x93NUMPY"):
        return read_npy, ()
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if is_workbook(path):
            return read_workbook, ("variable", *_SHEET_OPTIONS)
        return read_npz, ("variable", "absent")
    if start.startswith(b"MATLAB 7.3 MAT-file") or _is_hdf5(path):
        return read_hdf5, ("variable", "absent")
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return read_netcdf, ("variable",)
    for signature, refusal in _UNREADABLE.items():
        if start.startswith(signature):
            raise ValueError(refusal)

    suffix = path.suffix.lower()
    is_version_4 = suffix == ".mat" and b"\0" in start[:4]  # which has no signature
    if start.startswith(b"MATLAB 5.0 MAT-file") or start[124:128] in (b"\0\1IM", b"\1\0MI") or is_version_4:
        return read_mat, ("variable", "absent")
    # As text, a damaged file's lines of (row, column, value) would pass for a matrix.
    if b"%matrixmarket" in start[:32].lower() or suffix == ".mtx":
        return read_market, ("absent",)
    return read_text, _TEXT_OPTIONS


def _is_hdf5(path: Path) -> bool:
    """The signature may follow a user block, which holds anything and is 512 bytes times a power of two."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")
