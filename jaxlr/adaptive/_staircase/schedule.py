"""Which rows and columns a staircase measures in each round, and the search for the best such schedule."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from jaxlr._core.checks import Shape, as_count
from jaxlr._core.estimate import unknowns
from jaxlr.theory._staircase_model import UNSEEN, Scenario, expected_nmse

_MOST_ROUNDS = 10
_WORTHWHILE = 0.012  # another round must lower the log of the error by this, about 0.05 dB
_UNLUCKY = 0.25  # the model omits that an initial block of r rows or columns can be nearly singular
_CANDIDATES, _GENERATIONS = 36, 22


Side = TypeVar("Side")


def by_axis(axis: int, own: Side, other: Side) -> tuple[Side, Side]:
    """The pair in the order (rows, columns), where `own` belongs to `axis`."""
    return (other, own) if axis else (own, other)


class Round(NamedTuple):
    """A round after the first. It measures `start` to `stop` of one `axis`, wrapping round at its `length`.

    A last round over a whole side `skips` the r directions there that the round before it measured.
    Under a scan the fields are traced.
    """

    axis: Any
    start: Any
    stop: Any
    length: Any
    skips: Any
    size: Any  # it takes r times this many measurements
    first_slot: Any  # the place of its first measurement in the run
    known: Any  # the entries that the earlier rounds cover


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`reach` holds the rows and the columns that have been measured after each round."""

    shape: Shape
    rank: int
    reach: tuple[Shape, ...]

    @functools.cached_property
    def later(self) -> list[Round]:
        """The rounds after the first."""
        later, slot = [], math.prod(self.reach[0])
        for before, after in itertools.pairwise(self.reach):
            axis = int(before[0] == after[0])
            added, length = after[axis] - before[axis], self.shape[axis]
            skips = after == self.reach[-1] and self.known == self.shape and added == length
            size, known = added - skips * self.rank, float(math.prod(map(min, before, self.shape)))
            later.append(Round(axis, before[axis], after[axis], length, skips, size, slot, known))
            slot += self.rank * size
        return later

    @property
    def counts(self) -> list[int]:
        """The measurements of each round."""
        return [self.reach[0][0] * self.reach[0][1], *(self.rank * step.size for step in self.later)]

    @property
    def known(self) -> Shape:
        """The rows and the columns that are measured at least once."""
        return min(self.reach[-1][0], self.shape[0]), min(self.reach[-1][1], self.shape[1])

    def until(self, step: int) -> "Schedule":
        """The first rounds alone."""
        return dataclasses.replace(self, reach=self.reach[:step])

    def stops(self) -> tuple[np.ndarray, np.ndarray]:
        """The `stops` and the `sizes` of the error model."""
        order = [1, 0] if self.later and self.later[0].axis else [0, 1]
        stops = [self.reach[0][axis] for axis in order] + [step.stop for step in self.later]
        return np.array(stops), np.array(self.shape)[order]


def as_schedule(reach: Any, shape: Shape, rank: int) -> Schedule:
    """A user's checked schedule."""
    try:
        pairs = [(rows, columns) for rows, columns in reach]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ValueError(
            f"schedule must be a list of (rows, columns), one for each round, got {reach!r:.60}."
        )
    checked = tuple(
        (as_count("schedule's rows", a, rank), as_count("schedule's columns", b, rank)) for a, b in pairs
    )
    schedule = Schedule(shape, rank, checked)
    growth, axes = np.diff(checked, axis=0), [step.axis for step in schedule.later]
    if (growth.min(axis=1) != 0).any() or (growth.max(axis=1) == 0).any() or (np.diff(axes) == 0).any():
        raise ValueError(f"schedule must add rows and columns in turn, some in every round, got {checked}.")
    wraps = [max(step.start, step.stop - step.start) > shape[step.axis] for step in schedule.later]
    if schedule.known != shape or (np.array(checked[0]) > shape).any() or any(wraps):
        raise ValueError(
            f"schedule must reach all of the {shape[0]} x {shape[1]} matrix. It may pass the end of a side "
            f"only in that side's last round, and measure nothing twice in one round; got {checked}."
        )
    return schedule


def typical_mse(schedule: Schedule) -> float:
    """The error at a high SNR and a good split, in units of the noise variance over the power."""
    strength, splits = 1e8, special.expit(np.linspace(-7, 3, 11))
    stops, sizes = (np.broadcast_to(part, (len(splits), len(part))) for part in schedule.stops())
    errors = expected_nmse(stops, sizes, schedule.rank, splits, (Scenario(1.0, (strength,)),), False)
    return float(errors.min() * strength * float(schedule.shape[0] * schedule.shape[1]) ** 2)


