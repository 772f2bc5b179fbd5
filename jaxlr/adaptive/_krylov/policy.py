"""Krylov sensing: explore until the budget ends or only noise shows, measure again, and check."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.checks import Scalar, as_key, as_positive, is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.memory import require_device_memory
from jaxlr._core.pytree import static
from jaxlr.adaptive._instrument import Simulation
from jaxlr.adaptive._krylov import explore
from jaxlr.adaptive._krylov.progress import Progress
from jaxlr.adaptive._krylov.result import conclude
from jaxlr.adaptive._krylov.schedule import Read, Schedule, as_schedule
from jaxlr.adaptive._krylov.sweeps import Sweep
from jaxlr.adaptive._policy import Policy, Query, Spec
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._steps.query import at_precision_of
from jaxlr.maps import Beams, Map, Stack


class KrylovQuery(Query):
    """A `sweep` whose map has the sizes of `read`, and then the `checks`. Either may be None."""

    read: Read = static()
    sweep: Sweep | None
    checks: Beams | None


class Krylov(Policy):
    """Its stages are the schedule's reads, one to measure each side again, and the checks.

    A `stage` with nothing to measure is passed over, so the steps that were `taken` have no gaps.
    """

    name: ClassVar[str] = "sense"
    finds_rank: ClassVar[bool] = True
    schedule: Schedule = static()
    budget: int = static()
    key: Array
    power: Array
    progress: Any = None
    stage: int = static(default=0)
    taken: int = static(default=0)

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
        spec.check_run_length(schedule.count + schedule.checks, exact=False)
        size = 8 * (schedule.directions + schedule.checks) * sum(spec.shape) * spec.precision.itemsize
        require_device_memory(size, f"A search for {schedule.directions} directions", "Lower the budget.")
        return cls(spec, schedule, int(budget), as_key(key), as_positive("power", power))

    @property
    def steps(self) -> int:
        return self.taken + len(self.schedule.reads) + 3 - self.stage

    def arguments(self) -> dict[str, Any]:
        sizes = {"budget": self.budget, "rounds": self.schedule.rounds, "checks": self.schedule.checks}
        return sizes | {"key": self.key, "power": self.power}

    def design(self, step: int) -> KrylovQuery:
        schedule, stage, side, read = self.schedule, self.stage, self.stage % 2, self._read()
        progress = self.progress or _start(self.spec, schedule, self.key, self.power)
        sweep = None
        basis = None
        if stage == 0:
            sweep = _probes(progress)
        elif stage < len(schedule.reads):
            sweep = _design(progress.sweeper, progress.state, side, (stage - 1) // 2)
            basis = progress.state.bases[side]
        elif read.count:
            sweep = _design_again(progress, side)
        is_last = stage == len(schedule.reads) + 2 or (schedule.is_joined and stage == schedule.last_read)
        checks = _design_checks(progress, sweep) if is_last and schedule.checks else None

        parts: list[Map] = [] if sweep is None else [progress.sweeper.as_map(side, sweep, read, basis)]
        parts += [] if checks is None else [checks]
        sensing = parts[0] if len(parts) == 1 else Stack(parts)
        if len(parts) > 1 and self.spec.hardware:
            sensing = Beams(*sensing.beams(), hardware=self.spec.hardware)
        first = np.asarray(progress.count) if is_concrete(progress.count) else progress.count
        return KrylovQuery(sensing, first + np.arange(sensing.count), read, sweep, checks)

    def absorb(self, step: int, query: KrylovQuery, measurements: Array) -> Self:
        stage, side, progress, sweep = self.stage, self.stage % 2, self.progress, query.sweep
        if stage == 0:
            progress = _start(self.spec, self.schedule, self.key, self.power)
            progress, sweep = at_precision_of((progress, sweep), measurements)
        elif jnp.iscomplexobj(measurements) and not jnp.iscomplexobj(progress.state.columns):
            raise TypeError(
                f"step {step} has complex measurements, but step 1 had real ones; give all as complex."
            )
        if sweep is not None:
            values = _resized(measurements, len(sweep.shares) * self.schedule.lengths[side])
            table = _received(progress.sweeper, side, sweep, query.read, values)
            if stage == 0:
                progress = _begun(progress, sweep, table, self.spec.noise)
            elif stage < len(self.schedule.reads):
                progress = progress._replace(
                    state=_absorb(progress.state, side, (stage - 1) // 2, sweep, table)
                )
            else:
                progress = _absorb_again(progress, side, sweep, table)
        if query.checks is not None:
            progress = progress._replace(checked=(query.checks, measurements[query.read.count :]))

        policy = self._replace(progress=progress, stage=stage + 1, taken=step)
        while policy.steps > step and policy._is_idle():
            policy = policy._replace(stage=policy.stage + 1)
        return policy

    def scanned(self, simulation: Simulation) -> Self | None:
        schedule = self.schedule
        if schedule.is_joined:
            return None
        progress = Progress.start(self.spec, schedule, self.key, self.power)
        sweeper, sweep = progress.sweeper, progress.probes()
        progress = progress.begun(sweep, sweeper.simulated(0, sweep, None, simulation, 1, 0), self.spec.noise)

        def one_step(state: explore.Exploration, step: Array) -> tuple[explore.Exploration, None]:
            for side in (1, 0):
                sweep, number = explore.design(sweeper, state, side, step), 2 * step + 3 - side
                table = sweeper.simulated(side, sweep, state.bases[side], simulation, number, state.spent)
                state = explore.absorb(state, side, step, sweep, table)
            return state, None

        steps = jnp.arange(len(schedule.reads) // 2, dtype=jnp.int32)
        progress = progress._replace(state=lax.scan(one_step, progress.state, steps)[0])
        progress = progress._replace(found=progress.directions())
        for side in (1, 0) if schedule.last_stop > 0 else ():
            sweep = progress.design_again(side)
            table = sweeper.simulated(side, sweep, None, simulation, progress.rounds + 1, progress.count)
            progress = progress.absorb_again(side, sweep, table)
        if schedule.checks:
            checks = progress.design_checks(None)
            slots = progress.count + jnp.arange(checks.count)
            progress = progress._replace(
                checked=(checks, simulation._read(progress.rounds + 1, checks, slots))
            )
        return self._replace(progress=progress, stage=len(schedule.reads) + 3)

    def estimate(self) -> AdaptiveEstimate:
        found = _conclude(self.progress, self.spec, self.power, self.steps == self.taken)
        if self.spec.takes_padding or not is_concrete(found.rank):
            return found
        return found._replace(left=found.left[:, : int(found.rank)], right=found.right[: int(found.rank)])

    def _read(self) -> Read:
        """The sizes of this stage's sweep. Under a trace they are the largest that it could need."""
        schedule, side = self.schedule, self.stage % 2
        is_known = self.stage > 0 and not self.spec.takes_padding and is_concrete(self.progress)
        if self.stage < len(schedule.reads):
            return (
                Read(0, 0, 0) if is_known and self.progress.state.is_stopped else schedule.reads[self.stage]
            )
        if self.stage == len(schedule.reads) + 2 or schedule.last_stop <= 0:
            return Read(0, 0, 0)
        width = int(_directions(self.progress).widths[side]) if is_known else schedule.widest(side)
        return Read(width, 0, schedule.lengths[side])

    def _is_idle(self) -> bool:
        has_checks = self.stage == len(self.schedule.reads) + 2 and not self.schedule.is_joined
        return not (self._read().count or (has_checks and self.schedule.checks))


def _resized(measurements: Array, length: int) -> Any:
    """Every sweep of a side then shares one program."""
    if is_concrete(measurements):
        return np.resize(measurements, length)
    return jnp.resize(measurements, (length,))


_start = jax.jit(Progress.start, static_argnums=1)
_probes, _begun = quick_jit(Progress.probes), quick_jit(Progress.begun)
_directions, _design_checks = quick_jit(Progress.directions), quick_jit(Progress.design_checks)
_design, _absorb = quick_jit(explore.design, 2), quick_jit(explore.absorb, 1)
_design_again, _absorb_again = quick_jit(Progress.design_again, 1), quick_jit(Progress.absorb_again, 1)
_received = quick_jit(lambda sweeper, *rest: sweeper.received(*rest), 1)
_conclude = quick_jit(conclude, 3)
