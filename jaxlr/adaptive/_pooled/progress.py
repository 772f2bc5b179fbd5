"""A run so far: its beams, its values, and what it has made of them."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.antennas import Layout
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, either
from jaxlr._inference import kronecker, paths, spectrum, thresholds
from jaxlr._inference.checks import Evidence
from jaxlr._inference.components import Components, covariances, measured, spread
from jaxlr._inference.repeats import Repeats
from jaxlr._linalg import epsilon, magnitude, matmul, sqrt, squared, svd
from jaxlr.adaptive._pooled.schedule import Schedule
from jaxlr.adaptive._pooled.search import Search
from jaxlr.adaptive._pooled.sounding import Plan
from jaxlr.maps import Map

_PASSES = 10
_EXPLAINED = 0.05  # the least share of the checks' energy that the first fit of angles must explain
_MARGIN = 4.0  # by which the rest of the budget should lower that fit's error


class Progress(Pytree):
    """The (p, K) `values` are measurements at a gain of one, in this `unit`, as is the `stated` noise.

    The `floor` is the energy and the number of the values that their low rank along K leaves.
    With arrays, `waves` are the latest fit's, and the run `trusts` them if the checks bore out the first.
    """

    plan: Plan
    search: Search
    values: Array
    gain: Array
    unit: Array
    stated: Array | None
    floor: tuple[Array, Array]
    waves: Any
    trusts: Array

    @classmethod
    def opened(
        cls,
        plan: Plan,
        gain: Array,
        noise: Array | None,
        layouts: tuple[Layout, Layout] | None,
        sensing: Map,
        measurements: Array,
    ) -> Self:
        """After the first round."""
        schedule, depth, dtype = plan.schedule, measurements.size // sensing.count, measurements.dtype
        dtype = dtype if layouts is None and sensing.dtype.kind != "c" else jnp.result_type(dtype, 1j)
        plan = plan._replace(beams=tuple(own.astype(dtype) for own in plan.beams))
        gain = at_precision(gain, dtype)
        unit = magnitude(measurements) / gain
        stated = None if noise is None else (sqrt(at_precision(noise, dtype)) / gain / unit) ** 2
        waves = layouts and paths.Waves.none(layouts, schedule.count, depth, gain.dtype)
        values, no = jnp.zeros((schedule.count, depth), dtype), jnp.asarray(False)
        progress = cls(plan, Search.start(plan, ~no), values, gain, unit, stated, (unit, unit), waves, no)
        return progress.told(0, sensing, measurements).with_floor(schedule.opening)

    @property
    def schedule(self) -> Schedule:
        return self.plan.schedule

    def told(self, start: Any, sensing: Map, measurements: Array) -> Self:
        """With the beams that were really used from this place on, and their measurements."""
        combiners, precoders = sensing.beams()
        values = (jnp.atleast_2d(measurements).T / (self.gain * self.unit)).astype(self.values.dtype)
        return self._replace(
            plan=self.plan.written(start, (combiners, precoders / self.gain)),
            values=lax.dynamic_update_slice_in_dim(self.values, values, start, axis=0),
        )

    def with_floor(self, count: int) -> Self:
        """With that of the first `count` measurements."""
        values = lax.stop_gradient(self._whitened()[1][:count])
        shape, is_complex, sizes = (count, values.shape[1]), jnp.iscomplexobj(values), svd(values)[1]
        rank = spectrum.rank_without_noise(sizes, shape, is_complex, thresholds.FALSE_ALARM)
        left = spectrum.first_round(sizes, rank, None, shape, is_complex)
        return self._replace(floor=(left.residual * left.freedom, left.freedom))

    def swept(self, side: int, sweep: Any, sensing: Map, measurements: Array) -> Self:
        """`told`, for a sweep."""
        start, size = self.schedule.start(sweep), self.schedule.sizes[side]
        progress = self.told(start, sensing, measurements)
        beams, values = (
            progress.plan.part(start, size)[side],
            lax.dynamic_slice_in_dim(progress.values, start, size),
        )
        return progress._replace(
            search=self.search.absorb(self.schedule, side, *lax.stop_gradient((beams, values)))
        )

    def aligned(self, side: int, sweep: Any) -> Self:
        """With the beams of this sweep, or of the last round, settled."""
        if not self.schedule.steps:
            return self
        noise = lax.stop_gradient(self.repeats(False).noise(self.stated))
        search, plan = self.search.align(lax.stop_gradient(self.plan), side, sweep, noise)
        return self._replace(search=search, plan=plan)

    def with_angles(self, sweep: Any) -> Self:
        """Before the first sweep, choose between angles and sweeps. Later, align with the angles."""
        schedule, start = self.schedule, self.schedule.start(sweep)
        data = lax.stop_gradient(
            self.components(jnp.where(sweep == 0, schedule.checks + schedule.repeats, 0), start)
        )
        fit = paths.fit_waves(data, self.waves, _PASSES)
        matrices = paths.posterior_mean(data, fit)[0]
        trusts = jnp.asarray(True)
        if schedule.steps:
            trusts = jnp.where(sweep == 0, self._favours_angles(matrices, data.basis), self.trusts)
        # A few waves leave most eigenvalues at zero, so the tie is far above rounding.
        sides = [self.plan.eigenvectors(own, epsilon(own) ** 0.5) for own in covariances(matrices)]
        plan = either(trusts & (sweep == schedule.aligning), self.plan.with_pairs(start, sides), self.plan)
        search = self.search._replace(is_on=self.search.is_on & ~trusts)
        return self._replace(plan=plan, search=search, waves=fit.waves, trusts=trusts)

    def _favours_angles(self, matrices: Array, basis: Array) -> Array:
        """Whether the checks promise less error than sweeps would leave in the fit's own weak directions."""
        schedule = self.schedule
        residual = self.unexplained(matrices, basis)
        checks, nothing = (self.evidence(own, False) for own in (residual, self.values[: schedule.checks]))
        energies = jnp.sum(lax.map(lambda own: svd(own)[1], matrices) ** 2, axis=0)
        reach = (schedule.count - schedule.opening) / sum(matrices.shape[1:])
        tail = jnp.sum(energies * np.clip(np.arange(len(energies)) + 1 - reach, 0, 1).astype(energies.dtype))
        explains = nothing.total - checks.total > _EXPLAINED * (nothing.total - nothing.noise)
        return explains & ((reach < 2) | (checks.lower(thresholds.QUIET) <= _MARGIN * tail))

    def repeats(self, is_done: bool) -> Repeats:
        """Of the first round, and if the run `is_done` of the last, with the floor as a bound on the noise.

        Noise that is alike along K lies above the floor, so the first repeats may overrule it.
        """
        found = self._repeats(is_done)
        bounded = found.bounded(*self.floor)
        return either(self._repeats(False).exceed(bounded.ceiling, 1.0), found, bounded)

    def _repeats(self, is_done: bool) -> Repeats:
        schedule, found = self.schedule, Repeats.none(2, self.values.dtype)
        for number, start in enumerate((schedule.checks, schedule.count - schedule.repeats)[: 1 + is_done]):
            gaps = squared(
                self.values[start : start + schedule.repeats] - self.values[: schedule.repeats]
            ).ravel()
            found = found.add(
                jnp.asarray(number), gaps, jnp.zeros((2, gaps.size), gaps.dtype), 0 * gaps + 0.5
            )
        return found

    def components(self, start: Any, stop: Any, is_done: bool = False) -> Components:
        """Of the measurements between these places."""
        (combiners, values), precoders = self._whitened(), self.plan.beams[1]
        places, noise = jnp.arange(len(values)), self.repeats(is_done).noise(self.stated)
        # The last repeats are of the checks, and are held out with them.
        is_used = (
            (start <= places)
            & (places < stop)
            & ((places < len(values) - self.schedule.repeats) | (start == 0))
        )
        return Components.of(combiners, precoders, values, noise, is_used)

    def _whitened(self) -> tuple[Array, Array]:
        """The combiners and the values, as if in white noise."""
        combiners, hardware = self.plan.beams[0], self.plan.hardware
        if hardware is None:
            return combiners, self.values
        return hardware._whitened(combiners), hardware._whiten(combiners, self.values)

    def sides(self, data: Components) -> tuple[Array, Array]:
        """The covariances of both sides: from the sweeps, or with none from all the pairs."""
        shown = self.search.signals(data.noise)
        if self.waves is not None:
            values = data.values * (data.excess(data.values) > 0)[None, :]
            shown = either(self.trusts, covariances(spread(data.combiners, data.precoders, values)), shown)
        return kronecker.as_side(shown[0]), kronecker.as_side(shown[1])

    def unexplained(self, matrices: Array, basis: Array) -> Array:
        """(checks, K) what the checks measured beyond this estimate."""
        checks = self.schedule.checks
        return self.values[:checks] - matmul(measured(*self.plan.part(0, checks), matrices), basis)

    def evidence(self, residual: Array, is_done: bool) -> Evidence:
        """What this residual of the checks says of the error."""
        sensing = self.plan.as_map(0, len(residual), jnp.ones_like(self.gain))
        repeats = self._repeats(is_done).bounded(*self.floor)  # what is above the floor may be a drift
        each = sensing.power / sensing.count
        energy, noise = jnp.mean(squared(residual)) / each, repeats.noise(self.stated) / each
        return Evidence.of_checks(
            sensing, energy, noise, jnp.iscomplexobj(residual), repeats.doubt(self.stated), residual.shape[1]
        )
