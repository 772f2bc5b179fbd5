"""The beams of compressive channel estimation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlr._core.checks import Scalar, Shape, as_count, as_key, as_positive, as_shape
from jaxlr._core.hardware import PhaseShifters, check_hardware
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import real_dtype
from jaxlr.maps import Beams


def random(
    key: Array,
    shape: Shape,
    uses: int,
    power: Scalar,
    hardware: PhaseShifters,
    *,
    dtype: DTypeLike | None = None,
) -> Beams:
    """New beams of random phases for each of these channel `uses`, with `power` as the hardware counts it."""
    shape, uses, real = as_shape(shape), as_count("uses", uses, 1), real_dtype(float_dtype(dtype))
    check_hardware(hardware, shape)
    count = uses * hardware.chains
    require_device_memory(
        2 * real.itemsize * sum(shape) * count, f"{count} pairs of beams", "Take fewer uses."
    )
    combiners, precoders = (
        hardware.round(jnp.exp(2j * jnp.pi * jax.random.uniform(own, size, real)))
        for own, size in zip(
            jax.random.split(as_key(key)), [(shape[0], count), (shape[1], uses)], strict=True
        )
    )
    gain = jnp.sqrt(as_positive("power", power) * hardware._reuse_of_power / count).astype(real)
    return Beams(combiners, jnp.repeat(gain * precoders, hardware.chains, axis=1), hardware=hardware)
