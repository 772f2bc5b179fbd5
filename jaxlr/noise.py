"""Noise models.

Everywhere in jaxlr, `noise` is a variance, a vector of p variances, or a p x p covariance matrix.
Complex noise is circular, with E|n|^2 equal to the variance.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_array, as_count, as_key, as_positive, is_concrete
from jaxlr._core.covariance import as_noise, colour
from jaxlr._core.estimate import Factored, as_matrices, frobenius_norm
from jaxlr._core.precision import at_precision, float_dtype
from jaxlr._linalg import hermitian, matmul, real_dtype

__all__ = ["ar1", "draw", "from_snr", "random_covariance"]


def draw(key: Array, noise: ArrayLike, count: int, *, dtype: DTypeLike | None = None) -> Array:
    """A (count,) sample of Gaussian noise. Pass the dtype of the measurements that it will be added to."""
    count = as_count("count", count)
    noise = as_noise(noise, count)
    dtype = noise.dtype if dtype is None else float_dtype(dtype)
    noise = at_precision(noise, dtype)
    return colour(
        noise, random.normal(as_key(key), (count,), jnp.result_type(dtype, noise), random.Stream.LONE_NOISE)
    )


def from_snr(matrix: ArrayLike | Factored, snr_db: Scalar) -> Array:
    """The variance sigma^2 at which 10 log10(mean |L_ij|^2 / sigma^2) is `snr_db`, in a matrix or stack."""
    checked = as_matrices("matrix", matrix)
    rms = frobenius_norm(checked) / float(math.prod(checked.shape)) ** 0.5
    return rms**2 * 10 ** (-as_array("snr_db", snr_db, 0).astype(rms.dtype) / 10)


def ar1(count: int, correlation: complex | Array, *, variance: Scalar = 1.0) -> Array:
    """The covariance of first-order autoregressive noise: variance * correlation^(i - j) for i >= j."""
    index = jnp.arange(as_count("count", count, 1))
    if is_concrete(correlation) and not abs(complex(correlation)) < 1:
        raise ValueError(f"correlation must be below 1 in magnitude, got {correlation}.")
    steps = jnp.full(count, as_array("correlation", correlation, 0)).at[0].set(1)
    lags = index[:, None] - index[None, :]
    powers = jax.lax.cumprod(steps)[jnp.abs(lags)]
    return as_positive("variance", variance) * jnp.where(lags >= 0, powers, jnp.conj(powers))


def random_covariance(
    key: Array,
    count: int,
    *,
    condition: Scalar = 100.0,
    variance: Scalar = 1.0,
    dtype: DTypeLike | None = None,
) -> Array:
    """A covariance with random eigenvectors, log-spaced eigenvalues, and mean variance `variance`."""
    count, dtype = as_count("count", count, 1), float_dtype(dtype)
    if is_concrete(condition) and not float(condition) >= 1:
        raise ValueError(f"condition is a ratio of largest to smallest, so at least 1, got {condition}.")
    values = as_positive("condition", condition) ** jnp.linspace(0, 1, count)
    values = (values * as_positive("variance", variance) / values.mean()).astype(real_dtype(dtype))
    vectors = random.orthonormal(as_key(key), (count, count), dtype)
    covariance = matmul(vectors * values[None, :], hermitian(vectors))
    return (covariance + hermitian(covariance)) / 2
