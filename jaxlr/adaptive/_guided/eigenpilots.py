"""The two rounds along a prior on any map, where the reads are its eigenmatrices, or modes.

The anchors measure along the mean, so they also show a change of level. The probes lie outside the strongest
modes, so they see only what reading those would miss.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import all_finite
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault
from jaxlr._linalg import divide, norm, vec
from jaxlr._prior.modes import Modes, modes_of
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._guided.survey import ANCHOR_POWER, LOOK_POWER, PROBE_POWER, Sizes, in_own_units
from jaxlr.adaptive._policy import Spec
from jaxlr.maps import Dense, Map, Stack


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
    code: Array

    @classmethod
    def start(cls, spec: Spec, sizes: Sizes, key: Array, prior: Prior, power: Array) -> Self:
        unit, gain, stated, prior = in_own_units(spec, prior, power)
        modes = modes_of(prior, sizes.modes)
        is_hidden = jnp.arange(sizes.modes) < sizes.hidden

        def outside(draw: Array) -> Array:
            return draw - modes.map._adjoint(is_hidden * modes.map._apply(draw))

        def as_row(matrix: Array) -> Array:
            return jnp.conj(vec(matrix)) / norm(matrix)

        strongest = modes.map._adjoint(jnp.zeros_like(modes.variances).at[0].set(1))
        anchor = as_row(jnp.where(jnp.any(prior.mean != 0), prior.mean, strongest))
        draws = random.normal(key, (sum(sizes.probes), *spec.shape), prior.dtype)
        rows = jnp.concatenate([anchor[None], jax.vmap(lambda draw: as_row(outside(draw)))(draws)])
        code = first_fault((~modes.is_valid, Status.BAD_WEIGHT))
        none = jnp.zeros_like(modes.variances)
        return cls(sizes, unit, gain, stated, prior, modes, rows, none[:0], none[:0], none, none, code)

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

    def absorb(self, reads: Reads, measurements: Array) -> Self:
        """With the measurements of `next_map`."""
        values = at_precision(measurements, self.unit.dtype) / self.unit / self.gain
        values *= divide(1.0, jnp.sqrt(self._shares(reads)))
        anchors, probes, own = jnp.split(
            values, [self.sizes.anchors[self.rounds], len(values) - len(reads.picks)]
        )
        return self._replace(
            anchors=jnp.concatenate([self.anchors, anchors]),
            probes=jnp.concatenate([self.probes, probes]),
            sums=self.sums + jnp.zeros(len(self.sums), own.dtype).at[reads.picks].set(reads.shares * own),
            shares=self.shares.at[reads.picks].add(reads.shares),
            code=first_fault((self.code != 0, self.code), (~all_finite(values), Status.NOT_FINITE)),
        )

    def _shares(self, reads: Reads) -> Array:
        anchors = _spread(ANCHOR_POWER, [self.sizes.anchors[self.rounds]], self.unit.dtype)
        probes = _spread(PROBE_POWER, [self.sizes.probes[self.rounds]], self.unit.dtype)
        return jnp.concatenate([anchors, probes, reads.shares])


def _spread(share: float, counts: Sequence[int], dtype: np.dtype) -> Array:
    """For each count, so many equal parts of a share."""
    return jnp.asarray(np.repeat(share / np.maximum(counts, 1), counts), dtype)
