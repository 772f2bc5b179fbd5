"""The two rounds that measure along a prior.

Each round has anchors, probes and reads. An anchor measures along the mean, which shows a change of level,
and its repeats show the noise. A probe is random but outside the strongest modes, so it sees only what
reading them would miss. A read measures one mode. Values are in the prior's `unit`, and a measurement with
a share q of the power has the variance noise / q.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import Shape, as_count
from jaxlr._core.covariance import mean_variance
from jaxlr._core.precision import at_precision
from jaxlr._linalg import divide, norm, sqrt, vec
from jaxlr._prior.modes import Modes, modes_of
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._krylov.schedule import default_checks
from jaxlr.adaptive._policy import Spec
from jaxlr.maps import Dense, Map, Stack

LEAST_BUDGET = 8
# Shares of the power, in each round. A stale prior costs those of the first: 0.4 dB.
ANCHOR_POWER, PROBE_POWER, LOOK_POWER = 0.005, 0.04, 0.035
_FEWEST_PROBES, _MOST_PROBES, _MOST_ANCHORS = 8, 16, 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """How many `anchors`, `probes` and `reads` each round has. The second probes are checks."""

    anchors: tuple[int, int]
    probes: tuple[int, int]
    reads: tuple[int, int]
    entries: int

    @classmethod
    def of(cls, shape: Shape, budget: Any, checks: Any, knows_noise: bool) -> Self:
        budget = as_count("budget", budget, LEAST_BUDGET, why="a prior must be read and tested")
        repeats = min(max(budget // 24, 2), _MOST_ANCHORS)
        anchors = (1, 1) if knows_noise else (repeats, min(2 * repeats, budget // 8))
        probes = min(max(budget // 40, _FEWEST_PROBES), _MOST_PROBES, budget // 8)
        entries = math.prod(shape)
        look = min(max(budget // 32, (budget - 3 * sum(shape)) // 6, 1), sum(shape), entries)
        left = budget - sum(anchors) - probes - look
        checks = min(default_checks(budget), budget // 8) if checks is None else checks
        checks = as_count("checks", checks, 0, left - 1, f"they are part of the budget of {budget}")
        return cls(anchors, (probes, checks), (look, min(left - checks, entries)), entries)

    def count(self, number: int) -> int:
        return self.anchors[number] + self.probes[number] + self.reads[number]

    @property
    def modes(self) -> int:
        return min(sum(self.reads), self.entries)

    @property
    def hidden(self) -> int:
        """How many modes the probes leave out."""
        return min(self.modes, self.entries * 3 // 4)

    @property
    def power_left(self) -> float:
        """The share that the first round leaves."""
        return 1 - ANCHOR_POWER - PROBE_POWER - LOOK_POWER

    @property
    def power_to_read(self) -> float:
        return self.power_left - ANCHOR_POWER - PROBE_POWER * bool(self.probes[1])


class Reads(NamedTuple):
    """The modes that a round `picks`, and their `shares` of the power."""

    picks: Array
    shares: Array


class Survey(NamedTuple):
    """A prior in its own unit, and all that has been measured along it.

    Attributes:
        gain: That of a measurement with all the power.
        stated: The noise, if the instrument gives it.
        rows: The anchor's row of S at unit gain, and then those of all the probes.
        anchors, probes: Their values so far, at unit gain.
        sums, shares: For each mode, the sum of its values times their shares, and of those.
    """

    sizes: Sizes
    unit: Array
    gain: Array
    stated: Array | None
    prior: Prior
    modes: Modes
    rows: Array
    anchors: Array
    probes: Array
    sums: Array
    shares: Array

    @classmethod
    def start(cls, spec: Spec, sizes: Sizes, key: Array, prior: Prior, power: Array) -> Self:
        unit, prior = prior._at_precision(spec.precision)._normalised()
        modes, gain = modes_of(prior, sizes.modes), at_precision(jnp.sqrt(power), spec.precision)
        is_hidden = jnp.arange(sizes.modes) < sizes.hidden

        def outside(draw: Array) -> Array:
            return draw - modes.map._adjoint(is_hidden * modes.map._apply(draw))

        def as_row(matrix: Array) -> Array:
            return jnp.conj(vec(matrix)) / norm(matrix)

        strongest = modes.map._adjoint(jnp.zeros_like(modes.variances).at[0].set(1))
        anchor = as_row(jnp.where(jnp.any(prior.mean != 0), prior.mean, strongest))
        draws = random.normal(key, (sum(sizes.probes), *spec.shape), prior.dtype)
        rows = jnp.concatenate([anchor[None], jax.vmap(lambda draw: as_row(outside(draw)))(draws)])
        stated = None
        if spec.noise is not None:
            stated = (sqrt(at_precision(mean_variance(spec.noise), spec.precision)) / gain / unit) ** 2
        none = jnp.zeros_like(modes.variances)
        return cls(sizes, unit, gain, stated, prior, modes, rows, none[:0], none[:0], none, none)

    @property
    def rounds(self) -> int:
        """How many have been measured."""
        return (len(self.anchors) > 0) + (len(self.anchors) > self.sizes.anchors[0])

    @property
    def anchor_shares(self) -> Array:
        """Of those so far."""
        return _spread(ANCHOR_POWER, self.sizes.anchors[: self.rounds], self.unit.dtype)

    @property
    def level(self) -> Array:
        """What the anchors show."""
        return jnp.sum(self.anchor_shares * self.anchors) / (self.rounds * ANCHOR_POWER)

    @property
    def probe_shares(self) -> Array:
        """Of all the probes."""
        return _spread(PROBE_POWER, self.sizes.probes, self.unit.dtype)

    @property
    def expected(self) -> Array:
        """The prior's variance of each mode, and then of each probe so far."""
        hidden, variances = self.sizes.hidden, self.modes.variances
        beyond = (self.modes.rest + variances[hidden:].sum()) / (self.sizes.entries - hidden)
        return jnp.append(variances, jnp.full(len(self.probes), beyond))

    @property
    def power(self) -> Array:
        """Spent so far."""
        share = self.rounds * ANCHOR_POWER + self.probe_shares[: len(self.probes)].sum() + self.shares.sum()
        return share * self.gain**2

    def look(self) -> Reads:
        """The reads of the first round."""
        count = self.sizes.reads[0]
        return Reads(jnp.arange(count), jnp.full(count, LOOK_POWER / count, self.unit.dtype))

    def next_map(self, reads: Reads) -> Map:
        anchors, first = (
            jnp.repeat(self.rows[:1], self.sizes.anchors[self.rounds], axis=0),
            1 + len(self.probes),
        )
        rows = jnp.concatenate([anchors, self.rows[first : first + self.sizes.probes[self.rounds]]])
        gains = self.gain * jnp.sqrt(self._shares(reads))
        fixed = Dense._unchecked(shape=self.prior.shape, matrix=rows * gains[: len(rows), None])
        return Stack([fixed, self.modes.picked(reads.picks, gains[len(rows) :])])

    def absorb(self, reads: Reads, readings: Array) -> Self:
        """With the measurements of `next_map`."""
        values = at_precision(readings, self.unit.dtype) / self.unit / self.gain
        values *= divide(1.0, jnp.sqrt(self._shares(reads)))
        anchors, probes, own = jnp.split(
            values, [self.sizes.anchors[self.rounds], len(values) - len(reads.picks)]
        )
        return self._replace(
            anchors=jnp.concatenate([self.anchors, anchors]),
            probes=jnp.concatenate([self.probes, probes]),
            sums=self.sums + jnp.zeros(len(self.sums), own.dtype).at[reads.picks].set(reads.shares * own),
            shares=self.shares.at[reads.picks].add(reads.shares),
        )

    def _shares(self, reads: Reads) -> Array:
        anchors = _spread(ANCHOR_POWER, [self.sizes.anchors[self.rounds]], self.unit.dtype)
        probes = _spread(PROBE_POWER, [self.sizes.probes[self.rounds]], self.unit.dtype)
        return jnp.concatenate([anchors, probes, reads.shares])


def _spread(share: float, counts: Sequence[int], dtype: np.dtype) -> Array:
    """For each count, so many equal parts of a share."""
    return jnp.asarray(np.repeat(share / np.maximum(counts, 1), counts), dtype)
