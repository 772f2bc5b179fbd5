"""Precision follows the input."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlr._linalg import real_dtype


def float_dtype(dtype: DTypeLike | None = None) -> np.dtype:
    """The dtype to compute in: the default float for None and integers, and at least 32 bits."""
    if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
        dtype = float
    dtype = np.dtype(dtype)
    widest = np.complex128 if dtype.kind == "c" else np.float64
    if dtype.itemsize > np.dtype(widest).itemsize:
        dtype = np.dtype(widest)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if dtype.itemsize < 4 else dtype))


def at_precision(array: Array, dtype: DTypeLike) -> Array:
    """The array at the precision of `dtype`, still real if it was."""
    real = real_dtype(dtype)
    return array.astype(jnp.result_type(real, 1j) if jnp.iscomplexobj(array) else real)
