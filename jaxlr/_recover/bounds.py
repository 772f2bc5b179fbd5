"""The least and the greatest value of the fill, in each column."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlr._core.printing import some_of
from jaxlr._recover.source import Source

Bounds = np.ndarray
"""(2, N) the lower bound of each column, and the upper."""


def clipped(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    """In place, with bounds along the last axis. Real and imaginary parts are bounded apart."""
    for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
        np.clip(part, *bounds, out=part)
    return values


def checked_bounds(low: Any, high: Any, source: Source) -> Bounds:
    if source.dtype.kind == "c" and not (low is None and high is None):
        raise ValueError("min and max bound real values, but the table is complex.")
    bounds = np.stack([_for_columns("min", low, -np.inf, source), _for_columns("max", high, np.inf, source)])
    is_wrong = ~(bounds[0] <= bounds[1]) | (bounds[0] == np.inf) | (bounds[1] == -np.inf)
    for column in np.flatnonzero(is_wrong)[:1]:
        where = "" if (bounds == bounds[:, :1]).all() else f" in {source.name_lines(1, column[None])}"
        raise ValueError(
            f"min is {bounds[0, column]:g} and max is {bounds[1, column]:g}{where}; they must be numbers, "
            "and in that order."
        )
    return bounds


def _for_columns(name: str, given: Any, default: float, source: Source) -> np.ndarray:
    """Among several bounds, None or NaN is none. Bounds with labels go by those, and not by their order."""
    labels, count = list(source.labels[1]), source.entries.shape[1]
    if hasattr(given, "items") and (labels or isinstance(given, Mapping) or given.index.dtype.kind in "iu"):
        given, labels = dict(given.items()), labels or list(range(count))
        if strays := given.keys() - labels:
            listed = some_of(sorted(map(repr, strays)))
            raise ValueError(f"{name} has a bound for {listed}, but the table has no column of that name.")
        given = [given.get(label) for label in labels]
    try:
        bounds = np.array(default if given is None else given, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number, or one for each column, got {given!r:.60}.") from None
    if bounds.shape not in ((), (count,), (1, count)):
        raise ValueError(
            f"{name} has the shape {bounds.shape}; give one number, or one for each of the {count} columns."
        )
    return np.full(count, np.where(np.isnan(bounds), default, bounds).ravel() if bounds.ndim else bounds)
