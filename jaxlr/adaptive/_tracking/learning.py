"""The memory after a frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._linalg import divide, epsilon, hermitian, matmul, sqrt, squared, squared_norm
from jaxlr.adaptive._tracking.frame import Frame
from jaxlr.adaptive._tracking.memory import UNTRIED, Memory, Table
from jaxlr.adaptive._tracking.outcome import Outcome
from jaxlr.adaptive._tracking.weights import amended_weights, fading_of, likeliest, recorded

# How far a frame moves each running mean.
_RECENT, _LONG, _CORRELATION, _CHECKED, _TRUST, _YIELD = 0.65, 1 / 30, 0.1, 0.1, 0.08, 0.3
_FADING = 0.1  # a given mean that is too small to matter, to zero
_RETRYING = 0.02  # the yield of a search that is not being tried, back to `UNTRIED`
_SAVED = 0.02  # of the error, to pay for trying a search afresh
_DOUBT = 0.4  # the trust, down to its ceiling
_CEILING = 3  # times the share of the error that was foreseen
_GIVEN_FRAMES = 20  # that a given prior is worth
_ABRUPT = 10  # a factor on the energy, from one frame to the next
_MOST_FRAMES = np.iinfo(np.int32).max


def learned(outcome: Outcome, matrix: Array) -> Memory:
    """Given also the estimate, through which derivatives pass. The new unit is the matrix's norm."""
    memory, forecast, choice = outcome.last.memory, outcome.last.forecast, outcome.choice
    energy, shape, record = outcome.energy, memory.errors.shape, recorded(outcome)
    weights, explained = likeliest(outcome, record)
    rows, columns = _sides(outcome, weights[Table.GIVEN] > 0)
    kept = max(1 - _CORRELATION, fading_of(record))
    lagged, spread = jnp.where(
        choice.explores, *(_lags(outcome, own) for own in (outcome.look, outcome.last))
    )
    unread = jnp.where(choice.explores, _unread(outcome.look), _unread(outcome.last))
    has_jumped = (memory.frames > 0) & (jnp.maximum(energy, 1 / energy) > _ABRUPT)
    return memory._replace(
        frames=jnp.minimum(memory.frames, _MOST_FRAMES - 1) + 1,
        unit=memory.unit * sqrt(energy),
        mean=memory.mean * _lasting(outcome),
        estimate=matrix / memory.unit / sqrt(energy),
        left=forecast.left,
        right=forecast.right,
        errors=(outcome.errors / energy).reshape(shape),
        ages=(forecast.ages * unread).reshape(shape),
        rows=rows,
        columns=columns,
        weights=weights,
        record=record,
        lagged=kept * memory.lagged + lagged,
        spread=kept * memory.spread + spread.real,
        trust=_trust(outcome, weights, explained),
        yields=_yields(outcome, weights),
        checked=(1 - _CHECKED) * (memory.checked + ~choice.explores * outcome.last.amended.checked),
        is_complex=memory.is_complex | jnp.iscomplexobj(matrix),
        is_afresh=outcome.is_afresh,
        has_changed=outcome.is_surprise | has_jumped,
    )


def _trust(outcome: Outcome, weights: Array, explained: Array) -> Array:
    """It follows what the covariances explain, under a ceiling that their share of the error sets.

    Reads along a stale covariance confirm it, so only the error in the other coefficients shows that it has
    turned.
    """
    trust, sizes, error = outcome.last.memory.trust, outcome.last.sizes, outcome.errors.sum()
    # What each table adds in the frames that it takes to read every coefficient. A larger error is only old.
    added = weights * outcome.energy * max(sizes.entries / (sizes.chains * sum(sizes.reads)), 1)
    # A vague prior explains anything. That is no credit in a frame that did without it, or is lost with it.
    whiteness = divide(1 / sizes.entries, squared_norm(outcome.last.memory.given))
    given = explained[Table.GIVEN] * ~outcome.is_afresh * (1 - whiteness * (2 * error > outcome.energy))
    lasting = jnp.maximum(given + explained[Table.LONG], added.sum() < error)
    trust += _TRUST * (jnp.stack([given, lasting]) - trust)

    parts = weights[:, None] * outcome.last.forecast.tables
    unforeseen = jnp.sum(outcome.errors * divide(parts[Table.CORE :].sum(axis=0), parts.sum(axis=0)))
    ceiling = _CEILING * (1 - divide(jnp.minimum(unforeseen, 2 * added[Table.CORE :].sum()), error))
    return trust + _DOUBT * jnp.minimum(ceiling - trust, 0)


