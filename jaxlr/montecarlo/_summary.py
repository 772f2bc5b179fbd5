"""Statistics over trials, kept in flat memory."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxlr._core.pytree import Pytree, static

_KEPT_BYTES = 2**24


class Summary(Pytree):
    """Statistics of each output of a trial, as pytrees of NumPy values shaped like the trial's.

    Attributes:
        mean: The mean over the trials in which the entry is finite.
        stderr: The standard error of that mean; NaN from fewer than two trials.
        median: The median of `values`, real and imaginary parts apart. Infinities count, and NaN does not.
        values: Each trial's output, along a new first axis. Only the first trials are `kept` once they pass
            16 MB; the median is then theirs, and a warning says so.
        nonfinite: The number of trials with a NaN or an infinity anywhere in their output.
        trials: The number of trials run.
        batch_size: How many ran at once on a device.
        device: The devices that ran them.
        seconds: The time that this call spent running trials, compiling apart.
    """

    mean: Any
    stderr: Any
    median: Any
    values: Any
    nonfinite: int
    seconds: float
    trials: int = static()
    batch_size: int = static()
    device: str = static()

    @property
    def kept(self) -> int:
        """The number of trials in `values`, on which the median rests."""
        return len(jax.tree.leaves(self.values)[0])


@dataclasses.dataclass
class Moments:
    """For each entry of one output: how many values were finite, their mean, and their squared deviations."""

    count: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray

    def add(self, values: np.ndarray, finite: np.ndarray) -> None:
        """Merge in a chunk by Chan's update, which does not cancel as a sum of squares would."""
        values = np.where(finite, values, 0).astype(self.mean.dtype)
        count = finite.sum(axis=0)
        mean = values.sum(axis=0) / np.maximum(count, 1)
        shift, share = mean - self.mean, count / np.maximum(self.count + count, 1)
        self.scatter = self.scatter + np.sum(np.abs(values - mean) ** 2 * finite, axis=0)
        self.scatter += np.abs(shift) ** 2 * self.count * share
        self.mean, self.count = self.mean + shift * share, self.count + count


class Tally:
    """All that is remembered of the first `done` trials."""

    def __init__(self, outputs: Sequence[Any], trials: int, most_bytes: int | None = None) -> None:
        size = sum(output.size * output.dtype.itemsize for output in outputs)
        self.room = min(trials, max(min(_KEPT_BYTES, most_bytes or _KEPT_BYTES) // max(size, 1), 1))
        self.done, self.nonfinite = 0, 0
        self.values = [np.zeros((self.room, *output.shape), output.dtype) for output in outputs]
        self.moments = [
            Moments(
                np.zeros(shape, np.int64), np.zeros(shape, complex if kind == "c" else float), np.zeros(shape)
            )
            for shape, kind in ((output.shape, output.dtype.kind) for output in outputs)
        ]

    def make_room(self, trials: int) -> None:
        """Keep at least this many. Call it while the tally holds none."""
        if trials > self.room:
            self.room = trials
            self.values = [np.zeros((trials, *values.shape[1:]), values.dtype) for values in self.values]

    def add(self, chunk: Sequence[np.ndarray]) -> None:
        """Take in the outputs of the next trials."""
        size = len(chunk[0])
        sound = np.ones(size, bool)
        for values, kept, moments in zip(chunk, self.values, self.moments, strict=True):
            finite = np.isfinite(values)
            sound &= finite.all(axis=tuple(range(1, values.ndim)))
            moments.add(values, finite)
            kept[self.done : self.done + size] = values[: max(self.room - self.done, 0)]
        self.done += size
        self.nonfinite += size - int(sound.sum())

    def summarise(
        self, arrange: Callable[[Any], Any], seconds: float, batch_size: int, device: str
    ) -> Summary:
        """The statistics, each as the pytree that `arrange` makes of its leaves."""
        means = [np.where(part.count > 0, part.mean, np.nan)[()] for part in self.moments]
        pairs = [np.where(part.count > 1, part.count * (part.count - 1.0), np.nan) for part in self.moments]
        errors = [np.sqrt(part.scatter / pair)[()] for part, pair in zip(self.moments, pairs, strict=True)]
        mean, stderr, median, values = (
            arrange(list(leaves)) for leaves in (means, errors, map(_median, self.values), self.values)
        )
        return Summary(mean, stderr, median, values, self.nonfinite, seconds, self.done, batch_size, device)


def margin_of(stderr: Any, trials: Any) -> Any:
    """Half the width of the 95% interval on a mean."""
    return special.stdtrit(np.maximum(trials - 1, 1), 0.975) * stderr


def warn_of_omissions(summaries: Sequence[Summary]) -> None:
    """Tell the caller's caller what the statistics leave out."""
    nonfinite, trials = (sum(getattr(each, name) for each in summaries) for name in ("nonfinite", "trials"))
    if nonfinite:
        message = (
            f"{nonfinite} of {trials} trials gave NaN or infinity; "
            "the mean leaves out both, and the median leaves out NaN"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if (kept := min(each.kept for each in summaries)) < summaries[0].trials:
        room = "16 MB" if len(summaries) == 1 else "16 MB a point and 128 MB in all"
        message = (
            f"the median and the values are those of the first {kept} of {summaries[0].trials} trials, "
            f"since no more fit in {room}; the mean is of all. Return less from the trial to keep more"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _median(values: np.ndarray) -> Any:
    if np.iscomplexobj(values):
        median = np.empty(values.shape[1:], complex)  # adding 1j * inf would make the real part NaN
        values = np.where(np.isnan(values) & ~np.isinf(values), complex(np.nan, np.nan), values)
        median.real, median.imag = _median(values.real), _median(values.imag)
        return median[()]
    ordered = values.astype(float)
    ordered.sort(axis=0)  # NaN goes last
    count = np.sum(~np.isnan(ordered), axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, index, axis=0)[0] for index in ((count - 1) // 2, count // 2))
    with np.errstate(invalid="ignore"):  # there is no middle between the two infinities
        return low / 2 + high / 2
