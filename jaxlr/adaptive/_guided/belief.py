"""The prior as the measurements amend it, and the posterior under that.

Three things may have changed: the level of the mean, the scale of the covariance, and a floor of energy that
the prior did not expect. Each keeps its old value unless the measurements make another much likelier.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence
from jaxlr._inference.energies import Energies, Term
from jaxlr._inference.repeats import Repeats
from jaxlr._linalg import divide, epsilon, inner, matmul, norm, squared, squared_norm, vec
from jaxlr.adaptive._guided.reads import ANCHOR_POWER, Survey

_ROUNDING = 30  # rounding units
_SCALE_INERTIA, _FLOOR_INERTIA = 0.5, 1.5  # nats of evidence for a factor of e
_PRICES = 5, 7  # nats that overrule the prior altogether, after each round
_REFUTING = 4  # deviations of the probes
_FAINT = 0.1  # of the variance beyond the modes; a floor so low is none


class Belief(NamedTuple):
    """The matrix is `mean`, plus the modes times `values`, plus an error.

    Attributes:
        scale, floor: A mode that had the variance l is now taken to have scale l + floor.
        variances: Of each mode's error.
        outside: The squared error beyond the modes.
        bound: The most that the probes allow for that error, whatever the prior says.
        stale: The energy that the prior did not expect.
        has_outlier: Whether one measurement is far less likely than all the others together.
    """

    repeats: Repeats
    noise: Array
    mean: Array
    scale: Array
    floor: Array
    values: Array
    variances: Array
    outside: Array
    stale: Array
    bound: Array
    has_outlier: Array

    @property
    def mse(self) -> Array:
        return self.variances.sum() + self.outside

    def matrix(self, survey: Survey) -> Array:
        return self.mean + survey.modes.map._adjoint(self.values)


def belief_of(survey: Survey) -> Belief:
    """After one round or both."""
    sizes, modes, is_read = survey.sizes, survey.modes, survey.shares > 0
    values = survey.sums * divide(1.0, survey.shares)
    rounding = (_ROUNDING * epsilon(values)) ** 2 * (squared_norm(survey.prior.mean) + squared_norm(values))
    repeats = _repeats(survey, rounding)
    noise, slack = repeats.noise(survey.stated), repeats.understatement(survey.stated)
    mean, of_level = _levelled(survey, slack * noise / (survey.rounds * ANCHOR_POWER))

    # The modes come first, and then the probes.
    values = is_read * (values - modes.map._apply(mean))
    probes = survey.probes - matmul(survey.rows[1 : 1 + len(survey.probes)], vec(mean))
    shares = jnp.concatenate([survey.shares, survey.probe_shares[: len(probes)]])
    shown = Energies(
        energies=squared(jnp.concatenate([values, probes])),
        noises=divide(noise, shares),
        others=jnp.full_like(shares, rounding + jnp.finfo(noise.dtype).tiny ** 0.5),
        is_used=shares > 0,
        halves=1 + repeats.is_complex,
        doubt=repeats.doubt(None) if survey.stated is None else None,
    )
    scale, floor = _amendments(shown, survey)
    outside = _outside(shown, survey, scale, floor, slack)
    floor = floor if survey.rounds > 1 else jnp.maximum(floor, outside.surplus)

    modelled = scale * survey.expected + jnp.append(
        jnp.full(sizes.modes, floor), jnp.full(len(probes), outside.surplus)
    )
    factor = shown.beside(modelled).noise_factor()
    noises = factor * shown.noises + shown.others
    is_sure = shown.energies * shown.halves > thresholds.SURE**2 * (modelled + noises)
    before = jnp.where(is_sure, shown.energies, modelled)[: sizes.modes]
    gains = is_read * before / (before + noises[: sizes.modes])
    variances = jnp.where(is_read, gains * noises[: sizes.modes], before)
    surprises = shown.energies / (scale * survey.expected + noises)
    others = jnp.maximum(jnp.sum(surprises, where=surprises < surprises.max()), len(surprises))
    return Belief(
        repeats=repeats,
        noise=factor * noise,
        mean=mean,
        scale=scale,
        floor=floor,
        values=gains * values,
        variances=variances,
        outside=of_level + jnp.maximum(outside.energy, outside.least - variances.sum()),
        stale=floor * sizes.modes + outside.surplus * (sizes.entries - sizes.modes),
        bound=outside.most,
        has_outlier=surprises.max() > thresholds.OUTLIER * others,
    )


class Outside(NamedTuple):
    """The `energy` beyond the modes, and the `surplus` over the prior's in each direction there.

    The whole error is taken to be at `least` so much, and the probes allow at `most` so much.
    """

    energy: Array
    surplus: Array
    least: Array
    most: Array


def _outside(shown: Energies, survey: Survey, scale: Array, floor: Array, slack: Array) -> Outside:
    """The prior is believed as far as nothing casts doubt on it. The noise may be `slack` times as large."""
    sizes, expected, count = survey.sizes, survey.expected[-1], survey.sizes.modes
    freedom, doubt = float(shown.halves * len(survey.probes)), 0.0 if shown.doubt is None else shown.doubt
    probes = Evidence(shown.energies[count:].mean(), shown.noises[count:].mean(), freedom, freedom, doubt)
    # Weak modes that grow while the total does not are drift within the prior, and say little of its tail.
    growth = divide(shown.energies[:count].sum(), jnp.sum(survey.modes.variances, where=survey.shares > 0))
    scale = jnp.minimum(scale, thresholds.MISSED * jnp.maximum(growth, 1))
    level, most = scale * expected, probes.upper(thresholds.QUIET)
    # A floor among the modes may go on beyond them, and energy that has left them may have gone there.
    suspected = floor + (thresholds.WORST_MISS * scale < 1) * survey.prior.variance / sizes.entries
    surplus = jnp.minimum(probes.beyond(level, 1), suspected)
    if survey.rounds > 1:
        is_refuted = probes._replace(noise=probes.noise * slack).refutes(level, _REFUTING)
        surplus = jnp.where(is_refuted, probes.beyond(level, 1), surplus)
        scale = jnp.where(most < level, divide(jnp.maximum(probes.total - probes.noise, 0), expected), scale)
    energy = scale * survey.modes.rest + surplus * (sizes.entries - count)
    least = jnp.minimum(most / thresholds.WORST_MISS, suspected)
    return Outside(energy, surplus, least * sizes.entries, most * sizes.entries)


def _amendments(shown: Energies, survey: Survey) -> tuple[Array, Array]:
    """The scale and the floor. The first round's measurements settle both together."""
    sizes, modes = survey.sizes, survey.modes
    first = np.r_[: sizes.reads[0], sizes.modes : len(shown.energies)]
    faint, price = _FAINT * survey.expected[-1], _PRICES[survey.rounds - 1]
    scale, floor = shown.among(first).likeliest(
        Term(survey.expected[first], 1.0, _SCALE_INERTIA), Term(1.0, faint, _FLOOR_INERTIA), price=price
    )
    if survey.rounds > 1:  # the weak modes now show a floor of their own
        read, rescaled = shown.among(np.arange(sizes.modes)), Term(modes.variances, 1.0, _SCALE_INERTIA)
        (scale,) = read.beside(floor).likeliest(rescaled, price=price, is_robust=True)
        weak = read.beside(scale * modes.variances).among(np.arange(sizes.reads[0], sizes.modes))
        (floor,) = (
            weak.likeliest(Term(1.0, faint, _FLOOR_INERTIA), price=price) if len(weak.energies) else [floor]
        )
    return scale, jnp.maximum(floor - faint, 0)