def _lasting(outcome: Outcome) -> Array:
    """A factor on the given mean, as far as that is to blame for the departure. A small one decays."""
    mean = outcome.last.forecast.level
    size, departure = squared_norm(mean), outcome.coefficients - mean
    along = jnp.sum(jnp.conj(mean) * departure) * divide(1.0, size)
    blame = divide(squared(along) * size, squared_norm(departure) + outcome.errors.sum())
    return jnp.where(size > _LONG * outcome.energy, 1 + jnp.maximum(blame, _LONG) * along, 1 - _FADING)


def _lags(outcome: Outcome, frame: Frame) -> Array:
    """The two sums of a weighted regression of the measurements on the last frame."""
    seen, forecast = frame.amended.seen, frame.forecast
    # A change of level says little of the frames to come.
    doubt = squared(outcome.level - 1) * jnp.mean(squared(seen.of(forecast.mean)))
    precisions = seen.is_used / (seen.variances(outcome.variances) + seen.noises + doubt)
    before = seen.of(forecast.departure) * (frame.memory.frames > 0)  # or it would regress on rounding
    now = seen.values - seen.of(forecast.level)
    return matmul(jnp.stack([jnp.conj(before) * now, squared(before)]), precisions)


def _unread(frame: Frame) -> Array:
    """For each coefficient, one or zero. Phase shifters read a part of many."""
    now = frame.amended
    if frame.hardware:
        return divide(now.errors, now.variances)
    return jnp.ones_like(now.errors).at[now.seen.places].set(0)


def _sides(outcome: Outcome, is_given: Array) -> tuple[Array, Array]:
    """The long ones take a step of EM. The recent ones take what was measured, and not what was forecast."""
    memory, forecast, explores = outcome.last.memory, outcome.last.forecast, outcome.choice.explores
    variances, change = outcome.variances, outcome.coefficients - outcome.mean
    told, fresh = (
        1 - divide(outcome.errors, variances),
        divide(jnp.maximum(variances - outcome.carried, 0), variances),
    )
    own = matmul(amended_weights(outcome)[: Table.CORE], forecast.tables[: Table.CORE])
    own = jnp.minimum(own, variances)
    unseen = own * (1 - told * divide(own, variances))

    news = jnp.where(
        forecast.is_settled, change, outcome.coefficients - ~explores * (1 - told) * outcome.mean
    )
    clarity = divide(squared_norm(news), squared_norm(news) + ~explores * jnp.sum(told * outcome.errors))
    even = 1 / (memory.frames.astype(clarity.dtype) + 1 + _GIVEN_FRAMES * is_given)
    steps = jnp.stack([jnp.maximum(_LONG, even), clarity * jnp.maximum(_RECENT, even)])
    pairs = (fresh * change, news), (unseen, 0 * unseen)
    means, spreads = (jnp.stack(pair).reshape(2, *memory.errors.shape) for pair in pairs)
    step = jax.vmap(_towards, (0, None, 0, 0, 0))
    return (
        step(memory.rows, forecast.left, means, spreads, steps),
        step(memory.columns, forecast.right, hermitian(means), spreads.mT, steps),
    )


def _towards(side: Array, basis: Array, means: Array, variances: Array, step: Array) -> Array:
    """A step towards the second moment of such coefficients, at a trace of one."""
    moment = matmul(means, hermitian(means)) + jnp.diag(variances.sum(axis=1))
    total = jnp.trace(moment).real
    return side + step * (total > 0) * (matmul(basis, moment * divide(1.0, total), hermitian(basis)) - side)


def _yields(outcome: Outcome, weights: Array) -> Array:
    """A kind of search that was tried moves towards what it achieved, in decibels: a rare failure is no rule.

    One that did badly is slowly forgiven, and at once after a surprise. A search afresh may be far better
    than it has shown, so a share of each frame's new error is saved up to pay for another try.
    """
    memory, choice, mse = outcome.last.memory, outcome.choice, outcome.errors.sum()
    achieved = divide(
        mse, mse + squared_norm(outcome.coefficients - outcome.last.forecast.turned(choice.base))
    )
    achieved = jnp.maximum(achieved, epsilon(mse) ** 2)
    tried = memory.yields * (achieved / memory.yields) ** jnp.where(outcome.starts_over, 1, _YIELD)
    excess = jnp.maximum(memory.yields - jnp.asarray(UNTRIED, mse.dtype), 0)
    idle = memory.yields - jnp.where(outcome.is_surprise, 1, _RETRYING) * excess
    saved = _SAVED * jnp.minimum(mse / outcome.energy, weights.sum())
    idle = idle.at[1].divide(1 + saved / idle[1])
    return jnp.where(jnp.stack([choice.has_base, outcome.is_afresh]), tried, idle)
