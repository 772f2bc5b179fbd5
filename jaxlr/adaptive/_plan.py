"""Choose the method, the pilots and the split before measuring."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core.checks import Shape, as_count, check_choice, is_concrete
from jaxlr._core.estimate import unknowns
from jaxlr._core.methods import PILOTED, PLANNED
from jaxlr._core.pytree import Pytree, static
from jaxlr.adaptive._instrument import Instrument, spec_of
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._staircase.policy import staircase
from jaxlr.adaptive._staircase.schedule import best_schedule
from jaxlr.adaptive._three_step import three_step
from jaxlr.adaptive._two_step import two_step
from jaxlr.theory._error_model import (
    ErrorModel,
    as_host_number,
    as_pilot_count,
    error_model,
    least_mse,
    step_counts,
)
from jaxlr.theory._staircase_model import Scenario, expected_nmse

RUNNERS: dict[str, Callable[..., AdaptiveEstimate]] = {"two-step": two_step, "three-step": three_step}
_STRONGEST = 1e10  # beyond this SNR the best schedule no longer changes
SPARE_PILOTS = 3  # beyond the rank; with fewer, the pilot block is often close to singular
_WORTHWHILE = 1.002  # more measurements must lower the predicted error by this factor, about 0.01 dB


class Plan(Pytree):
    """Settings for `method` ("two-step", "three-step" or "staircase"), with the errors to expect.

    `count` is the number of measurements that it takes, and `floor_nmse` the Cramér-Rao bound,
    `theory.floor`. A staircase has a `schedule`, the (rows, columns) measured so far after each round; its
    `pilots` and `split` are the columns and the share of the power of its initial block.
    """

    method: str = static()
    shape: Shape = static()
    rank: int = static()
    pilots: int = static()
    count: int = static()
    split: float
    power: float
    predicted_mse: float
    predicted_nmse: float
    floor_nmse: float
    schedule: tuple[Shape, ...] = static(default=())

    @property
    def rounds(self) -> int:
        """The number of rounds that measure anything."""
        return len(self.schedule) or sum(
            map(bool, step_counts(self.shape, self.rank, self.pilots, self.method))
        )

    @property
    def keywords(self) -> dict[str, Any]:
        """The method's own keywords, for its function or for `start`."""
        own = {"budget": self.count, "schedule": self.schedule} if self.schedule else {"pilots": self.pilots}
        return {"rank": self.rank, "power": self.power, "split": self.split} | own

    def run(self, key: Array, instrument: Instrument, *, mixed: bool = False) -> AdaptiveEstimate:
        """Carry out the plan."""
        if spec_of(instrument).whole_shape != self.shape:
            raise ValueError(
                f"the plan is for shape {self.shape}, but the instrument has {instrument.shape}."
            )
        return (staircase if self.schedule else RUNNERS[self.method])(
            key, instrument, mixed=mixed, **self.keywords
        )


def plan(
    shape: Shape,
    rank: int,
    *,
    noise: float,
    power: float,
    budget: int | None = None,
    target_nmse: float | None = None,
    signal: float | None = None,
    singular_values: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    method: str | None = None,
    pilots: int | None = None,
    rounds: int | None = None,
) -> Plan:
    """The settings of least predicted error within a budget, or of least count that reach a target.

    At a fixed power, more pilots stop helping at some point, so a plan may leave part of the budget
    unused. It takes the matrix to be exactly of this rank; one that is only nearly so gains from more pilots.

    Args:
        noise: The variance of the white noise on a measurement.
        budget: The most measurements to take.
        target_nmse: The NMSE to reach, as a ratio: 0.01 for -20 dB.
        signal: The mean |L_ij|^2; by default the rank, as from `synthetic.low_rank`.
        singular_values: The matrix's r singular values, in place of `signal`.
        dtype: Tells real from complex.
        method: Fix the method.
        pilots: Fix the number of pilots, which rules out the staircase.
        rounds: The most rounds of feedback. The default of 3 leaves two-step and three-step, and more admit
            the staircase. With `method="staircase"` there is by default no limit.

    Examples:
        >>> import jaxlr
        >>> plan = jaxlr.plan((20, 50), rank=6, noise=0.1, power=2000.0, budget=426)
        >>> print(plan.method, plan.pilots, plan.count)
        two-step 9 426
    """
    if not is_concrete(noise, power, target_nmse, signal, singular_values):
        raise TypeError("a plan sets array shapes, so its arguments cannot be traced; make it outside jit.")
    model = error_model(shape, rank, signal, singular_values, dtype)
    noise, power = as_host_number("noise", noise, zero_ok=True), as_host_number("power", power)
    target = None if target_nmse is None else as_host_number("target_nmse", target_nmse)
    rounds = None if rounds is None else as_count("rounds", rounds, 1)
    budget = None if budget is None else as_count("budget", budget)
    methods = _methods(method, pilots, rounds)
    piloted = tuple(name for name in methods if name in PILOTED)
    choices = _choices(model, piloted, pilots, budget) if piloted else []
    plans = [_predict(model, *choice, noise, power) for choice in choices]
    if "staircase" in methods:
        values = None if singular_values is None else np.asarray(singular_values, float)
        within = functools.partial(_predict_staircase, model, values, noise, power, rounds)
        plans += _staircases(within, unknowns(model.shape, model.rank), budget, target, rounds)
    best = min(plan.predicted_nmse for plan in plans)
    goal = best * _WORTHWHILE if target is None else target
    if best > goal:
        raise ValueError(
            f"the target NMSE of {10 * np.log10(goal):.1f} dB is out of reach: the best plan gives "
            f"{10 * np.log10(best):.1f} dB. It would take about {best / goal:.3g} times the power"
            f"{'' if budget is None else ', or a larger budget'}."
        )
    return min(
        (plan for plan in plans if plan.predicted_nmse <= goal),
        key=lambda plan: (plan.count, plan.predicted_nmse),
    )


