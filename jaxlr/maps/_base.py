"""What every map can do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._core.checks import (
    Scalar,
    Shape,
    as_array,
    as_positive,
    check_finite,
    check_subcarriers,
    is_concrete,
)
from jaxlr._core.estimate import Factored, as_matrices
from jaxlr._core.memory import require_device_memory
from jaxlr._core.printing import brief
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import divide, epsilon, hermitian, magnitude, matmul, norm, real_dtype, squared, vec

_ROUNDING = 1000  # rounding units
_AT_ONCE = 32  # matrices of a stack; more would only take memory


class Map(Pytree):
    """A linear map from matrices of shape `shape` = (M, N) to `count` measurements.

    Call it on a matrix, or on a `Factored`, to get S vec(L), or on a (K, M, N) stack to get (K, p).
    A new map supplies `count`, `row_powers`, `_apply` and `_adjoint`; the other private methods are
    shortcuts that it may override.
    """

    shape: Shape = static()

    @property
    def count(self) -> int:
        """The number of measurements, p."""
        raise NotImplementedError

    @property
    def row_powers(self) -> Array:
        """(p,) the squared norm of each row of S."""
        raise NotImplementedError

    @property
    def power(self) -> Array:
        """P = ||S||_F^2."""
        return _power(self)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of S."""
        return jnp.result_type(float, *float_leaves(self))

    def __call__(self, matrix: ArrayLike | Factored) -> Array:
        checked = as_matrices("matrix", matrix, finite=False)
        if checked.shape[-2:] != self.shape:
            raise ValueError(f"matrix has shape {checked.shape}, but the map takes {self.shape}.")
        return _read(self, checked)

    def adjoint(self, readings: ArrayLike) -> Array:
        """The (M, N) matrix whose stacked columns are S^H measurements, or the stack for (K, p) of them."""
        return _adjoint(self, as_any_measurements("readings", readings, self.count, finite=False))

    def to_dense(self) -> Array:
        """S itself, (p, MN)."""
        require_dense(self.shape, self.count, self.dtype)
        return _to_dense(self)

    def beams(self) -> tuple[Array, Array]:
        """(M, p) combiners W and (N, p) precoders F: measurement i is W[:, i]^H L F[:, i], gain included.

        It raises for a map with a row of rank above one. A dense or mixed map, or one of your own, is
        searched row by row, which cannot be traced.
        """
        size = sum(self.shape) * self.count * self.dtype.itemsize
        require_device_memory(
            size, f"The beams of {self.count} measurements", "Take them from a smaller map."
        )
        return self._beams()

    def _headlines(self) -> dict[str, str | None]:
        try:
            return {"count": brief(self.count)}
        except (AttributeError, IndexError, NotImplementedError, TypeError):  # its arrays are placeholders
            return {}

    def _beams(self) -> tuple[Array, Array]:
        name = type(self).__name__
        if not is_concrete(self):
            raise TypeError(
                f"whether a {name} map has beams depends on its values; ask for them outside jit."
            )
        with jax.ensure_compile_time_eval():
            return _split_rows(name, self._adjoint, self.count, self.dtype)

    def _beams_at(self, rows: Array) -> tuple[Array, Array]:
        combiners, precoders = self._beams()
        return combiners[:, rows], precoders[:, rows]

    @property
    def _is_mask(self) -> bool:
        """Whether each measurement is known to depend on one entry alone, so that S^H S is diagonal."""
        return False

    def _entries(self) -> tuple[Array, Array, Array]:
        """For a mask, the row, the column and the gain of each measurement."""
        raise NotImplementedError

    def _apply(self, matrix: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, measurements: Array) -> Array:
        raise NotImplementedError

    def _apply_factored(self, matrix: Factored) -> Array:
        return self._apply(matrix.matrix)

    def _adjoint_factored(self, measurements: Array, at: Factored) -> Factored:
        """G right^H and left^H G for G = adjoint(measurements): the gradient in each factor of `at`."""
        gradient = self._adjoint(measurements)
        return Factored(matmul(gradient, hermitian(at.right)), matmul(hermitian(at.left), gradient))

    def _gram(self, measurements: Array) -> Array:
        """S S^H measurements."""
        return self._apply(self._adjoint(measurements))

    def _restrict(self, basis: Array) -> Array:
        """The paper's A = S (I kron F), (p, Nr), for an (M, r) basis F."""
        rows, columns = self.shape
        blocks = self.to_dense().reshape(self.count, columns, rows)
        return matmul(blocks, basis).reshape(self.count, columns * basis.shape[1])


# The public methods compile whole, which is quicker outside `jit` than compiling each operation.
@jax.jit
def _power(sensing: Map) -> Array:
    return jnp.sum(sensing.row_powers)


