"""After the first round: read on along the prior, or explore, whichever promises the less error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import unknowns
from jaxlr._linalg import epsilon, hermitian, matmul, semidefinite_eigh, squared_norm
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._guided import belief as on_modes
from jaxlr.adaptive._guided import phased
from jaxlr.adaptive._guided.eigenpilots import Survey
from jaxlr.adaptive._guided.survey import Belief
from jaxlr.adaptive._krylov.schedule import Schedule

AnySurvey = Survey | phased.PhasedSurvey

# What exploring achieves, from the accuracy benchmark.
_LAG = 0.7  # of a block of steps, behind the best approximation of that rank
_EXCESS = 1.5  # times the Cramer-Rao bound
# What it is taken to achieve on a matrix that is nearly low-rank.
_DECAY = 0.3  # of unexpected energy, left by each step
_FLATTEST = 0.85  # of what as many blind measurements would leave
_BENEFIT = 1.25  # of the doubt: the rank may be lower than a covariance can tell
_CAUTION = 2  # for a search of what an estimate leaves, which rests on more guesses
_EXPLAINED = 0.75  # of the energy, before an estimate is worth taking out; it raises the rank of the rest


class Choice(NamedTuple):
    """The `reads` of a second round. If it `explores` instead, that is of the matrix less a `base`."""

    reads: Any
    explores: Array
    has_base: Array
    base: Array


def belief_of(survey: AnySurvey) -> Belief:
    return phased.belief_of(survey) if isinstance(survey, phased.PhasedSurvey) else on_modes.belief_of(survey)


def choose(survey: AnySurvey, schedule: Schedule | None) -> Choice:
    """Given the `schedule` that exploring would follow, if it can be done."""
    belief, kind = belief_of(survey), phased if isinstance(survey, phased.PhasedSurvey) else on_modes
    reads, reading = kind.reads_for(survey, belief)
    afresh, on_rest = _exploring(survey, belief, schedule) if schedule else jnp.full(2, jnp.inf)
    explores = (afresh < _BENEFIT * reading) | (_CAUTION * on_rest < reading)
    has_base = explores & (on_rest < afresh)
    return Choice(reads, explores, has_base, jnp.where(has_base, belief.matrix, 0))


def _exploring(survey: AnySurvey, belief: Belief, schedule: Schedule) -> tuple[Array, Array]:
    """The least error of any number of steps: on the matrix itself, and on what the estimate leaves."""
    shape, sizes, energy = survey.prior.shape, survey.sizes, squared_norm(belief.matrix) + belief.mse
    most = sum(read.width * (read.skip + read.size) for read in schedule.reads[1::2]) / schedule.lengths[1]
    ranks = jnp.arange(min(shape) + 1, dtype=energy.dtype)
    steps = jnp.minimum(ranks[1:], max(most, 1))
    found = jnp.maximum(steps - _LAG * schedule.block, 1 - _LAG)
    unread = 1 - unknowns(shape, steps) / sizes.entries
    tails = jnp.exp(jnp.interp(found, ranks, jnp.log(_tails(survey.prior) + epsilon(energy))))
    noises = _EXCESS * unknowns(shape, steps) ** 2 * belief.noise / sizes.power_left
    common = noises + jnp.minimum(_DECAY ** (steps - _LAG), _FLATTEST * unread) * belief.stale
    afresh = common + jnp.minimum(tails, _FLATTEST * unread) * jnp.maximum(energy - belief.stale, 0)
    expected = jnp.maximum(belief.mse - belief.stale, belief.mse * sizes.reads[0] / sizes.entries)
    # Part of a step measures part of a row, and in a small budget only part of a column.
    missed = 1 - schedule.reads[1].size / schedule.lengths[1]
    if not schedule.reads[2].count:
        missed = 1 - (1 - missed) * schedule.reads[0].size / schedule.lengths[0]
    on_rest = jnp.min(common + unread * expected) + missed * belief.stale
    is_explained = belief.mse < (1 - _EXPLAINED) * energy
    return jnp.maximum(afresh.min(), missed * energy), jnp.where(is_explained, on_rest, jnp.inf)


def _tails(prior: Prior) -> Array:
    """The share of the energy beyond each rank from 0: that of the past, or the least that a side implies."""
    if prior.spectrum is not None:
        spectra = [prior.spectrum]
    else:
        sides = (prior.rows, prior.columns, prior.mean), (prior.columns, prior.rows, hermitian(prior.mean))
        moments = (
            own * jnp.real(jnp.trace(other)) + matmul(mean, hermitian(mean)) for own, other, mean in sides
        )
        spectra = [semidefinite_eigh(lax.stop_gradient(moment))[0] for moment in moments]
    tails = (
        jnp.cumulative_sum(values[::-1], include_initial=True)[::-1] / values.sum() for values in spectra
    )
    return jnp.stack([tail[: min(prior.shape) + 1] for tail in tails]).min(axis=0)
