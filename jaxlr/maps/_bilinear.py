"""The structured map behind every design in the paper."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, Shape, as_array, as_indices, as_shape
from jaxlr._core.estimate import Factored
from jaxlr._linalg import matmul, real_dtype, squared, unvec, vec
from jaxlr.maps._base import Map
from jaxlr.maps._frames import Frame, Product, Selection, Vectors


class Bilinear(Map):
    """Measures vec(gain * left^H L[:, columns] right), that is S = gain (Z right)^T kron left^H.

    Args:
        shape: (M, N).
        left: (M, a) combiners, or None to measure whole columns.
        right: (n, b) combinations of the n columns, or None to measure them one by one.
        columns: Distinct column indices, or None for all.
        gain: A number that scales every measurement.
    """

    _left: Frame
    _right: Frame
    gain: Array

    def __init__(
        self,
        shape: Shape,
        *,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
        columns: ArrayLike | None = None,
        gain: Scalar = 1.0,
    ) -> None:
        height, width = as_shape(shape)
        right_frame: Frame
        if columns is None:
            right_frame = Frame(width) if right is None else _as_vectors("right", right, width)
        else:
            right_frame = chosen = Selection(width, as_indices("columns", columns, width, distinct=True))
            if right is not None:
                right_frame = Product(width, chosen, _as_vectors("right", right, chosen.size))
        left_frame = Frame(height) if left is None else _as_vectors("left", left, height)
        self._set(shape=(height, width), _left=left_frame, _right=right_frame, gain=as_array("gain", gain, 0))

    @property
    def count(self) -> int:
        return self._left.size * self._right.size

    @property
    def row_powers(self) -> Array:
        return vec(
            squared(self.gain) * self._left.column_powers()[:, None] * self._right.column_powers()[None, :]
        )

    def _beams(self) -> tuple[Array, Array]:
        return self._beams_at(jnp.arange(self.count))

    def _beams_at(self, rows: Array) -> tuple[Array, Array]:
        left, right = (side.columns(real_dtype(self.dtype)) for side in (self._left, self._right))
        across, down = jnp.divmod(rows, max(self._left.size, 1))
        return left[:, down], (self.gain * right)[:, across]

    def _block(self, measurements: Array) -> Array:
        return unvec(measurements, (self._left.size, self._right.size))

    def _narrows_left_first(self) -> bool:
        return self._left.size * self.shape[1] <= self.shape[0] * self._right.size

    def _apply(self, matrix: Array) -> Array:
        if self._narrows_left_first():
            return self.gain * vec(self._right.combine(self._left.analyse(matrix)))
        return self.gain * vec(self._left.analyse(self._right.combine(matrix)))

    def _apply_factored(self, matrix: Factored) -> Array:
        return self.gain * vec(matmul(self._left.analyse(matrix.left), self._right.combine(matrix.right)))

    def _adjoint(self, measurements: Array) -> Array:
        block = self._block(jnp.conj(self.gain) * measurements)
        if self._narrows_left_first():
            return self._left.synthesise(self._right.spread(block))
        return self._right.spread(self._left.synthesise(block))

    def _gram(self, measurements: Array) -> Array:
        block = self._left.analyse(self._left.synthesise(self._block(measurements)))
        return squared(self.gain) * vec(self._right.combine(self._right.spread(block)))


def between(left: Frame, right: Frame, gain: Array) -> Bilinear:
    """The bilinear map with these two sides."""
    return Bilinear._unchecked(shape=(left.length, right.length), _left=left, _right=right, gain=gain)


def _as_vectors(name: str, vectors: ArrayLike, length: int) -> Vectors:
    checked = as_array(name, vectors, 2)
    if len(checked) != length:
        raise ValueError(
            f"{name} has shape {checked.shape}; it must have {length} rows, with a vector in each column."
        )
    return Vectors(length, checked)
