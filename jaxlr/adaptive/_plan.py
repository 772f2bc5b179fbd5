"""Choose the method, the pilots and the split before measuring."""

from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._checks import Shape, as_count, check_choice, is_concrete
from jaxlr._error_model import METHODS, ErrorModel, as_host_number, as_pilot_count, error_model, step_counts
from jaxlr._pytree import Pytree, static
from jaxlr.adaptive._instrument import Instrument, check_instrument
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._three_step import three_step
from jaxlr.adaptive._two_step import two_step
from jaxlr.theory import degrees_of_freedom

RUNNERS: dict[str, Callable[..., AdaptiveEstimate]] = {"two-step": two_step, "three-step": three_step}
TYPICAL_SNR_DB = 20.0
SPARE_PILOTS = 3  # beyond the rank; with fewer, the pilot block is often close to singular
_WORTHWHILE = 1.002  # more measurements must lower the predicted error by this factor, about 0.01 dB


class Plan(Pytree):
    """Settings for `method` ("two-step" or "three-step"), with the errors to expect.

    `count` is the number of measurements that it takes, and `floor_nmse` the floor of `theory.floor`.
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

    def run(self, key: Array, instrument: Instrument, *, mixed: bool = False) -> AdaptiveEstimate:
        """Carry out the plan."""
        check_instrument(instrument)
        if instrument.shape != self.shape:
            raise ValueError(
                f"the plan is for shape {self.shape}, but the instrument has {instrument.shape}."
            )
        return RUNNERS[self.method](
            key, instrument, self.rank, pilots=self.pilots, power=self.power, split=self.split, mixed=mixed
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
) -> Plan:
    """The settings of least predicted error within a budget, or of least count that reach a target.

    At a fixed power, more pilots stop helping at some point, so a plan may leave part of the budget
    unused. It takes the matrix to be exactly of this rank; one that is only nearly so gains from more pilots.

    Args:
        noise: The variance of the white noise on a reading.
        budget: The most measurements to take.
        target_nmse: The NMSE to reach, as a ratio: 0.01 for -20 dB.
        signal: The mean |L_ij|^2; by default the rank, as from `synthetic.low_rank`.
        singular_values: The matrix's r singular values, in place of `signal`.
        dtype: Tells real from complex.
        method: Fix the method.
        pilots: Fix the number of pilots.
    """
    if not is_concrete(noise, power, target_nmse, signal, singular_values):
        raise TypeError("a plan sets array shapes, so its arguments cannot be traced; make it outside jit.")
    model = error_model(shape, rank, signal, singular_values, dtype)
    noise, power = as_host_number("noise", noise, zero_ok=True), as_host_number("power", power)
    if method is not None:
        check_choice("method", method, METHODS)
    choices = _choices(model, METHODS if method is None else (method,), pilots, budget)
    plans = [_predict(model, *choice, noise, power) for choice in choices]
    best = min(plan.predicted_nmse for plan in plans)
    goal = best * _WORTHWHILE if target_nmse is None else as_host_number("target_nmse", target_nmse)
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


def most_pilots(shape: Shape, rank: int, method: str, budget: int) -> int:
    """The most pilots that the method can read within the budget, which must cover r of them."""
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
    budget = 2 * shape[0] * shape[1] if budget is None else as_count("budget", budget)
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
    mse, energy = float(model.mse(method, pilots, split, noise / power)), float(model.energy)
    floor = float(degrees_of_freedom(model.shape, model.rank) ** 2 * noise / power)
    count = sum(step_counts(model.shape, model.rank, pilots, method))
    return Plan(
        method, model.shape, model.rank, pilots, count, split, float(power), mse, mse / energy, floor / energy
    )
