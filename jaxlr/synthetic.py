"""Test matrices."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core import random
from jaxlr._core.antennas import Arrays, Layout, as_layouts, steering
from jaxlr._core.checks import Scalar, Shape, as_count, as_key, as_positive, as_rank, as_shape, as_spectrum
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import hermitian, qr, real_dtype

__all__ = ["clustered_channel", "low_rank", "low_rank_factors", "mmwave_channel"]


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


def mmwave_channel(key: Array, shape: Shape, paths: int, *, dtype: DTypeLike | None = None) -> Array:
    """A complex (M, N) channel between two half-wavelength linear arrays, with E|L_ij|^2 = 1.

    Each of the `paths` has a normal gain and uniform angles at both ends, and adds one to the rank.
    """
    (receivers, senders), paths = as_shape(shape), as_count("paths", paths, 1)
    dtype = jnp.result_type(float_dtype(dtype), 1j)
    gain_key, angle_key = jax.random.split(as_key(key))
    arrival, departure = jax.random.uniform(angle_key, (2, paths), real_dtype(dtype), -np.pi / 2, np.pi / 2)
    left, right = (
        steering((1, size), 0 * angles, jnp.sin(angles))
        for size, angles in ((receivers, arrival), (senders, departure))
    )
    return Factored(left * (random.normal(gain_key, (1, paths), dtype) / paths**0.5), hermitian(right)).matrix


def clustered_channel(
    key: Array,
    arrays: Arrays,
    clusters: int,
    rays: int = 10,
    *,
    spread_degrees: Scalar = 5.0,
    gain_error_db: Scalar = 0.0,
    phase_error_degrees: Scalar = 0.0,
    dtype: DTypeLike | None = None,
) -> Array:
    """A complex (M, N) channel of `clusters` of `rays` with normal gains, and E|L_ij|^2 = 1.

    A cluster's azimuth is uniform over the half circle in front of each array, and for a planar array its
    elevation is uniform within 45 degrees of level. The errors change nothing else that a key draws.

    Args:
        arrays: (receiver, sender), each a number of antennas in a line or the (rows, columns) of a plane,
            numbered row by row. Antennas are half a wavelength apart.
        spread_degrees: The standard deviation of the rays' Laplacian angles about their cluster's. A cluster
            that is wider than a beam adds more than one to the rank.
        gain_error_db: That of a normal error in each antenna's gain, at both ends.
        phase_error_degrees: That of a normal error in each antenna's phase.
    """
    layouts, dtype = as_layouts("arrays", arrays), jnp.result_type(float_dtype(dtype), 1j)
    clusters, rays, real = as_count("clusters", clusters, 1), as_count("rays", rays, 1), real_dtype(dtype)
    deviations = {
        "spread_degrees": spread_degrees,
        "gain_error_db": gain_error_db,
        "phase_error_degrees": phase_error_degrees,
    }
    spread, gain, phase = (as_positive(*pair, zero_ok=True).astype(real) for pair in deviations.items())
    nepers = gain * (math.log(10) / 20)

    def responses(key: Array, layout: Layout) -> Array:
        centre_key, ray_key, error_key = jax.random.split(key, 3)
        widths = jnp.array([90, 45], real)[:, None, None]
        centres = widths * jax.random.uniform(centre_key, (2, clusters, 1), real, -1, 1)
        offsets = spread / 2**0.5 * jax.random.laplace(ray_key, (2, clusters, rays), real)
        azimuth, elevation = jnp.radians(centres + offsets).reshape(2, -1)
        elevation *= min(layout) > 1
        ideal = steering(layout, jnp.sin(elevation), jnp.sin(azimuth) * jnp.cos(elevation))
        errors = random.normal(error_key, (2, len(ideal), 1), real)
        return ideal * jnp.exp(nepers * (errors[0] - nepers) + 1j * jnp.radians(phase) * errors[1])

    gain_key, *side_keys = jax.random.split(as_key(key), 3)
    left, right = map(responses, side_keys, layouts)
    gains = random.normal(gain_key, (1, clusters * rays), dtype) / (clusters * rays) ** 0.5
    return Factored(left * gains, hermitian(right)).matrix
