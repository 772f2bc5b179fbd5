"""Signs that a row or column is labels: it is words, or numbers with a pattern that the data lack."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlr.io._grid import Grid
from jaxlr.io._numbers import Kind, format_number

INDEX_NAME = re.compile(
    r"(year|month|week|day|hour|date|time|timestamp|index|row|id|.+[ _]id|no\.?|#|unnamed: 0"
    r"|sample|frequency|wavelength)(\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)
_COMPARED_LINES = 200  # enough to show what the data look like
_RARE = 0.05  # the share of the other lines that may show a pattern by chance
_YEARS = (1800, 2100)


class Line(NamedTuple):
    """Part of a row or column, as it is written and as numbers."""

    cells: np.ndarray
    values: np.ndarray

    @property
    def is_complete(self) -> bool:
        return bool(len(self.values) and np.isfinite(_real(self.values)).all())

    @property
    def bare(self) -> np.ndarray:
        """For each cell that is not empty, whether it is digits alone."""
        return np.strings.isdigit(np.strings.lstrip(self.cells, "-"))[self.cells != ""]

    @property
    def is_bare(self) -> bool:
        return bool(len(bare := self.bare) and bare.all())

    @property
    def has_repeats(self) -> bool:
        return len(set(self.cells)) < len(self.cells)


def rows_of(grid: Grid, start: int, columns: np.ndarray) -> list[Line]:
    return [
        Line(grid.cells[row][columns], grid.values[row, columns])
        for row in range(start, len(grid))[:_COMPARED_LINES]
    ]


def columns_of(grid: Grid, start: int, columns: np.ndarray) -> list[Line]:
    return [
        Line(grid.cells[start:, column], grid.values[start:, column])
        for column in columns[:_COMPARED_LINES].tolist()
    ]


def mostly_text(kinds: np.ndarray) -> np.ndarray:
    return 2 * (kinds == Kind.TEXT).sum(axis=0) > (kinds >= Kind.NUMBER).sum(axis=0)


def stands_apart(line: Line, others: Sequence[Line], *, expected: bool) -> bool:
    """Whether `line` is unlike the data in `others`. Less will do where labels are `expected`."""
    if line.has_repeats and len(others) > 2:
        others = others[1:]  # labels that repeat have a further level
    return is_typed_apart(line, others) or is_ordered_apart(line, others, expected=expected)


def is_own_spelling(lines: Sequence[Line]) -> bool:
    """Whether `write_matrix` could have written these numbers. Its first releases spelled 1+2i as (1+2j)."""
    return all(
        cell in (format_number(value), f"({value.real}{value.imag:+}j)")
        for line in lines
        for cell, value in zip(line.cells, map(np.generic.item, line.values), strict=True)
    )


def reads_back_as_data(lines: Sequence[Line], place: str, flag: str, count: int) -> bool:
    """What `write_matrix` wrote must go on reading, so a doubt about such lines is only a warning."""
    if not is_own_spelling(lines):
        return False
    warnings.warn(
        f"{place} is read as data, but is orderly enough to be labels. "
        f"Give {flag} {count + 1} if it is labels, or {flag} {count} if it is data.",
        stacklevel=2,
    )
    return True


def is_typed_apart(line: Line, others: Sequence[Line]) -> bool:
    """Whole numbers that could be names beside decimals, or sorted decimals beside whole numbers."""
    if not line.is_complete:
        return False
    if not line.is_bare:
        is_scale = len(line.cells) > 2 and not line.has_repeats and is_sorted(line.values)
        return is_scale and len(others) > 1 and all(other.is_bare for other in others)
    if len(set(line.cells)) == 1 and not counts_from(0, line.values):
        return False
    if line.has_repeats and not (is_sorted(line.values) or _is_cycle(line.values)):
        return False
    bare = np.concatenate([np.zeros(0, bool), *(other.bare for other in others)])
    is_data_bare = 4 * bare.sum() >= len(bare) if len(line.cells) > 1 else bare.any()
    return len(bare) > 2 and not is_data_bare and _is_rare([other.is_bare for other in others])


def is_ordered_apart(line: Line, others: Sequence[Line], *, expected: bool) -> bool:
    """An order that is seldom chance, given the length of the line."""
    if not line.is_complete or len(set(line.cells)) == 1:
        return False
    others = [other for other in others if not np.isnan(other.values).all()]
    if _is_even(line.values) and 2 * sum(_is_even(other.values) for other in others) > len(others):
        return False  # a table of a formula
    shortest: dict[Callable[[np.ndarray], bool], int] = {
        _is_years: 2,
        _is_even: 3 if expected or counts_from(0, line.values) else 4,
        _is_shuffled_count: 6,
    }
    if expected:
        shortest |= {
            partial(counts_from, 0): 2,
            _is_shuffled_count: 4,
            _is_cycle: 4,
            _is_one_way: 10 if line.has_repeats else 6,
        }
    return any(
        len(line.values) >= length
        and has_pattern(line.values)
        and _is_rare([has_pattern(other.values) for other in others])
        for has_pattern, length in shortest.items()
    )


def counts_from(start: complex, values: np.ndarray) -> bool:
    return np.array_equal(values, start + np.arange(len(values)))


def is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(_real(values))
    return bool((steps >= 0).all() or (steps <= 0).all())


def is_counter(values: np.ndarray) -> bool:
    """Three or more whole numbers that rise in equal steps."""
    steps = np.diff(_real(values))
    return bool(len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all() and not (values.real % 1).any())


def is_axis(values: np.ndarray) -> bool:
    """Rising too steadily to be chance, like years or wavelengths."""
    years = len(values) > 1 and all(map(is_year, values[:6]))
    return is_counter(values) or bool((len(values) > 5 or years) and (np.diff(_real(values)) > 0).all())


def is_year(value: complex) -> bool:
    return bool(_YEARS[0] <= value.real <= _YEARS[1] and value.real % 1 == 0)


def _real(values: np.ndarray) -> np.ndarray:
    """NaN in place of anything but a finite real number."""
    return np.where(np.isfinite(values) & (values.imag == 0), values.real, np.nan)


def _is_rare(found: list[bool]) -> bool:
    return bool(found) and sum(found) <= _RARE * len(found)


def _is_years(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and all(map(is_year, known))


def _is_one_way(values: np.ndarray) -> bool:
    """Sorted, across any missing entries."""
    known = values[~np.isnan(values)]
    return len(np.unique(known)) > 2 and is_sorted(known)


def _is_even(values: np.ndarray) -> bool:
    """In equal steps but for rounding, across any missing entries."""
    places = np.flatnonzero(np.isfinite(_real(values)))
    steps = np.diff(values.real[places]) / np.diff(places)
    return bool(len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0))


def _is_shuffled_count(values: np.ndarray) -> bool:
    ordered = np.sort(values)
    return counts_from(0, ordered) or counts_from(1, ordered)


def _is_cycle(values: np.ndarray) -> bool:
    """The same values over again, as the months are under each year."""
    period = len(np.unique(values))
    return 1 < period <= len(values) / 2 and np.array_equal(values[period:], values[:-period])
