"""Which columns of a list hold the rows, the columns and the values. In doubt, the user is asked."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxlr._core.printing import some_of
from jaxlr.io._cells import Rows
from jaxlr.io._evidence import INDEX_NAME
from jaxlr.io._numbers import Kind, classify, is_number, parse

SAMPLE_LINES = 50_000
WIDEST = 10  # columns that a list is looked for in
_FEWEST, _REPEATED = 10, 0.6  # lines, and the most distinct names among them, for a list to be recognised
_UNLIKELY = 5.0  # repeats of a pair that chance would give: to find none is then a sign
_LEAST_TIME = 1e7  # as a date in digits is, or seconds since 1970
_VALUE_NAME = re.compile(r"(.+[ _])?(val|value|rating|score|reading|measurement|entry)s?", re.IGNORECASE)
_LINE_NAME = re.compile(r"(i|j|rows?|cols?|columns?|user|item|movie)([ _]?(id|idx|index|no))?", re.IGNORECASE)

Places = tuple[int, int, int]


def plain(name: str) -> str:
    """MATLAB and NumPy write the index 7 as 7.0 or 7.000e+00."""
    value = None if name.isdigit() or name.count(".") != 1 else parse(name, ".")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else name


def named_places(columns: Sequence[str | int], header: Sequence[str]) -> Places:
    """The places, from 0, of columns that are given by their headings, or by their numbers from 1."""
    places = []
    for column in map(str, columns):
        found = [place for place, name in enumerate(header) if name.casefold() == column.casefold()]
        found = [int(column) - 1] if column.isdecimal() else found
        if len(found) != 1 or found[0] < 0:
            headings = f"The headings are {some_of(list(map(repr, header)), 20)}. " * bool(header)
            raise ValueError(
                f"--columns names {column!r}, which is not one column. {headings}Columns also go by their "
                "numbers, from 1."
            )
        places += found
    if len(set(places)) != 3:
        raise ValueError(
            "--columns takes three different columns: those of the row, the column and the value."
        )
    return places[0], places[1], places[2]


def first_three(rows: Rows, header: Sequence[str]) -> Places:
    """The first three, unless the list shows that others may be meant."""
    cells = _sample(rows)
    pairs, others = (
        _pairs(cells),
        [k for k in range(3, len(cells)) if any(map(is_number, cells[k][:_FEWEST]))],
    )
    is_index = len(cells) > 3 and len(set(cells[0])) == len(cells[0]) >= _FEWEST
    is_index |= len(cells) > 3 and bool(header) and not header[0]
    is_elsewhere = any(_VALUE_NAME.fullmatch(name) for name in header) and not _is_value(header, 2)
    is_label = any(map(INDEX_NAME.fullmatch, header[2:3])) or any(map(_LINE_NAME.fullmatch, header[2:3]))
    is_time = others and all(name.isdigit() and int(name) > _LEAST_TIME for name in map(plain, cells[2]))
    if (
        is_index
        or is_elsewhere
        or is_label
        or is_time
        or (pairs and (0, 1) not in pairs and _is_tight(cells))
    ):
        raise ValueError(
            "the first three columns do not look like a row, a column and a value. Name those, by their "
            f"headings or their numbers, with {_example(cells, header)}."
        )
    if others and not _is_value(header, 2):
        warnings.warn(
            f"the values are taken from {describe(2, header)}, but {describe(others[0], header)} holds "
            "numbers too. Give --columns 1,2,3 if that is right, or else name the three columns with it.",
            stacklevel=2,
        )
    return 0, 1, 2


def refuse_a_list(rows: Rows) -> None:
    """Raise if these rows, which were given as a table, look like a list of entries."""
    rows = rows.where(rows.filled > 2)
    if len(rows) < 2 or rows.widths[-1] > WIDEST:
        return
    header = [] if any(map(is_number, rows[0].cells)) else rows[0].cells
    cells = _sample(rows.after(bool(header)))
    header = [""] * (len(cells) - len(header)) + header if header else []  # R leaves the corner out
    # What is to be filled lacks entries here and there. A list lacks them among its values alone.
    has_gaps = [any(classify(cell, ".")[0] < Kind.NUMBER for cell in set(column)) for column in cells]
    is_named = sum(bool(_LINE_NAME.fullmatch(name)) for name in header) == 2
    is_named |= len(cells) < 5 and sum(bool(_VALUE_NAME.fullmatch(name)) for name in header) == 1
    if sum(has_gaps) < 2 and (is_named or _pairs(cells)):
        raise ValueError(
            "this looks like a list of entries: a row, a column and a value on each line. Give --triples "
            f"{_example(cells, header)} if it is, or --no-triples if it is a table of {len(cells)} columns."
        )


def describe(place: int, header: Sequence[str]) -> str:
    return f"column {place + 1}" + "".join(f" ({name[:40]!r})" for name in header[place : place + 1] if name)


def _sample(rows: Rows) -> list[list[str]]:
    """The start of each column that every row has."""
    rows = rows.first(SAMPLE_LINES)
    return [rows.column(place).tolist() for place in range(min(rows.widths.min(), WIDEST))]


def _is_value(header: Sequence[str], place: int) -> bool:
    return any(map(_VALUE_NAME.fullmatch, header[place : place + 1]))


def _is_tight(cells: list[list[str]]) -> bool:
    """Whether one of the first two columns has too many names for each to be a line."""
    return any(len(set(column)) > _REPEATED * len(column) for column in cells[:2])


def _pairs(cells: list[list[str]]) -> list[tuple[int, int]]:
    """The pairs of columns whose names repeat, but hardly ever together."""
    count, alike = len(cells[0]), {}
    for place, column in enumerate(cells):
        names = Counter(column)
        if count >= _FEWEST and 1 < len(names) <= _REPEATED * count and all(map(_is_name, names)):
            alike[place] = np.sum(np.square(list(names.values()), dtype=float)) / count**2

    def is_list(first: int, second: int) -> bool:
        by_chance = count * (count - 1) / 2 * alike[first] * alike[second]
        together = Counter(zip(cells[first], cells[second], strict=True)).values()
        is_usual = len(cells) == 3 and second == 1
        return sum(each * (each - 1) / 2 for each in together) <= by_chance / 20 and (
            is_usual or by_chance >= _UNLIKELY
        )

    return [pair for pair in itertools.combinations(alike, 2) if is_list(*pair)]


def _is_name(cell: str) -> bool:
    return plain(cell).isdigit() or classify(cell, ".")[0] == Kind.TEXT


def _example(cells: list[list[str]], header: Sequence[str]) -> str:
    """The flag. The user must choose its columns, so it shows what there is to choose from."""
    names = [f"{k + 1} is {(header[k:] and header[k]) or column[0]!r:.24}" for k, column in enumerate(cells)]
    return f"--columns ROW,COLUMN,VALUE (here {', '.join(names)})"