@functools.lru_cache(maxsize=256)
def best_schedule(
    shape: Shape,
    rank: int,
    budget: int,
    rounds: int | None,
    scenarios: tuple[Scenario, ...] = UNSEEN,
    is_complex: bool = False,
) -> tuple[Schedule, float]:
    """The schedule of least expected error within the limits, and the initial block's share of the power."""
    whole = shape[0] * shape[1]
    least = whole if rounds == 1 else unknowns(shape, rank)
    if budget < least:
        raise ValueError(
            f"a budget of {budget} measurements is under the minimum of {least} that "
            f"staircase needs for a {shape[0]} x {shape[1]} matrix of rank {rank}"
            + (
                " in one round; allow more rounds."
                if rounds == 1
                else "; raise the budget, or lower the rank."
            )
        )
    if rounds == 1 or rank == min(shape):
        return Schedule(shape, rank, (shape,)), 1.0
    best, misses = None, 0
    for count in range(2, min(rounds or _MOST_ROUNDS, _MOST_ROUNDS) + 1):
        found = _Search(shape, rank, min(budget, 2 * whole), count, scenarios, is_complex).run()
        if best is None or found[0] < best[0] - _WORTHWHILE * (misses + 1):
            best, misses = found, 0
        elif (misses := misses + 1) == 3:
            break
    assert best is not None
    return best[1:]


@dataclasses.dataclass(frozen=True)
class _Search:
    """The cross-entropy method over schedules of so many `rounds`.

    Four searches run at once: either side may grow first, and either may get most of the repeats.
    A candidate is a vector: the log-odds of the split, the last round's share of the spare measurements,
    and the logs of all the stops but the last two, less the rank.
    """

    shape: Shape
    rank: int
    budget: int
    rounds: int
    scenarios: tuple[Scenario, ...]
    is_complex: bool

    @property
    def sizes(self) -> np.ndarray:
        return np.array([self.shape, self.shape[::-1]] * 2)[:, None, :]

    def run(self) -> tuple[float, Schedule, float]:
        """The least loss, its schedule and its split."""
        random = np.random.RandomState(0)  # its stream never changes
        weights = np.array([scenario.weight for scenario in self.scenarios])
        best = mean = self._first_guess()
        deviation = np.ones_like(mean)
        deviation[..., 1] = 0.25
        for _ in range(_GENERATIONS):
            candidates = mean + deviation * random.standard_normal((len(mean), _CANDIDATES, mean.shape[-1]))
            candidates[:, :1] = best
            stops, split = self._stops(candidates), special.expit(candidates[..., 0])
            is_valid = (stops[..., 2:] > stops[..., :-2]).all(axis=-1)
            errors = expected_nmse(stops, self.sizes, self.rank, split, self.scenarios, self.is_complex)
            risk = _UNLUCKY / (1 + stops[..., :2] - self.rank) ** 2 * (stops[..., :2] < self.sizes)
            losses = np.where(is_valid, np.log(errors) @ weights / weights.sum() + risk.sum(axis=-1), np.inf)
            order = np.argsort(losses.round(9), axis=1, kind="stable")
            elite = np.take_along_axis(candidates, order[:, : _CANDIDATES // 6, None], axis=1)
            deviation = 0.5 * deviation + 0.5 * ((elite - mean) ** 2).mean(axis=1, keepdims=True) ** 0.5
            best, mean = elite[:, :1], elite.mean(axis=1, keepdims=True)
        side, index = np.unravel_index(losses.round(9).argmin(), losses.shape)
        reach = [(int(a), int(b)) for a, b in itertools.pairwise(stops[side, index])]
        reach = [pair[::-1] if (number + side) % 2 else pair for number, pair in enumerate(reach)]
        schedule = Schedule(self.shape, self.rank, tuple(reach))
        return float(losses[side, index]), schedule, float(f"{split[side, index]:.3g}")

    def _first_guess(self) -> np.ndarray:
        """A small initial block, and steps that are even in the square root of the share measured."""
        index = np.arange(max(self.rounds - 1, 2))
        room = self.sizes[..., index % 2] - self.rank
        initial = min(self.rank + 3, 1 + (self.budget - unknowns(self.shape, self.rank)) ** 0.5 / 2)
        logs = np.log(np.minimum(initial + room * (np.maximum(index - 1, 0) / len(index)) ** 2, room) + 0.5)
        return np.concatenate([[[[-2.5, share]] for share in (0.1, 0.1, 0.9, 0.9)], logs], axis=-1)

    def _stops(self, candidates: np.ndarray) -> np.ndarray:
        """Stops within the budget. Some rounds may be empty."""
        rank, rounds, logs = self.rank, self.rounds, candidates[..., 2:]
        whole = np.broadcast_to(self.sizes[..., np.arange(rounds + 1) % 2], (*logs.shape[:2], rounds + 1))
        stops, spare = whole.copy(), self.budget - unknowns(self.shape, rank)
        free = rank + np.exp(np.minimum(logs[..., : rounds - 1], 25)).astype(np.int64)
        stops[..., : rounds - 1] = np.minimum(free, whole[..., : rounds - 1])
        for side in (0, 1):
            stops[..., side::2] = np.maximum.accumulate(stops[..., side::2], axis=-1)
        # Beyond dof, the initial block costs the product of its sides' excess over r, and each repeat r.
        stops[..., 0] = np.minimum(stops[..., 0], rank + spare // np.maximum(stops[..., 1] - rank, 1))
        again = (spare - (stops[..., 0] - rank) * (stops[..., 1] - rank)) // rank
        known = stops[..., rounds - 2]
        wanted = np.minimum((candidates[..., 1].clip(0, 1) * again).round().astype(np.int64), known - rank)
        earlier = np.minimum(again - wanted, stops[..., rounds - 3] if rounds > 2 else 0)
        stops[..., -2] += earlier
        stops[..., -1] += np.where(again - earlier >= known - rank, known, again - earlier)
        return stops
