"""The rounds of `sense` on a stack, or with arrays."""

import math
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.antennas import Arrays, layouts_for
from jaxlr._core.checks import Scalar, as_key, as_positive
from jaxlr._core.compiling import quick_jit
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.memory import require_device_memory
from jaxlr._core.pytree import static
from jaxlr.adaptive._instrument import Simulation
from jaxlr.adaptive._policy import Policy, Query, Spec
from jaxlr.adaptive._pooled.progress import Progress
from jaxlr.adaptive._pooled.result import conclude
from jaxlr.adaptive._pooled.schedule import Schedule, as_schedule
from jaxlr.adaptive._pooled.sounding import Plan
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.maps import Beams


class Pooled(Policy):
    """The `progress` is None before the first round, and has the beams of the next after each."""

    name: ClassVar[str] = "sense"
    finds_rank: ClassVar[bool] = True
    pools: ClassVar[bool] = True
    schedule: Schedule = static()
    budget: int = static()
    rounds: int | None = static()
    layouts: Any = static()
    key: Array
    power: Array
    progress: Any = None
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
        arrays: Arrays | None,
    ) -> Self:
        spec, layouts = spec.on(hardware), None if arrays is None else layouts_for(spec.shape, arrays)
        if spec.noise is not None and spec.noise.ndim:
            raise ValueError(
                f"with arrays, the noise must be one variance or None, got shape {spec.noise.shape}."
            )
        if layouts and math.prod(spec.shape) == 1:
            raise ValueError("single antennas at both ends show no angles; leave out arrays.")
        schedule = as_schedule(spec, budget, rounds, checks, layouts is not None)
        entries = schedule.count**2 + (spec.depth or 1) * (schedule.count + math.prod(spec.shape))
        what = f"A fit to {schedule.count} pairs of beams"
        require_device_memory(16 * entries * spec.precision.itemsize, what, "Lower the budget.")
        rounds = None if rounds is None else int(rounds)
        return cls(spec, schedule, int(budget), rounds, layouts, as_key(key), as_positive("power", power))

    @property
    def steps(self) -> int:
        return self.schedule.rounds

    def arguments(self) -> dict[str, Any]:
        sizes = {"budget": self.budget, "rounds": self.rounds, "checks": self.schedule.checks}
        return (
            sizes
            | {"key": self.key, "power": self.power}
            | ({"arrays": self.layouts} if self.layouts else {})
        )

    def design(self, step: int) -> Query:
        start, stop = self._end(step - 1), self._end(step)
        plan, gain = (self.progress.plan, self.progress.gain) if step > 1 else _first(self)
        return Query(_as_map(plan, start, stop - start, gain), jnp.arange(start, stop))

    def absorb(self, step: int, query: Query, measurements: Array) -> Self:
        progress, sweep, sensing = self.progress, step - 1, query.sensing
        sensing = Beams(*sensing.beams()) if not isinstance(sensing, Beams) else sensing
        if step == 1:
            progress = _opened(*_first(self), self.spec.noise, self.layouts, sensing, measurements)
        elif jnp.result_type(measurements, sensing.dtype).kind == "c" and not jnp.iscomplexobj(
            progress.values
        ):
            raise TypeError(
                f"step {step} has complex measurements, but step 1 had real ones; give all as complex."
            )
        elif step < self.steps:
            progress = _swept(progress, step % 2, step - 2, sensing, measurements)
        else:
            progress = _told(progress, self._end(step - 1), sensing, measurements)
        if self.layouts and sweep in (0, self.schedule.aligning):
            progress = _with_angles(progress, sweep)
        if step < self.steps:
            progress = _aligned(progress, sweep % 2, sweep)
        return self._replace(progress=progress, taken=step)

    def scanned(self, simulation: Simulation) -> Self:
        schedule, (plan, gain) = self.schedule, self._first()
        sensing = plan.as_map(0, schedule.opening, gain)
        progress = Progress.opened(
            plan, gain, self.spec.noise, self.layouts, sensing, simulation._read(1, sensing, None)
        )

        def swept(side: int, progress: Progress, sweep: Array) -> Progress:
            sensing = progress.plan.as_map(schedule.start(sweep), schedule.sizes[side], progress.gain)
            return progress.swept(side, sweep, sensing, simulation._read(sweep + 2, sensing, None))

        def one_round(progress: Progress, sweep: Array) -> tuple[Progress, None]:
            """The last one is only planned."""
            if self.layouts:
                is_due = (sweep == 0) | (sweep == schedule.aligning)
                progress = lax.cond(is_due, progress.with_angles, lambda _: progress, sweep)
            if schedule.steps:
                progress = lax.switch(sweep % 2, [partial(progress.aligned, side) for side in (0, 1)], sweep)
                sides: list[Any] = [partial(swept, 0), partial(swept, 1), lambda same, _: same]
                progress = lax.switch(
                    jnp.where(sweep < 2 * schedule.steps, sweep % 2, 2), sides, progress, sweep
                )
            return progress, None

        progress = lax.scan(one_round, progress, jnp.arange(2 * schedule.steps + 1, dtype=jnp.int32))[0]
        start = self._end(self.steps - 1)
        sensing = progress.plan.as_map(start, schedule.count - start, progress.gain)
        progress = progress.told(start, sensing, simulation._read(self.steps, sensing, None))
        return self._replace(progress=progress, taken=self.steps)

    def estimate(self) -> AdaptiveEstimate:
        return _conclude(
            self.progress, self.spec, self.power, self._end(self.taken), self.taken == self.steps
        )

    @property
    def judges_outliers(self) -> bool:
        return True

    def _end(self, step: int) -> int:
        """The count after so many rounds."""
        return self.schedule.count if step == self.steps else step and self.schedule.start(step - 1)

    def _first(self) -> tuple[Plan, Array]:
        """The first plan, and the gain of every pair."""
        hardware, plan = (
            self.spec.hardware,
            Plan.at_random(self.key, self.spec, self.schedule, bool(self.layouts)),
        )
        gain = jnp.sqrt(self.power * (hardware._reuse_of_power if hardware else 1) / self.schedule.count)
        return plan, gain.astype(self.spec.precision)


_first, _as_map, _opened = quick_jit(Pooled._first), quick_jit(Plan.as_map, 2), quick_jit(Progress.opened, 3)
_told, _swept = quick_jit(Progress.told), quick_jit(Progress.swept, 1)
_aligned, _with_angles = quick_jit(Progress.aligned, 1), quick_jit(Progress.with_angles)
_conclude = quick_jit(conclude, 4)
