"""MATLAB files of versions 4 to 7, through SciPy. Version 7.3 is HDF5."""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxlr.io._arrays import Variable, choose, decoding, named
from jaxlr.io._table import Table

_LABELS = ("row_labels", "column_labels", "corner")
_LARGEST_VARIABLE = 2**31  # bytes that MATLAB loads from a version 5 file
_MATRIX_TAG, _COMPRESSED_TAG = 14, 15
_DATA_TAGS = {*range(1, 8), 9, 12, 13, _COMPRESSED_TAG, 16, 17, 18}
_INTEGER_CLASSES = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGER_CLASSES}
_SPARSE_CLASS, _OBJECT_CLASS = 5, 17
_START_BYTES = 4096  # of a variable: ample for its flags, shape and name


def write_mat(file: BinaryIO, table: Table) -> None:
    """Save the variable `matrix`, and any labels as cell arrays."""
    import scipy.io

    if table.values.nbytes >= _LARGEST_VARIABLE:
        raise ValueError("A .mat file holds a matrix of under 2 GiB. Write this one as .npy.")
    labels = {name: getattr(table, name) for name in _LABELS}
    cells = {name: np.array(texts, dtype=object, ndmin=1) for name, texts in labels.items() if texts}
    scipy.io.savemat(file, {"matrix": table.values, **cells}, oned_as="column")


def read_mat(path: Path, variable: str | None) -> Table:
    import scipy.io

    with decoding("MATLAB"), path.open("rb") as file:
        variables = _list_variables(file)
    name = choose(variables, variable)
    labels = [key for key in _LABELS if key in variables and variables[key].kind in ("cell", "char")]
    with decoding("MATLAB"), path.open("rb") as file:
        _check_tags(file)
        contents = scipy.io.loadmat(file, variable_names=[name, *labels])
        values = contents[name]
        if isinstance(values, str):  # SciPy's way to report a variable that it could not read
            raise ValueError(values)
    return named(_with_labels(Table(values), contents), name)


def _check_tags(file: BinaryIO) -> None:
    """Walk a version 5 file's uncompressed elements, since SciPy crashes on one of an unknown type."""
    file.seek(0)
    if (order := _byte_order(file.read(128))) is None:  # version 4 has no tags
        return
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        if kind == _MATRIX_TAG:  # its own elements follow
            continue
        if kind & 0xFFFF not in _DATA_TAGS:
            raise ValueError(f"an element has the unknown type {kind}")
        if kind <= 0xFFFF:  # otherwise the data were packed into the tag
            file.seek(size if kind == _COMPRESSED_TAG else size + -size % 8, os.SEEK_CUR)


def _with_labels(table: Table, contents: dict[str, Any]) -> Table:
    """Attach the labels that `write_mat` saves, where they fit the matrix."""

    def texts(name: str, count: int) -> tuple[str, ...]:
        cells = np.ravel(contents.get(name, ()))
        if len(cells) != count or any(np.asarray(cell).dtype.kind != "U" for cell in cells):
            return ()
        return tuple("".join(np.ravel(cell)) for cell in cells)

    rows, columns = table.values.shape[:2]
    return replace(
        table,
        row_labels=texts("row_labels", rows),
        column_labels=texts("column_labels", columns),
        corner="".join(texts("corner", 1)),
    )


def _byte_order(header: bytes) -> str | None:
    """The order that a file's first 128 bytes declare, or None for version 4, which has no such header."""
    if b"\0" in header[:4]:
        return None
    return "<" if header.endswith(b"IM") else ">"


def _list_variables(file: BinaryIO) -> dict[str, Variable]:
    header = file.read(128)
    if (order := _byte_order(header)) is None:
        return _listed_by_scipy(file)
    variables = {}
    for start in _starts(file, order):
        (flags,) = struct.unpack_from(f"{order}I", start, 16)
        if flags & 0xFF == _OBJECT_CLASS:  # which has three names where the others have a shape and one
            name, _, kind = _names(start[24:], order)
            variables[name] = Variable.of_object(kind)
        else:
            for name, found in _listed_by_scipy(BytesIO(header + start)).items():
                # SciPy calls a sparse array of truth values "logical", as it does a dense one.
                variables[name] = found._replace(kind="sparse") if flags & 0xFF == _SPARSE_CLASS else found
    return variables


def _listed_by_scipy(file: BinaryIO) -> dict[str, Variable]:
    import scipy.io

    return {
        name: Variable(shape, kind, kind in NUMERIC_CLASSES, 4 if kind == "single" else 8)
        for name, shape, kind in scipy.io.whosmat(file)
        if not name.startswith("__")  # MATLAB's own workspace
    }


def _starts(file: BinaryIO, order: str) -> Iterator[bytes]:
    """The first bytes of each variable, uncompressed."""
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        start = file.read(min(size, _START_BYTES))
        yield zlib.decompressobj().decompress(start, _START_BYTES) if kind == _COMPRESSED_TAG else tag + start
        file.seek(end)


def _names(elements: bytes, order: str) -> Iterator[str]:
    """An object's own name, and those of its type system and its class."""
    for _ in range(3):
        kind, size = struct.unpack_from(f"{order}II", elements)
        start, size = (4, kind >> 16) if kind > 0xFFFF else (8, size)  # short data are packed into the tag
        yield elements[start : start + size].decode("latin-1")
        elements = elements[start + size + -(start + size) % 8 :]
