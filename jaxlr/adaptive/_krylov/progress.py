"""A run of `sense` so far, and the rounds that come before and after its exploration."""

import itertools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import Shape
from jaxlr._core.covariance import mean_variance
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._inference.checks import check_map, draws_for
from jaxlr.adaptive._krylov import directions, explore
from jaxlr.adaptive._krylov.schedule import Schedule
from jaxlr.adaptive._krylov.sweeps import PhasedSweeper, Sweep, Sweeper
from jaxlr.adaptive._policy import Spec
from jaxlr.maps import Beams

_CHECK_POWER = 0.05  # of the whole, which costs 0.2 dB


class Progress(Pytree):
    """Shares are of the power that the checks leave.

    Attributes:
        draws: The random numbers of the probes, of each side's spares, and of the checks.
        state: The exploration.
        found: The directions, once that has ended.
        again: For each side, the sweep along them and its table.
        checked: The map of the checks, and their measurements.
    """

    shape: Shape = static()
    hardware: Any = static()
    sweeper: Sweeper
    draws: list[Array]
    state: Any = None
    found: Any = None
    again: tuple[Any, Any] = (None, None)
    checked: Any = None

    @classmethod
    def start(cls, spec: Spec, schedule: Schedule, key: Array, power: Array) -> Self:
        shape, hardware = spec.shape, spec.hardware
        sizes = [
            max(schedule.reads[0].width, schedule.block) * schedule.lengths[1],
            *(length + schedule.directions + schedule.block for length in schedule.lengths),
            draws_for(shape, schedule.checks, hardware),
        ]
        ends = list(itertools.accumulate(sizes))
        *draws, signs = jnp.split(random.normal(key, (ends[-1] + shape[0],), spec.precision), ends)
        power *= (1 - _CHECK_POWER * bool(schedule.checks)) * (hardware._reuse_of_power if hardware else 1)
        sweeper = Sweeper(schedule, at_precision(jnp.sqrt(power), spec.precision))
        if hardware:
            sweeper = PhasedSweeper.draw(random.fold_in(key, jnp.uint32(1)), signs, sweeper, hardware, shape)
        return cls(shape, hardware, sweeper, draws)

    @property
    def count(self) -> Any:
        """Of the measurements before the checks."""
        return sum(
            (sweep.read.count for sweep in self._sweeps), 0 if self.state is None else self.state.spent
        )

    @property
    def rounds(self) -> Array:
        """How many have measured anything."""
        return sum((sweep.read.width > 0 for sweep in self._sweeps), self.state.rounds)

    @property
    def share(self) -> Array:
        """Of the power that they took."""
        return sum((sweep.power for sweep in self._sweeps), 1 - self.state.power)

    @property
    def _sweeps(self) -> list[Sweep]:
        return [pair[0] for pair in self.again if pair]

    def probes(self) -> Sweep:
        return explore.probes(self.sweeper, self.draws[0].reshape(-1, self.sweeper.schedule.lengths[1]))

    def begun(self, sweep: Sweep, table: Array, noise: Array | None) -> Self:
        stated, spares = None if noise is None else mean_variance(noise), (self.draws[1], self.draws[2])
        return self._replace(state=explore.begin(self.sweeper, sweep, table, stated, spares))

    def directions(self) -> directions.Directions:
        return directions.directions_of(self.state) if self.found is None else self.found

    def design_again(self, side: int) -> Sweep:
        return directions.design(self.sweeper, self.directions(), side)

    def absorb_again(self, side: int, sweep: Sweep, table: Array) -> Self:
        found = self.directions()
        if not self.hardware:  # or else the final fit takes it in
            found = directions.absorb(self.state, found, side, sweep, table)
        return self._replace(found=found, again=explore.with_item(self.again, side, (sweep, table)))

    def design_checks(self, sweep: Sweep | None) -> Beams:
        """With all the power that is left, after any `sweep` that shares their round."""
        count, left = self.sweeper.schedule.checks, 1 - self.share - (0 if sweep is None else sweep.power)
        share = jnp.maximum(left, 0) + _CHECK_POWER / (1 - _CHECK_POWER)
        return check_map(
            self.draws[3], self.shape, count, self.sweeper.gain * jnp.sqrt(share / count), self.hardware
        )
