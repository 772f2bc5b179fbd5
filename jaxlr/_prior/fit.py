"""A prior from past matrices, by cross-validation.

Every candidate has the variance that held-out matrices show, and shares it among three parts. The one under
which they are likeliest wins. The candidates are a fixed grid, so derivatives see their weights as constants.
"""

import functools

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.checks import as_count, as_numbers, is_concrete
from jaxlr._core.memory import require_device_memory
from jaxlr._linalg import (
    divide,
    eigh,
    hermitian,
    inner,
    magnitude,
    matmul,
    qr,
    semidefinite_eigh,
    sqrt,
    squared,
    squared_norm,
    svd,
)

_FOLDS = 2  # shorter runs of a sequence lie between their neighbours, and hide how it drifts
_MOST_SCORED = 128  # matrices of a fold, evenly spaced
_POWER_STEPS = 2
_RESOLVED = 100  # rounding units, under which a difference of energies says nothing
# The share of each side's covariance that is made white, and of the Kronecker part that is made a floor.
_SHRINKAGES = np.array(
    [(side, floor) for side in (1e-5, 1e-3, 0.01, 0.05, 0.2, 0.5) for floor in (0, 0.01, 0.1, 0.4)] + [(0, 1)]
)
# The variance of the principal matrices over that of the rest.
_ODDS = np.append(0, np.geomspace(0.03, 1e5, 40))


class Moments(NamedTuple):
    """Of some matrices about their mean. Each has a trace of one."""

    rows: Array
    columns: Array
    principal: Array


def as_past(past: Any, axis: int) -> Array:
    """A (count, M, N) stack of two or more matrices that differ."""
    stack = as_numbers("past", past)
    if stack.ndim != 3 or not all(stack.shape):
        one = " One matrix says nothing of how they vary; for its subspaces, use Prior.subspace." * (
            stack.ndim == 2
        )
        raise ValueError(f"past must be a stack of matrices, (count, M, N), got shape {stack.shape}.{one}")
    axis = as_count("axis", axis, -3, 2) % 3
    stack = stack.transpose(axis, *(other for other in range(3) if other != axis))
    if len(stack) < 2:
        raise ValueError(
            "past holds one matrix, which says nothing of how they vary; give two or more, or use "
            "Prior.subspace with its singular vectors."
        )
    if is_concrete(stack):
        values = np.asarray(stack)
        bad = np.argwhere(~np.isfinite(values))
        if len(bad):
            raise ValueError(
                f"past is NaN or infinite in {len(np.unique(bad[:, 0]))} of its {len(values)} matrices, first "
                f"in matrix {bad[0, 0]} at {tuple(bad[0, 1:].tolist())}, counting from 0. Drop those, or "
                "fill their gaps with jaxlr.recover."
            )
        if (values == values[0]).all():
            raise ValueError("the matrices of past are all equal, so they say nothing of how they vary.")
    require_device_memory(
        8 * stack.size * stack.dtype.itemsize, "The fit to this past", "Give fewer matrices."
    )
    return jnp.asarray(stack)


