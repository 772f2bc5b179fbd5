"""The two rounds along a forecast, which stands where `sense` has its prior.

A read is one coefficient, so a pair of beams. Phase shifters cannot make those, and send greedy beams. Values
are in the memory's unit, and a measurement with a share q of the power has the variance noise / q.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.checks import all_finite, as_count
from jaxlr._core.covariance import mean_variance, noise_at, variances_of
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault
from jaxlr._inference.checks import check_map, draws_for
from jaxlr._inference.chi_squared import chance_range
from jaxlr._linalg import divide, hermitian, matmul, norm, sqrt, squared, squared_norm
from jaxlr._prior.coefficients import Coefficients
from jaxlr._prior.modes import Diagonalised
from jaxlr.adaptive._guided.choice import Choice
from jaxlr.adaptive._guided.survey import ANCHOR_POWER, PROBE_POWER, Sizes, gain_of
from jaxlr.adaptive._krylov.schedule import as_checks
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._steps.query import relative_noise
from jaxlr.adaptive._tracking.amended import Amended, amended
from jaxlr.adaptive._tracking.forecast import Forecast, forecast_of
from jaxlr.adaptive._tracking.memory import UNTRIED, Memory
from jaxlr.beams._greedy import greedy_beams
from jaxlr.design._allocation import water_fill
from jaxlr.maps._beams import Beams, with_white_noise

_LEAST_USES, _MOST_ANCHORS, _MOST_OF_EACH = 4, 4, 12
_USES_A_LOOK, _USES_A_CHECK = 24, 16  # a probe is as rare as a look, and so is a repeat
_HEDGES = 0.15, 0.6  # of the power, spread evenly: if a covariance lasts, and if not
_LARGEST = 1e9  # units; single precision could not hold the squares of squares that follow
_REMEMBERED = 24  # repeats
_EXPLAINED = 0.25  # of the energy, before a forecast is worth taking out of a search
_TEACHING = 0.3  # of the error otherwise, which a search afresh must beat: it teaches later frames less


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FrameSizes(Sizes):
    """Evidence gathers over frames, so each spends less on it than `sense` does."""

    @classmethod
    def of(cls, spec: Spec, budget: Any, checks: Any) -> Self:
        chains, entries = spec.hardware.chains if spec.hardware else 1, math.prod(spec.shape)
        why = "two rounds, a check and a repeat" + f", on {chains} RF chains" * (chains > 1)
        uses = as_count("budget", budget, _LEAST_USES * chains, why=why) // chains
        anchors = 0 if spec.noise is not None else min(max(uses // _USES_A_LOOK, 1), _MOST_ANCHORS)
        look = min(max(uses // _USES_A_LOOK, min(uses // 4, 2)), _MOST_OF_EACH, entries)
        probes = min(uses // _USES_A_LOOK, _MOST_OF_EACH, entries // 4) * (budget > sum(spec.shape))
        left = uses - anchors - look - probes
        checks = chains * min(max(uses // _USES_A_CHECK, 1), _MOST_OF_EACH) if checks is None else checks
        checks = as_checks(checks, left - 1, chains, budget) // chains
        return cls((anchors, 0), (probes, checks), (look, min(left - checks, entries)), entries, chains)

    @property
    def look_power(self) -> float:
        return (1 - 2 * PROBE_POWER) * self.reads[0] / sum(self.reads)

    @property
    def power_left(self) -> float:
        return 1 - self.look_power - ANCHOR_POWER * bool(self.anchors[0]) - PROBE_POWER * bool(self.probes[0])

    @property
    def power_to_read(self) -> float:
        return self.power_left - PROBE_POWER * bool(self.probes[1])


class Reads(NamedTuple):
    """The coefficients at some `places`, then `beams` of unit gain, with their `shares` of the power."""

    places: Array
    beams: Beams
    shares: Array


class Frame(NamedTuple):
    """A forecast, and all that has been measured along it.

    Attributes:
        gain: That of a measurement with all the power.
        given: The noise's standard deviation, if the instrument gives it.
        relative: Each measurement's noise variance over their mean. More noise counts as less power.
        parts: Each round's measurements.
        is_silent: Whether those of the last were all exactly zero.
    """

    sizes: FrameSizes
    hardware: PhaseShifters | None
    key: Array
    gain: Array
    given: Array | None
    relative: Array
    memory: Memory
    forecast: Forecast
    parts: tuple[Coefficients, ...]
    amended: Any
    is_silent: Array
    code: Array

    @classmethod
    def start(cls, spec: Spec, sizes: FrameSizes, key: Array, memory: Memory, power: Array) -> Self:
        given = None if spec.noise is None else sqrt(at_precision(mean_variance(spec.noise), spec.precision))
        forecast, gain = forecast_of(memory, sizes.chains * sum(sizes.reads)), gain_of(spec, power)
        code = first_fault((~all_finite(memory.unit), Status.BAD_WEIGHT))
        relative, no = at_precision(variances_of(relative_noise(spec)), spec.precision), jnp.asarray(False)
        return cls(sizes, spec.hardware, key, gain, given, relative, memory, forecast, (), None, no, code)

    @property
    def rounds(self) -> int:
        return len(self.parts)

    @property
    def unit(self) -> Array:
        return self.memory.unit

    @property
    def noise(self) -> Array:
        return ((self.memory.deviation if self.given is None else self.given) / self.gain / self.unit) ** 2

    @property
    def stated(self) -> Array | None:
        return None if self.given is None else self.noise

    @property
    def matrix(self) -> Array:
        """The estimate so far. Only its change is turned back, or rounding would build up over frames."""
        now = self.amended
        return now.level * self.forecast.matrix + self.forecast.restored(now.coefficients - now.mean)

    def look(self) -> Reads:
        """The likeliest coefficients, some that neither round would read, and the first use again."""
        sizes, forecast = self.sizes, self.forecast
        worth = forecast.variances + forecast.unexplained * forecast.pattern
        # Where the mean is mostly its own error, it would seem to have faded. So read its largest coefficient
        # too.
        energies = squared(lax.stop_gradient(forecast.mean))
        largest = jnp.argmax(energies)
        worth = worth.at[largest].max(jnp.minimum(energies[largest], 2 * worth.max()))
        look, probes, anchors = (sizes.chains * own[0] for own in (sizes.reads, sizes.probes, sizes.anchors))
        powers = np.array([sizes.look_power, PROBE_POWER, ANCHOR_POWER])
        each = np.repeat(powers / np.maximum([look, probes, anchors], 1), [look, probes, anchors])
        shares, again = jnp.asarray(each, worth.dtype), np.arange(anchors) % sizes.chains
        if self.hardware:
            beams = self._greedy(worth, sizes.reads[0], self.noise / shares[0])
            repeats = jax.tree.map(lambda side: side[:, again], beams)
            return Reads(jnp.arange(0), _joined(beams, self._checks(0), repeats), shares)
        planned = lax.top_k(worth, min(sum(sizes.reads), sizes.entries - probes))[1]
        draws = random.normal(self.key, worth.shape, worth.dtype).at[planned].set(-jnp.inf)
        places = jnp.concatenate([planned[:look], lax.top_k(draws, probes)[1], planned[again]])
        return Reads(places, self._checks(0, 0), shares)

    def next_map(self, reads: Reads) -> Beams:
        down, across = jnp.divmod(reads.places, len(self.forecast.right))
        coefficients = reads.beams._replace(
            receive=self.forecast.left[:, down], send=self.forecast.right[:, across]
        )
        sensing = reads.beams if self.hardware else _joined(coefficients, reads.beams)
        return sensing._replace(send=sensing.send * (self.gain * jnp.sqrt(reads.shares))[None, :])

    def absorb(self, reads: Reads, measurements: Array) -> Self:
        """With the measurements of `next_map`."""
        values = at_precision(measurements, self.gain.dtype) / self.gain / jnp.sqrt(reads.shares)
        beams, values = with_white_noise(reads.beams, values, self.hardware)
        frame = self if self.rounds else self._replace(memory=self._scaled(values, reads.shares))
        combiners, precoders = beams.beams()
        rows = jax.vmap(jnp.outer)(
            matmul(hermitian(combiners), self.forecast.left),
            matmul(hermitian(self.forecast.right), precoders).T,
        )
        slots = self.rounds * self.sizes.count(0) + np.arange(len(values))
        shares = reads.shares / noise_at(self.relative, slots)
        part = Coefficients(reads.places, rows.reshape(-1, self.sizes.entries), values / frame.unit, shares)
        frame = frame._replace(
            parts=(*self.parts, part),
            is_silent=jnp.all(values == 0),
            code=first_fault((self.code != 0, self.code), (~all_finite(values), Status.NOT_FINITE)),
        )
        measured, checks = Coefficients.joined(*frame.parts), self.sizes.checks * self.rounds
        return frame._replace(amended=amended(frame.forecast, measured, frame.noise, checks))

    def planned(self) -> tuple[Array, Array, Array]:
        """The second round's coefficients and shares on any map, and the MSE that they promise."""
        now, sizes = lax.stop_gradient(self.amended), self.sizes
        places = lax.top_k(self._worth(now), min(sizes.chains * sizes.reads[1], sizes.entries))[1]
        places = places[jnp.argsort(-now.errors[places])]
        variances, power = now.errors[places], sizes.power_to_read
        hedge = jnp.where(self.forecast.is_settled, *_HEDGES).astype(variances.dtype)
        filled = water_fill(variances, jnp.full_like(variances, now.noise), (1 - hedge) * power)[0]
        shares = filled + (power / len(places) - filled.mean())
        left = variances * (now.noise / (now.noise + shares * variances))
        return places, shares, now.errors.at[places].set(left).sum()

    def choose(self, can_search: bool) -> Choice:
        """Read on, search what the forecast leaves, or search afresh: by what searches have achieved."""
        now, sizes, (places, shares, reading) = self.amended, self.sizes, self.planned()
        count, checks = sizes.chains * sizes.reads[1], self._checks(1)
        if self.hardware:
            shares = jnp.full(count, sizes.power_to_read / count, shares.dtype)
            beams = self._greedy(self._worth(now), sizes.reads[1], now.noise / shares[0])
            places, checks = places[:0], _joined(beams, checks)
        shares = jnp.append(shares, jnp.full(sizes.checks, PROBE_POWER / max(sizes.checks, 1), shares.dtype))

        unknown, yields = now.errors.sum(), self.memory.yields
        energy, stale = (
            squared_norm(now.coefficients) + unknown,
            jnp.minimum(now.floor * sizes.entries, unknown),
        )
        least = sum(checks.shape) ** 2 * now.noise  # what the noise leaves of one direction
        on_rest = yields[0] * (unknown - stale) + UNTRIED[0] * stale + least
        has_base = (squared_norm(now.mean) > _EXPLAINED * energy) & (on_rest < reading)
        kept = jnp.where(has_base, on_rest, reading)
        taught = kept * (_TEACHING + (1 - _TEACHING) * kept / energy)
        is_afresh = (jnp.maximum(yields[1] * energy, least) < taught) | self.memory.is_blank
        explores, has_base = (is_afresh | has_base) & can_search, has_base & ~is_afresh & can_search
        return Choice(Reads(places, checks, shares), explores, has_base, jnp.where(has_base, self.matrix, 0))

    def _worth(self, now: Amended) -> Array:
        unexplained = now.scale * self.forecast.unexplained + now.floor * self.sizes.entries
        return now.errors + divide(now.errors, now.variances) * unexplained * self.forecast.pattern

    def _checks(self, number: int, uses: int | None = None) -> Beams:
        """The random beams of a round."""
        shape, one = (len(self.forecast.left), len(self.forecast.right)), jnp.ones_like(self.gain)
        count = self.sizes.chains * (self.sizes.probes[number] if uses is None else uses)
        draws = random.normal(self.key, (draws_for(shape, count, self.hardware),), one.dtype, number + 1)
        return check_map(draws, shape, count, one, self.hardware)

    def _greedy(self, variances: Array, uses: int, noise: Array) -> Beams:
        assert self.hardware is not None
        table = variances.reshape(self.memory.errors.shape)
        sides = Diagonalised(self.forecast.left, self.forecast.right, table, table, jnp.asarray(True))
        return greedy_beams(sides, table[None][:0], self.hardware, uses, noise)[0]

    def _scaled(self, values: Array, shares: Array) -> Memory:
        """With the noise that the first round's repeats show, and a unit if there is none that serves."""
        memory, values, count = (
            self.memory,
            lax.stop_gradient(values),
            self.sizes.chains * self.sizes.anchors[0],
        )
        own = values[: len(values) - count]
        size = norm(own) * (self.sizes.entries / len(own)) ** 0.5
        is_new = memory.is_blank | (size > _LARGEST * memory.unit)
        memory = memory._replace(unit=jnp.where(is_new & (size > 0), size, memory.unit))
        if not count:
            return memory
        first, scale = np.arange(count) % self.sizes.chains, memory.unit * self.gain
        differences = squared((values[-count:] - values[first]) / memory.unit)
        shown = jnp.mean(differences / (1 / shares[-count:] + 1 / shares[first]))
        before = (memory.deviation / scale) ** 2
        low, high = chance_range(jnp.asarray(count, shown.dtype), jnp.iscomplexobj(values))
        kept = jnp.where((shown > low * before) & (shown < high * before), memory.freedom, 0)
        noise = (kept * before + count * shown) / (kept + count)
        return memory._replace(deviation=sqrt(noise) * scale, freedom=jnp.minimum(kept + count, _REMEMBERED))


def _joined(*parts: Beams) -> Beams:
    return jax.tree.map(lambda *sides: jnp.hstack(sides), *parts)
