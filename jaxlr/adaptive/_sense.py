"""Krylov sensing: explore until the budget ends or only noise shows, measure again what was found, and check."""

import functools
import itertools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.checks import Scalar, all_finite, as_key, as_positive, is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.covariance import mean_variance
from jaxlr._core.estimate import Factored
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import static
from jaxlr._core.status import Status, first_fault, spoil
from jaxlr._inference.checks import Evidence, check_map, draws_for
from jaxlr._inference.spectrum import largest_variance
from jaxlr._linalg import divide, hermitian, squared
from jaxlr.adaptive._instrument import Instrument, Simulation
from jaxlr.adaptive._krylov import directions, explore
from jaxlr.adaptive._krylov.schedule import Read, Schedule, as_schedule
from jaxlr.adaptive._krylov.sweeps import PhasedSweeper, Sweep, Sweeper
from jaxlr.adaptive._krylov.verdict import judge
from jaxlr.adaptive._policy import Policy, Query, Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._stairs.schedule import by_axis
from jaxlr.adaptive._steps.query import at_precision_of, relative_noise
from jaxlr.maps import Beams, Map, Stack
from jaxlr.maps._bilinear import between
from jaxlr.maps._frames import Frame, Span

_CHECK_POWER = 0.05  # of the whole, which costs 0.2 dB


def sense(
    key: Array,
    instrument: Instrument,
    *,
    budget: int,
    power: Scalar,
    rounds: int | None = None,
    checks: int | None = None,
    hardware: PhaseShifters | None = None,
) -> AdaptiveEstimate:
    """Measure a matrix of unknown rank on a budget, and predict the error of the estimate.

    Each round measures a column or a row along what the last one showed, as Golub-Kahan bidiagonalisation
    does. Once only noise shows, the rest of the power goes to the directions that were found. The estimate
    has the rank that the budget and the noise allow, and `predicted_mse` counts what that leaves out. A
    status other than OK also gives a warning, outside a trace.

    Args:
        key: Chooses the first probes and the checks.
        instrument: Measures the matrix. Its noise need not be known. Coloured noise describes the first
            `budget` measurements, and counts by its mean variance.
        budget: The most measurements to take, checks included. Fewer are taken if more would not help.
        power: P, over all the rounds.
        rounds: The most rounds, from 2 up. By default each takes one beam, so rank k needs about 2k of them.
        checks: How many random measurements test the estimate at the end, on 5% of the power. By default
            12 to 24 channel uses, and at most a third of the budget.
        hardware: Ask only for beams that these phase shifters can make.
    """
    return drive(Sense, **locals())


class SenseQuery(Query):
    """A `sweep` whose map has the sizes of `read`, followed by any `checks`."""

    read: Read | None = static()
    sweep: Sweep | None
    checks: Beams | None


