"""Matrix Market files, array and coordinate."""

import re
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path

import numpy as np

from jaxlr.io._arrays import Variable, decoding
from jaxlr.io._numbers import without_fortran
from jaxlr.io._table import Table

_NUMBERS_PER_VALUE = {"pattern": 0, "complex": 2}
# Narrower than `float`, which takes 1_0 for 10 where SciPy takes it for 1.
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)


def read_market(path: Path) -> Table:
    """SciPy gets a checked and tidied copy: it reads 1,5 as 1, and crashes if a file ends in a space."""
    import scipy.io

    with decoding("Matrix Market"):
        header = b"".join(
            _joined(_with_whole_numbers(number, words, len(words)) if is_sizes else words)
            for is_sizes, (number, words) in zip((False, True), _lines(path), strict=False)
        )
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(BytesIO(header))
    if layout == "array":
        Variable((rows, columns), field, True, 16 if field == "complex" else 8).require_loadable()
    if rows * columns == 0:
        return Table(np.empty((rows, columns)))
    if symmetry != "general" and layout == "array":  # one triangle is stored
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    with decoding("Matrix Market"):
        if symmetry != "general" and rows != columns:
            raise ValueError(f"a {symmetry} matrix must be square")
        copy = BytesIO()
        copy.write(header)
        copy.writelines(_checked_entries(path, entries, layout, field))
        copy.seek(0)
        values = scipy.io.mmread(copy)
    return Table(values)


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of the banner, the size line, and then each entry."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            if (words := without_fortran(line).split()) and (number == 1 or not words[0].startswith("%")):
                yield number, words


def _checked_entries(path: Path, entries: int, layout: str, field: str) -> Iterator[bytes]:
    indices = 2 if layout == "coordinate" else 0
    width = indices + _NUMBERS_PER_VALUE.get(field, 1)
    whole = width if "integer" in field else indices
    found = 0
    for number, words in islice(_lines(path), 2, None):
        if len(words) != width or not all(map(_NUMBER.fullmatch, words)):
            raise ValueError(f"{_quoted(number, words)} is no {field} {layout} entry")
        found += 1
        yield _joined(_with_whole_numbers(number, words, whole))
    if found != entries:
        raise ValueError(f"the header promises {entries} entries and there are {found}")


def _with_whole_numbers(number: int, words: list[str], count: int) -> list[str]:
    """The first `count` words as bare digits. SciPy would cut an index of 1.5 or 2.0 into two numbers."""
    for place, word in enumerate(words[:count]):
        if not word.lstrip("+-").isdigit():
            if not (_NUMBER.fullmatch(word) and float(word).is_integer()):
                raise ValueError(f"{_quoted(number, words)} has {word[:40]} where a whole number belongs")
            words[place] = str(int(float(word)))
    return words


def _quoted(number: int, words: list[str]) -> str:
    return f"line {number}, {' '.join(words)[:40]!r},"


def _joined(words: list[str]) -> bytes:
    return " ".join(word.removeprefix("+") for word in words).encode() + b"\n"
