"""Maps that are held as a full matrix."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, Shape, as_array, as_count, as_key, as_shape
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import matmul, squared, squared_norm, unvec, vec
from jaxlr.maps._base import Map, require_dense, unit_row_gain


class Dense(Map):
    """Any map, as a (p, MN) `matrix` that acts on the stacked columns of an M x N matrix."""

    matrix: Array

    def __init__(self, matrix: ArrayLike, shape: Shape) -> None:
        matrix, (rows, columns) = as_array("the map's matrix", matrix, 2), as_shape(shape)
        if matrix.shape[1] != rows * columns:
            raise ValueError(
                f"the map's matrix has shape {matrix.shape}, but shape={(rows, columns)} needs "
                f"{rows * columns} columns, one for each entry of vec(L)."
            )
        self._set(matrix=matrix, shape=(rows, columns))

    @property
    def count(self) -> int:
        return self.matrix.shape[-2]

    @property
    def row_powers(self) -> Array:
        return jnp.sum(squared(self.matrix), axis=1)

    def to_dense(self) -> Array:
        return self.matrix

    def _apply(self, matrix: Array) -> Array:
        return matmul(self.matrix, vec(matrix))

    def _adjoint(self, measurements: Array) -> Array:
        return unvec(jnp.conj(matmul(jnp.conj(measurements), self.matrix)), self.shape)


def gaussian(
    key: Array, shape: Shape, count: int, power: Scalar | None = None, *, dtype: DTypeLike | None = None
) -> Dense:
    """A map of independent normal entries, scaled to exactly `power` (by default, `count`)."""
    shape, count, dtype = as_shape(shape), as_count("count", count, 1), float_dtype(dtype)
    require_dense(shape, count, dtype)
    gain = unit_row_gain(power, count, dtype)
    matrix = random.normal(as_key(key), (count, shape[0] * shape[1]), dtype)
    return Dense(matrix * (gain * jnp.sqrt(count / squared_norm(matrix))), shape)
