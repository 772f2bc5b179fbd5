"""A user's method in a comparison. It is not asked what it spent: its instrument counts."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.pytree import static
from jaxlr._experiments.contenders import Contender, default_trials
from jaxlr._experiments.scene import Scene
from jaxlr._linalg import divide, sqrt, squared, squared_norm
from jaxlr.adaptive import Instrument
from jaxlr.maps._base import Map
from jaxlr.maps._beams import hardware_of, spent_by
from jaxlr.montecarlo import Summary

_ROUNDING = 1e-3  # of the power, and of a beam


def name_of(function: Callable[..., Any]) -> str:
    """What to call a method that was given no name."""
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return "yours" if name == "<lambda>" else name


def prepare_own(function: Callable[..., Any], scene: Scene, key: Array) -> Contender:
    """The function gets those of the scene's limits that it has parameters for."""
    function = _without_jit(function)
    limits: dict[str, Any] = {"rank": scene.rank, "budget": scene.count, "power": scene.power}
    limits |= {} if scene.hardware is None else {"hardware": scene.hardware}
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    bound = function.keywords if isinstance(function, functools.partial) else {}
    told = {
        name: value
        for name, value in limits.items()
        if (takes_any or name in parameters) and name not in bound
    }
    if "rank" in told:
        scene.require_rank()
    try:
        inspect.signature(function).bind(key, "instrument", **told)
    except TypeError as error:
        raise TypeError(
            f"{name_of(function)} must take (key, instrument) and any of {', '.join(limits)}, by those "
            f"names: {error}. Set its other arguments with functools.partial."
        ) from None
    return Contender(functools.partial(function, **told), {}, default_trials(scene, True), is_own=True)


def _without_jit(function: Any) -> Callable[..., Any]:
    """The meter cannot see through `jit`, and the whole trial is compiled anyway."""
    if isinstance(function, functools.partial):
        return functools.partial(_without_jit(function.func), *function.args, **function.keywords)
    if inspect.ismethod(function):
        return functools.partial(_without_jit(function.__func__), function.__self__)
    return (
        getattr(function, "__wrapped__", function) if isinstance(function, jax.stages.Wrapped) else function
    )


class Ledger:
    """What each map of one trial cost."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.trace = scene, get_opaque_trace_state()
        self.costs: list[dict[str, Array]] = []

    def charge(self, sensing: Map) -> None:
        hardware = self.scene.hardware
        if get_opaque_trace_state() != self.trace:
            raise ValueError(
                "the method measures inside a jit, vmap, scan or loop of its own, where its cost cannot be "
                "counted. Measure in the method's own body; the rest of it may be transformed freely."
            )
        if hardware is not None and hardware_of(sensing) != hardware:
            raise ValueError(
                "on phase shifters, a method must measure maps that name the same hardware, such as "
                "beams.random(..., hardware) or maps.Beams(receive, send, hardware=hardware)."
            )
        if hardware is None and sensing.dtype.kind == "c" and self.scene.dtype.kind != "c":
            raise ValueError(
                "the method measures a real matrix with a complex map, which gives two numbers for the price "
                "of one. Use a real map, or make the matrix complex."
            )
        chains = 1 if hardware is None else hardware.chains  # a channel use is paid for whole
        uses = (sensing.row_powers != 0).reshape(-1, chains).any(axis=1).sum()
        misfit = jnp.zeros(()) if hardware is None else _misfit(sensing, hardware)
        self.costs.append({"count": uses * chains, "power": spent_by(sensing), "misfit": misfit})

    def total(self) -> dict[str, Array]:
        if not self.costs:
            raise ValueError("the method never called instrument.measure.")
        return jax.tree.map(lambda *parts: sum(parts), *self.costs)


class Meter(Instrument):
    """An instrument that keeps a ledger. Each call gets fresh noise, whatever step it names."""

    _inner: Instrument
    _ledger: Ledger = static()

    def __init__(self, inner: Instrument, ledger: Ledger) -> None:
        self._set(shape=inner.shape, noise=inner.noise, traceable=True, _measure=None)
        self._set(_inner=inner, _ledger=ledger)

    @property
    def _precision(self) -> np.dtype:
        return self._inner._precision

    def _read(self, step: int, sensing: Map, slots: Array | None) -> Array:
        self._ledger.charge(sensing)
        return self._inner._read(len(self._ledger.costs), sensing, slots)


def _misfit(sensing: Map, hardware: PhaseShifters) -> Array:
    """How far the worst beam is from one that the hardware can form. Combiners have unit norm."""
    combiners, precoders = sensing.beams()
    directions = combiners, precoders * divide(1.0, sqrt(jnp.sum(squared(precoders), axis=0, keepdims=True)))
    errors = sum(jnp.sum(squared(beams - hardware.round(beams)), axis=0) for beams in directions)
    by_use = precoders.reshape(len(precoders), -1, hardware.chains)
    unshared = divide(squared_norm(by_use - by_use[:, :, :1]), squared_norm(precoders))
    return sqrt(jnp.max(jnp.where(sensing.row_powers > 0, errors, 0)) + unshared)


def check_spending(name: str, scene: Scene, summary: Summary) -> None:
    """Raise if any trial broke the limits that the other methods keep to."""
    scored = np.isfinite(summary.values["nmse"])  # a trial that failed outright may have made maps of NaN
    count, power, misfit = (
        summary.values[part][scored].max(initial=0) for part in ("count", "power", "misfit")
    )
    if count > scene.count:
        raise ValueError(
            f"{name} took {count} measurements, but of the budget of {scene.budget} the methods are held to "
            f"{scene.count}. Give it a parameter `budget`, which is told that number."
        )
    if np.isnan(power):
        raise ValueError(f"{name} measured a map whose power is NaN, such as one that is not linear.")
    if power > scene.power * (1 + _ROUNDING):
        raise ValueError(
            f"{name} spent a power of {power:.6g}, but the limit is {scene.power:.6g} for all its maps "
            "together; scale them so that their .power adds up to that."
        )
    if misfit > _ROUNDING:
        raise ValueError(
            f"{name} used beams that the phase shifters cannot form. Combiners must be as hardware.round "
            "gives them, and precoders the same times a positive gain. The measurements of a channel use, "
            "one for each RF chain in a row, must share their precoder."
        )
