"""How each method spends a scene's count and power."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr import adaptive, beams, design, maps, solvers, theory
from jaxlr._core.estimate import Estimate
from jaxlr._core.methods import SOLVERS, function_name
from jaxlr._core.status import Status
from jaxlr._experiments.scene import Scene
from jaxlr._prior.modes import modes_of, require_modes
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._start import begin
from jaxlr.maps._beams import spent_by, with_white_noise
from jaxlr.maps._fast import random_map_for

_ADAPTIVE_WORK, _ITERATIVE_WORK = 5e8, 1e5  # trials times entries that take a few seconds
_POOLED_TRIALS = 10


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


def default_trials(scene: Scene, is_iterative: bool) -> int:
    if scene.truth.depth:
        return _POOLED_TRIALS
    entries = scene.shape[0] * scene.shape[1]
    if is_iterative:
        return int(np.clip(_ITERATIVE_WORK // entries, 2, 100))
    return int(np.clip(_ADAPTIVE_WORK // (entries * max(scene.rank / 6, 1)), 10, 1000))


def _quarter(scene: Scene) -> int:
    return max(default_trials(scene, False) // 4, 10)


def _adaptive(
    method: Callable[..., Estimate], scene: Scene, is_iterative: bool = False, **settings: Any
) -> Contender:
    limit = {} if scene.hardware is None else {"hardware": scene.hardware}
    recover = functools.partial(method, rank=scene.rank, power=scene.power, **limit, **settings)
    return Contender(recover, settings, default_trials(scene, is_iterative))


def _sense(scene: Scene, key: Array) -> Contender:
    options: dict[str, Any] = {"budget": scene.count, "power": scene.power, "hardware": scene.hardware}
    known: dict[str, Any] = {}
    if scene.prior is not None and not scene.truth.depth:
        known["prior"] = scene.prior
    elif scene.arrays is not None and not scene.truth.length:
        known["arrays"] = scene.arrays
    spec = Spec(scene.shape, jnp.ones(()), scene.dtype, True, depth=scene.truth.depth)
    pools = begin(spec, key, "sense", options | known).pools  # raises if it cannot run
    settings = {"budget": scene.count} | dict.fromkeys(known, True)
    trials = _POOLED_TRIALS if pools else _quarter(scene)
    return Contender(functools.partial(adaptive.sense, **options, **known), settings, trials)


def _two_step(scene: Scene, key: Array) -> Contender:
    return _adaptive(adaptive.two_step, scene, pilots=scene.most_pilots("two-step", scene.budget), split=0.5)


def _three_step(scene: Scene, key: Array) -> Contender:
    least = theory.count(scene.shape, scene.rank, scene.rank, method="three-step", hardware=scene.hardware)
    pilots = scene.most_pilots("three-step", min(scene.budget, max(scene.count, least)))

    def tune(scene: Scene) -> dict[str, float]:
        return {"split": adaptive.plan(**scene.planning(), method="three-step", pilots=pilots).split}

    return dataclasses.replace(_adaptive(adaptive.three_step, scene, pilots=pilots), tune=tune)


def _staircase(scene: Scene, key: Array) -> Contender:
    scene.require_rank()
    contender = _adaptive(adaptive.staircase, scene, budget=scene.count)
    return dataclasses.replace(contender, trials=_quarter(scene))  # its fit is the cost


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
    scene.require_rank()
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
    compiled = jax.jit(draw, static_argnames=("shape", "count", "power", "dtype"))  # once for all the solvers
    return draw.__name__, compiled(key, scene.shape, scene.count, scene.power, dtype=scene.dtype)


def _matching_pursuit(scene: Scene, key: Array) -> Contender:
    """With no hardware its beams have any phase, or for a real matrix either sign."""
    hardware = scene.hardware or beams.PhaseShifters(None if scene.dtype.kind == "c" else 1)
    sensing = _random_map(dataclasses.replace(scene, hardware=hardware, budget=scene.count), key)[1]

    def recover(key: Array, instrument: adaptive.Instrument) -> Estimate:
        noise: Any = instrument.noise
        return beams.matching_pursuit(
            sensing, instrument.measure(1, sensing), noise=noise, arrays=scene.arrays
        )

    return Contender(
        recover, {"map": "beams"}, min(default_trials(scene, True) * (1 if scene.truth.depth else 4), 100)
    )


def _lmmse(scene: Scene, key: Array) -> Contender:
    prior = scene.prior or _white(scene)
    name, fixed = ("designed", None) if scene.prior and not scene.hardware else _random_map(scene, key)

    def recover(key: Array, instrument: adaptive.Instrument) -> Estimate:
        noise: Any = instrument.noise
        sensing = fixed or design.for_prior(prior, scene.count, scene.power, noise).map
        return solvers.lmmse(sensing, instrument.measure(1, sensing), prior, noise)

    return Contender(recover, {"map": name, "prior": scene.prior is not None}, _quarter(scene))


def _least_squares(scene: Scene, key: Array) -> Contender:
    """The fit that is nearest the mean, with no shrinkage: LMMSE for a white prior and no noise."""
    white = _white(scene)
    sensing: maps.Map
    if scene.prior is not None:
        white = white._replace(mean=scene.prior.mean)
    if scene.prior is not None and not scene.hardware:
        count = min(scene.count, white.mean.size)
        require_modes(scene.prior, count)
        modes = jax.jit(lambda prior: modes_of(prior._normalised()[1], count))(scene.prior)
        gains = jnp.full(count, (scene.power / count) ** 0.5, modes.variances.dtype)
        name, sensing = "eigenmatrices", modes.picked(jnp.arange(count), gains)
    else:
        name, sensing = _random_map(scene, key)

    def recover(key: Array, instrument: adaptive.Instrument) -> Estimate:
        found = solvers.lmmse(sensing, instrument.measure(1, sensing), white, 0.0)
        return found._replace(code=jnp.where(found.code == Status.PRIOR_REFUTED.value, 0, found.code))

    return Contender(recover, {"map": name}, _quarter(scene))


def _white(scene: Scene) -> Prior:
    rows, columns = (np.eye(length, dtype=np.finfo(scene.dtype).dtype) for length in scene.shape)
    return Prior.kronecker(rows * scene.truth.signal, columns)


SET_UP: dict[str, Prepare] = {
    "sense": _sense,
    "three-step": _three_step,
    "two-step": _two_step,
    "subspace-pursuit": _subspace_pursuit,
    "subspace-aware": _subspace_aware,
    "staircase": _staircase,
    "matching-pursuit": _matching_pursuit,
    "lmmse": _lmmse,
    "least-squares": _least_squares,
} | {name: functools.partial(_on_random_map, getattr(solvers, function_name(name))) for name in SOLVERS}
