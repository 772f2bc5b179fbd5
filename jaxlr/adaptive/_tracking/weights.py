"""The weights of the tables, by maximum likelihood on a record of the recent measurements."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg import divide, epsilon, matmul, squared
from jaxlr.adaptive._tracking.frame import Frame
from jaxlr.adaptive._tracking.memory import Table
from jaxlr.adaptive._tracking.outcome import Outcome

_OLDEST = 0.02  # what the oldest frame of the record counts for
_FORGOTTEN = 0.03  # and any frame from before a surprise
_LINGERING = 0.7  # of the floor, from one frame to the next
_STEPS = 15
# For each table. A weight of zero could never grow again; some can lie anywhere, and so cost more.
_LEAST = 1e-5, 1e-3, 1e-3, 1e-3, 1e-5, 1e-5
# After a frame that starts over: of the energy that it found, and of what it left.
_OPENING = (0, 0.003, 0.3, 0.3, 0, 0), (0, 0, 0, 0, 0.5, 0.5)


def fading_of(record: Array) -> float:
    """The factor by which a frame counts less than the next."""
    return float(_OLDEST ** (1 / len(record)))


def recorded(outcome: Outcome) -> Array:
    """The record with this frame in it, in the unit of its energy. Its scale applies to the past too."""
    memory = outcome.last.memory
    record = memory.record.at[:, -3:-1].multiply(outcome.scale)
    record = record.at[:, -1].multiply(jnp.where(outcome.is_surprise, _FORGOTTEN, fading_of(record)))
    record = jnp.where(record[:, -1:] > epsilon(record), record, 0)  # or scale upon scale could overflow
    entries = jnp.where(outcome.choice.explores, _searched(outcome), _entries(outcome, outcome.last))
    entries = entries.at[-1].multiply(jnp.where(outcome.starts_over, _FORGOTTEN, 1))
    return jnp.concatenate([record[1:], entries[None]]).at[:, -3:-1].divide(outcome.energy)


def amended_weights(outcome: Outcome) -> Array:
    """Those of the forecast, as the frame amended it."""
    return (
        (outcome.scale * outcome.last.memory.weights)
        .at[Table.FLOOR]
        .add(outcome.floor * len(outcome.coefficients))
    )


def likeliest(outcome: Outcome, record: Array) -> tuple[Array, Array]:
    """The weights, by multiplicative steps, and the share of the measurements that each table explains."""
    record = record.transpose(1, 0, 2).reshape(record.shape[1], -1)
    slopes, (others, energies, counts) = record[:-3], record[-3:]

    def parts(weights: Array) -> tuple[Array, Array]:
        variances = matmul(weights, slopes) + others
        shares = divide(weights[:, None] * slopes, variances[None, :])
        return counts[None, :] * shares, divide(energies, variances)

    def step(_: Array, weights: Array) -> Array:
        shares, surprises = parts(weights)
        return weights * divide(matmul(shares, surprises), shares.sum(axis=1))

    start, left = amended_weights(outcome) / outcome.energy, outcome.errors.sum() / outcome.energy
    weights = lax.fori_loop(0, _STEPS, step, _at_least(start))
    explained = parts(weights)[0].sum(axis=1)
    weights = jnp.where(weights > 0, weights, start)  # a table that no measurement has met keeps its own
    # Few checks often show no floor by chance. Within its standard error, it falls only slowly.
    information = jnp.sum(counts * divide(slopes[Table.FLOOR], matmul(weights, slopes) + others) ** 2)
    kept = _LINGERING * outcome.last.memory.weights[Table.FLOOR] / outcome.energy
    weights = weights.at[Table.FLOOR].max(jnp.minimum(kept, divide(1.0, jnp.sqrt(information))))
    opening = matmul(jnp.stack([1 - left, left]), jnp.asarray(_OPENING, left.dtype))
    opening = opening.at[Table.GIVEN].set(_LEAST[Table.GIVEN] * (start[Table.GIVEN] > 0))
    weights = _at_least(jnp.where(outcome.starts_over, opening, weights))
    return weights, divide(explained, explained.sum())


def _entries(outcome: Outcome, frame: Frame) -> Array:
    """Those of the measurements so far in a frame."""
    seen, width = frame.amended.seen, frame.memory.record.shape[-1]
    slopes = jax.vmap(seen.variances)(jnp.vstack([frame.forecast.tables, outcome.carried]))
    energies = squared(seen.values - seen.of(outcome.mean))
    entries = jnp.vstack([slopes.at[-1].add(seen.noises), energies, seen.is_used])
    return jnp.pad(entries, ((0, 0), (0, width - len(energies))))


def _searched(outcome: Outcome) -> Array:
    """A search shows what the pilots would have seen, and for the checks the mean of the rest."""
    look, checks, count = outcome.look, outcome.look.sizes.checks, len(outcome.coefficients)
    places, shares, _ = look.planned()
    energies = squared(outcome.coefficients - outcome.mean) + outcome.errors
    every = jnp.vstack([look.forecast.tables, outcome.carried, energies, jnp.ones_like(energies)])
    rest = jnp.maximum(every.sum(axis=1) - every[:, places].sum(axis=1), 0) / max(count - len(places), 1)
    guessed = jnp.hstack([every[:, places], jnp.tile(rest[:, None], (1, checks))])
    noises = look.amended.noise / jnp.append(shares, jnp.full(checks, shares.min()))
    return _entries(outcome, look).at[:, -len(noises) :].set(guessed.at[-3:-1].add(noises[None, :]))


def _at_least(weights: Array) -> Array:
    least = jnp.asarray(_LEAST, weights.dtype).at[Table.GIVEN].multiply(weights[Table.GIVEN] > 0)
    return jnp.maximum(weights, least * (weights.sum() + jnp.finfo(weights.dtype).eps ** 2))
