"""Random matrices of low rank."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core import random
from jaxlr._core.checks import Shape, as_key, as_rank, as_shape, as_spectrum
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import hermitian, qr, real_dtype


def low_rank(
    key: Array,
    shape: Shape,
    rank: int | None = None,
    *,
    singular_values: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """A random (M, N) matrix of low rank.

    It is the product of two standard normal factors, so that E|L_ij|^2 = rank; or, given
    `singular_values` (largest first), it has those and uniformly random singular vectors.
    """
    return low_rank_factors(key, shape, rank, singular_values=singular_values, dtype=dtype).matrix


def low_rank_factors(
    key: Array,
    shape: Shape,
    rank: int | None = None,
    *,
    singular_values: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Factored:
    """The matrix of `low_rank`, as factors: for sizes that should not be formed."""
    shape = as_shape(shape)
    if singular_values is None:
        if rank is None:
            raise TypeError("give rank, or singular_values.")
        return _draw_factors(as_key(key), None, shape, as_rank(rank, shape), float_dtype(dtype))
    values = as_spectrum(singular_values)
    if rank not in (None, len(values)):
        raise ValueError(
            f"rank is {rank}, but there are {len(values)} singular_values; give one or the other."
        )
    dtype = float_dtype(values.dtype if dtype is None else dtype)
    return _draw_factors(as_key(key), values, shape, as_rank(len(values), shape), dtype)


@functools.partial(jax.jit, static_argnames=("shape", "rank", "dtype"))
def _draw_factors(key: Array, values: Array | None, shape: Shape, rank: int, dtype: np.dtype) -> Factored:
    left, right = jnp.split(random.normal(key, (sum(shape), rank), dtype, random.Stream.MATRIX), [shape[0]])
    if values is not None:
        left, right = qr(left)[0] * values.astype(real_dtype(dtype))[None, :], qr(right)[0]
    return Factored(left, hermitian(right))
