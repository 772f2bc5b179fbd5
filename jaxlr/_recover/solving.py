"""The library's solvers, for many trial fits and one final fit, and the search for their weight."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr import solvers
from jaxlr._core.covariance import noise_at
from jaxlr._core.methods import function_name
from jaxlr._core.status import Status
from jaxlr.maps import Map
from jaxlr.solvers import Solution

CONVEX = "nuclear-norm"
_WEIGHT_SHARES = np.geomspace(0.5, 1e-6, 14)  # of the least weight that gives a zero estimate
_PATIENCE = 2
_ANSWERED = (Status.NOT_NOISE, Status.UNCONFIRMED)  # doubts that held-out measurements settle


class Found(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    rank: int
    weight: float
    steps: int
    status: Status


def _function(name: str) -> Callable[..., Solution]:
    return getattr(solvers, function_name(name))


def _call(
    name: str, rank: int | None, max_steps: int | None, sensing: Map, y: Any, **options: Any
) -> Solution:
    options |= {"rank": rank, "max_steps": max_steps}
    return _function(name)(sensing, y, **{key: value for key, value in options.items() if value is not None})


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _factors(*arguments: Any, **options: Any) -> tuple[Array, Array]:
    """With the status unread, its checks are neither compiled nor run."""
    solution = _call(*arguments, **options)
    return solution.left, solution.right


class Solver(NamedTuple):
    """A solver with the user's settings. `noise` is that of all the measurements."""

    name: str
    rank: int | None
    noise: np.ndarray | None
    max_steps: int | None

    @property
    def needs_weight(self) -> bool:
        """Whether it has a weight, and no noise to set it."""
        return self.noise is None and "weight" in inspect.signature(_function(self.name)).parameters

    def solve(
        self,
        sensing: Map,
        y: np.ndarray,
        weight: float | None,
        slots: np.ndarray,
        scales: Any,
        is_final: bool,
    ) -> Found:
        """`y` is the measurements in these `slots`, over `scales`. Only a final fit has a status."""
        arguments = self.name, None if self.name == CONVEX else self.rank, self.max_steps, sensing, y
        options: dict[str, Any] = {"weight": weight, "noise": self._noise_on(slots, scales)}
        if not is_final:
            left, right = map(np.asarray, _factors(*arguments, **options))
            return Found(left, right, len(right), weight or 0.0, 0, Status.OK)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "jaxlr: ")
            found = _call(*arguments, **options)
        rank, status = int(found.rank), Status.OK if found.status in _ANSWERED else found.status
        left, right = np.asarray(found.left)[:, :rank], np.asarray(found.right)[:rank]
        return Found(left, right, rank, float(found.weight), int(found.steps), status)

    def _noise_on(self, slots: np.ndarray, scales: Any) -> np.ndarray | None:
        if self.noise is None or not self.noise.any():
            return self.noise
        scales = scales if np.ptp(scales) else np.ravel(scales)[0]
        noise = np.asarray(noise_at(self.noise, slots))
        return noise / (np.outer(scales, scales) if noise.ndim == 2 else scales**2)

    def best_weight(self, largest: float, score: Callable[[float], float]) -> tuple[float, float]:
        """The least score and its weight, on a path down from the `largest` that is of any use."""
        tried: list[tuple[float, float]] = []
        for weight in (largest * _WEIGHT_SHARES).tolist():
            tried.append((score(weight), weight))
            if len(tried) > tried.index(min(tried)) + _PATIENCE:
                break
        if self.name != CONVEX or min(tried) == tried[-1]:
            tried.append((score(0.0), 0.0))
        return min(tried)