def _repeats(survey: Survey, rounding: Array) -> Repeats:
    """What the anchors say of the noise."""
    anchors, ones = survey.anchors, jnp.ones(len(survey.anchors) - 1, rounding.dtype)
    scatter = jnp.sum(survey.anchor_shares * (squared(anchors - survey.level) - rounding)) / max(len(ones), 1)
    repeats = Repeats.none(1, anchors.dtype).add(
        jnp.int32(0), scatter * ones, 0 * jnp.stack([ones, ones]), ones
    )
    energy = jnp.sum(squared(survey.probes) * survey.probe_shares[: len(survey.probes)])
    return repeats.bounded(energy, jnp.asarray(len(survey.probes), rounding.dtype))


def _levelled(survey: Survey, noise: Array) -> tuple[Array, Array]:
    """The mean, times a factor if the anchors surely ask for one, and the squared error that this adds."""
    prior, size = survey.prior, norm(survey.prior.mean)
    direction = prior.mean * divide(1.0, size)
    change, chance = survey.level - size, inner(direction, prior._times(direction[None])[0]) + noise
    is_sure = (squared(change) * (1 + jnp.iscomplexobj(change)) > thresholds.SURE**2 * chance) & (size > 0)
    return prior.mean + is_sure * change * direction, is_sure * noise
