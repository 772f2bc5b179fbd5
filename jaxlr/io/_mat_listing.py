"""List the variables of a MAT file before version 7.3, where SciPy alone fails on a string, table or date."""

import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import BinaryIO

from jaxlr.io._arrays import Variable

MATRIX_TAG, COMPRESSED_TAG = 14, 15
_INTEGER_CLASSES = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGER_CLASSES}
_OBJECT_CLASS = 17
_START_BYTES = 4096  # of a variable: ample for its flags, shape and name


def byte_order(header: bytes) -> str | None:
    """The order that a file's first 128 bytes declare, or None for version 4, which has no such header."""
    if b"\0" in header[:4]:
        return None
    return "<" if header.endswith(b"IM") else ">"


def list_variables(file: BinaryIO) -> dict[str, Variable]:
    header = file.read(128)
    if (order := byte_order(header)) is None:
        return _listed_by_scipy(file)
    variables = {}
    for start in _starts(file, order):
        (flags,) = struct.unpack_from(f"{order}I", start, 16)
        if flags & 0xFF == _OBJECT_CLASS:  # which has three names where the others have a shape and one
            name, _, kind = _names(start[24:], order)
            variables[name] = Variable.of_object(kind)
        else:
            variables |= _listed_by_scipy(BytesIO(header + start))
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
        yield zlib.decompressobj().decompress(start, _START_BYTES) if kind == COMPRESSED_TAG else tag + start
        file.seek(end)


def _names(elements: bytes, order: str) -> Iterator[str]:
    """An object's own name, and those of its type system and its class."""
    for _ in range(3):
        kind, size = struct.unpack_from(f"{order}II", elements)
        start, size = (4, kind >> 16) if kind > 0xFFFF else (8, size)  # short data are packed into the tag
        yield elements[start : start + size].decode("latin-1")
        elements = elements[start + size + -(start + size) % 8 :]
