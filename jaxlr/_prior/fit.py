"""A prior from past matrices, by cross-validation.

Each half of the past predicts the other; shorter runs of a sequence would lie between their neighbours, and
hide how it drifts. Every candidate has the variance that the held-out half shows, and shares it among three
parts. The likeliest wins. The candidates are a fixed grid, so derivatives see their weights as constants.
"""

import functools
import itertools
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
    epsilon,
    hermitian,
    inner,
    left_singular,
    magnitude,
    matmul,
    qr,
    semidefinite_eigh,
    sqrt,
    squared,
    squared_norm,
    svd,
)

_MOST_SCORED = 128  # matrices of a half, evenly spaced
_POWER_STEPS = 2
_RESOLVED = 100  # rounding units, under which a difference of energies says nothing
# The share of each side's covariance that is made white, and of the Kronecker part that is made a floor.
_SHRINKAGES = np.array([*itertools.product((1e-5, 1e-3, 0.01, 0.05, 0.2, 0.5), (0, 0.01, 0.1, 0.4)), (0, 1)])
# Powers of the principal variances. A sample's spectrum is too steep, and more so if the future drifts.
_POWERS = np.array([1, 0.75, 0.5])
# The variance of the principal matrices over that of the rest.
_ODDS = np.append(0, np.geomspace(0.03, 1e5, 40))


class Moments(NamedTuple):
    """Of some matrices about their mean: both sides, and orthonormal `principal` ones with `sizes`."""

    rows: Array
    columns: Array
    principal: Array
    sizes: Array


def as_past(past: Any, axis: int) -> Array:
    """A (count, M, N) stack of two or more matrices that differ."""
    stack = as_numbers("past", past)
    if stack.ndim != 3 or not all(stack.shape):
        one = " One matrix says nothing of how they vary; use Prior.subspace." * (stack.ndim == 2)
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
                f"past is NaN or infinite in {len(np.unique(bad[:, 0]))} of its {len(values)} matrices, "
                f"first in matrix {bad[0, 0]} at {tuple(bad[0, 1:].tolist())}, counting from 0. Drop those, "
                "or fill them in with jaxlr.recover."
            )
        if (values == values[0]).all():
            raise ValueError(f"the matrices of past are all equal in {values.dtype}, so nothing varies.")
    require_device_memory(8 * stack.size * stack.dtype.itemsize, "The fit to this past", "Give less of it.")
    return jnp.asarray(stack)


