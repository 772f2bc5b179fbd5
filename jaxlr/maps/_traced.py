"""A linear JAX function as an action whose adjoint comes by transposition."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import Shape, is_concrete, is_key
from jaxlr._core.precision import float_dtype

AS_REAL = "For a real matrix, return the real and imaginary parts of the measurements as separate real ones."


class TracedAction:
    """The function, traced once on matrices of `dtype`, or on complex ones if its measurements are complex.

    Whatever it closes over that is itself being traced is `captured`. The map holds that as its leaves, so
    that `grad` and `vmap` reach it.
    """

    def __init__(self, function: Callable[[Array], Any], shape: Shape, dtype: np.dtype) -> None:
        program, complex_dtype = _trace(function, shape, dtype), np.result_type(dtype, np.complex64)
        if program.out_avals[0].dtype.kind == "c" and dtype.kind != "c":
            dtype, program = complex_dtype, _trace_complex(function, shape, complex_dtype)
        (measurements,) = program.out_avals
        if dtype.kind == "c" and measurements.dtype.kind != "c":
            raise ValueError(
                "the function gives real measurements of a complex matrix, so it is not linear on those."
            )
        self.shape, self.count, self.dtype = shape, int(measurements.size), float_dtype(measurements.dtype)
        self.is_real_only = dtype.kind != "c" and not _takes_complex(function, shape, complex_dtype)
        self._input = dtype
        self._program, constants = program.jaxpr, program.consts
        self._fixed = [constant if is_concrete(constant) else jax.typeof(constant) for constant in constants]
        self._is_captured = [not is_concrete(constant) for constant in constants]
        self._captured = [_as_real(constant) for constant in constants if not is_concrete(constant)]

    def release(self) -> tuple[Array, ...]:
        """The captured values, which it must not keep once their trace has ended."""
        return tuple(vars(self).pop("_captured"))

    def forward(self, captured: tuple[Array, ...], matrix: Array) -> Array:
        given = iter(captured)
        constants = [
            _restored(next(given), fixed) if is_captured else fixed
            for fixed, is_captured in zip(self._fixed, self._is_captured, strict=True)
        ]
        (measurements,) = jax.core.eval_jaxpr(self._program, constants, matrix.astype(self._input))
        return jnp.ravel(measurements).astype(self.dtype)

    def backward(self, captured: tuple[Array, ...], measurements: Array) -> Array:
        # Linearising first takes in loops and custom rules, which a plain transposition refuses.
        _, transpose = jax.vjp(
            lambda matrix: self.forward(captured, matrix), jnp.zeros(self.shape, self.dtype)
        )
        return jnp.conj(transpose(jnp.conj(measurements))[0])


def _trace(function: Callable[[Array], Any], shape: Shape, dtype: np.dtype) -> Any:
    def measurements_of(matrix: Array) -> Array:
        measurements = function(matrix)
        if not isinstance(measurements, jax.Array):
            raise TypeError(
                f"the function must return one JAX array of measurements, got {type(measurements).__name__}; "
                "join several with jnp.concatenate."
            )
        return measurements

    try:
        with jax.default_matmul_precision("highest"):
            return jax.make_jaxpr(measurements_of)(jax.ShapeDtypeStruct(shape, dtype))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace the function. Write it with jax.numpy, or wrap NumPy code and its adjoint in a "
            "scipy.sparse.linalg.LinearOperator."
        ) from error


def _trace_complex(function: Callable[[Array], Any], shape: Shape, dtype: np.dtype) -> Any:
    try:
        return _trace(function, shape, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the function gives complex measurements, but takes no complex matrix. {AS_REAL}"
        ) from error


def _takes_complex(function: Callable[[Array], Any], shape: Shape, dtype: np.dtype) -> bool:
    """Whether a real function is plainly the same on each part of a complex matrix."""
    try:
        with warnings.catch_warnings(action="error"):  # such as of a cast that drops the imaginary part
            program = _trace(function, shape, dtype)
    except Exception:
        return False
    return program.out_avals[0].dtype.kind == "c" and not re.search(r"= (conj|real|imag)\b", str(program))


def _as_real(value: Array) -> Array:
    """Or a real map would pass for a complex one, and a key would fail the check for NaN."""
    if is_key(value):
        return jax.random.key_data(value)
    return jnp.stack([value.real, value.imag]) if jnp.iscomplexobj(value) else value


def _restored(value: Array, like: Any) -> Array:
    if is_key(like):
        return jax.random.wrap_key_data(value, dtype=like.dtype)
    return jax.lax.complex(*value) if like.dtype.kind == "c" else value
