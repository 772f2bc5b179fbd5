"""Matrix Market files, array and coordinate."""

from pathlib import Path

import numpy as np

from jaxlr.io._arrays import Variable, decoding, densify
from jaxlr.io._table import Table

_NUMBERS_PER_VALUE = {"pattern": 0, "complex": 2}


def read_market(path: Path, absent: str | None) -> Table:
    import scipy.io

    with decoding("Matrix Market"):
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(path)
    Variable(
        (rows, columns), field, numeric=True, itemsize=16 if field == "complex" else 8
    ).require_loadable()
    if rows * columns == 0:
        return Table(np.empty((rows, columns)))
    if symmetry != "general" and layout == "array":  # one triangle is stored
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    with decoding("Matrix Market"):
        if symmetry != "general" and rows != columns:
            raise ValueError(f"a {symmetry} matrix must be square")
        _check_entries(path, entries, layout, field)
        values = scipy.io.mmread(path)
    return Table(values) if layout == "array" else densify(values, absent)


def _check_entries(path: Path, entries: int, layout: str, field: str) -> None:
    """SciPy's parser stops at the first character that it does not expect: it reads 1,5 as 1."""
    width = _NUMBERS_PER_VALUE.get(field, 1) + (2 if layout == "coordinate" else 0)
    parse = int if "integer" in field else float
    found = -1  # the first line gives the size
    with path.open(encoding="latin-1") as file:
        for number, line in enumerate(file, 1):
            if (words := line.split()) and not words[0].startswith("%"):
                found += 1
                try:
                    valid = not found or len([parse(word) for word in words]) == width
                except ValueError:
                    valid = False
                if not valid:
                    raise ValueError(f"line {number}, {line.strip()[:40]!r}, is not a {field} {layout} entry")
    if found != entries:
        raise ValueError(f"the header promises {entries} entries and there are {found}")