class Sense(Policy):
    """Its steps are the schedule's reads, then one to measure each side `again`, and then the checks."""

    name: ClassVar[str] = "sense"
    schedule: Schedule = static()
    budget: int = static()
    key: Array
    power: Array
    sweeper: Any = None
    draws: Any = None
    state: Any = None
    found: Any = None
    again: tuple[Any, ...] = ()
    checked: Any = None
    is_done: bool = static(default=False)

    @classmethod
    def begin(
        cls,
        spec: Spec,
        key: Array,
        *,
        budget: int,
        power: Scalar,
        rounds: int | None,
        checks: int | None,
        hardware: PhaseShifters | None,
    ) -> Self:
        spec = spec.on(hardware)
        schedule = as_schedule(spec.shape, budget, rounds, checks, hardware)
        spec.check_run_length(schedule.usable + schedule.checks, exact=False)
        size = 8 * (schedule.directions + schedule.checks) * sum(spec.shape) * spec.precision.itemsize
        require_device_memory(size, f"A search for {schedule.directions} directions", "Lower the budget.")
        return cls(spec, schedule, int(budget), as_key(key), as_positive("power", power))

    @property
    def steps(self) -> int:
        return len(self.schedule.reads) + 3

    def arguments(self) -> dict[str, Any]:
        sizes = {"budget": self.budget, "rounds": self.schedule.rounds, "checks": self.schedule.checks}
        return sizes | {"key": self.key, "power": self.power}

    def design(self, step: int) -> SenseQuery:
        schedule, nothing = self.schedule, Read(0, 0, 0)
        if step == self.steps:
            checks = None if schedule.is_joined else _design_checks(self, None)
            return self._query(step, nothing, None, checks)
        if step == 1:
            read, sweep = schedule.reads[0], _probes(self)
        elif step <= len(schedule.reads):
            read = schedule.reads[step - 1]
            if not read.count or self._is_known(self.state.is_stopped, True):
                return self._query(step, nothing, None, None)
            sweep = _design(self.sweeper, self.state, 1 - step % 2, step // 2 - 1)
        elif schedule.last_stop > 0:
            sweep = _design_again(self, 1 - len(self.again))
            read = Read(len(sweep.shares), 0, schedule.lengths[1 - len(self.again)])
            if not self.spec.takes_padding and is_concrete(sweep):
                read = read._replace(width=int(sweep.read.width))
        else:
            return self._query(step, nothing, None, None)
        is_last = schedule.is_joined and not any(later.count for later in schedule.reads[step:])
        return self._query(step, read, sweep, _design_checks(self, sweep) if is_last else None)

    def absorb(self, step: int, query: SenseQuery, readings: Array) -> Self:
        policy, side, count = self, self._side(step), query.read.count
        if step == 1:
            policy = at_precision_of(_prepared(self), readings)._replace(spec=self.spec, power=self.power)
        elif jnp.iscomplexobj(readings) and not jnp.iscomplexobj(self.state.columns):
            raise TypeError(f"the measurements of step {step} are complex, but those of step 1 were real; give all as complex.")
        if query.sweep is not None:
            sweep = at_precision_of(query.sweep, readings) if step == 1 else query.sweep
            own = readings[:count] if count else jnp.zeros(1, readings.dtype)
            table = _received(policy.sweeper, side, sweep, query.read, own)
            if step == 1:
                policy = policy._replace(state=_begin(policy, sweep, table))
            elif step <= len(self.schedule.reads):
                policy = policy._replace(state=_absorb(policy.state, side, step // 2 - 1, sweep, table))
            else:
                policy = _absorb_again(policy, side, sweep, table)
        if query.checks is not None:
            policy = policy._replace(checked=(query.checks, readings[count:]))
        return policy._replace(is_done=step == self.steps)

    def scanned(self, simulation: Simulation) -> Self | None:
        schedule = self.schedule
        if schedule.is_joined:
            return None
        policy = _prepared(self)
        sweeper, sweep = policy.sweeper, _first_sweep(policy)

        def one_step(state: explore.Exploration, step: Array) -> tuple[explore.Exploration, None]:
            for side in (1, 0):
                sweep, number = explore.design(sweeper, state, side, step), 2 * step + 3 - side
                table = sweeper.simulated(side, sweep, state.bases[side], simulation, number, state.spent)
                state = explore.absorb(state, side, step, sweep, table)
            return state, None

        state = _begin(policy, sweep, sweeper.simulated(0, sweep, None, simulation, 1, 0))
        state = lax.scan(one_step, state, jnp.arange(len(schedule.reads) // 2, dtype=jnp.int32))[0]
        policy = policy._replace(state=state)
        for side in (1, 0) if schedule.last_stop > 0 else ():
            policy = policy._replace(found=policy._found())
            sweep = _design_again.__wrapped__(policy, side)
            table = sweeper.simulated(side, sweep, None, simulation, self.steps - 1 - side, policy._spent()[0])
            policy = _absorb_again.__wrapped__(policy, side, sweep, table)
        if (checks := _design_checks.__wrapped__(policy, None)) is not None:
            slots = policy._spent()[0] + jnp.arange(checks.count)
            policy = policy._replace(checked=(checks, simulation._read(self.steps, checks, slots)))
        return policy._replace(is_done=True)

    def estimate(self) -> AdaptiveEstimate:
        found = _assemble(self)
        if self.spec.takes_padding or not is_concrete(found.rank):
            return found
        return found._replace(left=found.left[:, : int(found.rank)], right=found.right[: int(found.rank)])

    def _is_known(self, flag: Array, value: bool) -> bool:
        return not self.spec.takes_padding and is_concrete(flag) and bool(flag) == value

    def _side(self, step: int) -> int:
        return 1 - step % 2

    def _found(self) -> directions.Directions:
        if self.found is not None:
            return self.found
        return directions.directions_of(self.state)

    def _spent(self) -> tuple[Array, Array]:
        """The count so far, and the share of the power."""
        count, share = self.state.spent, 1 - self.state.power
        for sweep, _ in self.again:
            count, share = count + sweep.read.count, share + sweep.read.size * sweep.shares.sum()
        return count, share

    def _query(self, step: int, read: Read, sweep: Sweep | None, checks: Beams | None) -> SenseQuery:
        side, parts = self._side(step), []
        if sweep is not None and read.count:
            sweeper = self.sweeper or _prepared(self).sweeper
            parts.append(_as_map(sweeper, side, sweep, read, self.state and self.state.bases[side]))
        parts += [checks] * (checks is not None)
        sensing = _joined(parts, self.spec)
        first = 0 if self.state is None else self._spent()[0]
        return SenseQuery(sensing, first + np.arange(sensing.count), read, sweep, checks)


def _joined(parts: list[Map], spec: Spec) -> Map:
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return between(Frame(spec.shape[0]), Span(spec.shape[1], 0, 0), jnp.ones(()))
    stack = Stack(parts)
    return stack if spec.hardware is None else Beams(*stack.beams(), hardware=spec.hardware)


_as_map = jax.jit(lambda sweeper, *rest: sweeper.as_map(*rest), static_argnums=(1, 3))
_received = jax.jit(lambda sweeper, *rest: sweeper.received(*rest), static_argnums=(1, 3))
_design = jax.jit(explore.design, static_argnums=2)
_absorb = jax.jit(explore.absorb, static_argnums=1)


def _whole_gain(policy: Sense) -> Array:
    hardware = policy.spec.hardware
    return jnp.sqrt(policy.power * (hardware._reuse_of_power if hardware else 1))


@functools.partial(jax.jit, inline=True)
def _prepared(policy: Sense) -> Sense:
    """With all its random numbers, from one draw: for the probes, each side's spares, antennas and checks."""
    spec, schedule = policy.spec, policy.schedule
    sizes = [
        max(schedule.reads[0].width, schedule.block) * schedule.lengths[1],
        *(length + schedule.directions + schedule.block for length in schedule.lengths),
        spec.shape[0],
        draws_for(spec.shape, schedule.checks, spec.hardware),
    ]
    draws = jnp.split(random.normal(policy.key, (sum(sizes),), spec.precision), list(itertools.accumulate(sizes[:-1])))
    gain = at_precision(_whole_gain(policy) * (1 - _CHECK_POWER * bool(schedule.checks)) ** 0.5, spec.precision)
    sweeper = Sweeper(schedule, gain)
    if spec.hardware:
        signs = jnp.where(draws[3] < 0, -1, 1).astype(gain.dtype)
        sweeper = PhasedSweeper.draw(jax.random.fold_in(policy.key, 1), signs, schedule, gain, spec.hardware, spec.shape[1])
    return policy._replace(sweeper=sweeper, draws=draws)


def _first_sweep(policy: Sense) -> Sweep:
    return explore.probes(policy.sweeper, policy.draws[0].reshape(-1, policy.schedule.lengths[1]))


@jax.jit
def _probes(policy: Sense) -> Sweep:
    return _first_sweep(_prepared(policy))


@functools.partial(jax.jit, inline=True)
def _begin(policy: Sense, sweep: Sweep, table: Array) -> explore.Exploration:
    stated = None if policy.spec.noise is None else mean_variance(policy.spec.noise)
    return explore.begin(policy.sweeper, sweep, table, stated, tuple(policy.draws[1:3]))


@functools.partial(jax.jit, static_argnames="side")
def _design_again(policy: Sense, side: int) -> Sweep:
    return directions.design(policy.sweeper, policy._found(), side)


@functools.partial(jax.jit, static_argnames="side")
def _absorb_again(policy: Sense, side: int, sweep: Sweep, table: Array) -> Sense:
    found = policy._found()
    if not policy.spec.hardware:
        found = directions.absorb(policy.state, found, side, sweep, table)
    return policy._replace(found=found, again=(*policy.again, (sweep, table)))


@jax.jit
def _design_checks(policy: Sense, sweep: Sweep | None) -> Beams | None:
    """With all the power that is left after this last sweep."""
    spec, count, gain = policy.spec, policy.schedule.checks, policy.sweeper.gain
    if not count:
        return None
    spent = policy._spent()[1] + (0 if sweep is None else sweep.read.size * sweep.shares.sum())
    share = jnp.maximum(1 - spent, 0) + _CHECK_POWER / (1 - _CHECK_POWER)
    return check_map(policy.draws[4], spec.shape, count, gain * jnp.sqrt(share / count), spec.hardware)


@quick_jit
def _assemble(policy: Sense) -> AdaptiveEstimate:
    state, sweeper, found, spec = policy.state, policy.sweeper, policy._found(), policy.spec
    rank, errors, sides = found.rank, found.side_errors, found.vectors
    sides = sides[0], found.values[:, None] * sides[1]
    if spec.hardware:
        mean, errors = directions.fitted(state, found, [(1 - number, *each) for number, each in enumerate(policy.again)])
        sides = mean.left.T, jnp.conj(mean.right)
    is_kept = (jnp.arange(len(found.values)) < rank)[:, None]
    sides = (sweeper.restored(side, jnp.where(is_kept, own, 0)) for side, own in enumerate(sides))
    left, right = by_axis(policy.schedule.short_axis, *sides)
    estimate = Factored(left.T, jnp.conj(right))

    (count, share), checks, unit = policy._spent(), None, state.unit
    power, seen = share * sweeper.gain**2, ()
    if policy.checked is not None:
        sensing, seen = policy.checked
        count, power = count + sensing.count, power + sensing.power
        each = sensing.power / sensing.count
        residual = seen / unit - sensing(estimate)
        energy, noise = jnp.mean(squared(residual / jnp.sqrt(each))), state.noise * (sweeper.gain**2 / each)
        checks = Evidence.of_checks(sensing, energy, noise, jnp.iscomplexobj(residual), state.doubt)
    worst = at_precision(largest_variance(relative_noise(spec)), unit.dtype)
    predicted, code = judge(state, errors.sum(), found.values[jnp.maximum(rank - 1, 0)] ** 2 * (policy.schedule.reads[2].count > 0), checks, worst)
    outside = predicted - errors[1 - policy.schedule.short_axis]

    fault = bad_input(policy.power, None, spec.noise)
    fault = first_fault((fault != 0, fault), (~all_finite(estimate, unit, state.largest, seen), Status.NOT_FINITE))
    code = first_fault(
        (fault != 0, fault),
        (not policy.is_done, Status.UNFINISHED),
        (found.disagree, Status.NOT_REPEATABLE),
        (True, code),
        (~jnp.isfinite(predicted * unit * unit), Status.NOT_FINITE),
    )
    return AdaptiveEstimate(
        left=spoil(fault, estimate.left),
        right=unit * estimate.right,
        rank=rank,
        count=count,
        power=power,
        code=code,
        noise=state.noise * (unit * sweeper.gain) ** 2,
        predicted_mse=spoil(fault, predicted * unit * unit),
        subspace_mse=spoil(fault, outside * unit * unit),
    )
