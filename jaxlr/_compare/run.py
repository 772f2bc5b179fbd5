"""Run each method on a scene, and score it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxlr import theory
from jaxlr._antennas import Arrays
from jaxlr._checks import as_count, as_key, check_choice
from jaxlr._compare.methods import DEFAULT_METHODS, DEFAULT_ON_HARDWARE, METHODS, Contender, methods_for
from jaxlr._compare.scene import Scene, set_scene
from jaxlr._estimate import Estimate
from jaxlr._hardware import PhaseShifters
from jaxlr._status import Status
from jaxlr.adaptive import Plan, plan, simulate
from jaxlr.metrics import in_decibels, nmse
from jaxlr.montecarlo import Summary, monte_carlo


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        settings: The shape, rank, noise, power and budget, with the defaults filled in; and any hardware.
        results: A row for each method: its `method`, `count`, `power`, `nmse_db` with the 95% interval
            `low_db` to `high_db`, `median_db`, `trials`, `seconds_per_trial`, the numbers of trials that
            were `flagged` and `nonfinite`, the commonest flag as `status`, and its `settings`. On
            hardware it also has the channel `uses`.
        skipped: For each default method that does not fit the budget, why.
        best_rank_db: The NMSE of the truncated SVD, which no estimate of this rank can beat.
        floor_db: `theory.floor`, as an NMSE.
        plan: What the planner would do within the budget, if the matrix were exactly of this rank and any
            map could be applied.
        device: The devices that ran the trials.
    """

    settings: dict[str, Any]
    results: list[dict[str, Any]]
    skipped: dict[str, str]
    best_rank_db: float
    floor_db: float
    plan: Plan
    device: str
    _first_trial: Callable[[str], tuple[Array, Estimate]] = dataclasses.field(repr=False)

    def example(self, method: str) -> tuple[Array, Estimate]:
        """The truth and one method's estimate in the first trial."""
        check_choice("method", method, [row["method"] for row in self.results])
        return self._first_trial(method)


def compare(
    key: Array,
    matrix: ArrayLike | None = None,
    *,
    rank: int | None = None,
    snr_db: float | None = None,
    budget: int | None = None,
    power: float | None = None,
    methods: Sequence[str] | None = None,
    trials: int | None = None,
    hardware: PhaseShifters | None = None,
    arrays: Arrays | None = None,
) -> Comparison:
    """How well could this matrix be sensed with this many measurements, at this SNR?

    Args:
        matrix: The truth. None gives the paper's setting: a new 20 x 50 matrix of rank 6 in each trial.
        rank: By default, suggested by the singular values.
        snr_db: 10 log10(mean |L_ij|^2 / sigma^2); by default 20, or sigma^2 = 0.1 in the paper's setting.
        budget: The most measurements; by default, what the planner would spend on three-step.
        power: By default 2MN, as in the paper.
        methods: Some of three-step, two-step, subspace-pursuit, subspace-aware, gauss-newton, nuclear-norm,
            altmin, svp, niht, irls, variable-projection (which reads random entries), staircase, and on
            hardware matching-pursuit.
        trials: By default up to 1000, and fewer for the costly methods.
        hardware: Keep every method to these phase shifters; the solvers get random beams. With no matrix,
            each trial draws a 32 x 128 channel of 4 paths, or of `rank`.
        arrays: The antennas, as for `beams.matching_pursuit`. With no matrix, they set the size.
    """
    map_key, trial_key = jax.random.split(as_key(key))
    trials = None if trials is None else as_count("trials", trials, 1)
    if isinstance(methods, str) or (methods is not None and not methods):
        raise TypeError(f"methods must be a list of one or more names, got {methods!r}.")
    for name in methods or ():
        check_choice("each of methods", name, METHODS)
        if name not in (possible := methods_for(hardware)):
            why = "does not work on phase shifters" if hardware else "needs phase shifters"
            raise ValueError(f"{name} {why}; choose from {', '.join(possible)}.")
    scene = set_scene(matrix, rank, snr_db, budget, power, hardware, arrays)

    contenders, skipped = {}, {}
    for name in methods or (DEFAULT_ON_HARDWARE if hardware else DEFAULT_METHODS):
        try:
            contenders[name] = METHODS[name](scene, map_key)
        except ValueError as error:
            if methods is not None:
                raise
            skipped[name] = str(error)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* trials gave NaN")  # the rows count them
        summaries = {
            name: monte_carlo(
                functools.partial(_score, scene, contender), trial_key, trials or contender.trials
            )
            for name, contender in contenders.items()
        }

    def first_trial(name: str) -> tuple[Array, Estimate]:
        return jax.jit(functools.partial(_sense, scene, contenders[name]))(jax.random.fold_in(trial_key, 0))

    least = theory.count(scene.shape, scene.rank, scene.rank)  # matching pursuit can do with less
    planned = plan(**scene.planning(), budget=max(scene.budget, least))
    settings = {name: getattr(scene, name) for name in ("shape", "rank", "noise", "power", "budget")}
    rows = [_row(name, contenders[name], summary) for name, summary in summaries.items()]
    if hardware is not None:
        settings |= {"hardware": dataclasses.asdict(hardware), "arrays": scene.arrays}
        rows = [row | {"uses": row["count"] // hardware.chains} for row in rows]
    return Comparison(
        settings | {"snr_db": -in_decibels(scene.noise / scene.signal), "dtype": scene.dtype.name},
        rows,
        skipped,
        in_decibels(scene.tail),
        in_decibels(planned.floor_nmse),
        planned,
        next(iter(summaries.values())).device,
        first_trial,
    )


def _sense(scene: Scene, contender: Contender, key: Array) -> tuple[Array, Estimate]:
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    truth = scene.draw(truth_key)
    return truth, contender.recover(method_key, simulate(noise_key, truth, scene.noise))


def _score(scene: Scene, contender: Contender, key: Array) -> dict[str, Array]:
    truth, estimate = _sense(scene, contender, key)
    error = nmse(estimate, truth)
    return {
        "nmse": error,
        "count": estimate.count,
        "power": estimate.power,
        "ok": estimate.ok,
        "code": estimate.code,
    }


def _row(name: str, contender: Contender, summary: Summary) -> dict[str, Any]:
    mean, codes = summary.mean["nmse"], summary.values["code"]
    margin = special.stdtrit(summary.trials - 1, 0.975) * summary.stderr["nmse"]
    return {
        "method": name,
        "count": round(summary.mean["count"]),
        "power": float(f"{summary.mean['power']:.{np.finfo(summary.values['power'].dtype).precision - 1}g}"),
        "nmse_db": in_decibels(mean),
        "low_db": in_decibels(mean - margin),
        "high_db": in_decibels(mean + margin),
        "median_db": in_decibels(summary.median["nmse"]),
        "trials": summary.trials,
        "seconds_per_trial": summary.seconds / summary.trials,
        "flagged": round((1 - summary.mean["ok"]) * summary.trials),
        "nonfinite": summary.nonfinite,
        "status": str(Status(int(np.bincount(codes[codes > 0], minlength=1).argmax()))),
        "settings": contender.settings,
    }
