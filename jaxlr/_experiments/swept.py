"""The result of a sweep: statistics on a grid, as arrays, as rows and as curves."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlr._core.checks import check_choice
from jaxlr._core.printing import describe, public_fields
from jaxlr.montecarlo import Summary
from jaxlr.montecarlo._outputs import names_of, steps_of
from jaxlr.montecarlo._summary import margin_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxlr._experiments.drawing import Curve

COLUMNS = ("output", "mean", "stderr", "median", "mean_db", "stderr_db", "median_db", "trials", "nonfinite")
STATISTICS = ("mean", "stderr", "median", "values")
_MOST_CURVES = 40


class _Output(NamedTuple):
    """One number that the trial returns, on the grid."""

    name: str
    leaf: str
    mean: np.ndarray
    stderr: np.ndarray
    median: np.ndarray
    nonfinite: np.ndarray
    is_measure: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The statistics of `monte_carlo` on a grid. Each array starts with one axis for each setting.

    Attributes:
        over: The labels along each axis: the values themselves, or the names of those that are no plain
            number, text or tuple.
        mean: A pytree shaped like the trial's, as are `stderr` and `median`.
        values: Each trial's output, along an axis after those of the grid. Only the first trials are kept
            once they pass 16 MB at a point or 128 MB in all.
        nonfinite: At each point, the number of trials with a NaN or an infinity in their output.
        trials: The number of trials at a point.
        done: At each point, the number that ran. It is less than `trials` only in an unfinished checkpoint,
            where NaN stands for what is missing.
        seconds: At each point, the time that this call spent running trials, compiling apart.
        device: The devices that ran them.
    """

    over: dict[str, tuple[Any, ...]]
    mean: Any
    stderr: Any
    median: Any
    values: Any
    nonfinite: np.ndarray
    trials: int
    done: np.ndarray
    seconds: np.ndarray
    device: str

    def __repr__(self) -> str:
        totals = {
            "nonfinite": f"{self.nonfinite.sum()} in all",
            "seconds": f"{self.seconds.sum():.3g} in all",
        }
        done = "all" if (self.done == self.trials).all() else f"{self.done.mean() / self.trials:.0%}"
        return describe("Sweep", public_fields(self) | totals | {"done": done})

    def rows(self, *, db: bool = False) -> list[dict[str, Any]]:
        """One row for each point and each number returned, for `io.write_rows` or `pandas.DataFrame`.

        A row has the settings, the `output`'s name unless the trial returns a bare number, `mean`, `stderr`,
        `median`, `trials` and `nonfinite`. With `db`, the statistics are `mean_db`, `stderr_db` and
        `median_db`.
        """
        outputs = [_in_decibels(output) if db else output for output in self._outputs()]
        return [
            {name: labels[index] for (name, labels), index in zip(self.over.items(), place, strict=True)}
            | ({"output": output.name} if output.name else {})
            | {name + "_db" * db: getattr(output, name)[place].item() for name in STATISTICS[:3]}
            | {"trials": int(self.done[place]), "nonfinite": int(output.nonfinite[place])}
            for place in np.ndindex(self.done.shape)
            for output in outputs
        ]

    def plot(
        self,
        x: str | None = None,
        output: str | Sequence[str] | None = None,
        *,
        db: bool = True,
        label: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Curves of the mean, in dB and with 95% intervals. Call `savefig` on the Matplotlib figure.

        Args:
            x: The setting along the bottom; by default the first with several numbers. The others give
                curves.
            output: The names to draw, as in `rows`; by default all but those that are whole or boolean.
            db: Whether to take 10 log10 of the mean. Return plain ratios from the trial, not decibels.
            label: A name for these curves in the legend.
            ax: Axes to draw on, such as those of an earlier figure.

        Notes:
            An interval that reaches zero is drawn three times as long as its upper part. A setting or an
            output that is named after one of jaxlr's methods has that method's colour. To mix sweeps whose
            grids differ, draw one on the axes of another.
        """
        from jaxlr._experiments import drawing  # Matplotlib is slow to import

        x = self._likeliest_x() if x is None else x
        check_choice("x", x, self.over)
        outputs = self._chosen(output)
        others = {name: labels for name, labels in self.over.items() if name != x}
        if (count := len(outputs) * self.done.size // len(self.over[x])) > _MOST_CURVES:
            raise ValueError(f"that would be {count} curves; choose an output, or plot the rows yourself.")
        curves = [
            self._curve(each, x, dict(zip(others, place, strict=True)), db)
            for each, place in itertools.product(outputs, np.ndindex(*map(len, others.values())))
        ]
        for curve in curves:
            curve.traits.update({} if label is None else {"": label})
            if len(outputs) == 1:
                del curve.traits["output"]
        quantity = f"mean {outputs[0].name if len(outputs) == 1 else ''}".strip() + " (dB)" * db
        labels = x if xlabel is None else xlabel, quantity if ylabel is None else ylabel
        return drawing.figure_of(drawing.draw(curves, *labels, ax))

    def _curve(self, output: _Output, x: str, places: dict[str, int], db: bool) -> "Curve":
        from jaxlr._experiments.drawing import Curve

        line = tuple(places.get(name, slice(None)) for name in self.over)
        mean, nonfinite, done = _checked_mean(output, db)[line], output.nonfinite[line], self.done[line]
        margin = margin_of(output.stderr[line], done - nonfinite)
        heights = np.array([mean, mean - margin, mean + margin])
        remarks = [f"{nonfinite.sum()} trials not finite"] * int(nonfinite.any())
        remarks += ["unfinished"] * int(done.min() < self.trials)
        traits = {name: self.over[name][index] for name, index in places.items()} | {"output": output.name}
        return Curve(traits, self.over[x], _decibels(heights) if db else heights, ", ".join(remarks))

    def _likeliest_x(self) -> str:
        def merit(name: str) -> tuple[bool, bool]:
            return len(self.over[name]) > 1, all(type(label) in (int, float) for label in self.over[name])

        return max(self.over, key=merit)

    def _chosen(self, output: str | Sequence[str] | None) -> list[_Output]:
        outputs = list(self._outputs())
        if output is None:
            return [each for each in outputs if each.is_measure] or outputs
        names = [output] if isinstance(output, str) else list(output)
        for name in names or [""]:
            check_choice("output", name, dict.fromkeys(n for each in outputs for n in (each.leaf, each.name)))
        return [each for each in outputs if each.name in names or each.leaf in names]

    def _outputs(self) -> Iterator[_Output]:
        leaves = (jax.tree.leaves(getattr(self, name)) for name in STATISTICS)
        for path, mean, stderr, median, values in zip(names_of(self.mean), *leaves, strict=True):
            leaf = ".".join(map(str, steps_of(path)))
            for entry in np.ndindex(mean.shape[len(self.over) :]):
                name = leaf + (f"[{','.join(map(str, entry))}]" if entry else "")
                at = (..., *entry)
                finite, kept = np.isfinite(values[at]), values[at].shape[-1]
                # Beyond the kept trials, it is known only that some output was not finite.
                nonfinite = np.where(self.done <= kept, self.done - finite.sum(axis=-1), self.nonfinite)
                is_flag = (self.done < self.trials).any() and np.isin(values[at][finite], (0, 1)).all()
                is_measure = values.dtype.kind in "fc" and not is_flag  # padding with NaN makes flags floats
                yield _Output(name, leaf, mean[at], stderr[at], median[at], nonfinite, is_measure)


def gather(over: Mapping[str, Sequence[Any]], summaries: Sequence[Summary | None], trials: int = 0) -> Sweep:
    """The summary of each point, in the order of the grid, as one result. None has not begun."""
    grid, begun = tuple(map(len, over.values())), [each for each in summaries if each is not None]
    most_kept, least_kept = (pick(each.kept for each in begun) for pick in (max, min))
    trials = trials or begun[0].trials
    is_whole = all(each is not None and each.trials == trials for each in summaries)

    def stack(*parts: Any) -> np.ndarray:
        like = np.asarray(next(part for part in parts if part is not None))
        whole = np.stack([np.full(like.shape, np.nan) if part is None else part for part in parts])
        return whole.reshape(grid + like.shape)

    def evened(values: np.ndarray) -> np.ndarray:
        values = storable(values)
        if is_whole:
            return values[:least_kept]
        return np.concatenate([values, np.full((most_kept - len(values), *values.shape[1:]), np.nan)])

    def statistic(name: str) -> Any:
        first, structure = jax.tree.flatten(getattr(begun[0], name))
        prepare = evened if name == "values" else np.asarray
        by_point = [
            [None] * len(first) if each is None else list(map(prepare, jax.tree.leaves(getattr(each, name))))
            for each in summaries
        ]
        return jax.tree.unflatten(structure, [stack(*parts) for parts in zip(*by_point, strict=True)])

    def number(name: str) -> np.ndarray:
        return np.reshape([0 if each is None else getattr(each, name) for each in summaries], grid)

    return Sweep(
        over={name: tuple(labels) for name, labels in over.items()},
        **{name: statistic(name) for name in STATISTICS},
        nonfinite=number("nonfinite"),
        trials=trials,
        done=number("trials"),
        seconds=number("seconds"),
        device=begun[0].device,
    )


def storable(values: Any) -> np.ndarray:
    """NumPy can neither promote nor store bfloat16."""
    array = np.asarray(values)
    return (
        array.astype(np.float32)
        if jnp.issubdtype(array.dtype, jnp.floating) and array.itemsize < 4
        else array
    )


def _checked_mean(output: _Output, db: bool) -> np.ndarray:
    name = f"the mean of {output.name}" if output.name else "the mean"
    if np.iscomplexobj(output.mean):
        raise ValueError(f"{name} is complex; return its size or its parts from the trial.")
    if db and (output.mean < 0).any():
        raise ValueError(f"{name} is negative, so it has no value in dB; pass db=False.")
    return output.mean


@np.errstate(divide="ignore", invalid="ignore")
def _decibels(ratios: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(ratios, 0))


@np.errstate(divide="ignore", invalid="ignore")
def _in_decibels(output: _Output) -> _Output:
    mean = _checked_mean(output, True)
    stderr = 10 / np.log(10) * output.stderr / mean
    return output._replace(mean=_decibels(mean), stderr=stderr, median=_decibels(output.median))
