"""A random map that is applied in O(MN log MN) and stored in O(MN)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, Shape, as_key, as_shape
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import hartley
from jaxlr.maps._base import Map
from jaxlr.maps._dense import gaussian
from jaxlr.maps._entries import Entries, entries


class Fast(Map):
    """Multiplies L by `signs`, takes its Hartley transform, and measures the entries `sampling`.

    Its rows are orthogonal and of equal norm. Make one with `fast`.
    """

    signs: Array
    sampling: Entries

    @property
    def count(self) -> int:
        return self.sampling.count

    @property
    def row_powers(self) -> Array:
        return self.sampling.row_powers

    def _apply(self, matrix: Array) -> Array:
        return self.sampling._apply(hartley(self.signs * matrix))

    def _adjoint(self, measurements: Array) -> Array:
        return jnp.conj(self.signs) * hartley(self.sampling._adjoint(measurements))

    def _gram(self, measurements: Array) -> Array:
        return self.row_powers * measurements


def fast(
    key: Array, shape: Shape, count: int, power: Scalar | None = None, *, dtype: DTypeLike | None = None
) -> Fast:
    """A stand-in for `gaussian` on large matrices: random signs, a fast transform, and subsampling."""
    height, width = as_shape(shape)
    what, remedy = f"A fast map on a {height} x {width} matrix", "Use maps.entries, or indices of your own."
    require_device_memory(12 * height * width, what, remedy)
    if height * width >= 2**31:
        raise ValueError(f"{what} needs more than 32-bit indices. {remedy}")
    sign_key, sample_key = jax.random.split(as_key(key))
    sampling = entries(sample_key, shape, count, power, dtype=dtype)
    draws = random.normal(sign_key, sampling.shape, float_dtype(dtype))
    return Fast(sampling.shape, jnp.sign(jnp.where(draws == 0, 1, draws)), sampling)


def random_map_for(shape: Shape, count: int) -> Callable[..., Map]:
    """`gaussian`, or `fast` where that would hold more than two million entries."""
    return gaussian if count * shape[0] * shape[1] <= 2**21 else fast
