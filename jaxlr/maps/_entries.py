"""Entry sampling, the map of matrix completion."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core import random
from jaxlr._core.checks import (
    Scalar,
    Shape,
    as_array,
    as_count,
    as_indices,
    as_key,
    as_numbers,
    as_shape,
    is_concrete,
)
from jaxlr._core.estimate import Factored
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import picked_dots, real_dtype, squared
from jaxlr.maps._base import Map, unit_row_gain

MANY_ENTRIES = 4096
"""From this count on, a mask is worth kernels that run faster but take longer to compile."""


class Entries(Map):
    """Measures `gain * L[rows, columns]`, for two index vectors of equal length."""

    rows: Array
    columns: Array
    gain: Array

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: Shape, *, gain: Scalar = 1.0) -> None:
        shape = as_shape(shape)
        rows, columns = as_indices("rows", rows, shape[0]), as_indices("columns", columns, shape[1])
        if len(rows) != len(columns):
            raise ValueError(
                f"rows has {len(rows)} indices and columns {len(columns)}; give one pair an entry."
            )
        self._set(shape=shape, rows=rows, columns=columns, gain=as_array("gain", gain, 0))

    @property
    def count(self) -> int:
        return self.rows.shape[-1]

    @property
    def row_powers(self) -> Array:
        return jnp.full(self.count, squared(self.gain))

    @property
    def _is_mask(self) -> bool:
        return True

    def _entries(self) -> tuple[Array, Array, Array]:
        # A traced index may be out of range, and then measures NaN.
        (height, width), rows, columns = self.shape, self.rows, self.columns
        rows, columns = (
            jnp.where(rows < 0, rows + height, rows),
            jnp.where(columns < 0, columns + width, columns),
        )
        inside = jnp.clip(rows, 0, height - 1), jnp.clip(columns, 0, width - 1)
        return *inside, jnp.where((inside[0] == rows) & (inside[1] == columns), self.gain, jnp.nan)

    def _beams(self) -> tuple[Array, Array]:
        *places, gains = self._entries()
        combiners, precoders = (
            (jnp.arange(size)[:, None] == lines[None, :]).astype(real_dtype(self.dtype))
            for size, lines in zip(self.shape, places, strict=True)
        )
        return combiners, precoders * gains[None, :]

    def _apply(self, matrix: Array) -> Array:
        return self.gain * matrix.at[self.rows, self.columns].get(mode="fill", fill_value=jnp.nan)

    def _adjoint(self, measurements: Array) -> Array:
        values = jnp.conj(self.gain) * measurements
        return jnp.zeros(self.shape, values.dtype).at[self.rows, self.columns].add(values)

    def _gather(self, matrix: Factored) -> tuple[Array, Array]:
        """The row of `left` and the column of `right` behind each entry, both (p, k)."""
        return (
            jnp.take(matrix.left, self.rows, axis=0, fill_value=jnp.nan),
            jnp.take(matrix.right.T, self.columns, axis=0, fill_value=jnp.nan),
        )

    def _apply_factored(self, matrix: Factored) -> Array:
        if self.count < MANY_ENTRIES or matrix.left.shape[1] == 0:
            left, right = self._gather(matrix)
            return self.gain * jnp.sum(left * right, axis=1)
        rows, columns, gains = self._entries()
        return gains * picked_dots(matrix.left, matrix.right.T, rows, columns[:, None])[:, 0]

    def _adjoint_factored(self, measurements: Array, at: Factored) -> Factored:
        values = (jnp.conj(self.gain) * measurements)[:, None]
        left, right = self._gather(at)
        dtype = jnp.result_type(values, at.dtype)
        return Factored(
            jnp.zeros(at.left.shape, dtype).at[self.rows].add(values * jnp.conj(right)),
            jnp.zeros(at.right.T.shape, dtype).at[self.columns].add(values * jnp.conj(left)).T,
        )


def entries(
    key: Array, shape: Shape, count: int, power: Scalar | None = None, *, dtype: DTypeLike | None = None
) -> Entries:
    """`count` distinct entries at random, with total `power` (by default, unit gain).

    Its memory grows with `count` alone, however large the matrix.
    """
    shape = height, width = as_shape(shape)
    count = as_count("count", count, 1, height * width, f"the matrix has {height * width} entries")
    require_device_memory(48 * count, f"Drawing {count} entries", "Draw fewer.")
    if max(*shape, count) >= 2**31:
        raise ValueError(f"{count} entries of a {height} x {width} matrix need more than 32-bit indices.")
    if height * width < 2**31:
        rows, columns = jnp.divmod(jnp.sort(random.choose(as_key(key), height * width, count)), width)
    else:
        rows, columns = lax.sort(random.choose_pairs(as_key(key), shape, count), num_keys=2)
    return Entries(rows, columns, shape, gain=unit_row_gain(power, count, float_dtype(dtype)))


class RepeatedEntryError(ValueError):
    """A sparse matrix stores one entry twice."""


def is_sparse(matrix: Any) -> bool:
    """Whether this is one of SciPy's sparse matrices, which are slow to import."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def known_entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values, in row order, of what an array or a sparse matrix holds but for NaN."""
    if not is_sparse(matrix):
        array = np.asarray(matrix)
        rows, columns = np.nonzero(~np.isnan(array))
        return rows, columns, array[rows, columns]
    stored = matrix.tocoo()
    order = np.lexsort((stored.col, stored.row))
    rows, columns, values = stored.row[order], stored.col[order], stored.data[order]
    for place in np.flatnonzero((np.diff(rows) == 0) & (np.diff(columns) == 0))[:1]:
        raise RepeatedEntryError(
            f"the entry at row {rows[place]}, column {columns[place]} (counting from 0) is stored more than "
            "once. Keep one value for it, or call sum_duplicates if they add up."
        )
    known = ~np.isnan(values)
    return rows[known], columns[known], values[known]


def observed(matrix: Any, mask: ArrayLike | None = None) -> tuple[Entries, Array]:
    """The map and the measurements of a matrix with missing entries.

    A missing entry is NaN, a masked entry of a NumPy masked array, an entry that a SciPy sparse matrix does
    not store, or False in the boolean `mask`.
    """
    values = matrix if is_sparse(matrix) else as_numbers("matrix", matrix)
    if not is_concrete(values, mask):
        raise TypeError(
            "the missing entries set array shapes, so observed cannot be traced; call it outside jit."
        )
    shape, (rows, columns, measurements) = as_shape(values.shape), known_entries(values)
    if mask is not None:
        keep = np.asarray(mask)
        if keep.shape != shape or not np.isin(keep, (0, 1)).all():
            raise ValueError(
                f"mask must be boolean of shape {shape}, got {keep.dtype} of shape {keep.shape}."
            )
        rows, columns, measurements = (
            part[keep[rows, columns] != 0] for part in (rows, columns, measurements)
        )
    if not len(measurements):
        raise ValueError("matrix has no observed entry; all of it is NaN or masked.")
    for place in np.flatnonzero(np.isinf(measurements))[:1]:
        raise ValueError(f"matrix is infinite, first at ({rows[place]}, {columns[place]}); correct it.")
    return Entries(rows, columns, shape), as_array("matrix", measurements)
