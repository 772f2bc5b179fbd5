"""Errors, distances and the coherence of a map."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.basis import as_basis, orthonormalise
from jaxlr._core.checks import as_array, as_rank
from jaxlr._core.estimate import Factored, as_dense, as_matrices
from jaxlr._core.memory import require_device_memory
from jaxlr._linalg import (
    distance,
    divide,
    hermitian,
    left_singular,
    magnitude,
    matmul,
    norm,
    real_dtype,
    sqrt,
    squared,
    squared_norm,
)
from jaxlr.maps._base import Map, check_map

__all__ = ["best_rank_nmse", "coherence", "decibels", "nmse", "subspace_distance"]


def nmse(estimate: ArrayLike | Factored, truth: ArrayLike | Factored) -> Array:
    """||estimate - truth||_F^2 / ||truth||_F^2. If both are `Factored`, neither is multiplied out.

    A (K, M, N) stack has one NMSE: its total error over its total energy. Against a zero truth, a zero
    estimate scores 0 and any other infinity.

    Examples:
        >>> import jaxlr, numpy as np
        >>> print(f"{jaxlr.nmse(0.9 * np.eye(3), np.eye(3)):.3f}")
        0.010
    """
    found, wanted = as_matrices("estimate", estimate, finite=False), as_matrices("truth", truth)
    if found.shape != wanted.shape:
        raise ValueError(f"estimate has shape {found.shape} and truth {wanted.shape}; they must be equal.")
    return _nmse(found, wanted)


@jax.jit
def _nmse(estimate: Array | Factored, truth: Array | Factored) -> Array:
    if isinstance(estimate, Factored) and isinstance(truth, Factored):
        error, size = distance(estimate.left, estimate.right, truth.left, truth.right)
        return jnp.where((size == 0) & (error > 0), jnp.inf, (error / jnp.where(size == 0, 1, size)) ** 2)
    estimate, truth = as_dense(estimate), as_dense(truth)
    # Only single precision has so little range that squares can leave it, and scaling costs a pass.
    unit = 1 / magnitude(truth) if real_dtype(truth) == jnp.float32 else 1
    error, energy = squared_norm((estimate - truth) * unit), squared_norm(truth * unit)
    return error / jnp.where(error == 0, 1, energy)


def decibels(ratio: ArrayLike) -> Array:
    """10 log10(ratio). Average NMSE over trials first, then convert."""
    return 10 * jnp.log10(as_array("ratio", ratio, finite=False))


def in_decibels(ratio: Any) -> float:
    """`decibels` of one number for a report, on the host; minus infinity from zero down."""
    return -math.inf if ratio <= 0 else 10 * math.log10(ratio)


def best_rank_nmse(matrix: ArrayLike, rank: int) -> Array:
    """The NMSE of the truncated SVD, which no estimate of this rank can beat."""
    checked = as_array("matrix", matrix, 2)
    tall = checked if checked.shape[0] >= checked.shape[1] else hermitian(checked)
    values = left_singular(tall)[1]
    return divide(norm(values[as_rank(rank, (len(checked), checked.shape[1])) :]), norm(values)) ** 2


def subspace_distance(first: ArrayLike, second: ArrayLike) -> Array:
    """The paper's eta: the sine of the largest angle between the column spaces of two (M, r) bases.

    It is 0 for equal spaces, and 1 for spaces of different dimension.
    """
    first = as_basis(first, name="first")
    second = as_basis(second, len(first), name="second")
    (first, first_ok), (second, second_ok) = orthonormalise(first), orthonormalise(second)
    if first.shape != second.shape or first.size == 0:
        return jnp.asarray(first.shape != second.shape, jnp.real(first).dtype)
    sine = left_singular(second - matmul(first, matmul(hermitian(first), second)))[1][0]
    return jnp.where(first_ok & second_ok, jnp.minimum(sine, 1), jnp.nan)


def coherence(sensing: Map, *, printed: bool = False) -> Array:
    """The averaged mutual coherence: the mean |cosine| between two different columns of S.

    `printed=True` gives the paper's formula, a signed sum over (MN)^2 - p, which cancels to about zero
    for any map. An all-zero column counts as orthogonal to the others.
    """
    check_map(sensing)
    size = sensing.shape[0] * sensing.shape[1]
    require_device_memory(
        size**2 * sensing.dtype.itemsize, f"The Gram matrix of {size} columns", "Use a smaller matrix."
    )
    matrix = sensing.to_dense()
    matrix = matrix / magnitude(matrix)
    columns = divide(matrix, sqrt(jnp.sum(squared(matrix), axis=0, keepdims=True)))
    cosines = jnp.where(jnp.eye(size, dtype=bool), 0, matmul(hermitian(columns), columns))
    if printed:
        return jnp.sum(jnp.real(cosines)) / max(float(size**2 - sensing.count), 1)
    return jnp.sum(jnp.abs(cosines)) / max(float(size * (size - 1)), 1)
