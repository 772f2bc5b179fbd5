"""What a tracker has learned. Its arrays keep their sizes and dtypes from frame to frame.

The model is L' - mean = rho (L - mean) + W. Between two bases, one for each side, a matrix has MN
coefficients, and the coefficients of W are taken to be independent. Their variances are a weighted sum of six
tables.
"""

import enum
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import Shape
from jaxlr._core.precision import at_precision
from jaxlr._linalg import divide, hermitian, matmul, real_dtype, semidefinite_eigh, sqrt, squared
from jaxlr._prior.modes import diagonalised
from jaxlr._prior.prior import Prior, between

UNTRIED = 0.5, 0.25  # of the energy, taken to be left by a search: of what is not forecast, and of a matrix
_RECORDED, _FEWEST_FRAMES, _MOST_FRAMES = 800, 16, 64  # measurements, and frames, behind the weights


class Table(enum.IntEnum):
    """Each sums to one."""

    GIVEN = 0  # the variances of the user's prior
    LONG = 1  # Kronecker, from many frames
    RECENT = 2  # Kronecker, from the last few
    CORE = 3  # between the strongest directions of both sides
    CROSS = 4  # between one of those and any other, where a subspace that turns shows
    FLOOR = 5


class Memory(NamedTuple):
    """Matrices and variances are in the `unit`, but for the `mean` and the noise.

    Attributes:
        given_left, given_right, given: The bases of the user's prior, and its table between them.
        left, right: The bases of the last frame.
        errors, ages: Between those, the variance of each coefficient's error, and the frames since it was
            measured.
        rows, columns: The long and the recent covariance of each side, with a trace of one.
        weights: Of the tables.
        record: (frames, 9, budget) for each recent measurement, its variance under each table, its other
            variance, its energy, and how much it counts.
        lagged, spread: The sums whose ratio is rho.
        trust: How much of the measurements the given table explains, and that and the long one together.
        yields: As `UNTRIED`, but as seen.
        checked: The recent checks' excess over their predicted energy, summed, and how many they are worth.
        deviation, freedom: The noise's standard deviation, and the repeats behind it.
        is_afresh: Whether the last frame made no use of its forecast.
    """

    frames: Array
    unit: Array
    mean: Array
    given_left: Array
    given_right: Array
    given: Array
    estimate: Array
    left: Array
    right: Array
    errors: Array
    ages: Array
    rows: Array
    columns: Array
    weights: Array
    record: Array
    lagged: Array
    spread: Array
    trust: Array
    yields: Array
    checked: Array
    deviation: Array
    freedom: Array
    is_complex: Array
    is_afresh: Array
    has_changed: Array

    @property
    def is_blank(self) -> Array:
        """Whether not even the size of the matrix's entries is known."""
        return (self.frames == 0) & (self.weights[Table.GIVEN] == 0)

    @property
    def correlation(self) -> Array:
        """rho, which is 1 until something shows otherwise."""
        ratio = jnp.where(self.spread > 0, self.lagged * divide(1.0, self.spread), 1)
        return ratio / jnp.maximum(sqrt(squared(ratio)), 1)

    def working(self, dtype: np.dtype) -> Self:
        """At this precision, and real if that is. It is stored as complex, so that any frame fits."""

        def cast(leaf: Array) -> Array:
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return jnp.asarray(leaf)
            return at_precision(jnp.asarray(leaf if dtype.kind == "c" else leaf.real), dtype)

        return jax.tree.map(cast, self)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def first_memory(shape: Shape, budget: int, dtype: np.dtype, prior: Prior | None) -> Memory:
    """Before any frame. A prior that is no covariance leaves NaN."""
    real, entries = real_dtype(dtype), math.prod(shape)
    zero, flat, weights = jnp.zeros((), real), jnp.full(shape, 1 / entries, real), jnp.zeros(len(Table), real)
    if prior is None:
        left, right = (random.orthonormal(random.fixed_key(), (side, side), real) for side in shape)
        sides = [jnp.eye(side, dtype=real) / side for side in shape]
        unit, mean, given, weights = zero + 1, 0 * flat, flat, weights.at[Table.FLOOR].set(1)
    else:
        unit, prior = prior._at_precision(real)._normalised()
        mean, variance, own = prior.mean * unit, prior.variance, diagonalised(prior)
        sides = [side / variance for side in _marginals(prior)]
        left, right = (semidefinite_eigh(side)[1] for side in sides)
        given = moved(own.variances, (own.left, own.right), (left, right))
        given += jnp.sum(squared(between(hermitian(left), prior.principal, right)), axis=0)
        unit, given = jnp.where(own.is_valid, unit * jnp.sqrt(variance), jnp.nan), given / variance
        weights = weights.at[Table.GIVEN].set(1)
    left, right, mean, rows, columns = (part.astype(dtype) for part in (left, right, mean, *sides))
    frames, no = min(max(_RECORDED // budget, _FEWEST_FRAMES), _MOST_FRAMES), jnp.asarray(False)
    return Memory(
        frames=jnp.int32(0),
        unit=unit,
        mean=mean,
        given_left=left,
        given_right=right,
        given=given,
        estimate=mean / unit,
        left=left,
        right=right,
        errors=0 * flat,
        ages=0 * flat,
        rows=jnp.stack([rows, rows]),
        columns=jnp.stack([columns, columns]),
        weights=weights,
        record=jnp.zeros((frames, len(Table) + 3, budget), real),
        lagged=zero.astype(dtype),
        spread=zero,
        trust=jnp.full(2, prior is not None, real),
        yields=jnp.asarray(UNTRIED, real),
        checked=jnp.zeros(2, real),
        deviation=zero,
        freedom=zero,
        is_complex=no,
        is_afresh=no,
        has_changed=no,
    )


def moved(table: Array, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    """The variances between new bases, of coefficients that are independent between the old ones."""
    down, across = (squared(matmul(hermitian(to), of)) for to, of in zip(new, old, strict=True))
    return matmul(down, table, across.T)


def _marginals(prior: Prior) -> list[Array]:
    """E[D D^H] and E[D^H D], for a deviation D from the mean."""
    sides = (
        (prior.rows, prior.columns, prior.principal),
        (prior.columns, prior.rows, hermitian(prior.principal)),
    )
    return [
        own * jnp.trace(other).real
        + jnp.sum(matmul(principal, hermitian(principal)), axis=0)
        + prior.floor * len(other) * jnp.eye(len(own), dtype=prior.floor.dtype)
        for own, other, principal in sides
    ]
