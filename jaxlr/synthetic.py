"""Test matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr import _random
from jaxlr._checks import Shape, as_count, as_key, as_rank, as_shape, as_spectrum, float_dtype
from jaxlr._estimate import Factored
from jaxlr._linalg import hermitian, qr, real_dtype

__all__ = ["low_rank", "low_rank_factors", "mmwave_channel"]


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
    left, right = jnp.split(_random.normal(key, (sum(shape), rank), dtype, _random.Stream.MATRIX), [shape[0]])
    if values is not None:
        left, right = qr(left)[0] * values.astype(real_dtype(dtype))[None, :], qr(right)[0]
    return Factored(left, hermitian(right))


def mmwave_channel(key: Array, shape: Shape, paths: int, *, dtype: DTypeLike | None = None) -> Array:
    """A complex (M, N) channel between two half-wavelength linear arrays, with E|L_ij|^2 = 1.

    Each of the `paths` has a normal gain and uniform angles at both ends, and adds one to the rank.
    """
    (receivers, senders), paths = as_shape(shape), as_count("paths", paths, 1)
    dtype = jnp.result_type(float_dtype(dtype), 1j)
    gain_key, angle_key = jax.random.split(as_key(key))
    arrival, departure = jax.random.uniform(angle_key, (2, paths), real_dtype(dtype), -np.pi / 2, np.pi / 2)

    def steering(antennas: int, angles: Array) -> Array:
        return jnp.exp(1j * np.pi * jnp.outer(jnp.arange(antennas, dtype=angles.dtype), jnp.sin(angles)))

    gains = _random.normal(gain_key, (1, paths), dtype) / paths**0.5
    return Factored(steering(receivers, arrival) * gains, hermitian(steering(senders, departure))).matrix
