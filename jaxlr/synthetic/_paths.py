"""From a list of paths to a channel on many subcarriers."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.antennas import Arrays, Layout, as_layouts, shape_of, steering
from jaxlr._core.checks import Scalar, as_array, as_positive, is_concrete
from jaxlr._core.memory import require_device_memory
from jaxlr._linalg import matmul, real_dtype
from jaxlr.maps._base import over_stack

_LONGEST_DELAY = 1.0  # seconds; beyond that, the unit is surely another


def from_paths(
    arrays: Arrays,
    gains: ArrayLike,
    delays: ArrayLike,
    arrival_degrees: ArrayLike,
    departure_degrees: ArrayLike,
    *,
    frequencies: ArrayLike = 0.0,
    carrier: Scalar | None = None,
) -> Array:
    """The (K, M, N) stack that a list of paths makes, as from a ray tracer; at one frequency, a matrix.

    It is the sum of gain exp(-2 pi j f delay) a b^T over the paths. The axes are those of 3GPP TR 38.901:
    each array faces an azimuth of 0, its columns follow each other along y and its rows up z, and a zenith
    angle of 90 degrees is level. Antennas are isotropic, and half a wavelength apart.

    Args:
        arrays: (receiver, transmitter), each a number of antennas in a level line, or the (rows, columns) of
            a plane that is numbered row by row. For MATLAB's and Sionna's numbering, give (rows, columns, "by
            columns").
        gains: (paths,) complex amplitudes at the carrier.
        delays: (paths,) in seconds.
        arrival_degrees: (paths, 2) azimuth and zenith angles at the receiver, or (paths,) level azimuths.
        departure_degrees: The same at the transmitter.
        frequencies: (K,) offsets of the subcarriers from the carrier, in Hz, or one offset.
        carrier: In Hz. With it, the antennas' spacing in wavelengths follows the frequency, so beams squint.
    """
    layouts, gains = as_layouts("arrays", arrays, upright=True), as_array("gains", gains, 1)
    real, count = real_dtype(gains.dtype), len(gains)
    delays, frequencies = _real("delays", delays, [(count,)]), as_array("frequencies", frequencies)
    if frequencies.ndim > 1 or jnp.iscomplexobj(frequencies) or not frequencies.size:
        raise ValueError(
            f"frequencies must be one or more real offsets in Hz, got shape {frequencies.shape}."
        )
    check_seconds("delays", delays)
    ends = (("arrival_degrees", arrival_degrees), ("departure_degrees", departure_degrees))
    angles = [_real(*end, [(count, 2), (count,)]).astype(real) for end in ends]
    stretch = jnp.zeros((), real) if carrier is None else 1 / as_positive("carrier", carrier).astype(real)
    if is_concrete(frequencies, stretch) and np.min(np.asarray(frequencies)) * np.asarray(stretch) > 0.5:
        raise ValueError("frequencies must be offsets from the carrier, so subtract the carrier from them.")
    if is_concrete(frequencies, stretch) and np.max(abs(np.asarray(frequencies))) * np.asarray(stretch) >= 1:
        raise ValueError(
            f"carrier must be in Hz and above the offsets, got {carrier}; for 28 GHz, give 28e9."
        )
    size = 4 * real.itemsize * frequencies.size * math.prod(shape_of(layouts))
    require_device_memory(size, f"A stack of {frequencies.size} subcarriers", "Give fewer frequencies.")
    stack = _summed(
        layouts, gains, delays.astype(real), angles, jnp.atleast_1d(frequencies).astype(real), stretch
    )
    return stack if frequencies.ndim else stack[0]


def check_seconds(name: str, delays: Array) -> None:
    """Raise if concrete delays cannot be in seconds."""
    if is_concrete(delays) and (longest := np.abs(np.asarray(delays)).max(initial=0)) > _LONGEST_DELAY:
        raise ValueError(f"{name} must be in seconds, got {longest:g}; for 100 ns, give 100e-9.")


def _real(name: str, value: ArrayLike, shapes: list[tuple[int, ...]]) -> Array:
    array = as_array(name, value)
    if array.shape not in shapes or jnp.iscomplexobj(array):
        raise ValueError(
            f"{name} must be real, and for {shapes[0][0]} gains of shape {' or '.join(map(str, shapes))}; "
            f"got {array.dtype} of shape {array.shape}."
        )
    return array


@functools.partial(jax.jit, static_argnums=0)
def _summed(
    layouts: tuple[Layout, Layout],
    gains: Array,
    delays: Array,
    angles: list[Array],
    frequencies: Array,
    stretch: Array,
) -> Array:
    def responses(layout: Layout, degrees: Array, spacing: Array) -> Array:
        azimuth, zenith = jnp.radians(degrees.T) if degrees.ndim == 2 else (jnp.radians(degrees), math.pi / 2)
        across = jnp.sin(zenith) * jnp.sin(azimuth)
        return steering(layout, spacing * (jnp.cos(zenith) + 0 * across), spacing * across)

    def at(frequency: Array) -> Array:
        left, right = (responses(*end, 1 + frequency * stretch) for end in zip(layouts, angles, strict=True))
        return matmul(left * (gains * jnp.exp(-2j * math.pi * frequency * delays))[None, :], right.T)

    return over_stack(at, frequencies)
