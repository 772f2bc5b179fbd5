"""The terms of a comparison, with defaults for whatever the caller leaves out."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlr import theory
from jaxlr._core.antennas import Arrays, Layout, layouts_for
from jaxlr._core.checks import Shape, as_array, as_count, as_positive
from jaxlr._core.defaults import TYPICAL_SNR_DB, default_power
from jaxlr._core.hardware import PhaseShifters, check_hardware
from jaxlr._experiments.truth import Truth, checked_rank
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.adaptive import plan
from jaxlr.adaptive._plan import SPARE_PILOTS, most_pilots
from jaxlr.metrics import in_decibels


@dataclasses.dataclass(frozen=True)
class Scene:
    """One SNR and one budget. The `arrays` are the caller's. `is_shared` is false for `sense` alone."""

    truth: Truth
    rank: int
    snr_db: float
    noise: float
    power: float
    budget: int
    hardware: PhaseShifters | None = None
    arrays: tuple[Layout, Layout] | None = None
    prior: Prior | None = None
    is_shared: bool = True

    @property
    def shape(self) -> Shape:
        return self.truth.shape

    @property
    def dtype(self) -> np.dtype:
        return self.truth.dtype

    @property
    def count(self) -> int:
        """To what the methods are held: whole uses, or for a bare matrix what two-step can use."""
        if self.hardware is not None:
            return self.budget - self.budget % self.hardware.chains
        knows_more = self.prior is not None or self.truth.length or self.truth.depth or self.arrays
        if knows_more or not self.is_shared or self.budget < theory.degrees_of_freedom(self.shape, self.rank):
            return self.budget
        return theory.count(self.shape, self.rank, self.most_pilots("two-step", self.budget))

    def require_rank(self) -> None:
        """Raise if the budget is too small for a method that is told the rank."""
        if self.hardware is None and not self.truth.depth:
            self.most_pilots("two-step", self.budget)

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

    def planning(self) -> dict[str, Any]:
        """What `plan` may know: the size and the SNR, and nothing of the matrix's spectrum."""
        known = {name: getattr(self, name) for name in ("shape", "rank", "noise", "dtype")}
        power = self.power * (self.hardware._reuse_of_power if self.hardware else 1)
        return known | {"signal": self.truth.signal, "power": power}


def set_scenes(
    truth: Truth,
    rank: int | None = None,
    snrs_db: Sequence[float | None] = (None,),
    budgets: Sequence[int | None] = (None,),
    power: float | None = None,
    hardware: PhaseShifters | None = None,
    arrays: Arrays | None = None,
    prior: Prior | None = None,
) -> list[list[Scene]]:
    """For each budget, the checked scene at each SNR. They share one rank, and by default one budget."""
    given, shape = [as_count("budget", each, 1) for each in budgets if each is not None], truth.shape
    if (truth.length or truth.depth) and not given:
        given = [min(2 * sum(shape), math.prod(shape))]
    if rank is None:
        is_guess = truth.shares is not None
        rank = _affordable_rank(shape, truth.rank, max(given, default=None)) if is_guess else truth.rank
    rank = checked_rank(rank, shape)
    power = float(as_positive("power", default_power(shape) if power is None else power))
    if hardware is not None:
        check_hardware(hardware, shape)
    prior = None if prior is None else as_prior(prior, shape, "the matrix")
    layouts = None if arrays is None else layouts_for(shape, arrays)
    scenes = [Scene(truth, rank, *_noise(truth, snr), power, 0, hardware, layouts, prior) for snr in snrs_db]
    if given and hardware is not None and min(given) < hardware.chains:
        raise ValueError(f"a budget of {min(given)} is under one channel use of {hardware.chains} RF chains.")
    return [
        [dataclasses.replace(scene, budget=budget) for scene in scenes]
        for budget in given or [max(map(_default_budget, scenes))]
    ]


def _noise(truth: Truth, snr_db: float | None) -> tuple[float, float]:
    """The SNR and the variance."""
    if snr_db is None and truth.noise is not None:
        return in_decibels(truth.signal / truth.noise), truth.noise
    if snr_db != math.inf and snr_db is not None:
        as_array("snr_db", snr_db, 0)  # raises unless it is a finite number
    snr_db = float(TYPICAL_SNR_DB if snr_db is None else snr_db)
    return snr_db, float(truth.signal * np.power(10.0, -snr_db / 10))


def _default_budget(scene: Scene) -> int:
    shape, rank, planned = scene.shape, scene.rank, plan(**scene.planning(), method="three-step")
    pilots = max(planned.pilots, min(rank + SPARE_PILOTS, shape[1]))
    if scene.hardware is None:
        return suggest_budget(shape, rank, pilots)
    return theory.count(shape, rank, pilots, method="three-step", hardware=scene.hardware)


def suggest_budget(shape: Shape, rank: int, pilots: int) -> int:
    """What three-step takes, but no more than it takes to measure every entry."""
    return min(theory.count(shape, rank, pilots, method="three-step"), shape[0] * shape[1])


def _affordable_rank(shape: Shape, suggested: int, budget: int | None) -> int:
    """The suggested rank, lowered until three-step fits the budget and two-step has pilots to spare."""
    for rank in range(suggested, 1, -1):
        pilots = min(rank + max(rank, SPARE_PILOTS), shape[1])
        if budget is None or theory.count(shape, rank, pilots) <= budget:
            return rank
    return 1