@functools.partial(jax.jit, static_argnums=1)
def fitted(past: Array, kept: int) -> dict[str, Array]:
    """The fields of a prior with so many principal matrices."""
    unit, half = magnitude(past), len(past) // 2
    past /= unit
    # Deviations from the overall mean keep their digits when that mean is large.
    mean = jnp.mean(past, axis=0)
    about = past - mean[None]
    halves = jnp.stack([about[:half], about[-half:]])
    shifts = halves.mean(axis=1, keepdims=True)
    guesses = mean[None, None] + shifts
    dropped = jnp.clip(divide(inner(guesses, shifts - shifts[::-1]), squared_norm(guesses)), 0, 1)
    centres = shifts - dropped * guesses
    surprises = halves[::-1] - centres
    variance = squared_norm(surprises) / (2 * half)

    every = -(-half // _MOST_SCORED)
    folds = lax.stop_gradient((halves - centres, surprises[:, ::every] * divide(1.0, sqrt(variance))))
    costs = lax.map(lambda fold: _costs(_moments(fold[0], min(kept, half)), fold[1]), folds).sum(axis=0)
    costs = jnp.where(jnp.isnan(costs) | ((_ODDS > 0) & (kept == 0))[None, None, :], jnp.inf, costs)
    best = jnp.unravel_index(jnp.argmin(costs), costs.shape)
    (side, floor), power, odds = (
        jnp.asarray(grid, unit.dtype)[at]
        for grid, at in zip((_SHRINKAGES, _POWERS, _ODDS), best, strict=True)
    )

    whole, rest = _moments(about + dropped * mean[None], kept), variance / (1 + odds)
    rows, columns = (
        ((1 - side) * part + side / len(part) * jnp.eye(len(part), dtype=part.dtype))
        * (sqrt((1 - floor) * rest) * unit)
        for part in whole[:2]
    )
    sizes = _flattened(whole.sizes, power) * (sqrt(odds * rest) * unit)
    energies = lax.map(lambda matrix: svd(matrix)[1] ** 2, past[::every]).sum(axis=0)
    return {
        "mean": (1 - dropped) * mean * unit,
        "rows": rows,
        "columns": columns,
        "principal": whole.principal * sizes[:, None, None],
        "floor": floor * rest / mean.size * unit * unit,
        "spectrum": divide(energies, energies.sum()),
    }


def _flattened(sizes: Array, power: Array) -> Array:
    """Those above rounding, to a power, with a norm of one."""
    is_real = sizes > _RESOLVED * epsilon(sizes) * magnitude(sizes)
    raised = jnp.where(is_real, jnp.where(is_real, sizes, 1) ** power, 0)
    return raised * divide(1.0, sqrt(squared_norm(raised)))


def _moments(deviations: Array, kept: int) -> Moments:
    """Each side has a trace of one."""
    count, height, width = deviations.shape
    deviations *= divide(1.0, sqrt(squared_norm(deviations)))
    wide, tall = deviations.transpose(1, 0, 2).reshape(height, -1), deviations.reshape(-1, width)
    flat = deviations.reshape(count, -1)
    if 0 < kept < count:  # subspace iteration (Halko, Martinsson and Tropp, 2011)
        mixtures = matmul(flat, random.normal(random.fixed_key(), (flat.shape[1], kept), flat.dtype))
        for _ in range(_POWER_STEPS * (kept < flat.shape[1])):
            mixtures = matmul(flat, matmul(hermitian(flat), qr(mixtures)[0]))
        flat = matmul(hermitian(qr(mixtures)[0]), flat)
    vectors, sizes = left_singular(flat.T) if kept else (flat[:0].T, jnp.real(flat[:0, 0]))
    principal = vectors.T.reshape(kept, height, width)
    return Moments(matmul(wide, hermitian(wide)), matmul(hermitian(tall), tall), principal, sizes)


def _costs(moments: Moments, held: Array) -> Array:
    """For each shrinkage, power and odds, the negative log-likelihood of the held-out deviations."""
    (first, left), (second, right) = map(semidefinite_eigh, moments[:2])
    stack = jnp.concatenate([moments.principal, held])
    turned = jax.vmap(lambda matrix: matmul(hermitian(left), matrix, right).ravel())(stack)
    kept, entries, odds = len(moments.principal), turned.shape[1], jnp.asarray(_ODDS, first.dtype)[:, None]

    def by_shrinkage(shrinkage: Array) -> Array:
        side, floor = shrinkage
        sides = ((1 - side) * values + side / len(values) for values in (first, second))
        variances = (1 - floor) * jnp.outer(*sides).ravel() + floor / entries
        principal, own = jnp.split(turned * lax.rsqrt(variances)[None, :], [kept])
        gram, along = matmul(principal, hermitian(principal)), matmul(own, hermitian(principal))
        total = squared_norm(own) / len(own)

        def by_power(power: Array) -> Array:
            """By Woodbury's identity, one decomposition serves all the odds."""
            sizes = _flattened(moments.sizes, power)[None, :]
            values, vectors = eigh(sizes.T * gram * sizes) if kept else (first[:0], gram)
            growths = odds * jnp.maximum(values, 0)[None, :]
            seen = jnp.mean(squared(matmul(along * sizes, vectors)), axis=0, keepdims=True)
            unexplained = total - jnp.sum(seen * odds / (1 + growths), axis=1)
            distances = (1 + odds[:, 0]) * jnp.maximum(unexplained, _RESOLVED * epsilon(total) * total)
            return distances + jnp.log1p(growths).sum(axis=1) - entries * jnp.log1p(odds[:, 0])

        return lax.map(by_power, jnp.asarray(_POWERS, first.dtype)) + jnp.sum(jnp.log(variances * entries))

    return lax.map(by_shrinkage, jnp.asarray(_SHRINKAGES, first.dtype))
