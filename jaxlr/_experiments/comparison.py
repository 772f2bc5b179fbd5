"""What `compare` gives: a table, or curves."""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlr._core.checks import check_choice
from jaxlr._core.methods import METHODS
from jaxlr._core.printing import duration, table
from jaxlr._inference.thresholds import WORST_MISS
from jaxlr.adaptive import Plan
from jaxlr.metrics import in_decibels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = ("snr_db", "budget")
_BOUND = "Cramér-Rao bound (unbiased)"
NAME_WIDTH = max(map(len, METHODS))

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. It prints as the table of `jaxlr compare`.

    Attributes:
        settings: The shape, rank, noise, power and budget, with the defaults filled in; and any hardware,
            arrays and number of `subcarriers`.
        results: A row for each method: its `method`, `count`, `power`, `nmse_db` with the 95% interval
            `low_db` to `high_db`, `median_db`, `trials`, `seconds_per_trial`, the numbers of trials that
            were `flagged` and `nonfinite`, the commonest flag as `status`, and its `settings`. On
            hardware it also has the channel `uses`. `overconfident` counts the trials that were `ok` with
            over ten times their predicted MSE.
        skipped: For each default method that does not fit the budget, why.
        best_rank_db: The NMSE of the truncated SVD, which no estimate of this rank can beat.
        floor_db: The Cramér-Rao bound for unbiased estimators, `theory.floor`, as an NMSE.
        plan: What the planner would do within the budget, if the matrix were exactly of this rank and any
            map could be applied. A stack has None, and NaN for the two bounds.
        device: The devices that ran the trials.
    """

    settings: dict[str, Any]
    results: list[Row]
    skipped: dict[str, str]
    best_rank_db: float
    floor_db: float
    plan: Plan
    device: str
    _first_trial: Callable[[str], tuple[Any, Any]]

    def example(self, method: str) -> tuple[Any, Any]:
        """The truth and one method's estimate in the first trial."""
        check_choice("method", method, [row["method"] for row in self.results])
        return self._first_trial(method)

    def __repr__(self) -> str:
        unit = unit_of(self.settings)
        rows = [("method", unit, "power", "NMSE dB", "95% interval", "median", "trials", "time/trial")]
        for row in self.results:
            scores = f"{row['nmse_db']:.1f}", interval_of(row), f"{row['median_db']:.1f}"
            cost = row["method"], row[unit], f"{row['power']:g}"
            rows.append((*cost, *scores, row["trials"], duration(row["seconds_per_trial"])))
        rows += [(name, "", "", value, "", "", "", "") for name, value in self._bounds().items()]
        remarks = [f"{name} was skipped: {reason}" for name, reason in self.skipped.items()]
        remarks += caveats(self.results)
        remarks += self._other_ways()
        power = len(f"{self.settings['power']:g}")
        return as_text(rows, remarks, [NAME_WIDTH, len(str(self.settings["budget"])), power, 0, 14])

    def _other_ways(self) -> list[str]:
        """Remarks on what the rows leave out."""
        settings, plan = self.settings, self.plan
        if plan is None or not self.results:
            return []
        if _has_prior(self.results):
            return [f"The last two rows are for rank {settings['rank']}. A prior can beat both."]
        if "hardware" in settings:
            return []
        entries = math.prod(settings["shape"])
        direct = in_decibels(entries / settings["power"]) - settings["snr_db"]
        if entries <= settings["budget"] and all(direct < row["nmse_db"] for row in self.results):
            return [f"The budget covers every entry, and measuring each once would give {direct:.1f} dB."]
        predicted = in_decibels(plan.predicted_nmse)
        if plan.count < 0.9 * max(row["count"] for row in self.results) and predicted > self.best_rank_db:
            return [
                f"The planner would take {plan.count} measurements ({plan.method}, {plan.pilots} pilots): "
                f"{predicted:.1f} dB on a matrix of exactly this rank."
            ]
        return []

    def _bounds(self) -> dict[str, str]:
        if self.plan is None:
            return {}
        is_rounding = self.best_rank_db < in_decibels(rounding_of(self.settings["dtype"]))
        best = "exact" if is_rounding else f"{self.best_rank_db:.1f}"
        return {f"best rank {self.settings['rank']}": best, "Cramér-Rao, unbiased": f"{self.floor_db:.1f}"}


