"""What `compare` gives for a sequence."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlr._core.printing import duration
from jaxlr._experiments.comparison import NAME_WIDTH, Row, as_text, caveats, interval_of, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Course(NamedTuple):
    """A method's `row`; and in each frame, its NMSE with the ends of the interval, and its flagged trials."""

    row: Row
    heights: np.ndarray
    flagged: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Timeline:
    """What `compare` found on a sequence. It prints as a table, and plots the error against time.

    Attributes:
        settings: As for a `Comparison`, with the number of `frames`. The `noise` is that of a mean frame.
        skipped: For each default method that does not fit the budget, why.
        device: The devices that ran the trials.
    """

    settings: dict[str, Any]
    skipped: dict[str, str]
    device: str
    _courses: tuple[Course, ...] = ()

    @property
    def results(self) -> list[Row]:
        """A row for each method, much as in a `Comparison`.

        `nmse_db` and its interval are of the second half, `whole_db` of all the frames, and `worst_db` of
        the worst. `count` and `power` are a frame's. `flagged` and `overconfident` count the frames of every
        trial.
        """
        return [course.row for course in self._courses]

    @property
    def frames(self) -> list[Row]:
        """A row for each `method` and `frame`: its `nmse_db`, `low_db`, `high_db` and `flagged` trials."""
        return [
            {"method": course.row["method"], "frame": frame}
            | dict(zip(("nmse_db", "low_db", "high_db"), course.heights[:, frame].tolist(), strict=True))
            | {"flagged": flagged}
            for course in self._courses
            for frame, flagged in enumerate(course.flagged.tolist())
        ]

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each method's mean NMSE in each frame. Call `savefig` on the figure.

        A cross marks a frame in which most trials were flagged.
        """
        from jaxlr._experiments import drawing  # Matplotlib is slow to import

        times = list(range(self.settings["frames"]))
        curves = [drawing.Curve({"method": own.row["method"]}, times, own.heights) for own in self._courses]
        marks = [2 * own.flagged > own.row["trials"] for own in self._courses]
        return drawing.figure_of(drawing.draw_series(curves, marks, "frame", "mean NMSE (dB)", ax))

    def __repr__(self) -> str:
        unit, frames = unit_of(self.settings), self.settings["frames"]
        headings = "NMSE dB, 2nd half", "95% interval", "all frames", "worst", "trials", "time/frame"
        rows = [("method", unit, *headings)]
        for row in self.results:
            late, whole, worst = (f"{row[name]:.1f}" for name in ("nmse_db", "whole_db", "worst_db"))
            cost = row["trials"], duration(row["seconds_per_frame"])
            rows.append((row["method"], row[unit], late, interval_of(row), whole, worst, *cost))
        remarks = [f"{name} was skipped: {reason}" for name, reason in self.skipped.items()]
        remarks += caveats([row | {"trials": row["trials"] * frames} for row in self.results], what="frames")
        return as_text(rows, remarks, [NAME_WIDTH, len(str(self.settings["budget"])), 0, 14])
