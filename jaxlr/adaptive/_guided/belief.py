"""On any map, the prior as the measurements amend it, and the posterior under that.

Three things may have changed: the level of the mean, the scale of the covariance, and a floor of energy that
the prior did not expect. Each keeps its old value unless the measurements make another much likelier.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence
from jaxlr._inference.energies import Energies, Term
from jaxlr._linalg import divide, epsilon, inner, matmul, norm, squared, squared_norm, vec
from jaxlr.adaptive._guided.eigenpilots import Reads, Survey
from jaxlr.adaptive._guided.survey import (
    ANCHOR_POWER,
    FAINT,
    FLOOR_INERTIA,
    PRICES,
    ROUNDING,
    SCALE_INERTIA,
    Belief,
    amendments,
    has_outlier,
    repeats_of,
)
from jaxlr.design._allocation import water_fill

_REFUTING = 4  # deviations of the probes
_HEDGE = 0.15  # of the power, spread evenly in case the weak modes are not as weak as they seem


def belief_of(survey: Survey) -> Belief:
    """After one round or both."""
    sizes, modes, is_read = survey.sizes, survey.modes, survey.shares > 0
    values = survey.sums * divide(1.0, survey.shares)
    rounding = (ROUNDING * epsilon(values)) ** 2 * (squared(survey.level) + squared_norm(values))
    scatter = jnp.sum(survey.anchor_shares * (squared(survey.anchors - survey.level) - rounding))
    probe_shares = survey.probe_shares[: len(survey.probes)]
    repeats = repeats_of(scatter, len(survey.anchors) - 1, survey.probes * jnp.sqrt(probe_shares))
    noise, slack = repeats.noise(survey.stated), repeats.understatement(survey.stated)
    mean, of_level = _levelled(survey, values, slack * noise / (survey.rounds * ANCHOR_POWER))

    # The modes come first, and then the probes.
    values = is_read * (values - modes.map._apply(mean))
    probes = survey.probes - matmul(survey.rows[1 : 1 + len(survey.probes)], vec(mean))
    shares = jnp.concatenate([survey.shares, probe_shares])
    shown = Energies(
        energies=squared(jnp.concatenate([values, probes])),
        noises=divide(noise, shares),
        others=jnp.full_like(shares, rounding + jnp.finfo(noise.dtype).tiny ** 0.75),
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
    mse = of_level + jnp.maximum(outside.energy + variances.sum(), outside.least)
    return Belief(
        matrix=mean + modes.map._adjoint(gains * values),
        mse=mse,
        mean=mean,
        scale=scale,
        floor=floor,
        repeats=repeats,
        noise=factor * noise,
        bound=jnp.maximum(mse, variances.sum() + outside.most),
        stale=floor * sizes.modes + outside.surplus * (sizes.entries - sizes.modes),
        has_outlier=has_outlier(surprises),
        variances=variances,
    )


def reads_for(survey: Survey, belief: Belief) -> tuple[Reads, Array]:
    """Those of the second round, and the MSE that they promise."""
    picks = lax.top_k(lax.stop_gradient(belief.variances), survey.sizes.reads[1])[1]
    variances, power = belief.variances[picks], survey.sizes.power_to_read
    filled = water_fill(variances, jnp.full_like(variances, belief.noise), (1 - _HEDGE) * power)[0]
    shares = filled + (power / len(picks) - filled.mean())
    left = divide(variances * belief.noise, belief.noise + shares * variances)
    outside = jnp.maximum(
        belief.mse - belief.variances.sum(), survey.modes.rest * jnp.minimum(belief.scale, 1)
    )
    return Reads(picks, shares), belief.variances.at[picks].set(left).sum() + outside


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
    faint, price = FAINT * survey.expected[-1], PRICES[survey.rounds - 1]
    scale, floor = amendments(shown.among(first), survey.expected[first], 1.0, faint, survey.rounds)
    if survey.rounds > 1:  # the weak modes now show a floor of their own
        read, rescaled = shown.among(np.arange(sizes.modes)), Term(modes.variances, 1.0, SCALE_INERTIA)
        (scale,) = read.beside(floor).likeliest(rescaled, price=price, is_robust=True)
        weak = read.beside(scale * modes.variances).among(np.arange(sizes.reads[0], sizes.modes))
        if len(weak.energies):
            (floor,) = weak.likeliest(Term(1.0, faint, FLOOR_INERTIA), price=price)
    return scale, jnp.maximum(floor - faint, 0)


def _levelled(survey: Survey, values: Array, noise: Array) -> tuple[Array, Array]:
    """The mean, or that at the anchors' level, and the squared error that their `noise` then adds.

    It moves if the anchors surely ask for it, or if the modes' `values` and the probes then fit far better.
    """
    prior, size, count = survey.prior, norm(survey.prior.mean), len(survey.probes)
    direction = prior.mean * divide(1.0, size)
    change, chance = survey.level - size, inner(direction, prior._times(direction[None])[0]) + noise
    is_sure = squared(change) * (1 + jnp.iscomplexobj(change)) > thresholds.SURE**2 * chance
    seen = jnp.concatenate(
        [survey.modes.map._apply(direction), matmul(survey.rows[1 : 1 + count], vec(direction))]
    )
    shares, values = jnp.append(survey.shares, survey.probe_shares[:count]), jnp.append(values, survey.probes)
    kept, moved = (jnp.sum(shares * squared(values - level * seen)) for level in (size, survey.level))
    moves = (is_sure | (kept > thresholds.MISSED * moved)) & (size > 0)
    return jnp.where(moves, survey.level * direction, prior.mean), moves * noise
