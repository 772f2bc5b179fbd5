"""What is sensed in a comparison, with defaults for whatever the caller leaves out."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr import noise, synthetic, theory
from jaxlr._checks import Shape, as_array, as_count, as_positive, as_rank, float_dtype
from jaxlr._error_model import TYPICAL_SNR_DB
from jaxlr._spectrum import suggest_rank
from jaxlr.adaptive import plan
from jaxlr.adaptive._plan import SPARE_PILOTS, most_pilots

_PAPER_SHAPE, _PAPER_RANK, _PAPER_NOISE = (20, 50), 6, 0.1


@dataclasses.dataclass(frozen=True)
class Scene:
    """`matrix` is None for the paper's setting, which draws a new one for each trial.

    `signal` is the mean |L_ij|^2, and `tail` the share of the energy beyond the rank.
    """

    matrix: Array | None
    shape: Shape
    rank: int
    signal: float
    tail: float
    noise: float
    power: float
    budget: int

    @property
    def dtype(self) -> np.dtype:
        return float_dtype() if self.matrix is None else self.matrix.dtype

    @property
    def count(self) -> int:
        """What two-step can use of the budget, to which the other methods are held."""
        return theory.count(
            self.shape, self.rank, most_pilots(self.shape, self.rank, "two-step", self.budget)
        )

    def draw(self, key: Array) -> Array:
        return synthetic.low_rank(key, self.shape, self.rank) if self.matrix is None else self.matrix

    def planning(self) -> dict[str, Any]:
        """What `plan` may know: the size and the SNR, and nothing of the matrix's spectrum."""
        known = ("shape", "rank", "noise", "power", "signal", "dtype")
        return {name: getattr(self, name) for name in known}


def set_scene(
    matrix: Any, rank: int | None, snr_db: float | None, budget: int | None, power: float | None
) -> Scene:
    """The checked scene."""
    budget = None if budget is None else as_count("budget", budget, 1)
    if matrix is None:
        shape = _PAPER_SHAPE
        rank = as_count("rank", as_rank(_PAPER_RANK if rank is None else rank, shape), 1)
        signal, tail = float(rank), 0.0
        variance = _PAPER_NOISE if snr_db is None else _noise_at(np.full((1, 1), signal**0.5), snr_db)
    else:
        matrix = as_array("matrix", matrix, 2)
        if not jnp.any(matrix != 0):
            raise ValueError("matrix is empty or all zeros, so it has no SNR and no relative error.")
        shape, values = matrix.shape, np.linalg.svd(matrix, compute_uv=False)
        if rank is None:
            rank = _affordable_rank(shape, suggest_rank(np.asarray(matrix), values), budget)
        rank = as_count("rank", as_rank(rank, shape), 1)
        energies = (values.astype(float) / values[0]) ** 2
        signal, tail = _noise_at(matrix, 0.0), float(energies[rank:].sum() / energies.sum())
        variance = _noise_at(matrix, TYPICAL_SNR_DB if snr_db is None else snr_db)
    power = float(as_positive("power", 2 * shape[0] * shape[1] if power is None else power))
    scene = Scene(matrix, shape, rank, signal, tail, variance, power, budget or 0)
    if budget is None:
        pilots = max(plan(**scene.planning(), method="three-step").pilots, min(rank + SPARE_PILOTS, shape[1]))
        return dataclasses.replace(scene, budget=suggest_budget(shape, rank, pilots))
    most_pilots(shape, rank, "two-step", budget)  # raises if no method fits
    return scene


def suggest_budget(shape: Shape, rank: int, pilots: int) -> int:
    """What three-step takes, but no more than it takes to read every entry."""
    return min(theory.count(shape, rank, pilots, method="three-step"), shape[0] * shape[1])


def _noise_at(matrix: Any, snr_db: float) -> float:
    return 0.0 if snr_db == np.inf else float(noise.from_snr(matrix, snr_db))


def _affordable_rank(shape: Shape, suggested: int, budget: int | None) -> int:
    """The suggested rank, lowered until three-step fits the budget and two-step has pilots to spare."""
    for rank in range(suggested, 1, -1):
        pilots = min(rank + max(rank, SPARE_PILOTS), shape[1])
        if budget is None or theory.count(shape, rank, pilots) <= budget:
            return rank
    return 1
