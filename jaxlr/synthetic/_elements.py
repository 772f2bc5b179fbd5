"""Antennas whose gains and phases are a little off."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_key, as_positive
from jaxlr._core.estimate import as_dense, as_matrices
from jaxlr._linalg import real_dtype


def with_element_errors(
    key: Array, channel: ArrayLike, *, gain_error_db: Scalar = 0.0, phase_error_degrees: Scalar = 0.0
) -> Array:
    """A matrix or a (K, M, N) stack, through antennas that each have one error on all the subcarriers.

    The errors are normal, with these standard deviations, at both ends. The mean energy is kept.
    """
    matrices = as_dense(as_matrices("channel", channel))
    errors = as_errors(gain_error_db, phase_error_degrees, real_dtype(matrices.dtype))
    ends = zip(jax.random.split(as_key(key)), matrices.shape[-2:], strict=True)
    receiver, sender = (element_gains(*end, *errors) for end in ends)
    return matrices * jnp.broadcast_to(receiver * sender.T, matrices.shape)


def as_errors(gain_error_db: Scalar, phase_error_degrees: Scalar, real: np.dtype) -> tuple[Array, Array]:
    """The two deviations, in nepers and radians."""
    gain = as_positive("gain_error_db", gain_error_db, zero_ok=True).astype(real)
    phase = as_positive("phase_error_degrees", phase_error_degrees, zero_ok=True).astype(real)
    return gain * (math.log(10) / 20), jnp.radians(phase)


def element_gains(key: Array, count: int, nepers: Array, radians: Array) -> Array:
    """(count, 1) complex gains of unit mean power."""
    draws = random.normal(key, (2, count, 1), nepers.dtype)
    return jnp.exp(nepers * (draws[0] - nepers) + 1j * radians * draws[1])
