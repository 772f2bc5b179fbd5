"""Narrowband channels of random paths and clusters, and sequences of them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlr._core import random
from jaxlr._core.antennas import Arrays, Layout, as_layouts, shape_of, steering
from jaxlr._core.checks import Scalar, Shape, as_count, as_key, as_positive, as_shape
from jaxlr._core.estimate import Factored
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import hermitian, matmul, real_dtype
from jaxlr._prior.prior import Prior
from jaxlr.synthetic._elements import as_errors, element_gains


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
        arrays: (receiver, transmitter), each a number of antennas in a line or the (rows, columns) of a plane
            that is numbered row by row, or (rows, columns, "by columns"). They are half a wavelength apart.
        spread_degrees: The standard deviation of the rays' Laplacian angles about their cluster's. A cluster
            that is wider than a beam adds more than one to the rank.
        gain_error_db: That of a normal error in each antenna's gain, at both ends.
        phase_error_degrees: That of a normal error in each antenna's phase.
    """
    layouts, dtype = as_layouts("arrays", arrays), jnp.result_type(float_dtype(dtype), 1j)
    clusters, rays, real = as_count("clusters", clusters, 1), as_count("rays", rays, 1), real_dtype(dtype)
    spread = as_positive("spread_degrees", spread_degrees, zero_ok=True).astype(real)
    errors = as_errors(gain_error_db, phase_error_degrees, real)

    def responses(key: Array, layout: Layout) -> Array:
        centre_key, ray_key, error_key = jax.random.split(key, 3)
        ideal = _responses(layout, *_angles(centre_key, ray_key, clusters, rays, spread))
        return ideal * element_gains(error_key, len(ideal), *errors)

    gain_key, *side_keys = jax.random.split(as_key(key), 3)
    left, right = map(responses, side_keys, layouts)
    gains = random.normal(gain_key, (1, clusters * rays), dtype) / (clusters * rays) ** 0.5
    return Factored(left * gains, hermitian(right)).matrix


class Site(Pytree):
    """Rays between two arrays, which give a sequence of channels with E|L_ij|^2 = 1. Make one with `site`."""

    arrays: tuple[Layout, Layout] = static()
    _angles: Array  # (2 ends, azimuth and elevation, rays), in radians
    _drifts: Array  # (2 ends, rays) of the azimuth, in a frame
    _shifts: Array | None  # of each ray's phase, in a frame

    @property
    def prior(self) -> Prior:
        """The true prior of the first frame, and without drift of every frame."""
        return self.prior_at(0)

    def prior_at(self, frame: int | Array) -> Prior:
        """The true prior of a frame, counted from 0. Its principal matrices are the rays."""
        left, right = self._ends(as_positive("frame", frame, zero_ok=True).astype(self._angles.dtype))
        rows, columns = (jnp.zeros((len(end), len(end)), self._angles.dtype) for end in (left, right))
        rays = jax.vmap(jnp.outer)(left.T, hermitian(right)) / left.shape[1] ** 0.5
        return Prior._of_sides(rows, columns, None)._replace(principal=rays)

    def frames(self, key: Array, count: int) -> Array:
        """A complex (count, M, N) sequence. The key draws the gains."""
        count, rays, real = as_count("count", count, 1), self._angles.shape[-1], self._angles.dtype
        dtype, (rows, columns) = jnp.result_type(real, 1j), shape_of(self.arrays)
        size = 2 * count * (rows * columns + rays * (rows + columns)) * dtype.itemsize
        require_device_memory(size, f"A sequence of {count} frames", "Draw fewer.")
        times, is_fresh = jnp.arange(count, dtype=real), self._shifts is None
        gains = random.normal(as_key(key), (count if is_fresh else 1, rays), dtype, random.Stream.MATRIX)
        if self._shifts is not None:
            gains = gains * jnp.exp(1j * jnp.outer(times, self._shifts))
        left, right = jax.vmap(self._ends)(times)
        return matmul(left * gains[:, None, :] / rays**0.5, hermitian(right))

    def _ends(self, time: Array) -> list[Array]:
        ends = zip(self.arrays, self._angles, self._drifts, strict=True)
        return [_responses(layout, own[0] + time * drift, own[1]) for layout, own, drift in ends]


def site(
    key: Array,
    arrays: Arrays,
    clusters: int,
    rays: int = 10,
    *,
    spread_degrees: Scalar = 5.0,
    doppler: Scalar | None = None,
    drift_degrees: Scalar = 0.0,
    dtype: DTypeLike | None = None,
) -> Site:
    """A `Site` with clusters as in `clustered_channel`, which stay while the rays' gains change.

    Args:
        arrays: As for `clustered_channel`: a plane is numbered row by row, unless it says "by columns".
        doppler: The largest Doppler shift, in cycles a frame. Each ray keeps its gain, and turns at this
            rate times the cosine of a uniform angle, so frames k apart correlate by J0(2 pi doppler k) on
            average. By default every frame has fresh gains, and only the subspaces last.
        drift_degrees: Each cluster's azimuth at each end moves at a steady normal rate, with this standard
            deviation in a frame.
    """
    layouts, real = as_layouts("arrays", arrays), real_dtype(float_dtype(dtype))
    clusters, rays = as_count("clusters", clusters, 1), as_count("rays", rays, 1)
    spread = as_positive("spread_degrees", spread_degrees, zero_ok=True).astype(real)
    drift = as_positive("drift_degrees", drift_degrees, zero_ok=True).astype(real)
    drift_key, shift_key, *keys = jax.random.split(as_key(key), 6)
    angles = jnp.stack([_angles(keys[2 * end], keys[2 * end + 1], clusters, rays, spread) for end in (0, 1)])
    drifts = jnp.repeat(jnp.radians(drift) * random.normal(drift_key, (2, clusters), real), rays, axis=1)
    if doppler is None:
        return Site(layouts, angles, drifts, None)
    fastest = 2 * math.pi * as_positive("doppler", doppler, zero_ok=True).astype(real)
    headings = jax.random.uniform(shift_key, (clusters * rays,), real, 0, math.pi)
    return Site(layouts, angles, drifts, fastest * jnp.cos(headings))


def _angles(centre_key: Array, ray_key: Array, clusters: int, rays: int, spread: Array) -> Array:
    """The azimuth and the elevation of every ray at one end, in radians."""
    widths = jnp.array([90, 45], spread.dtype)[:, None, None]
    centres = widths * jax.random.uniform(centre_key, (2, clusters, 1), spread.dtype, -1, 1)
    offsets = spread / 2**0.5 * jax.random.laplace(ray_key, (2, clusters, rays), spread.dtype)
    return jnp.radians(centres + offsets).reshape(2, -1)


def _responses(layout: Layout, azimuth: Array, elevation: Array) -> Array:
    elevation *= min(layout[:2]) > 1
    return steering(layout, jnp.sin(elevation), jnp.sin(azimuth) * jnp.cos(elevation))
