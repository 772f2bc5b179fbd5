"""Random draws. They dominate a small trial, so they avoid the slow paths of `jax.random` on CPU."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._linalg import qr, real_dtype

# Taylor's series for sin, exact to float64 rounding on [-pi/2, pi/2].
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11))]


def _cosine_of_turns(turns: Array) -> Array:
    """cos(2 pi turns) as a polynomial, which XLA vectorises where it would call the C library's cos."""
    angle = 2 * math.pi * (jnp.abs(turns - jnp.floor(turns) - 0.5) - 0.25)
    return angle * functools.reduce(
        lambda total, term: total * angle**2 + term, _SINE_SERIES, jnp.zeros_like(angle)
    )


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard normal numbers by Box and Muller's method; complex ones are circular with E|x|^2 = 1."""
    size, real = math.prod(shape), real_dtype(dtype)
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    radial, turns = jax.random.uniform(key, (2, size if is_complex else (size + 1) // 2), real)
    radius = jnp.sqrt((-1 if is_complex else -2) * jnp.log(1 - radial))
    pairs = radius[None, :] * _cosine_of_turns(turns[None, :] + np.array([[0], [0.25]], real))
    return (lax.complex(*pairs) if is_complex else pairs.reshape(-1)[:size]).reshape(shape)


def orthonormal(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """A tall matrix with uniformly random orthonormal columns."""
    return qr(normal(key, shape, dtype))[0]


def choose(key: Array, size: int, count: int) -> Array:
    """`count` distinct indices below `size`."""
    return lax.top_k(jax.random.uniform(key, (size,), jnp.float32), count)[1]
