"""Matrices held as factors, and the estimate that every method returns."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlr._core.checks import Shape, as_array, as_numbers, check_subcarriers
from jaxlr._core.memory import require_device_memory
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Checked
from jaxlr._linalg import matmul, norm, product_norm


class Factored(Pytree):
    """The matrix `left @ right`, with `left` (M, k) and `right` (k, N).

    Maps, `simulate` and `nmse` take one in place of an array and do not multiply it out. `np.asarray`
    gives the product.
    """

    left: Array
    right: Array

    @property
    def shape(self) -> Shape:
        """(M, N)."""
        return self.left.shape[-2], self.right.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the product."""
        return jnp.result_type(self.left, self.right)

    @property
    def matrix(self) -> Array:
        """The product."""
        rows, columns = self.shape[-2:]
        size = math.prod(self.shape) * self.dtype.itemsize
        require_device_memory(size, f"A {rows} x {columns} matrix", "Use its factors .left and .right.")
        return matmul(self.left, self.right)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return formed(self.matrix, dtype, copy)


class Estimate(Factored, Checked):
    """A recovered matrix, kept as factors.

    Attributes:
        rank: The rank of the estimate. Where it was found from the data, the factors are padded with zeros.
        count: The number of measurements used, p.
        power: Their power, P = ||S||_F^2.
        code: The integer behind `ok` and `status`.
    """

    rank: Array
    count: Array
    power: Array
    code: Array

    @property
    def shape(self) -> Any:
        """(M, N), or (K, M, N) for a stack, whose factors have a leading axis of K."""
        return (*self.left.shape[np.ndim(self.code) : -2], *super().shape)


def unknowns(shape: Shape, rank: Any) -> Any:
    """The degrees of freedom of a matrix of this rank, which may be traced."""
    return rank * (sum(shape) - rank)


def formed(matrix: Any, dtype: Any, copy: bool | None) -> np.ndarray:
    """`__array__` for a result whose matrix is multiplied out on request."""
    if copy is False:
        raise ValueError("the matrix is held as factors, so it cannot be given without a copy.")
    return np.array(matrix, dtype)


def as_matrix(name: str, value: Any, *, finite: bool = True) -> Array | Factored:
    """A matrix as an array, or as checked factors."""
    if not isinstance(value, Factored):
        return as_array(name, value, 2, finite=finite)
    left = as_array(f"{name}.left", value.left, 2, finite=finite)
    right = as_array(f"{name}.right", value.right, 2, finite=finite)
    if left.shape[1] != right.shape[0]:
        raise ValueError(
            f"{name} has factors {left.shape} and {right.shape}; they must be (M, k) and (k, N)."
        )
    return Factored(left, right)


def as_matrices(name: str, value: Any, *, finite: bool = True) -> Array | Factored:
    """What `as_matrix` takes, or a (K, M, N) stack as an array."""
    if isinstance(value, Factored):
        return as_matrix(name, value, finite=finite) if len(value.shape) == 2 else value.matrix
    numbers = as_numbers(name, value)
    if numbers.ndim not in (2, 3):
        raise ValueError(
            f"{name} must be a matrix or a (K, M, N) stack, got shape {numbers.shape}; reshape it, or batch "
            "with vmap."
        )
    if finite and numbers.ndim == 3:
        check_subcarriers(name, numbers)
    return as_array(name, numbers, finite=finite)


def as_dense(matrix: Array | Factored) -> Array:
    """The matrix itself, multiplied out if need be."""
    return matrix.matrix if isinstance(matrix, Factored) else matrix


def as_factors(matrix: Array) -> Factored:
    """A matrix of full rank, or a stack of them, with an identity on its shorter side."""
    *depth, rows, columns = matrix.shape
    side = min(rows, columns)
    identity = jnp.broadcast_to(jnp.eye(side, dtype=matrix.dtype), (*depth, side, side))
    return Factored(identity, matrix) if rows == side else Factored(matrix, identity)


def frobenius_norm(matrix: Array | Factored) -> Array:
    """||matrix||_F, without multiplying factors out."""
    return product_norm(matrix.left, matrix.right) if isinstance(matrix, Factored) else norm(matrix)
