"""The table of methods: what each is called, how it is drawn, and how it spends a scene's count and power."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr import adaptive, beams, maps, solvers, theory
from jaxlr._estimate import Estimate
from jaxlr._experiments.scene import Scene
from jaxlr.maps._beams import spent_by, with_white_noise
from jaxlr.maps._fast import random_map_for
from jaxlr.solvers._by_name import SOLVERS

_ADAPTIVE_WORK, _ITERATIVE_WORK = 5e8, 1e5  # trials times entries that take a few seconds


@dataclasses.dataclass(frozen=True)
class Contender:
    """A method that is set up for one budget.

    Attributes:
        recover: `recover(key, instrument, **tune(scene))` gives the estimate.
        trials: A default that suits its cost.
        tune: The numbers that depend on the SNR. They are traced, so that one program serves every SNR.
        is_own: Whether it is the user's, and so must be metered.
    """

    recover: Callable[..., Any]
    settings: dict[str, Any]
    trials: int
    tune: Callable[[Scene], dict[str, float]] = lambda scene: {}
    is_own: bool = False


Prepare = Callable[[Scene, Array], Contender]


class Method(NamedTuple):
    """`alias` is its name in the literature. It works with `any` map, on `phases` or with `both`."""

    prepare: Prepare
    colour: str
    marker: str
    needs: str = "both"
    alias: str = ""


def default_trials(scene: Scene, is_iterative: bool) -> int:
    entries = scene.shape[0] * scene.shape[1]
    if is_iterative:
        return int(np.clip(_ITERATIVE_WORK // entries, 2, 100))
    return int(np.clip(_ADAPTIVE_WORK // (entries * max(scene.rank / 6, 1)), 10, 1000))


def _adaptive(
    method: Callable[..., Estimate], scene: Scene, is_iterative: bool = False, **settings: Any
) -> Contender:
    limit = {} if scene.hardware is None else {"hardware": scene.hardware}
    recover = functools.partial(method, rank=scene.rank, power=scene.power, **limit, **settings)
    return Contender(recover, settings, default_trials(scene, is_iterative))


def _two_step(scene: Scene, key: Array) -> Contender:
    return _adaptive(adaptive.two_step, scene, pilots=scene.most_pilots("two-step", scene.budget), split=0.5)


def _three_step(scene: Scene, key: Array) -> Contender:
    least = theory.count(scene.shape, scene.rank, scene.rank, method="three-step", hardware=scene.hardware)
    pilots = scene.most_pilots("three-step", min(scene.budget, max(scene.count, least)))

    def tune(scene: Scene) -> dict[str, float]:
        return {"split": adaptive.plan(**scene.planning(), method="three-step", pilots=pilots).split}

    return dataclasses.replace(_adaptive(adaptive.three_step, scene, pilots=pilots), tune=tune)


def _staircase(scene: Scene, key: Array) -> Contender:
    contender = _adaptive(adaptive.staircase, scene, budget=scene.count)
    return dataclasses.replace(contender, trials=max(contender.trials // 4, 10))  # its fit is the cost


def _subspace_pursuit(scene: Scene, key: Array) -> Contender:
    (height, width), least = scene.shape, scene.rank * sum(scene.shape)
    if scene.budget < least:
        raise ValueError(
            f"a budget of {scene.budget} is under the minimum of {least} that subspace-pursuit needs."
        )
    budget = min(scene.budget, max(scene.count, least))
    rows = min(budget // (height + width), height)
    pilots = min((budget - rows * width) // height, width)
    return _adaptive(adaptive.subspace_pursuit, scene, pilots=pilots, rows=rows)


def _subspace_aware(scene: Scene, key: Array) -> Contender:
    # The Gaussian step needs spare measurements as much as the pilots do, so they get half each.
    pilots = (scene.rank + scene.most_pilots("two-step", scene.budget)) // 2
    if pilots == scene.shape[1]:
        raise ValueError("subspace-aware needs a rank below the number of columns.")
    return _adaptive(adaptive.subspace_aware, scene, True, pilots=pilots, count=scene.count)


def _on_random_map(solver: Callable[..., Estimate], scene: Scene, key: Array) -> Contender:
    """One map serves all the trials, as it would a user whose map is fixed."""
    name, sensing = _random_map(scene, key, on_mask=solver is solvers.variable_projection)
    # Through a random map, the energy beyond the rank acts as more noise; the solver is told so.
    spill = scene.truth.tail(scene.rank) * scene.truth.signal * scene.planning()["power"] / scene.count

    def recover(key: Array, instrument: adaptive.Instrument) -> Estimate:
        noise: Any = instrument.noise
        is_convex = solver is solvers.nuclear_norm
        options = {"noise": noise} if is_convex else {"noise": noise + spill, "rank": scene.rank}
        found = solver(*with_white_noise(sensing, instrument.measure(1, sensing), scene.hardware), **options)
        return found if scene.hardware is None else found._replace(power=spent_by(sensing))

    return Contender(recover, {"map": name}, default_trials(scene, True))


def _random_map(scene: Scene, key: Array, *, on_mask: bool = False) -> tuple[str, maps.Map]:
    if scene.hardware is not None:
        uses = scene.count // scene.hardware.chains
        return "beams", beams.random(key, scene.shape, uses, scene.power, scene.hardware, dtype=scene.dtype)
    draw = maps.entries if on_mask else random_map_for(scene.shape, scene.count)
    drawn = jax.jit(lambda key: draw(key, scene.shape, scene.count, scene.power, dtype=scene.dtype))(key)
    return draw.__name__, drawn


def _matching_pursuit(scene: Scene, key: Array) -> Contender:
    sensing = _random_map(scene, key)[1]

    def recover(key: Array, instrument: adaptive.Instrument) -> Estimate:
        noise: Any = instrument.noise
        return beams.matching_pursuit(
            sensing, instrument.measure(1, sensing), noise=noise, arrays=scene.arrays
        )

    return Contender(recover, {"map": "beams"}, min(4 * default_trials(scene, True), 100))


def _solver(name: str) -> Prepare:
    return functools.partial(_on_random_map, SOLVERS[name])


METHODS = {
    "three-step": Method(_three_step, "#ff7f0e", "s"),
    "two-step": Method(_two_step, "#1f77b4", "o"),
    "subspace-pursuit": Method(_subspace_pursuit, "#8c564b", "<", "any", alias="sp"),
    "subspace-aware": Method(_subspace_aware, "#c49c94", ">", "any"),
    "gauss-newton": Method(_solver("gauss-newton"), "#9467bd", "D"),
    "nuclear-norm": Method(_solver("nuclear-norm"), "#d62728", "v", alias="nnm"),
    "altmin": Method(_solver("altmin"), "#17becf", "x", alias="mf"),
    "svp": Method(_solver("svp"), "#bcbd22", "+"),
    "niht": Method(_solver("niht"), "#7f7f7f", "1"),
    "irls": Method(_solver("irls"), "#e377c2", "2"),
    "variable-projection": Method(_solver("variable-projection"), "#9ecae1", "3", "any"),
    "staircase": Method(_staircase, "#2ca02c", "^", "any"),
    "matching-pursuit": Method(_matching_pursuit, "#556b2f", "4", "phases", alias="omp"),
}
DEFAULT_METHODS = ("three-step", "two-step", "subspace-pursuit", "gauss-newton", "nuclear-norm", "staircase")
DEFAULT_ON_HARDWARE = ("three-step", "two-step", "matching-pursuit", "nuclear-norm")


def canonical(name: str) -> str:
    """A method's name in the table, from any of its spellings; any other name as it is."""
    spelled = name.strip().lower().replace("_", "-").replace(" ", "-")
    return next((own for own, method in METHODS.items() if spelled in (own, method.alias or own)), name)


def methods_for(hardware: beams.PhaseShifters | None) -> list[str]:
    """The methods that work on this hardware, or without any."""
    return [name for name, method in METHODS.items() if method.needs != ("any" if hardware else "phases")]
