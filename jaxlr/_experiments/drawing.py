"""Curves with error bars. A method keeps its colour from figure to figure, and no curve hides another."""

import itertools
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxlr._core.methods import METHODS, ON_A_SEQUENCE, canonical

# For names that are no method of ours. They are unlike those of the methods.
_SPARE_LOOKS = (
    ("#000000", "X"),
    ("#d4008f", "*"),
    ("#00786b", "P"),
    ("#7a00e6", "h"),
    ("#22228f", "d"),
    ("#8ac800", "8"),
    ("#ff7f8f", "H"),
    ("#5f3300", "p"),
)
_LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_MARKERS = "os^Dv<>p"
_MORE_LOOKS = tuple(zip(map(to_hex, matplotlib.colormaps["tab20b"](range(20))), itertools.cycle(_MARKERS)))
_CLOSE = 0.008  # of the height of the axes: about the width of a line
_OURS = "jaxlr"
_BOUND: dict[str, Any] = {"color": "0.45", "linewidth": 1, "linestyle": "--", "zorder": 1.8}


class Curve(NamedTuple):
    """`traits` are the settings that tell it from the others. `heights` are y and the ends of its bars."""

    traits: dict[str, Any]
    x: Sequence[Any]
    heights: np.ndarray
    remark: str = ""


def draw(curves: Sequence[Curve], xlabel: str, ylabel: str, ax: Axes | None = None) -> Axes:
    """Add the curves to the axes, or to those of a new figure."""
    ax = ax or _new_axes()
    earlier = len(_bars(ax))
    for curve, style in zip(curves, _styles(curves, ax), strict=True):
        _add(ax, curve, style)
    xs = [x for curve in curves for x in curve.x]
    if not earlier and _is_geometric(xs):
        ax.set_xscale("log")
    elif ax.get_xscale() == "log" and any(type(x) in (int, float) and x <= 0 for x in xs):
        ax.set_xscale("linear")
    if all(type(x) is int for x in xs) and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    _uncover(ax)
    return ax


def draw_series(
    curves: Sequence[Curve], marks: Sequence[np.ndarray], xlabel: str, ylabel: str, ax: Axes | None = None
) -> Axes:
    """As `draw`, for more points than bars would suit. The `marks` say which of them get a cross."""
    ax = ax or _new_axes()
    for curve, marked, style in zip(curves, marks, _styles(curves, ax), strict=True):
        style |= {"marker": "x" if marked.any() else "", "markevery": marked.tolist(), "markersize": 4}
        heights = np.where(np.isfinite(curve.heights[0]), curve.heights[0], np.nan)
        ax.plot(curve.x, heights, label=_label(curve), linewidth=1.2, **style)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def add_bound(ax: Axes, label: str, points: list[tuple[float, float]]) -> None:
    """A grey line through these points."""
    xs, ys = zip(*points, strict=True)
    places, order = _along(xs)
    ax.plot(places, np.array(ys)[order], label=label, **_BOUND)


def add_level(ax: Axes, label: str, level: float) -> None:
    """A grey line across the axes, with its name on it."""
    if np.isfinite(level):
        ax.axhline(level, **_BOUND)
        where: dict[str, Any] = {"xy": (0.01, level), "xycoords": ax.get_yaxis_transform()}
        ax.annotate(label, **where, va="bottom", color=_BOUND["color"], fontsize="small")


def figure_of(ax: Axes) -> Any:
    """The figure, with its legend up to date: beside axes of ours, where it covers nothing."""
    if ax.get_legend_handles_labels()[0]:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        ax.legend(fontsize="small", handlelength=3, **(beside if ax.get_gid() == _OURS else {}))
    return ax.figure


def _new_axes() -> Axes:
    ax = Figure(figsize=(7.5, 4.2), layout="constrained").add_subplot(gid=_OURS)
    ax.grid(alpha=0.3)
    return ax


def _styles(curves: Sequence[Curve], ax: Axes) -> list[dict[str, Any]]:
    """One trait gives the colour, a name if there is any, and the others give the dashes."""
    levels = {
        trait: list(dict.fromkeys(curve.traits[trait] for curve in curves)) for trait in curves[0].traits
    }

    def merit(trait: str) -> tuple[bool, bool, bool]:
        names = [level for level in levels[trait] if isinstance(level, str)]
        return any(canonical(name) in METHODS for name in names), bool(names), len(levels[trait]) > 1

    main, unnamed = max(levels, key=merit, default=""), f"curve {len(_bars(ax))}"
    looks = _looks(levels.get(main, [unnamed]), ax)
    rests = [tuple(level for trait, level in curve.traits.items() if trait != main) for curve in curves]
    dashes = dict(zip(dict.fromkeys(rests), itertools.cycle(_LINES)))
    return [
        looks[curve.traits.get(main, unnamed)] | {"linestyle": dashes[rest]}
        for curve, rest in zip(curves, rests, strict=True)
    ]


