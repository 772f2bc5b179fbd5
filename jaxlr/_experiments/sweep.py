"""`sweep`: one trial over a grid of named settings."""

import contextlib
import functools
import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr._core.checks import is_concrete, is_key
from jaxlr._core.printing import brief
from jaxlr._experiments.swept import COLUMNS, Sweep, gather
from jaxlr.montecarlo._checkpoint import name_point
from jaxlr.montecarlo._run import Case, run_cases
from jaxlr.montecarlo._summary import warn_of_omissions

_LONGEST_LABEL = 70
_NUMBERS = (bool, int, float, complex)  # each holds those before it


class _Axis(NamedTuple):
    labels: tuple[Any, ...]
    values: list[Any]
    is_static: bool
    is_whole: bool = False  # integers, held as floats


def sweep(
    trial: Callable[..., Any],
    key: Array,
    trials: int = 1000,
    over: Mapping[str, Iterable[Any]] | None = None,
    static: Collection[str] = (),
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
) -> Sweep:
    """Run `trial(key, **settings)` many times at every point of a grid, as `monte_carlo` does at one.

    Trial i has the same key at every point, so the differences between points are not those of chance.

    Args:
        trial: A pure function that returns the same names and shapes at every point.
        trials: How many to run at each point.
        over: The values of each setting: a list, or a dict from labels to values. The results have one axis
            for each setting, in this order.
        static: The settings that set shapes or choose branches, such as a rank. Each combination of them
            compiles once. Text, None and functions are always static, and the rest is traced.
        checkpoint: One file for the whole grid. It resumes a killed sweep, and one that has gained points.

    Notes:
        Whole numbers are traced as floats, so that they cannot overflow, unless the trial needs integers. An
        array or a map is labelled by its `repr` if that is short, and otherwise by its position; give a dict
        to name it. Every point is traced before any runs, so a mistake shows at once. The checkpoint is
        confirmed point by point as in `monte_carlo`, and a grid that lacks a stored point is refused.

    Examples:
        >>> import jax, jaxlr
        >>> def trial(key, deviation):
        ...     return (deviation * jax.random.normal(key)) ** 2
        >>> swept = jaxlr.sweep(trial, jax.random.key(0), 4000, {"deviation": [1.0, 2.0]})
        >>> print(swept.mean.round())
        [1. 4.]
    """
    axes = _as_axes(over, [static] if isinstance(static, str) else static)
    labels = {name: axis.labels for name, axis in axes.items()}

    @functools.cache
    def trial_at(*places: tuple[str, int]) -> Callable[..., Any]:
        return functools.partial(_call, trial, axes, dict(places))

    cases = []
    for indices in itertools.product(*(range(len(axis.values)) for axis in axes.values())):
        places = dict(zip(axes, indices, strict=True))
        traced = {
            name: axes[name].values[index] for name, index in places.items() if not axes[name].is_static
        }
        fixed = trial_at(*(place for place in places.items() if place[0] not in traced))
        cases.append(Case(fixed, (traced,), {name: labels[name][index] for name, index in places.items()}))
    summaries = run_cases(
        cases,
        key,
        trials,
        batch_size=batch_size,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        over=labels,
    )
    warn_of_omissions(summaries)
    return gather(labels, summaries)


def _call(
    trial: Callable[..., Any],
    axes: dict[str, _Axis],
    places: dict[str, int],
    key: Array,
    traced: dict[str, Any],
) -> Any:
    fixed = {name: axes[name].values[index] for name, index in places.items()}
    whole = [name for name in traced if axes[name].is_whole]
    if whole:
        # As floats, unless the trial needs integers, such as for an index.
        with contextlib.suppress(Exception):
            return trial(key, **fixed, **traced)
    try:
        return trial(key, **fixed, **traced | {name: traced[name].astype(int) for name in whole})
    except Exception as error:
        if places:
            point = {name: axes[name].labels[index] for name, index in places.items()}
            error.add_note(f"Raised by the sweep's trial at {name_point(point)}.")
        if traced and re.search("trace[dr]|concrete", str(error), re.IGNORECASE):
            suspects = [name for name in traced if name in str(error).split()[:1]] or whole or list(traced)
            error.add_note(
                f"The sweep traces the key and {', '.join(traced)}. A setting that sets a shape, chooses a "
                f"branch or goes into NumPy must be named in static, as in static={suspects}."
            )
        raise


def _as_axes(over: Any, static: Collection[str]) -> dict[str, _Axis]:
    if not isinstance(over, Mapping) or not over or not all(isinstance(name, str) for name in over):
        raise TypeError(
            f"over must be a dict of one or more named settings, such as {{'noise': [1, 0.1]}}, got "
            f"{brief(over)}."
        )
    for name in static:
        if name not in over:
            raise ValueError(f"static names {name!r}, but the settings in over are {', '.join(over)}.")
    for name in COLUMNS:
        if name in over:
            raise ValueError(f"{name!r} names a column of the results; call the setting something else.")
    return {name: _as_axis(name, given, name in static) for name, given in over.items()}


def _as_axis(name: str, given: Any, is_static: bool) -> _Axis:
    if isinstance(given, str | set) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise TypeError(f"over[{name!r}] must be a list of values, got {brief(given)}.")
    values = [_plain(value) for value in (given.values() if isinstance(given, Mapping) else given)]
    if not values:
        raise ValueError(f"over[{name!r}] is empty; give at least one value.")
    is_static = is_static or not all(map(_is_traceable, values))
    labels = _labels(list(map(_plain, given)) if isinstance(given, Mapping) else values)
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"over[{name!r}] holds {label!r} more than once; give each value once.")
    if is_static or not all(type(value) in _NUMBERS for value in values):
        return _Axis(labels, values, is_static)
    widest = max(map(type, values), key=_NUMBERS.index)  # or 1 and 0.1 would each need a program
    # JAX's integers silently overflow, and make 10 ** -k zero. Only those that a float would round stay.
    is_whole = widest is int and all(int(np.float32(value)) == value for value in values)
    return _Axis(labels, list(map(float if is_whole else widest, values)), False, is_whole)


def _plain(value: Any) -> Any:
    """Python's own number, which can set a shape, and takes the precision of whatever it meets."""
    is_number = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0
    if is_number and is_concrete(value) and not is_key(value):
        return value.item()
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _is_traceable(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        type(leaf) in _NUMBERS
        or isinstance(leaf, jax.Array)
        or (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc")
        for leaf in leaves
    )


def _labels(values: list[Any]) -> tuple[Any, ...]:
    """What stands for each value in a table or a file: itself, else its name, else its position."""

    def is_plain(value: Any) -> bool:
        parts = value if type(value) is tuple else (value,)
        return all(part is None or type(part) in (bool, int, float, str) for part in parts)

    def is_clear(text: str) -> bool:
        return len(text) <= _LONGEST_LABEL and not re.search(r"\n| at 0x|<lambda>", text)

    names = [getattr(value, "__name__", None) or repr(value) for value in values]
    return tuple(
        value if is_plain(value) else name if is_clear(name) and names.count(name) == 1 else f"#{index}"
        for index, (value, name) in enumerate(zip(values, names, strict=True))
    )
