"""A staircase's rounds as blocks, their fit, and the checks that its random order allows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxlr._core.estimate import Factored
from jaxlr._core.status import Status, first_fault
from jaxlr._inference import thresholds
from jaxlr._inference.blocks import Block, Measurements
from jaxlr._inference.fit import fit, residual_status
from jaxlr._inference.posterior import Posterior
from jaxlr._inference.spectrum import noise_edge
from jaxlr._linalg import hermitian, matmul, squared, squared_norm, svd
from jaxlr.adaptive._staircase.rounds import Progress, places_in
from jaxlr.adaptive._staircase.schedule import Round, Schedule, by_axis, typical_mse
from jaxlr.maps._frames import Frame, Reflected, Span, Vectors

_LEVELS = 2.0 ** np.arange(-8, 3.5, 0.5)  # of a row or column, over the root mean square of its side


def conclude(schedule: Schedule, state: Progress, stated: Array | None) -> tuple[Any, ...]:
    """The estimate so far, its MSE, the part of that outside its column space, the noise and the code."""
    start = state.factors(len(schedule.later))
    if schedule.known != schedule.shape:
        energy = squared_norm(start.left) * squared_norm(start.right) / schedule.rank
        unseen = energy * (math.prod(schedule.shape) / math.prod(schedule.known) - 1)
        noise = state.shown.residual if stated is None else state.noise.variance
        return start, unseen, unseen, noise, jnp.int32(Status.UNFINISHED)

    starts = [[0, *(reach[axis] % schedule.shape[axis] for reach in schedule.reach)] for axis in (0, 1)]
    blocks, count = _blocks(schedule, state), sum(schedule.counts)
    found = fit(Measurements(schedule.shape, blocks, count, stated, starts), start, state.noise)
    posterior, noise = found.posterior, found.posterior.noise.variance

    errors = posterior.errors()
    sizes = np.array([this.size for this in state.schedule.later], noise.dtype)
    outside = errors.outside + found.tail_energy
    predicted, power = outside + errors.inside, state.initial.size + jnp.sum(state.gains**2 * sizes[:, None])
    is_missed = predicted > thresholds.UNUSUAL * typical_mse(schedule) * noise / power
    is_missed |= errors.doubtful > thresholds.EXTRAPOLATED * predicted
    is_missed &= predicted > found.negligible + posterior.measurements.rounding * float(count)
    # Few measurements are spare, so a mere hint of a higher rank is flagged, though it changes no number.
    is_suspect = found.hints_at_tail | state.is_suspect | _may_hide_a_direction(posterior, predicted)
    code = residual_status(found, state.shown, is_suspect)
    code = first_fault(
        (code != 0, code),
        (is_missed, Status.PILOTS_MISSED),
        (_has_odd_round(schedule, posterior), Status.CONTRADICTED),
        # Nothing mends a bad initial block if none of it is measured again.
        ((found.spare < thresholds.FEW_SPARE) & state.is_faint & bool(schedule.later), Status.UNCONFIRMED),
    )
    blind = jnp.where((found.spare == 0) & (stated is None), jnp.nan, 1)
    return posterior.mean(), blind * predicted, blind * outside, blind * noise, code


def _blocks(schedule: Schedule, state: Progress) -> list[Block]:
    """The initial block, one for all the rounds of each axis, and one for a round that skips."""
    (rows, columns), shape, later = schedule.reach[0], schedule.shape, schedule.later
    ones, slots = jnp.ones((1, 1), state.gain.dtype), jnp.arange(rows * columns).reshape(columns, rows).T
    first = Block(Span(shape[0], 0, rows), Span(shape[1], 0, columns), state.initial, ones, True, slots)
    plain = len(later) - any(this.skips for this in later)
    runs = slice(0, plain, 2), slice(1, plain, 2), slice(plain, len(later))
    return [first, *(_side_by_side(state, later[run], run) for run in runs if later[run])]


def _side_by_side(state: Progress, rounds: list[Round], run: slice) -> Block:
    axis, length, rank = rounds[0].axis, rounds[0].length, state.schedule.rank
    fields, skipped = Round(*map(np.array, zip(*rounds, strict=True))), rank * rounds[0].skips
    places, mask = jax.vmap(lambda this: places_in(this, length, rank))(fields)

    def joined(stack: Array, start: int = skipped, stop: int = length) -> Array:
        return jnp.moveaxis(stack[:, start:stop], 0, 1).reshape(stop - start, -1)

    own = Reflected(length, state.normals[:, :length], skipped) if skipped else Frame(length)
    other = joined(state.bases[run], 0, state.schedule.shape[1 - axis])
    mask, slots = (
        joined(jnp.broadcast_to(mask, places.shape)),
        joined(fields.first_slot[:, None, None] + places),
    )
    parts = joined(state.tables[run]), state.gains[run].reshape(1, -1) ** 2, mask, slots
    return Block(*by_axis(axis, own, Vectors(len(other), other)), *(map(hermitian, parts) if axis else parts))


def _may_hide_a_direction(posterior: Posterior, predicted: Array) -> Array:
    """Whether the initial block's residual fails to rule out another direction like the weakest.

    Later rounds run along the directions that were found, so where singular values are equal they show no
    other. The block's residual then has a singular value above the noise, though often not far above.
    """
    measurements, at = posterior.measurements, posterior.at
    if measurements.correlation is not None:
        return jnp.asarray(False)
    residual = measurements.residuals(Factored(matmul(at.left, at.core), at.right))[0]
    weights, weakest = measurements.weights(posterior.noise)[0], jnp.min(posterior.marginals.energies)
    shown = svd(residual * jnp.sqrt(weights))[1][0] ** 2
    edge = noise_edge(jnp.ones((), weights.dtype), (len(residual), residual.shape[1])) ** 2
    least = thresholds.LEAST_SHOWN * weakest * weights.sum() / float(math.prod(measurements.shape))
    matters = weakest > thresholds.WORST_MISS * predicted
    return matters & (shown > jnp.clip(least, edge, thresholds.NEAR_EDGE**2 * edge))


def _has_odd_round(schedule: Schedule, posterior: Posterior) -> Array:
    """Whether the rows or columns of one round are larger or smaller than the rest, beyond chance.

    A round that was measured at another gain, or with the signal off, scales them and keeps the rank. But
    they come in random order, so each round's are a fair sample, whatever the matrix.
    """
    at, rows = posterior.at, schedule.shape[0]
    sides = matmul(at.left, at.core).T, matmul(at.core, at.right)
    sizes = jnp.sqrt(jnp.sum(squared(jnp.concatenate(sides, axis=1)), axis=0))
    deviations = posterior.measurements.for_each(jnp.sqrt(jnp.abs(posterior.marginals.variances).sum(axis=1)))
    ends = np.unique(np.minimum(schedule.reach, schedule.shape) + np.array([0, rows]))
    counts, places = np.diff(ends, prepend=0), jnp.arange(len(sizes))[None, :]
    members = ((places >= (ends - counts)[:, None]) & (places < ends[:, None])).astype(sizes.dtype)
    peers = ((ends > rows)[:, None] == (ends > rows)[None, :]) & ~np.eye(len(ends), dtype=bool)

    # Noise is uneven among the rounds, so each gets the benefit of its own doubt.
    doubt = (2 * deviations + 0.05 * sizes)[:, None] * np.array([-1, 1], sizes.dtype)[None, :]
    typical = jnp.sqrt(
        squared_norm(at.core) / jnp.where(places < rows, *schedule.shape).astype(sizes.dtype)
    ).T
    passes = (sizes[:, None] + doubt)[:, :, None] > (typical * _LEVELS.astype(sizes.dtype)[None, :])[:, None]
    hits = matmul(members, passes.reshape(len(sizes), -1).astype(sizes.dtype))
    # (the round or its peers, rounds, surely or maybe, levels)
    hits = jnp.stack([hits, matmul(peers.astype(sizes.dtype), hits)]).reshape(2, len(ends), 2, -1)
    among = np.maximum(np.stack([counts, peers @ counts]), 1e-9).astype(sizes.dtype)[:, :, None]
    ratio = _likelihood_ratio(hits[:, :, 0], among, hits[::-1, :, 1], among[::-1])
    return ratio.max() > thresholds.LOG_LIKELIHOOD_RATIO


def _likelihood_ratio(hits: Array, among: np.ndarray, other_hits: Array, others: np.ndarray) -> Array:
    """Its logarithm, for a higher rate of hits in the first binomial sample than in the second."""

    def likelihood(hits: Array, among: np.ndarray) -> Array:
        return xlogy(hits, hits / among) + xlogy(among - hits, (among - hits) / among)

    ratio = (
        likelihood(hits, among)
        + likelihood(other_hits, others)
        - likelihood(hits + other_hits, among + others)
    )
    return jnp.where(hits / among > other_hits / others, ratio, 0)