def _looks(levels: list[Any], ax: Axes) -> dict[Any, dict[str, Any]]:
    if not any(isinstance(level, str) for level in levels):
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(levels)))
        pairs = zip(levels, map(tuple, shades), itertools.cycle(_MARKERS))
        return {level: {"color": shade, "marker": marker} for level, shade, marker in pairs}
    taken = {line.get_gid(): (line.get_color(), line.get_marker()) for line in ax.lines if line.get_gid()}
    for name in sorted(map(str, levels)):
        if method := (METHODS | ON_A_SEQUENCE).get(canonical(name)):
            taken[name] = method.colour, method.marker
        elif name not in taken:
            # The name chooses its look, so that it is the same in the next figure; or the next that is free.
            first = zlib.crc32(name.encode()) % len(_SPARE_LOOKS)
            choices = *_SPARE_LOOKS[first:], *_SPARE_LOOKS[:first], *_MORE_LOOKS
            taken[name] = next((look for look in choices if look not in taken.values()), choices[0])
    return {
        level: {"color": taken[str(level)][0], "marker": taken[str(level)][1], "gid": str(level)}
        for level in levels
    }


def _along(xs: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    """Numbers sorted, or anything else as text; and the order that they were put in."""
    if all(type(x) in (int, float) and np.isfinite(x) for x in xs):
        return sorted(xs), np.argsort(xs)
    return list(map(_text, xs)), np.arange(len(xs))


def _add(ax: Axes, curve: Curve, style: dict[str, Any]) -> None:
    x, order = _along(curve.x)
    heights = curve.heights[:, order]
    y, low, high = np.where(np.isfinite(heights), heights, np.nan)
    # An interval that reaches zero has no lower end in dB, so it is drawn as long as a few upper ones.
    below = np.where(np.isneginf(heights[1]), 3 * (high - y), y - low)
    looks: dict[str, Any] = {"capsize": 2, "elinewidth": 1, "fillstyle": "none"} | style
    ax.errorbar(x, y, np.abs([below, high - y]), label=_label(curve), **looks)


def _label(curve: Curve) -> str:
    names = [
        level if isinstance(level, str) else f"{trait} = {_text(level)}"
        for trait, level in curve.traits.items()
    ]
    gaps = int(np.isneginf(curve.heights[0]).sum())
    remarks = ", ".join(filter(None, (curve.remark, f"zero at {gaps} of its points" if gaps else "")))
    label = " ".join(filter(None, (", ".join(names), remarks and f"({remarks})")))
    return (" " * label.startswith("_") + label) or "_nolegend_"  # Matplotlib skips an underscore


def _text(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _is_geometric(xs: list[Any]) -> bool:
    """Whether the values lie more evenly on a log scale, and span over a decade."""
    if not all(type(x) in (int, float) and 0 < x < np.inf for x in xs) or len(set(xs)) < 3:
        return False
    values = np.unique(xs)
    plain, logged = (np.diff(part).max() / np.ptp(part) for part in (values, np.log(values)))
    return bool(values[-1] > 10 * values[0] and logged < plain)


def _bars(ax: Axes) -> list[Line2D]:
    return [part.lines[0] for part in ax.containers if isinstance(part, ErrorbarContainer) and part.lines[0]]


def _uncover(ax: Axes) -> None:
    """Where curves run together, widen those beneath, so that each shows as a border to the next."""
    lines, tolerance = _bars(ax), _CLOSE * np.ptp(ax.get_ylim())
    depths: dict[Line2D, int] = {}

    def run_together(first: Line2D, second: Line2D) -> bool:
        (x, y), (other_x, other_y) = (np.asarray(line.get_xydata()).T for line in (first, second))
        is_close = abs(y - np.interp(x, other_x, other_y, np.nan, np.nan)) <= tolerance
        return bool((is_close[1:] & is_close[:-1]).any() or is_close.all())

    for index in reversed(range(len(lines))):
        line = lines[index]
        above = (
            other for other in lines[index + 1 :] if run_together(line, other) or run_together(other, line)
        )
        depths[line] = depth = max((depths[other] + 1 for other in above), default=0)
        line.set(linewidth=1.3 + 1.9 * depth, markersize=5.5 + 3 * depth, zorder=2.1 + index / 1000)