def _methods(method: str | None, pilots: int | None, rounds: int | None) -> tuple[str, ...]:
    """The methods that the arguments allow."""
    if method is None and (rounds or 3) > 1:
        return PLANNED[: min(rounds or 3, 4 if pilots is None else 3) - 1]
    method = "staircase" if method is None else method
    check_choice("method", method, PLANNED)
    if method == "staircase" and pilots is not None:
        raise ValueError(
            "pilots belong to two-step and three-step, which need 2 and 3 rounds; leave them out."
        )
    if method in PILOTED and rounds is not None and rounds < PILOTED.index(method) + 2:
        raise ValueError(f"{method} needs {PILOTED.index(method) + 2} rounds, but rounds is {rounds}.")
    return (method,)


def most_pilots(shape: Shape, rank: int, method: str, budget: int) -> int:
    """The most pilots that the method can measure within the budget, which must cover r of them."""
    least = sum(step_counts(shape, rank, rank, method))
    if budget < least:
        raise ValueError(
            f"a budget of {budget} measurements is under the minimum of {least} that {method} needs for a "
            f"{shape[0]} x {shape[1]} matrix of rank {rank}; raise the budget, or lower the rank."
        )
    return shape[1] if shape[0] == rank else min(rank + (budget - least) // (shape[0] - rank), shape[1])


def _choices(
    model: ErrorModel, methods: tuple[str, ...], pilots: int | None, budget: int | None
) -> list[tuple[str, int]]:
    """The (method, pilots) within the budget: every count near the rank, and steps of 2% beyond."""
    shape, rank = model.shape, model.rank
    budget = 2 * shape[0] * shape[1] if budget is None else budget
    most_pilots(shape, rank, methods[0], budget)  # raises if even the cheapest method does not fit
    choices = []
    for method in methods:
        if sum(step_counts(shape, rank, rank, method)) <= budget:
            most = most_pilots(shape, rank, method, budget)
            if pilots is None:
                spans = np.geomspace(1, most - rank + 1, 2 + int(50 * np.log(most - rank + 1)))
                choices += [(method, rank - 1 + int(span)) for span in np.unique(spans.round())]
            elif as_pilot_count(pilots, shape, rank) <= most:
                choices.append((method, int(pilots)))
    if not choices:
        raise ValueError(
            f"{pilots} pilots do not fit in a budget of {budget}; raise it, or leave pilots out."
        )
    return choices


def _predict(model: ErrorModel, method: str, pilots: int, noise: np.float64, power: np.float64) -> Plan:
    split = model.best_split(method, pilots, noise / power)
    count = sum(step_counts(model.shape, model.rank, pilots, method))
    errors = _errors(model, float(model.mse(method, pilots, split, noise / power)), noise, power)
    return Plan(method, model.shape, model.rank, pilots, count, split, float(power), *errors)


def _errors(
    model: ErrorModel, mse: float, noise: np.float64, power: np.float64
) -> tuple[float, float, float]:
    floor, energy = float(least_mse(unknowns(model.shape, model.rank), noise / power)), float(model.energy)
    return mse, mse / energy, floor / energy


def _staircases(
    within: Callable[[int], Plan], least: int, budget: int | None, target: float | None, rounds: int | None
) -> list[Plan]:
    """The staircase at the whole budget and, by bisection, smaller ones that reach the target."""
    plans = [within(2**62 if budget is None else budget)]
    low, high = 1, plans[0].count - least + 1
    while target is not None and plans[0].predicted_nmse <= target and rounds != 1 and high > 1.05 * low + 1:
        middle = max(round((low * high) ** 0.5), low + 1)
        plans.append(within(least + middle - 1))
        low, high = (low, middle) if plans[-1].predicted_nmse <= target else (middle, high)
    return plans


def _predict_staircase(
    model: ErrorModel,
    values: np.ndarray | None,
    noise: np.float64,
    power: np.float64,
    rounds: int | None,
    budget: int,
) -> Plan:
    (rows, columns), rank = model.shape, model.rank
    energies = (
        np.ones(1)
        if values is None
        else values[np.linspace(0, rank - 1, min(rank, 8)).round().astype(int)] ** 2
    )
    strength = model.energy / (rows * columns) ** 2 * power / noise if noise else np.inf
    clipped = min(strength, _STRONGEST)
    strengths = clipped * np.maximum(energies / energies.mean(), 1 / _STRONGEST)
    # A little weight on a far weaker matrix insures against a weak direction, at little cost.
    scenarios = Scenario(1.0, tuple(strengths)), Scenario(0.1, tuple(strengths / 100))
    schedule, split = best_schedule(model.shape, rank, budget, rounds, scenarios, model.is_complex)
    nmse = expected_nmse(*schedule.stops(), rank, np.array(split), scenarios, model.is_complex)[0]
    errors = _errors(model, float(nmse * clipped / strength * model.energy), noise, power)
    count, reach = sum(schedule.counts), schedule.reach
    return Plan("staircase", model.shape, rank, reach[0][1], count, split, float(power), *errors, reach)
