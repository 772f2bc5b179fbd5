"""What `recover` gives."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxlr._core.checks import Shape
from jaxlr._core.estimate import formed
from jaxlr._core.memory import require_memory
from jaxlr._core.printing import describe, in_words, public_fields
from jaxlr._core.status import Status
from jaxlr._recover.bounds import Bounds, clipped
from jaxlr._recover.entries import read_at
from jaxlr._recover.source import SIDES, Source


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """A filled table, in NumPy. Rows and columns that were skipped are NaN.

    Attributes:
        status: Why it is, or is not, to be trusted.
        validation_db: The error on held-out entries, over their energy. None if none could be held out.
        means_db: The same for the means of the columns.
        gain_db: How far the error is below that of the means, with every column counting alike.
        solver: "bayes", or the name of one in `jaxlr.solvers` as the command spells it.
        rank: The rank of the fit, not counting its offsets.
        weight: The solver's ridge or nuclear-norm weight; for "bayes", a factor on the ridges that it learns.
        centre: "none", "rows" or "columns": which of them each have an offset.
        scale: Likewise, which were divided by their spread.
        count: The number of entries that were fitted.
        residual: The norm of the fit's residual on them, relative to their own norm.
        steps: The final fit's iterations.
        notes: Sentences on what was found and done.
        wild: (k, 2) the rows and columns, from 0, of the outliers that were left out of the fit.
        left: (M, k), with any offsets as the last component.
        right: (k, N). The fill is `left @ right`, but for its bounds and `keep_observed`.
    """

    status: Status
    validation_db: float | None
    means_db: float | None
    gain_db: float | None
    solver: str
    rank: int
    weight: float
    centre: str
    scale: str
    count: int
    residual: float
    steps: int
    notes: tuple[str, ...]
    wild: np.ndarray
    left: np.ndarray
    right: np.ndarray
    _bounds: Bounds | tuple[float, float] = (-np.inf, np.inf)
    _source: Source | None = None
    _keeps_observed: bool = False

    def __repr__(self) -> str:
        words = {"status": in_words(Status, self.status), "notes": f"({len(self.notes)}, in .notes)"}
        return describe("Recovery", public_fields(self) | words)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return formed(self.matrix, dtype, copy)

    @property
    def ok(self) -> bool:
        """Whether the result is to be trusted."""
        return self.status is Status.OK

    @property
    def shape(self) -> Shape:
        """(M, N)."""
        return len(self.left), self.right.shape[1]

    @functools.cached_property
    def matrix(self) -> Any:
        """The whole table: a DataFrame for a DataFrame, and otherwise an array. It is formed on first use."""
        size = self.shape[0] * self.shape[1] * self.left.itemsize
        require_memory(size, "The whole table", "Ask for the factors, or for the entries that you want.")
        values, source = self._clipped(self.left @ self.right, slice(None)), self._source
        if source is None:
            return values
        if self._keeps_observed:
            values[source.entries.lines] = source.entries.values
        return source.wrap(values.astype(source.dtype, copy=False))

    def at(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """The entries at these positions, from 0, without forming the table."""
        places = np.broadcast_arrays(np.asarray(rows), np.asarray(columns))
        for side, lines, size in zip(SIDES, places, self.shape, strict=True):
            if lines.size and (lines.dtype.kind not in "iu" or lines.min() < -size or lines.max() >= size):
                raise ValueError(f"each {side} must be a whole number from 0 to {size - 1}.")
        down, across = (
            lines.ravel().astype(int) % size for lines, size in zip(places, self.shape, strict=True)
        )
        values = self._clipped(read_at(self.left, self.right.T, down, across), across)
        if self._keeps_observed and self._source is not None:
            is_seen, seen = self._source.entries.look_up(down, across)
            values[is_seen] = seen
        return values.reshape(places[0].shape)

    def _clipped(self, values: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        bounds = np.broadcast_to(np.reshape(self._bounds, (2, -1)), (2, self.shape[1]))
        return clipped(values, bounds[:, columns])
