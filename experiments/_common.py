"""What the experiment scripts share: options, the paper's setting, and a picture with its CSV."""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxlr
from jaxlr import plot

SHAPE, RANK, POWER = (20, 50), 6, 2000.0
NOISES = (1e-3, 1e-2, 1e-1, 1.0)

Method = Callable[[Array, jaxlr.Instrument], jaxlr.Estimate]


def parse_options(description: str | None, *, takes_files: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few trials at a few points, as a check")
    parser.add_argument(
        "--out", type=Path, default=Path("build/figures"), help="folder (default build/figures)"
    )
    if takes_files:
        parser.add_argument("files", nargs="*", type=Path, help="matrices, in any form that jaxlr reads")
    options = parser.parse_args()
    options.trials = 8 if options.quick else 1000
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    return options


def few(options: argparse.Namespace, points: Iterable[Any]) -> list[Any]:
    """All the points, or in a quick run only one, since each may need compiling."""
    points = list(points)
    return points[-1:] if options.quick else points


def score(method: Method, noise: float, trials: int) -> jaxlr.montecarlo.Summary:
    """The NMSE of a method in the paper's setting. Every method sees the same matrices."""

    def trial(key: Array, noise: Array) -> Array:
        truth_key, noise_key, method_key = jax.random.split(key, 3)
        truth = jaxlr.synthetic.low_rank(truth_key, SHAPE, RANK)
        return jaxlr.nmse(method(method_key, jaxlr.simulate(noise_key, truth, noise)).matrix, truth)

    return jaxlr.monte_carlo(trial, jax.random.key(0), trials, args=(noise,))


@functools.cache  # figures 4 and 5 share points
def score_solver(
    solver: Callable[..., jaxlr.Estimate], count: int, noise: float, trials: int
) -> jaxlr.montecarlo.Summary:
    """`score` for a solver. One Gaussian map serves all the trials, at the adaptive methods' power."""
    # The fixed-rank solvers spend their time in products with the map, which float32 halves.
    is_convex = solver is jaxlr.solvers.nuclear_norm
    settings, dtype = ({}, float) if is_convex else ({"rank": RANK}, np.float32)
    sensing = jaxlr.maps.gaussian(jax.random.key(count), SHAPE, count, POWER, dtype=dtype)

    def method(key: Array, instrument: jaxlr.Instrument) -> jaxlr.Estimate:
        return solver(
            sensing, instrument.measure(1, sensing).astype(dtype), noise=instrument.noise, **settings
        )

    return score(method, noise, trials)


def decibels(ratio: Any) -> Any:
    return 10 * np.log10(ratio)


@dataclasses.dataclass
class Chart:
    """Curves of `y` against `x`, saved as NAME.png and NAME.csv."""

    name: str
    x: str
    y: str
    log_x: bool = False

    def __post_init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.figure = Figure(figsize=(7.5, 4.2), layout="constrained")
        self.axes: Axes = self.figure.subplots()
        self.axes.set(xlabel=self.x, ylabel=self.y, xscale="log" if self.log_x else "linear")
        self.axes.grid(alpha=0.3)

    def add(
        self, label: str, xs: Any, ys: Any, errors: Any = None, medians: Any = None, **style: Any
    ) -> None:
        """A curve, with bars of two standard `errors`."""
        style = ({} if errors is None else {"marker": "o", "markersize": 3, "capsize": 2}) | style
        self.axes.errorbar(xs, ys, None if errors is None else 2 * np.asarray(errors), label=label, **style)
        for index, x in enumerate(xs):
            columns = {self.y: ys, "standard error": errors, "median": medians}
            values = {
                name: "" if part is None else float(f"{part[index]:.4g}") for name, part in columns.items()
            }
            self.rows.append({"curve": label, self.x: float(f"{x:.6g}"), **values})

    def add_nmse(self, label: str, xs: Any, results: list[Any], offset: Any = 0, **style: Any) -> None:
        """A curve of mean NMSE in dB, less `offset`."""
        means, errors, medians = np.array(
            [(result.mean, result.stderr, result.median) for result in results]
        ).T
        self.add(
            label,
            xs,
            decibels(means) - offset,
            10 / np.log(10) * errors / means,
            decibels(medians) - offset,
            **style,
        )

    def save(self, folder: Path) -> None:
        self.figure.legend(loc="outside right upper", fontsize="small")
        plot.save(self.figure, folder / f"{self.name}.png", force=True)
        jaxlr.io.write_rows(folder / f"{self.name}.csv", self.rows, force=True)
        print(f"wrote {folder / self.name}.png and .csv", flush=True)
