"""A SciPy or PyLops operator as a linear JAX primitive, which runs on the host through a callback."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlr._core.checks import Shape
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import unvec, vec


class HostAction:
    """The operator's `matvec` and `rmatvec`, as an `Action` on matrices whose entries it takes in `order`."""

    is_real_only = False

    def __init__(self, operator: Any, shape: Shape, order: str) -> None:
        self.operator, self.shape, self.order, self.count = operator, shape, order, int(operator.shape[0])
        self._lock = threading.Lock()  # trials run on several threads, and an operator may keep buffers
        self.native = np.result_type(getattr(operator, "dtype", None) or float, float)
        ramp = np.linspace(1, 2, shape[0] * shape[1])
        measurements = self._applied(ramp, False)
        self.native = np.result_type(self.native, measurements)
        try:
            self._applied(np.ones(self.count), True)
        except (NotImplementedError, AttributeError) as error:
            raise ValueError(
                "the operator has no adjoint, which every solver needs; give it an rmatvec."
            ) from error
        precision = np.float32 if measurements.dtype in (np.float32, np.complex64) else float
        self.dtype = float_dtype(
            np.result_type(precision, np.complex64) if self.native.kind == "c" else precision
        )

    def forward(self, captured: tuple[()], matrix: Array) -> Array:
        return _host_map.bind(
            vec(matrix) if self.order == "F" else matrix.ravel(), action=self, adjoint=False
        )

    def backward(self, captured: tuple[()], measurements: Array) -> Array:
        entries = _host_map.bind(measurements, action=self, adjoint=True)
        return unvec(entries, self.shape) if self.order == "F" else entries.reshape(self.shape)

    def length(self, adjoint: bool) -> int:
        return self.shape[0] * self.shape[1] if adjoint else self.count

    def on_each(self, vectors: np.ndarray, adjoint: bool) -> np.ndarray:
        """The operator on each vector along the last axis."""
        flat = vectors.reshape(-1, vectors.shape[-1])
        results = np.empty((len(flat), self.length(adjoint)), vectors.dtype)
        with self._lock:  # held until each result is copied, as that too may be the operator's buffer
            for result, vector in zip(results, flat, strict=True):
                found = self._applied(vector, adjoint)
                result[:] = found if np.iscomplexobj(result) else found.real
        return results.reshape(*vectors.shape[:-1], -1)

    def _applied(self, vector: np.ndarray, adjoint: bool) -> np.ndarray:
        method = self.operator.rmatvec if adjoint else self.operator.matvec
        try:
            result = np.asarray(method(vector.astype(self.native))).ravel()  # a copy, which it may overwrite
        except TypeError as error:
            error.add_note(
                "Raised by the operator. In PyLops, each part of a complex one needs dtype=complex."
            )
            raise
        if result.size != self.length(adjoint):
            raise ValueError(
                f"the operator's {'rmatvec' if adjoint else 'matvec'} gave {result.size} numbers, but its "
                f"shape {self.operator.shape} calls for {self.length(adjoint)}."
            )
        return result


def _call_back(vectors: Array, *, action: HostAction, adjoint: bool) -> Array:
    """Numbers cross as 32-bit words, since the callback's thread may have float64 turned off."""
    dtype, is_complex = vectors.dtype, jnp.iscomplexobj(vectors)
    parts = jnp.stack([vectors.real, vectors.imag], axis=-1) if is_complex else vectors
    words = jax.lax.bitcast_convert_type(parts, jnp.uint32)
    shape = (*vectors.shape[:-1], action.length(adjoint), *words.shape[vectors.ndim :])

    def run(given: Any) -> np.ndarray:
        numbers = np.ascontiguousarray(given).ravel().view(dtype).reshape(vectors.shape)
        return action.on_each(numbers, adjoint).view(np.uint32).reshape(shape)

    found = jax.pure_callback(run, jax.ShapeDtypeStruct(shape, jnp.uint32), words)
    parts = jax.lax.bitcast_convert_type(found, parts.dtype)
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if is_complex else parts


def _result_type(vectors: Any, *, action: HostAction, adjoint: bool) -> Any:
    return vectors.update(shape=(*vectors.shape[:-1], action.length(adjoint)), weak_type=False)


def _transpose(cotangent: Array, _: Any, *, action: HostAction, adjoint: bool) -> list[Array]:
    return [jnp.conj(_host_map.bind(jnp.conj(cotangent), action=action, adjoint=not adjoint))]


def _batch(operands: tuple[Array], axes: tuple[int], **parameters: Any) -> tuple[Array, int]:
    return _host_map.bind(jnp.moveaxis(operands[0], axes[0], 0), **parameters), 0


# A bare callback has no derivatives. As a primitive that is known to be linear, it has them all.
_host_map = Primitive("jaxlr_host_map")
_host_map.def_impl(jax.jit(_call_back, static_argnames=("action", "adjoint")))
_host_map.def_abstract_eval(_result_type)
mlir.register_lowering(_host_map, mlir.lower_fun(_call_back, multiple_results=False))
ad.deflinear2(_host_map, _transpose)
batching.primitive_batchers[_host_map] = _batch
