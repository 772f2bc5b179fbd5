"""Products, norms and reshapes, with finite derivatives at zero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGE = 2**12  # entries


def matmul(*factors: Array) -> Array:
    """The product, left to right, at full precision: accelerators would otherwise round float32."""
    return functools.reduce(_product, factors)


def _product(left: Array, right: Array) -> Array:
    exactly = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    if min(left.ndim, right.ndim) > 1 or max(left.size, right.size) < _LARGE:
        return exactly(left, right)
    # A CPU never rounds, and under jax 0.12.2 the request makes this product seven times as slow.
    return lax.platform_dependent(left, right, cpu=jnp.matmul, default=exactly)


def hermitian(matrix: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(matrix.mT)


def diagonals(stack: Array) -> Array:
    """Those of a stack of Hermitian matrices, as real numbers."""
    return jnp.real(jax.vmap(diagonal)(stack))


def diagonal(matrix: Array) -> Array:
    """As `jnp.diagonal`, but a slice, which compiles to nothing."""
    return lax.slice(matrix.ravel(), (0,), (min(matrix.shape) * matrix.shape[1],), (matrix.shape[1] + 1,))


def phase(array: Array) -> Array:
    """x / |x| of each entry, and 1 for a zero."""
    if not jnp.iscomplexobj(array):
        return jnp.where(array < 0, -1, 1).astype(array.dtype)
    return jnp.where(array == 0, 1, divide(array, sqrt(squared(array))))


def vec(matrix: Array) -> Array:
    """Stack the columns."""
    return matrix.T.reshape(-1)


def unvec(vector: Array, shape: tuple[int, int]) -> Array:
    """Undo `vec`."""
    return vector.reshape(shape[::-1]).T


def real_dtype(*values: Any) -> np.dtype:
    """The real dtype at the precision of these arrays or dtypes."""
    return jnp.finfo(jnp.result_type(*values)).dtype


def epsilon(*values: Any) -> float:
    """The rounding unit of these arrays or dtypes."""
    return float(jnp.finfo(jnp.result_type(*values)).eps)


def squared(array: Array) -> Array:
    """|x|^2 of each entry."""
    return jnp.real(array) ** 2 + jnp.imag(array) ** 2 if jnp.iscomplexobj(array) else array**2


def squared_norm(array: Array) -> Array:
    """The sum of |x|^2 over all entries."""
    return jnp.sum(squared(array))


def inner(first: Array, second: Array) -> Array:
    """The real inner product Re tr(first^H second)."""
    return jnp.sum(jnp.real(jnp.conj(first) * second))


def sqrt(value: Array) -> Array:
    """A square root whose derivative at zero is zero, not NaN."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, and zero where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def magnitude(array: Array) -> Array:
    """A positive constant to divide by before squaring, so that float32 neither overflows nor underflows."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(array)), initial=0)
    return jnp.where(largest > 0, largest, 1)


def norm(array: Array) -> Array:
    """The Frobenius norm, at any scale."""
    scale = magnitude(array)
    return scale * sqrt(squared_norm(array * (1 / scale)))


def _by_rows(array: Array) -> Array:
    """The array, held in row order. A later SVD would ask for column order, in which XLA's FFT fails."""
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


def hartley(matrix: Array) -> Array:
    """The 2-D Hartley transform: real, orthonormal and its own inverse."""
    if jnp.iscomplexobj(matrix):  # in one FFT, since two side by side can hang jax 0.11 on two cores
        return lax.complex(*jax.vmap(hartley)(jnp.stack([jnp.real(matrix), jnp.imag(matrix)])))
    half = _by_rows(jnp.fft.rfft2(_by_rows(matrix), norm="ortho"))
    mirrored = (jnp.real(half) + jnp.imag(half))[:, 1 : (matrix.shape[1] + 1) // 2]
    return jnp.concatenate(
        [jnp.real(half) - jnp.imag(half), jnp.roll(mirrored[::-1, ::-1], 1, axis=0)], axis=1
    )


def in_runs(array: Array, most: int) -> Array:
    """The first axis split into equal runs of at most `most` (at least one), padded with zeros."""
    runs = -(-len(array) // max(most, 1))
    length = -(-len(array) // runs)
    padding = [(0, runs * length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(runs, length, *array.shape[1:])