@jax.jit
def _read(sensing: Map, matrix: Array | Factored) -> Array:
    if isinstance(matrix, Factored):
        return sensing._apply_factored(matrix)
    return sensing._apply(matrix) if matrix.ndim == 2 else over_stack(sensing._apply, matrix)


@jax.jit
def _adjoint(sensing: Map, measurements: Array) -> Array:
    return (
        sensing._adjoint(measurements)
        if measurements.ndim == 1
        else over_stack(sensing._adjoint, measurements)
    )


def over_stack(function: Callable[[Array], Any], stack: Array) -> Any:
    """`vmap`, a part of the stack at a time."""
    return lax.map(function, stack, batch_size=min(_AT_ONCE, len(stack)) or None)


@jax.jit
def _to_dense(sensing: Map) -> Array:
    units = jnp.eye(sensing.count, dtype=sensing.dtype)
    return jnp.conj(jax.vmap(lambda unit: vec(sensing._adjoint(unit)))(units))


def _split_rows(
    name: str, adjoint: Callable[[Array], Array], count: int, dtype: np.dtype
) -> tuple[Array, Array]:
    """(M, p) and (N, p) beams, found one row of S at a time, or an error that names a row with none."""

    def split(index: Array) -> tuple[Array, Array, Array]:
        row = adjoint(jnp.zeros(count, dtype).at[index].set(1))
        strongest = row[:, jnp.argmax(jnp.sum(squared(row / magnitude(row)), axis=0))]
        combiners = divide(strongest, norm(strongest))
        precoders = matmul(jnp.conj(row.T), combiners)
        return combiners, precoders, divide(norm(row - jnp.outer(combiners, jnp.conj(precoders))), norm(row))

    # Most maps fail at their first row, which spares the work on the others.
    for indices in (jnp.arange(min(count, 1)), jnp.arange(count)):
        combiners, precoders, beyond = lax.map(split, indices)
        for index in np.flatnonzero(jax.device_get(beyond) > _ROUNDING * epsilon(dtype))[:1]:
            raise ValueError(
                f"this {name} map has no beams: reading {index} is not of the form w^H L f, since its row "
                "of S, as an M x N matrix, has a rank above one. An analog array cannot measure it."
            )
    return combiners.T, precoders.T


def float_leaves(tree: Any) -> list[Array]:
    """The arrays of a map that are not indices."""
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]


def check_map(sensing: Any, *, finite: bool = True) -> None:
    """Raise unless `sensing` is a map whose concrete values are finite."""
    if not isinstance(sensing, Map):
        raise TypeError(
            f"sensing must be a map, got {type(sensing).__name__}; "
            "wrap a (p, MN) array in maps.Dense(matrix, shape=(M, N)), and a sparse matrix, an operator or a "
            "function in maps.linear."
        )
    for leaf in float_leaves(sensing) if finite else ():
        check_finite("the map", leaf)


def as_measurements(
    name: str, measurements: Any, count: int, depth: int | None = None, *, finite: bool = True
) -> Array:
    """A vector of `count` measurements, or one for each matrix of a stack of this `depth`."""
    values, shape = as_array(name, measurements, finite=finite and not depth), (depth, count)[not depth :]
    if values.shape != shape:
        each = f" of each of the stack's {depth} matrices" if depth else ""
        raise ValueError(
            f"{name} has shape {values.shape}, but the map makes {count} measurements{each}: give {shape}."
        )
    if finite and depth:
        check_subcarriers(name, values)
        check_finite(name, values, advise=False)
    return values


def as_any_measurements(name: str, measurements: Any, count: int, *, finite: bool = True) -> Array:
    """Those of a matrix, or of a stack of any depth. A column is not taken for a stack."""
    shape = as_array(name, measurements, finite=False).shape
    is_stack = len(shape) == 2 and (shape[1] > 1 or count == 1)
    return as_measurements(name, measurements, count, shape[0] if is_stack else None, finite=finite)


def require_dense(shape: Shape, count: int, dtype: np.dtype) -> None:
    """Refuse a dense map that would not fit in memory."""
    require_device_memory(
        count * max(shape[0] * shape[1], count) * dtype.itemsize,
        f"A dense map of {count} measurements on a {shape[0]} x {shape[1]} matrix",
        "Use a matrix-free map, such as maps.fast or maps.entries.",
    )


def unit_row_gain(power: Scalar | None, count: int, dtype: np.dtype) -> Array:
    """The gain that gives `count` rows of unit norm this power, or leaves them as they are for None."""
    power = as_positive("power", count if power is None else power)
    return jnp.sqrt(power / count).astype(real_dtype(dtype))
