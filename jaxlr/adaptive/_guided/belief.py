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
_SURE = 3.5  # deviations, as many
_FAINT = 0.1  # of the variance beyond the modes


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
    noise, halves, doubt = repeats.noise(survey.stated), 1 + repeats.is_complex, repeats.doubt(survey.stated)
    slack = repeats.understatement(survey.stated)
    mean, of_level = _levelled(survey, slack * noise / (survey.rounds * ANCHOR_POWER))

    values = is_read * (values - modes.map._apply(mean))
    probes = survey.probes - matmul(survey.rows[1 : 1 + len(survey.probes)], vec(mean))
    shares = jnp.concatenate([survey.shares, survey.probe_shares[: len(probes)]])
    roundings = jnp.full_like(shares, rounding + jnp.finfo(noise.dtype).tiny ** 0.5)
    energies, noises = squared(jnp.concatenate([values, probes])), divide(noise, shares)
    shown = Energies(
        energies, noises, roundings, shares > 0, halves, doubt if survey.stated is None else None
    )
    expected = (modes.rest + modes.variances[sizes.hidden :].sum()) / (sizes.entries - sizes.hidden)
    scale, floor = _amendments(shown, survey, expected)

    # Beyond the modes the prior is believed until something refutes it, and the probes from then on.
    freedom = float(halves * len(probes))
    outside = Evidence(energies[sizes.modes :].mean(), noises[sizes.modes :].mean(), freedom, freedom, doubt)
    # Weak modes that grow while the total does not are drift within the prior, and say little of its tail.
    growth = divide(squared_norm(values), jnp.sum(is_read * modes.variances))
    of_tail = jnp.minimum(scale, thresholds.MISSED * jnp.maximum(growth, 1))
    bound, level = outside.upper(thresholds.QUIET), of_tail * expected
    is_refuted = (floor > 0) | (thresholds.WORST_MISS * scale < 1)
    if survey.rounds > 1:
        is_refuted |= outside._replace(noise=outside.noise * slack).refutes(level, _SURE) | (bound < level)
    measured = jnp.where(
        bound < level, jnp.maximum(outside.total - outside.noise, 0), level + outside.beyond(level, 1)
    )
    level = jnp.where(is_refuted, measured, level)
    surplus = jnp.maximum(level - of_tail * expected, 0)
    beyond = jnp.minimum(of_tail, divide(level, expected)) * modes.rest + surplus * (
        sizes.entries - sizes.modes
    )
    unseen = is_refuted * bound * sizes.entries / thresholds.WORST_MISS

    floor = floor if survey.rounds > 1 else jnp.maximum(floor, surplus)
    modelled = jnp.append(scale * modes.variances + floor, jnp.full(len(probes), level))
    factor = shown.beside(modelled).noise_factor()
    noises = factor * noises + roundings
    surprises, others = energies / (modelled + noises), sizes.count(0) + sizes.count(1)
    before = jnp.where(surprises * halves > thresholds.SURE**2, energies, modelled)[: sizes.modes]
    gains = is_read * before / (before + noises[: sizes.modes])
    variances = jnp.where(is_read, gains * noises[: sizes.modes], before)
    return Belief(
        repeats=repeats,
        noise=factor * noise,
        mean=mean,
        scale=scale,
        floor=floor,
        values=gains * values,
        variances=variances,
        outside=of_level + jnp.maximum(beyond, unseen - variances.sum()),
        stale=floor * sizes.modes + surplus * (sizes.entries - sizes.modes),
        bound=bound * sizes.entries,
        has_outlier=surprises.max()
        > thresholds.OUTLIER * jnp.maximum(surprises.sum() - surprises.max(), others),
    )


def _amendments(shown: Energies, survey: Survey, expected: Array) -> tuple[Array, Array]:
    """The scale and the floor, from the modes and then the probes, each of which `expected` this variance."""
    sizes, modes = survey.sizes, survey.modes
    first = np.r_[: sizes.reads[0], sizes.modes : len(shown.energies)]
    variances = jnp.append(modes.variances, jnp.full(len(survey.probes), expected))
    # A floor that is this faint is none.
    faint, price = _FAINT * expected, _PRICES[survey.rounds - 1]
    scale, floor = shown.among(first).likeliest(
        Term(variances[first], 1.0, _SCALE_INERTIA), Term(1.0, faint, _FLOOR_INERTIA), price=price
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
