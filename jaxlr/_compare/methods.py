"""Each method of the table, set up to spend a scene's count and power."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr import adaptive, maps, solvers, theory
from jaxlr._compare.scene import Scene
from jaxlr._estimate import Estimate
from jaxlr.adaptive._plan import most_pilots
from jaxlr.maps._fast import random_map_for
from jaxlr.solvers._by_name import SOLVERS

_ADAPTIVE_WORK, _ITERATIVE_WORK = 5e8, 1e5  # trials times entries that take a few seconds


@dataclasses.dataclass(frozen=True)
class Contender:
    """`recover(key, instrument)` gives the estimate. `trials` is a default that suits its cost."""

    recover: Callable[[Array, adaptive.Instrument], Estimate]
    settings: dict[str, Any]
    trials: int


def _default_trials(scene: Scene, is_iterative: bool) -> int:
    entries = scene.shape[0] * scene.shape[1]
    if is_iterative:
        return int(np.clip(_ITERATIVE_WORK // entries, 2, 100))
    return int(np.clip(_ADAPTIVE_WORK // (entries * max(scene.rank / 6, 1)), 10, 1000))


def _adaptive(
    method: Callable[..., Estimate], scene: Scene, is_iterative: bool = False, **settings: Any
) -> Contender:
    recover = functools.partial(method, rank=scene.rank, power=scene.power, **settings)
    return Contender(recover, settings, _default_trials(scene, is_iterative))


def _two_step(scene: Scene, key: Array) -> Contender:
    pilots = most_pilots(scene.shape, scene.rank, "two-step", scene.budget)
    return _adaptive(adaptive.two_step, scene, pilots=pilots, split=0.5)


def _three_step(scene: Scene, key: Array) -> Contender:
    least = theory.count(scene.shape, scene.rank, scene.rank, method="three-step")
    pilots = most_pilots(scene.shape, scene.rank, "three-step", min(scene.budget, max(scene.count, least)))
    split = adaptive.plan(**scene.planning(), method="three-step", pilots=pilots).split
    return _adaptive(adaptive.three_step, scene, pilots=pilots, split=split)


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
    pilots = (scene.rank + most_pilots(scene.shape, scene.rank, "two-step", scene.budget)) // 2
    if pilots == scene.shape[1]:
        raise ValueError("subspace-aware needs a rank below the number of columns.")
    return _adaptive(adaptive.subspace_aware, scene, True, pilots=pilots, count=scene.count)


def _on_random_map(solver: Callable[..., Estimate], scene: Scene, key: Array) -> Contender:
    """One map serves all the trials, as it would a user whose map is fixed."""
    on_mask = solver is solvers.variable_projection
    draw = maps.entries if on_mask else random_map_for(scene.shape, scene.count)
    sensing = jax.jit(lambda key: draw(key, scene.shape, scene.count, scene.power, dtype=scene.dtype))(key)
    # Through a random map, the energy beyond the rank acts as more noise; the solver is told so.
    noise = scene.noise + scene.tail * scene.signal * scene.power / scene.count
    options = (
        {"noise": scene.noise} if solver is solvers.nuclear_norm else {"noise": noise, "rank": scene.rank}
    )

    def recover(key: Array, instrument: adaptive.Instrument) -> Estimate:
        return solver(sensing, instrument.measure(1, sensing), **options)

    return Contender(recover, {"map": draw.__name__}, _default_trials(scene, True))


METHODS: dict[str, Callable[[Scene, Array], Contender]] = {
    "three-step": _three_step,
    "two-step": _two_step,
    "subspace-pursuit": _subspace_pursuit,
    "subspace-aware": _subspace_aware,
    **{name: functools.partial(_on_random_map, solver) for name, solver in SOLVERS.items()},
    "staircase": _staircase,
}
DEFAULT_METHODS = ("three-step", "two-step", "subspace-pursuit", "gauss-newton", "nuclear-norm", "staircase")
