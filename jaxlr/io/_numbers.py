"""What one cell of text holds: decimal commas, thousands separators, complex values and missing entries."""

import itertools
import math
import re
import unicodedata
from enum import IntEnum

import numpy as np

_GAPS = {
    "nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "null",
    "none",
    "missing",
    "?",
    "-",
    "--",
    ".",
    "\u2013",
    "\u2014",
}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}
# Meant as a number, so never a label: 12%, $5, (2.5), 2.5-, <0.1, #DIV/0!
_ALMOST_NUMBER = re.compile(
    r"[-+(<>~$€£¥ ]*\d+([.,]\d+)?([eE][-+]?\d+)?[-)%*$€£¥ ]*|[-($€£¥ ]+[\d.,]+[) ]*|#[A-Z/0]+[!?]|#{3,}"
)
_TILE = 2**13  # cells at a time
_FORTRAN = re.compile(r"(\d(?=.[-+])|\d\.\d*|\.\d+)[dD](?=[-+]?\d)")


class Kind(IntEnum):
    BLANK = 0
    GAP = 1
    NUMBER = 2
    MALFORMED = 3
    TEXT = 4


def parse(cell: str, decimal: str) -> complex | None:
    """The float or complex number that `cell` spells with this decimal mark, if any."""
    # Python would read the label 2020_01 as 202001.
    if "_" in cell or (cell[:1].isalpha() and cell[:3].lower() not in ("nan", "inf")):
        return None
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal}]", "", cell)
    if decimal == ",":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    cell = without_fortran(cell)
    try:
        return float(cell)
    except ValueError:
        return _parse_complex(cell)


def without_fortran(text: str) -> str:
    """With exponents such as that of 1.5D+00 or 1.5d0 spelled as e. A bare 3D2 may be a name, and stays."""
    return _FORTRAN.sub(r"\1e", text) if "d" in text or "D" in text else text


def _parse_complex(cell: str) -> complex | None:
    # A lone i or j is a name.
    if not (cell.rstrip(") ").endswith(tuple("ijIJ")) and re.search(r"\d|nan|inf", cell, re.IGNORECASE)):
        return None
    cell = re.sub(r"\s*([-+])\s*", r"\1", cell).replace("+-", "-")
    try:
        return complex(re.sub(r"\*?[iIjJ](?=\s*\)?$)", "j", cell))
    except ValueError:
        return None


def format_number(value: complex) -> str:
    """The shortest text that reads back exactly."""
    if isinstance(value, complex):
        return f"{value.real}{value.imag:+}i".replace("nan", "NaN")  # as MATLAB, Octave and R read it
    return "NaN" if math.isnan(value) else repr(value)


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def classify(cell: str, decimal: str) -> tuple[Kind, complex]:
    """A cell's kind and its value, which is NaN for anything but a number."""
    if not cell:
        return Kind.BLANK, math.nan
    if cell.lower() in _GAPS:
        return Kind.GAP, math.nan
    if (value := parse(cell, decimal)) is not None:
        return Kind.NUMBER, value
    return Kind.MALFORMED if is_number(cell) or _ALMOST_NUMBER.fullmatch(cell) else Kind.TEXT, math.nan


def classify_all(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """`classify` for a 2-D array. It goes by columns, so that one of dates does not slow the others."""
    kinds, values = np.full(cells.shape, Kind.BLANK, np.uint8), np.full(cells.shape, np.nan)
    height = max(min(len(cells), _TILE), 1)
    width = _TILE // height
    for top, left in itertools.product(range(0, len(cells), height), range(0, cells.shape[1], width)):
        tile = np.s_[top : top + height, left : left + width]
        is_plain, numbers = _plain_numbers(cells[tile], decimal)
        kinds[tile][is_plain], values[tile][is_plain] = Kind.NUMBER, numbers
        if (rest := ~is_plain & (cells[tile] != "")).any():
            own, found = zip(*(classify(cell, decimal) for cell in cells[tile][rest].tolist()), strict=True)
            values = values.astype(np.result_type(values, np.array(found)), copy=False)
            kinds[tile][rest], values[tile][rest] = own, found
    return kinds, values


def _plain_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Which cells NumPy can read in bulk, and their values."""
    is_plain = np.strings.rstrip(cells, "0123456789") != cells
    for stranger in "_" if decimal == "." else "_.":
        is_plain &= np.strings.find(cells, stranger) < 0
    plain = cells[is_plain] if decimal == "." else np.strings.replace(cells[is_plain], decimal, ".")
    try:
        with np.errstate(over="ignore"):
            return is_plain, plain.astype(float)
    except ValueError:  # such as 2024-05-01
        return np.zeros_like(is_plain), np.zeros(0)


def guess_decimal(cells: np.ndarray, lines: np.ndarray, delimiter: str) -> str:
    """The decimal mark of a 2-D array of cells. 1,5 and 1.234,5 settle it, and 1,234 does not."""
    votes = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, str]] = {}
    for place in np.flatnonzero((np.strings.find(cells, ",") >= 0) | (np.strings.find(cells, ".") >= 0)):
        row, column = divmod(place, cells.shape[1])
        line, cell = lines[row], cells[row, column]
        marks = [mark for mark in votes if parse(cell, mark) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks:
            doubtful.setdefault("," if "," in cell else ".", (line, cell))
        if max(votes.values()) > 1000:
            break
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__)
    # Semicolons go with the locales that group thousands by points. There, three digits after the same mark
    # in every number are a fixed format; among whole numbers they may be thousands.
    mark = min(doubtful)  # the comma, if there is one
    has_integers = np.strings.isdigit(np.strings.lstrip(cells[:, 1:], "-")).any()  # column 0 may be an index
    if len(doubtful) == 1 and (not has_integers if delimiter == ";" else mark == "."):
        return mark
    line, cell = doubtful[mark]
    raise ValueError(
        f"in {cell!r} on line {line}, {mark!r} may be a decimal mark or a thousands separator. "
        "Name the decimal mark with --decimal . or --decimal ,"
    )