@dataclasses.dataclass(frozen=True, repr=False)
class Curves:
    """What `compare` found at several SNRs or budgets. It prints as a table of the mean NMSE.

    Attributes:
        points: The `Comparison` at each, by budget and then by SNR. A method is left out where it cannot
            fit the budget.
    """

    points: tuple[Comparison, ...]

    @property
    def settings(self) -> dict[str, Any]:
        """Those of a `Comparison`, with lists for `snr_db`, `noise` and `budget`."""
        lists = {
            name: list(dict.fromkeys(point.settings[name] for point in self.points))
            for name in (*_AXES, "noise")
        }
        return self.points[0].settings | lists

    @property
    def results(self) -> list[Row]:
        """The rows of every point, each with its `snr_db` and `budget`, for `io.write_rows` or pandas."""
        return [
            {name: point.settings[name] for name in _AXES} | row
            for point in self.points
            for row in point.results
        ]

    def plot(self, x: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Each method's mean NMSE with its 95% interval, and the Cramér-Rao bound, as a figure.

        Args:
            x: "snr_db" or "budget"; by default the SNR, if there are several. Against the budget, each point
                stands at the count that the method took.
            ax: Matplotlib axes to draw on.
        """
        from jaxlr._experiments import drawing  # Matplotlib is slow to import

        x, other = self._axes(x)
        unit, curves = unit_of(self.settings), []
        for traits, rows in self._lines(other):
            scores = np.array([[row[name] for row in rows] for name in ("nmse_db", "low_db", "high_db")])
            places = [row[x if x == "snr_db" else unit] for row in rows]
            curves.append(drawing.Curve(traits, places, scores, _shortfall(rows)))
        xlabel = "SNR (dB)" if x == "snr_db" else "channel uses" if unit == "uses" else "measurements"
        ax = drawing.draw(curves, xlabel, "mean NMSE (dB)", ax)
        # Neither bound holds for a stack, or for a method that has a prior.
        if self.points[0].plan is None or _has_prior(self.results):
            return drawing.figure_of(ax)
        bounds = sorted({(point.settings["snr_db"], point.floor_db) for point in self.points})
        best = self.points[0].best_rank_db
        if x == "snr_db":
            drawing.add_bound(ax, _BOUND, bounds)
        # A bound under the best error at this rank is out of reach, and would only squash the curves.
        for snr_db, bound in bounds if x == "budget" else ():
            if bound > best:
                drawing.add_level(ax, f"{_BOUND} at an SNR of {snr_db:g} dB", bound)
        if best > min(ax.get_ylim()[0], bounds[-1][1]):
            drawing.add_level(ax, f"best rank {self.settings['rank']}", best)
        return drawing.figure_of(ax)

    def __repr__(self) -> str:
        x, other = self._axes(None)
        places, unit = self.settings[x], unit_of(self.settings)
        rows = [
            ["NMSE dB at SNR" if x == "snr_db" else "NMSE dB at budget", *(f"{place:g}" for place in places)]
        ]
        for traits, line in self._lines(other):
            is_steady = x == "snr_db" and len({row[unit] for row in line}) == 1
            cells = {row[x]: _cell(row, None if is_steady else unit) for row in line}
            name = line[0]["method"] + (f", budget {traits[other]}" if other in traits else "")
            name += f", {unit} {line[0][unit]}" if is_steady else ""
            rows.append([name, *(cells.get(place, "- ") for place in places)])
        bounds = [point._bounds() for point in self.points[: len(places)]]
        rows += [[name, *(f"{bound[name]} " for bound in bounds)] for name in bounds[0]]
        rows[0][1:] = [f"{heading} " for heading in rows[0][1:]]
        reasons = {name: reason for point in self.points for name, reason in point.skipped.items()}
        remarks = [f"{name} was skipped: {reason}" for name, reason in reasons.items()]
        digits = len(str(max(self.settings["budget"])))
        name_width = (
            NAME_WIDTH + (x == "snr_db") * (8 + digits) + (len(self.settings[other]) > 1) * (9 + digits)
        )
        cell_width = 6 + (x == "budget") * (3 + digits)
        return as_text(
            rows, remarks + caveats(self.results, mark="* "), [name_width, *[cell_width] * len(places)]
        )

    def _axes(self, x: str | None) -> tuple[str, str]:
        """The one along the bottom, and the other."""
        if x is None:
            x = "budget" if len(self.settings["snr_db"]) == 1 < len(self.settings["budget"]) else "snr_db"
        check_choice("x", x, _AXES)
        return x, _AXES[x == "snr_db"]

    def _lines(self, other: str) -> list[tuple[dict[str, Any], list[Row]]]:
        """The rows of each method at each value of the other axis, with what tells them apart."""
        lines: dict[tuple[str, Any], list[Row]] = {}
        for row in self.results:
            lines.setdefault((row["method"], row[other]), []).append(row)
        order = list(dict.fromkeys(row["method"] for point in self.points[::-1] for row in point.results))
        return [
            ({"method": method} | ({other: level} if len(self.settings[other]) > 1 else {}), rows)
            for (method, level), rows in sorted(lines.items(), key=lambda line: order.index(line[0][0]))
        ]


def rounding_of(dtype: Any) -> float:
    """An NMSE so small that it may be rounding alone."""
    return float(100 * np.finfo(dtype).eps) ** 2


def _has_prior(rows: list[Row]) -> bool:
    return any(row["settings"].get("prior") for row in rows)


def unit_of(settings: dict[str, Any]) -> str:
    return "uses" if "hardware" in settings else "count"


def interval_of(row: Row) -> str:
    return "-" if math.isnan(row["high_db"]) else f"{row['low_db']:.1f} to {row['high_db']:.1f}"


def as_text(rows: Sequence[Sequence[Any]], remarks: list[str], widths: list[int]) -> str:
    """The widths leave room for rows that are yet to come, so that those already printed stay in line."""
    return "\n".join(table(rows, range(1, len(rows[0])), widths) + ([""] if remarks else []) + remarks)


def _cell(row: Row, unit: str | None) -> str:
    cost = f"({row[unit]}) " if unit and row[unit] != row["budget"] else ""
    return f"{cost}{row['nmse_db']:.1f}{'*' if row['flagged'] or row['nonfinite'] else ' '}"


def _shortfall(rows: list[Row]) -> str:
    """What a legend must say of a curve."""
    flagged, nonfinite, trials = _totals(rows)
    remarks = [f"{flagged} of {trials} flagged"] * bool(flagged) + [f"{nonfinite} not finite"] * bool(
        nonfinite
    )
    return ", ".join(remarks)


def _totals(rows: list[Row]) -> list[int]:
    return [sum(row[name] for row in rows) for name in ("flagged", "nonfinite", "trials")]


def caveats(rows: list[Row], mark: str = "", what: str = "trials") -> list[str]:
    """What each method's scores do not show."""
    remarks = []
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        flagged, nonfinite, trials = _totals(own)
        if flagged:
            flags = sum(
                (collections.Counter({row["status"]: row["flagged"]}) for row in own), collections.Counter()
            )
            remarks.append(f"{mark}{method}, {flagged} of {trials} {what}: {flags.most_common(1)[0][0]}")
        if overconfident := sum(row["overconfident"] for row in own):
            remarks.append(
                f"{method}, {overconfident} of {trials} {what}: ok, but with over {WORST_MISS} times the "
                "predicted MSE"
            )
        if nonfinite:
            remarks.append(
                f"{mark}{method}: {nonfinite} trials were not finite, and are left out of its scores"
            )
    untraced = dict.fromkeys(row["method"] for row in rows if row["settings"].get("compiled") is False)
    if untraced and not mark:
        remarks.append(
            f"Run as plain Python, one trial at a time, and so more slowly: {', '.join(untraced)}."
        )
    return remarks
