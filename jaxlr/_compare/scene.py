"""What is sensed in a comparison, with defaults for whatever the caller leaves out."""

import bisect
import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr import noise, synthetic, theory
from jaxlr._antennas import Arrays, Layout, as_layouts, layouts_for
from jaxlr._checks import Shape, as_array, as_count, as_positive, as_rank, float_dtype
from jaxlr._error_model import TYPICAL_SNR_DB
from jaxlr._hardware import PhaseShifters, check_hardware
from jaxlr._spectrum import suggest_rank
from jaxlr.adaptive import plan
from jaxlr.adaptive._plan import SPARE_PILOTS, most_pilots

_PAPER_SHAPE, _PAPER_RANK, _PAPER_NOISE = (20, 50), 6, 0.1
_CHANNEL_SHAPE, _CHANNEL_PATHS = (32, 128), 4


@dataclasses.dataclass(frozen=True)
class Scene:
    """`matrix` is None if each trial draws one: the paper's, or given `arrays` a channel of `rank` paths.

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
    hardware: PhaseShifters | None = None
    arrays: tuple[Layout, Layout] | None = None

    @property
    def dtype(self) -> np.dtype:
        if self.matrix is not None:
            return self.matrix.dtype
        return float_dtype() if self.arrays is None else jnp.result_type(float_dtype(), 1j)

    @property
    def count(self) -> int:
        """To what the methods are held: what two-step can use of the budget, or its whole channel uses."""
        if self.hardware is not None:
            return self.budget - self.budget % self.hardware.chains
        return theory.count(self.shape, self.rank, self.most_pilots("two-step", self.budget))

    def most_pilots(self, method: str, budget: int) -> int:
        """It raises if the budget does not cover as many as the rank."""
        if self.hardware is None:
            return most_pilots(self.shape, self.rank, method, budget)
        cost = functools.partial(theory.count, self.shape, self.rank, method=method, hardware=self.hardware)
        if budget < cost(self.rank):
            raise ValueError(
                f"a budget of {budget} measurements is under the minimum of {cost(self.rank)} that {method} "
                f"needs at rank {self.rank} on this hardware; raise the budget, or lower the rank."
            )
        return self.rank - 1 + bisect.bisect(range(self.rank, self.shape[1] + 1), budget, key=cost)

    def draw(self, key: Array) -> Array:
        if self.matrix is not None:
            return self.matrix
        if self.arrays is None:
            return synthetic.low_rank(key, self.shape, self.rank)
        return synthetic.clustered_channel(key, self.arrays, self.rank, rays=1, spread_degrees=0.0)

    def planning(self) -> dict[str, Any]:
        """What `plan` may know: the size and the SNR, and nothing of the matrix's spectrum."""
        known = {name: getattr(self, name) for name in ("shape", "rank", "noise", "signal", "dtype")}
        return known | {"power": self.power * (self.hardware._reuse_of_power if self.hardware else 1)}


def set_scene(
    matrix: Any,
    rank: int | None,
    snr_db: float | None,
    budget: int | None,
    power: float | None,
    hardware: PhaseShifters | None = None,
    arrays: Arrays | None = None,
) -> Scene:
    """The checked scene."""
    budget = None if budget is None else as_count("budget", budget, 1)
    if hardware is None and arrays is not None:
        raise ValueError("arrays describes the antennas behind phase shifters; give the hardware too.")
    if matrix is None and hardware is not None:
        receiver, sender = as_layouts("arrays", _CHANNEL_SHAPE if arrays is None else arrays)
        shape, signal, tail = (math.prod(receiver), math.prod(sender)), 1.0, 0.0
        rank = as_count("rank", as_rank(min(_CHANNEL_PATHS, *shape) if rank is None else rank, shape), 1)
        variance = _noise_at(np.ones((1, 1)), TYPICAL_SNR_DB if snr_db is None else snr_db)
    elif matrix is None:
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
    if hardware is not None:
        check_hardware(hardware, shape)
        scene = dataclasses.replace(scene, hardware=hardware, arrays=layouts_for(shape, arrays))
    if budget is None:
        pilots = max(plan(**scene.planning(), method="three-step").pilots, min(rank + SPARE_PILOTS, shape[1]))
        on_hardware = hardware and theory.count(shape, rank, pilots, method="three-step", hardware=hardware)
        return dataclasses.replace(scene, budget=on_hardware or suggest_budget(shape, rank, pilots))
    if hardware is None:
        scene.most_pilots("two-step", budget)  # raises if no method fits
    elif budget < hardware.chains:
        raise ValueError(f"a budget of {budget} is under one channel use of {hardware.chains} chains.")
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