@functools.partial(jax.jit, static_argnums=1)
def fitted(past: Array, kept: int) -> dict[str, Array]:
    """The fields of a prior with so many principal matrices."""
    unit, (count, height, width) = magnitude(past), past.shape
    past, folds = past / unit, _FOLDS
    is_held = (np.arange(count) * folds // count)[None, :] == np.arange(folds)[:, None]
    trained = jnp.asarray(~is_held, unit.dtype)
    # Deviations from the overall mean keep their digits when that mean is large.
    mean = jnp.mean(past, axis=0)
    about = past - mean[None]
    shifts = matmul(trained / trained.sum(axis=1, keepdims=True), about.reshape(count, -1)).reshape(
        -1, height, width
    )
    of_each = shifts[is_held.argmax(axis=0)]
    guesses = mean[None] + of_each
    dropped = jnp.clip(divide(inner(guesses, of_each - about), squared_norm(guesses)), 0, 1)
    surprises = about - of_each + dropped * guesses
    variance = squared_norm(surprises) / count

    scored = min(count // folds, _MOST_SCORED)
    picks = np.stack(
        [held[np.linspace(0, len(held) - 1, scored).astype(int)] for held in map(np.flatnonzero, is_held)]
    )

    def score(fold: tuple[Array, Array, Array]) -> Array:
        is_trained, shift, held = fold
        deviations = about - (shift - dropped * (mean + shift))[None]
        return _costs(_moments(deviations * is_trained[:, None, None], kept), held)

    held = surprises[picks] * divide(1.0, sqrt(variance))
    costs = lax.map(score, lax.stop_gradient((trained, shifts, held))).sum(axis=0)
    costs = jnp.where(jnp.isnan(costs) | ((_ODDS > 0) & (kept == 0))[None, :], jnp.inf, costs)
    best = jnp.unravel_index(jnp.argmin(lax.stop_gradient(costs)), costs.shape)
    (side, floor), odds = (
        jnp.asarray(_SHRINKAGES, unit.dtype)[best[0]],
        jnp.asarray(_ODDS, unit.dtype)[best[1]],
    )

    whole, rest = _moments(about + dropped * mean[None], kept), variance / (1 + odds)
    rows, columns = (
        (1 - side) * part + side / len(part) * jnp.eye(len(part), dtype=part.dtype) for part in whole[:2]
    )
    values = lax.map(lambda matrix: svd(matrix)[1] ** 2, past[:: -(-count // _MOST_SCORED)]).sum(axis=0)
    return {
        "mean": (1 - dropped) * mean * unit,
        "rows": rows * (sqrt((1 - floor) * rest) * unit),
        "columns": columns * (sqrt((1 - floor) * rest) * unit),
        "principal": whole.principal * (sqrt(odds * rest) * unit),
        "floor": floor * rest / (height * width) * unit * unit,
        "spectrum": divide(values, values.sum()),
    }


def _moments(deviations: Array, kept: int) -> Moments:
    count, height, width = deviations.shape
    deviations *= divide(1.0, sqrt(squared_norm(deviations)))
    wide, tall = deviations.transpose(1, 0, 2).reshape(height, -1), deviations.reshape(-1, width)
    flat = deviations.reshape(count, -1)
    if kept == 0:
        flat = flat[:0]
    elif kept < count:  # subspace iteration (Halko, Martinsson and Tropp, 2011)
        mixtures = matmul(flat, random.normal(random.fixed_key(), (flat.shape[1], kept), flat.dtype))
        for _ in range(_POWER_STEPS * (kept < flat.shape[1])):
            mixtures = matmul(flat, matmul(hermitian(flat), qr(mixtures)[0]))
        flat = matmul(hermitian(qr(mixtures)[0]), flat)
        flat *= divide(1.0, sqrt(squared_norm(flat)))
    return Moments(
        matmul(wide, hermitian(wide)), matmul(hermitian(tall), tall), flat.reshape(kept, height, width)
    )


def _costs(moments: Moments, held: Array) -> Array:
    """For each shrinkage and odds, the negative log-likelihood of held-out deviations, up to constants."""
    (first, left), (second, right) = (semidefinite_eigh(lax.stop_gradient(part)) for part in moments[:2])
    stack = jnp.concatenate([lax.stop_gradient(moments.principal), held])
    turned = jax.vmap(lambda matrix: matmul(hermitian(left), matrix, right).ravel())(stack)
    kept, entries, odds = len(moments.principal), turned.shape[1], jnp.asarray(_ODDS, first.dtype)

    def cost(shrinkage: Array) -> Array:
        side, floor = shrinkage
        sides = ((1 - side) * values + side / len(values) for values in (first, second))
        variances = (1 - floor) * jnp.outer(*sides).ravel() + floor / entries
        principal, own = jnp.split(turned * lax.rsqrt(variances)[None, :], [kept])
        # By Woodbury's identity, one decomposition serves all the odds.
        values, vectors = eigh(matmul(principal, hermitian(principal))) if kept else (first[:0], own[:0, :0])
        values = jnp.maximum(values, 0)
        along = matmul(own, hermitian(principal), vectors)
        explained = (
            jnp.mean(squared(along), axis=0)[None, :] * odds[:, None] / (1 + odds[:, None] * values[None, :])
        )
        total = squared_norm(own) / len(own)
        distances = (1 + odds) * jnp.maximum(
            total - explained.sum(axis=1), _RESOLVED * jnp.finfo(total.dtype).eps * total
        )
        volumes = jnp.log1p(odds[:, None] * values[None, :]).sum(axis=1) - entries * jnp.log1p(odds)
        return distances + volumes + jnp.sum(jnp.log(variances * entries))

    return lax.map(cost, jnp.asarray(_SHRINKAGES, first.dtype))
