"""`compare` on a sequence: a trial takes one method through every frame."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr import adaptive
from jaxlr._core.methods import WITH_A_PRIOR
from jaxlr._experiments.contenders import SET_UP, Contender
from jaxlr._experiments.own import check_spending
from jaxlr._experiments.scene import Scene
from jaxlr._experiments.timeline import Course
from jaxlr._experiments.trial import comparing, flag_of, is_traceable, keys_of, score, scores_of
from jaxlr._linalg import left_singular, norm
from jaxlr.metrics import in_decibels
from jaxlr.montecarlo import Summary
from jaxlr.montecarlo._run import Case, run_untraced, start_cases
from jaxlr.montecarlo._summary import margin_of

_WORK, _FEWEST_TRIALS, _MOST_TRIALS = 1e6, 3, 10  # trials times entries that take a few seconds


@dataclasses.dataclass(frozen=True)
class Follower:
    """`begin(key, instrument)` gives a state, and `step(state, key, instrument)` the next and an estimate."""

    begin: Callable[[Array, adaptive.Instrument], Any]
    step: Callable[[Any, Array, adaptive.Instrument], tuple[Any, Any]]
    settings: dict[str, Any]


def _track(scene: Scene, key: Array) -> Follower:
    limits = scene.shape, scene.count, scene.power, scene.prior
    tracker = adaptive.Tracker(*limits, hardware=scene.hardware, dtype=scene.dtype)
    return Follower(lambda *_: tracker, adaptive.Tracker.step, {"prior": scene.prior is not None})


def _reuse(scene: Scene, key: Array) -> Follower:
    """In the column space that `sense` finds in the first frame, which is not charged for."""
    chains, sense = scene.hardware.chains if scene.hardware else 1, SET_UP["sense"](scene, key).recover
    most = scene.count // (scene.shape[1] * chains) * chains
    if not most:
        raise ValueError(
            f"a budget of {scene.count} is under the {scene.shape[1] * chains} that reuse needs."
        )
    rank = min(most, scene.rank)
    return Follower(
        lambda key, instrument: left_singular(sense(key, instrument).matrix)[0][:, :rank],
        lambda basis, _, own: (basis, adaptive.reuse(own, basis, power=scene.power, hardware=scene.hardware)),
        {"rank": rank},
    )


FOLLOWERS: dict[str, Any] = {"track": _track, "reuse": _reuse}


def start(
    name: str, method: Contender | Follower, scene: Scene, key: Array, trials: int | None, pool: Executor
) -> Callable[[], tuple[Course, str]]:
    """Start to compile a method. The function returned gives its course, and the device."""
    frames = scene.truth.frames
    assert frames is not None
    trials = trials or int(np.clip(_WORK // frames.size, _FEWEST_TRIALS, _MOST_TRIALS))
    levels = jax.vmap(norm)(frames) / (scene.truth.signal * frames[0].size) ** 0.5
    is_own, uses_prior = getattr(method, "is_own", False), scene.prior and name in ("sense", *WITH_A_PRIOR)
    if isinstance(method, Contender) and not (is_own or uses_prior):  # it was set up for the mean level
        frames, levels = frames / levels[:, None, None], jnp.ones_like(levels)
    with comparing(name):
        is_compiled = isinstance(method, Follower) or is_traceable(scene, method, key)
        case = Case(functools.partial(_trial, scene, method, is_compiled), (frames, scene.noise * levels**2))
        compiled = start_cases([case], key, trials, pool) if is_compiled else None

    def run() -> tuple[Course, str]:
        with comparing(name):
            summary = compiled()[0] if compiled else run_untraced(case, key, trials)
        if is_own:
            check_spending(name, scene, summary)
        settings = method.settings | ({} if compiled else {"compiled": False})
        return _course(name, summary, settings, scene), summary.device

    return run


def _trial(
    scene: Scene, method: Contender | Follower, is_compiled: bool, key: Array, frames: Array, noises: Array
) -> dict[str, Array]:
    """Each frame's scores, and the mean NMSE of the second half."""
    tuning = method.tune(scene) if isinstance(method, Contender) else {}

    def step(state: Any, inputs: tuple[Array, ...]) -> tuple[Any, dict[str, Array]]:
        key, frame, noise = inputs
        if isinstance(method, Contender):
            alone = dataclasses.replace(scene, truth=dataclasses.replace(scene.truth, draw=lambda _: frame))
            return None, score(alone, method, key, noise, tuning)
        _, noise_key, method_key = keys_of(key)
        state, found = method.step(state, method_key, adaptive.simulate(noise_key, frame, noise))
        return state, scores_of(frame, found, {"count": found.count, "power": found.power})

    keys, state = jax.random.split(key, len(frames) + 2), None
    if isinstance(method, Follower):
        state = method.begin(keys[0], adaptive.simulate(keys[1], frames[0], noises[0]))
    if is_compiled:
        scores = jax.lax.scan(step, state, (keys[2:], frames, noises))[1]
    else:
        each = (step(state, inputs)[1] for inputs in zip(keys[2:], frames, noises, strict=True))
        scores = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
    return scores | {"late": scores["nmse"][len(frames) // 2 :].mean()}


def _course(name: str, summary: Summary, settings: dict[str, Any], scene: Scene) -> Course:
    mean, flagged = summary.mean, np.rint((1 - summary.mean["ok"]) * summary.trials).astype(int)
    margins = {part: margin_of(summary.stderr[part], summary.trials) for part in ("nmse", "late")}
    count = round(mean["count"].mean())
    row = {
        "method": name,
        "count": count,
        "power": float(f"{mean['power'].mean():.4g}"),
        "nmse_db": in_decibels(mean["late"]),
        "low_db": in_decibels(mean["late"] - margins["late"]),
        "high_db": in_decibels(mean["late"] + margins["late"]),
        "whole_db": in_decibels(mean["nmse"].mean()),
        "worst_db": in_decibels(mean["nmse"].max()),
        "trials": summary.trials,
        "seconds_per_frame": summary.seconds / summary.trials / len(flagged),
        "flagged": int(flagged.sum()),
        "nonfinite": summary.nonfinite,
        "status": flag_of(summary.values["code"]),
        "settings": settings,
        **({} if scene.hardware is None else {"uses": count // scene.hardware.chains}),
        "overconfident": round(mean["overconfident"].sum() * summary.trials),
    }
    heights = [list(map(in_decibels, mean["nmse"] + sign * margins["nmse"])) for sign in (-1, 1)]
    return Course(row, np.array([list(map(in_decibels, mean["nmse"])), *heights]), flagged)
