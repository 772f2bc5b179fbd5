"""One trial of a comparison."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.estimate import Estimate, Factored, frobenius_norm
from jaxlr._core.status import Status
from jaxlr._experiments import truth as truths
from jaxlr._experiments.comparison import rounding_of
from jaxlr._experiments.contenders import Contender
from jaxlr._experiments.own import Ledger, Meter
from jaxlr._experiments.scene import Scene
from jaxlr._inference.thresholds import WORST_MISS
from jaxlr.adaptive import simulate
from jaxlr.metrics import nmse


@contextlib.contextmanager
def comparing(name: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxlr: ")  # the rows count the flags
        try:
            yield
        except Exception as error:
            error.add_note(f"Raised while comparing the method {name!r}.")
            raise


def is_traceable(scene: Scene, contender: Contender, key: Array) -> bool:
    trial = functools.partial(score, scene, contender)
    return scene.truth.is_traceable and (
        not contender.is_own or truths.can_trace(trial, key, scene.noise, {})
    )


def keys_of(key: Array) -> Array:
    """Those of a trial's truth, its noise and its method."""
    return jax.random.split(key, 3)


def sensed(
    scene: Scene, contender: Contender, key: Array, noise: Any, tuning: dict[str, Any]
) -> tuple[Any, Any, dict[str, Array]]:
    """The truth, the estimate and its cost."""
    truth_key, noise_key, method_key = keys_of(key)
    truth = scene.truth.draw(truth_key)
    instrument = simulate(noise_key, truth, noise)
    if contender.is_own:
        ledger = Ledger(scene)
        found = contender.recover(method_key, Meter(instrument, ledger))
        is_pair = isinstance(found, tuple) and len(found) == 2 and all(np.ndim(part) == 2 for part in found)
        return truth, Factored(*found) if is_pair else found, ledger.total()
    estimate = contender.recover(method_key, instrument, **tuning)
    return truth, estimate, {"count": estimate.count, "power": estimate.power}


def score(
    scene: Scene, contender: Contender, key: Array, noise: Any, tuning: dict[str, Any]
) -> dict[str, Any]:
    return scores_of(*sensed(scene, contender, key, noise, tuning))


def scores_of(truth: Any, estimate: Any, cost: dict[str, Array]) -> dict[str, Any]:
    code = jnp.int32(getattr(estimate, "status", Status.OK))  # a bare matrix makes no claim to flag
    error, ok = nmse(estimate, truth), code == Status.OK.value
    is_overconfident = ok & (error > _believable(truth, estimate))
    return cost | {"nmse": error, "code": code, "ok": ok, "overconfident": is_overconfident}


def _believable(truth: Any, estimate: Any) -> Any:
    """The largest NMSE that the estimate's prediction, or else rounding, accounts for."""
    if not (isinstance(estimate, Estimate) and hasattr(estimate, "predicted_mse")):
        return jnp.inf
    size = frobenius_norm(truth)
    return jnp.maximum(WORST_MISS * estimate.predicted_mse / size / size, rounding_of(estimate.dtype))


def flag_of(codes: np.ndarray) -> str:
    """The commonest status other than OK, if there is one."""
    return str(Status(int(np.bincount(codes[codes > 0], minlength=1).argmax())))
