"""What the two rounds along a prior have in common, on any map and on phase shifters.

Each round has anchors, probes and reads. An anchor is repeated, which shows the noise. A probe is random, and
sees what the reads would miss. A read goes where the prior points. Values are in the prior's `unit`, and a
measurement with a share q of the power has the variance noise / q.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import as_count
from jaxlr._core.covariance import mean_variance
from jaxlr._core.precision import at_precision
from jaxlr._inference import thresholds
from jaxlr._inference.energies import Energies, Term
from jaxlr._inference.repeats import Repeats
from jaxlr._linalg import sqrt, squared_norm
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._krylov.schedule import as_checks, default_checks
from jaxlr.adaptive._policy import Spec

# Shares of the power, in each round. A stale prior costs those of the first: 0.4 dB.
ANCHOR_POWER, PROBE_POWER, LOOK_POWER = 0.005, 0.04, 0.035
ROUNDING = 30  # rounding units
SCALE_INERTIA, FLOOR_INERTIA = 1.0, 1.5  # nats of evidence for a factor of e
PRICES = 5, 7  # nats that overrule the prior altogether, after each round
FAINT = 0.1  # of the variance that a probe expects; a floor so low is none
_LEAST_USES, _FEWEST_READS = 8, 3  # one read alone is now and then nearly zero
_FEWEST_PROBES, _MOST_PROBES, _MOST_ANCHORS = 8, 16, 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """The channel uses of each round's `anchors`, `probes` and `reads`. The second probes are the checks."""

    anchors: tuple[int, int]
    probes: tuple[int, int]
    reads: tuple[int, int]
    entries: int
    chains: int

    @classmethod
    def of(cls, spec: Spec, budget: Any, checks: Any) -> Self:
        chains, entries, span = (
            spec.hardware.chains if spec.hardware else 1,
            math.prod(spec.shape),
            sum(spec.shape),
        )
        uses = (
            as_count("budget", budget, _LEAST_USES * chains, why="a prior must be measured and tested")
            // chains
        )
        repeats = min(max(uses // 24, 2), _MOST_ANCHORS)
        anchors = (1, 1) if spec.noise is not None else (repeats, min(2 * repeats, uses // 8))
        probes = min(max(uses // 40, _FEWEST_PROBES // min(chains, 2)), _MOST_PROBES, uses // 8)
        look = min(max(uses // 32, min(uses // 12, _FEWEST_READS), (uses - 3 * span) // 6, 1), span, entries)
        left = uses - sum(anchors) - probes - look
        checks = chains * min(default_checks(uses), uses // 8) if checks is None else checks
        checks = as_checks(checks, left - 1, chains, budget)
        return cls(
            anchors,
            (probes, checks // chains),
            (look, min(left - checks // chains, entries)),
            entries,
            chains,
        )

    def count(self, number: int) -> int:
        """The measurements of a round, counted from 0."""
        return self.chains * (self.anchors[number] + self.probes[number] + self.reads[number])

    @property
    def checks(self) -> int:
        return self.chains * self.probes[1]

    @property
    def modes(self) -> int:
        """How many eigenmatrices the rounds may read, on any map."""
        return min(sum(self.reads), self.entries)

    @property
    def hidden(self) -> int:
        """How many of them the probes leave out."""
        return min(self.modes, self.entries * 3 // 4)

    @property
    def power_left(self) -> float:
        """The share that the first round leaves."""
        return 1 - ANCHOR_POWER - PROBE_POWER - LOOK_POWER

    @property
    def power_to_read(self) -> float:
        return self.power_left - ANCHOR_POWER - PROBE_POWER * bool(self.probes[1])


class Belief(NamedTuple):
    """The `matrix` and its `mse`, for a prior of this `mean` and the variances `scale` l + `floor`.

    Attributes:
        bound: The most error that the probes allow, whatever the prior says.
        stale: The energy that the prior did not expect.
        has_outlier: Whether one measurement is far less likely than all the others together.
        variances: On any map, those of each mode's error.
    """

    matrix: Array
    mse: Array
    mean: Array
    scale: Array
    floor: Array
    repeats: Repeats
    noise: Array
    bound: Array
    stale: Array
    has_outlier: Array
    variances: Any = None


def in_own_units(spec: Spec, prior: Prior, power: Array) -> tuple[Array, Array, Array | None, Prior]:
    """The unit, the gain of a measurement with all the power, any stated noise, and the prior."""
    unit, prior = prior._at_precision(spec.precision)._normalised()
    gain = gain_of(spec, power)
    if spec.noise is None:
        return unit, gain, None, prior
    return (
        unit,
        gain,
        (sqrt(at_precision(mean_variance(spec.noise), spec.precision)) / gain / unit) ** 2,
        prior,
    )


def gain_of(spec: Spec, power: Array) -> Array:
    """That of a measurement with all the power."""
    reuse = spec.hardware._reuse_of_power if spec.hardware else 1
    return at_precision(jnp.sqrt(power * reuse), spec.precision)


def repeats_of(scatter: Array, freedom: int, probes: Array) -> Repeats:
    """The noise, from the anchors' energy about their means, and the `probes`; all at a share of one."""
    ones = jnp.ones(freedom, scatter.dtype)
    differences = scatter / max(freedom, 1) * ones
    repeats = Repeats.none(1, probes.dtype).add(jnp.int32(0), differences, 0 * jnp.stack([ones, ones]), ones)
    return repeats.bounded(squared_norm(probes), jnp.asarray(len(probes), scatter.dtype))


def amendments(
    shown: Energies, expected: Array, slopes: Array | float, faint: Array, rounds: int
) -> list[Array]:
    """The scale of the `expected` variances, and a floor that adds to them with these `slopes`."""
    terms = Term(expected, 1.0, SCALE_INERTIA), Term(slopes, faint, FLOOR_INERTIA)
    return shown.likeliest(*terms, price=PRICES[rounds - 1])


def has_outlier(surprises: Array) -> Array:
    """Given each measurement's energy over what the scaled prior expects of it."""
    others = jnp.sum(surprises, where=surprises < surprises.max())
    return surprises.max() > thresholds.OUTLIER * jnp.maximum(others, len(surprises))
