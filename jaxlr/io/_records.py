"""Write results: tables as CSV and records as strict JSON."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxlr._core.atomic import PathLike, atomic_write
from jaxlr.io._cells import csv_text
from jaxlr.io._numbers import format_number
from jaxlr.io._table import protect
from jaxlr.io._write import csv_bytes


def write_rows(path: PathLike, rows: Sequence[Mapping[str, Any]], *, force: bool = False) -> None:
    """Write one CSV line a row, with a column for every key. None or an absent key is an empty cell.

    A dict within a row is written as `name=value` pairs.
    """
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    with atomic_write(path, force=force) as file:
        file.write(csv_bytes(csv_text(map(_cell, line) for line in lines)))


def write_json(path: PathLike, record: Any, *, force: bool = False) -> None:
    """Write `json_text(record)` and a final newline."""
    with atomic_write(path, force=force) as file:
        file.write(f"{json_text(record)}\n".encode())


def json_text(record: Any) -> str:
    """JSON that any parser accepts: NaN and infinity are null, and a complex number is {"real", "imag"}."""
    return json.dumps(_jsonable(record), indent=2, allow_nan=False)


def _cell(value: Any) -> str:
    value = _unwrap(value)
    if isinstance(value, Mapping):
        value = " ".join(f"{name}={part}" for name, part in value.items())
    if isinstance(value, int | float | complex):
        return format_number(value)
    return "" if value is None else protect(str(value))


def _jsonable(value: Any) -> Any:
    value = _unwrap(value)
    if isinstance(value, Mapping):
        return {_unwrap(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, complex):
        return _jsonable({"real": value.real, "imag": value.imag})
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _unwrap(value: Any) -> Any:
    """Python's own numbers and lists for NumPy's and JAX's."""
    return np.asanyarray(value).tolist() if hasattr(value, "__array__") else value
