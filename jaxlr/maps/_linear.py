"""Maps from other people's operators. Each is tried before it is trusted."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlr._core import random
from jaxlr._core.checks import Shape, as_array, as_shape, check_choice, is_concrete
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._core.pytree import static
from jaxlr._linalg import divide, epsilon, magnitude, norm, real_dtype, sqrt, squared, squared_norm
from jaxlr.maps._base import Map
from jaxlr.maps._dense import Dense
from jaxlr.maps._entries import is_sparse
from jaxlr.maps._host import HostAction
from jaxlr.maps._sparse import from_scipy, mask_with_gains
from jaxlr.maps._traced import AS_REAL, TracedAction

_EXACT_ROWS, _PROBES = 1024, 256  # beyond so many rows, their powers are estimated from so many matrices
_AT_ONCE = 2**20  # entries
_SCALES = (1.0, 2.0**20, 2.0**-20)  # clipping shows at the large one, and a threshold at the small


class Action(Protocol):
    """A linear function and its adjoint, on arrays of `dtype`, given the arrays that it has captured."""

    shape: Shape
    count: int
    dtype: np.dtype
    is_real_only: bool

    def forward(self, captured: Any, matrix: Array) -> Array: ...

    def backward(self, captured: Any, measurements: Array) -> Array: ...


class Linear(Map):
    """An action as a map. `_one` has its dtype, which solvers read off a map's arrays."""

    _action: Action = static()
    _captured: tuple[Array, ...]
    _one: Array
    _powers: Array

    @property
    def count(self) -> int:
        return self._action.count

    @property
    def row_powers(self) -> Array:
        return self._powers

    def _apply(self, matrix: Array) -> Array:
        return self._extended(self._action.forward, matrix)

    def _adjoint(self, measurements: Array) -> Array:
        return self._extended(self._action.backward, measurements)

    def _extended(self, act: Callable[[Any, Array], Array], values: Array) -> Array:
        """A real action takes each part of complex values by itself."""
        own, wanted = self._action.dtype, jnp.result_type(values, self._one)
        if own.kind == "c" or wanted.kind != "c":
            return act(self._captured, values.astype(own)).astype(wanted)
        if self._action.is_real_only:
            raise TypeError(
                "this map's function takes real parts or conjugates, so it was taken for a map of real "
                "matrices, but the data are complex. If it is linear on complex ones, give maps.linear "
                "dtype=complex."
            )
        return lax.complex(*(self._extended(act, part) for part in (values.real, values.imag)))


def linear(operator: Any, shape: Shape, *, order: str | None = None, dtype: DTypeLike | None = None) -> Map:
    """A map from a sparse matrix, a SciPy or PyLops operator, or a linear JAX function.

    One that is not linear, or whose adjoint is wrong, is refused. One that measures single entries becomes a
    mask. Make the map once and reuse it, since a solver compiles anew for each operator or function.

    Args:
        operator: A (p, MN) SciPy sparse matrix, which stays sparse and can be traced and saved; or a (p, MN)
            array. Or an operator with `shape`, `matvec` and `rmatvec`, which runs on the host, one vector at
            a time. Or a JAX function of the (M, N) matrix, whose flattened result is the measurements.
        order: How a matrix or an operator takes the entries of L. By default "F", the stacked columns vec(L);
            "C" is `L.ravel()`, as a PyLops operator with `dims=(M, N)` has it.
        dtype: What a function is called with. By default it is real, or complex if it gives complex
            measurements.

    Notes:
        - Linearity and the adjoint are tested on a few random matrices, at sizes from 1e-6 to 1e6. A fault
          that those do not reach goes unseen. If a function closes over traced values nothing can be raised,
          and a faulty one gives NaN.
        - Beyond 1024 rows, their powers are estimated from 256 uses of the map, each to about 9%.
        - Arrays that a function closes over are compiled into the program, so give a large matrix as `Dense`.
        - No derivative reaches an operator's own parameters, and on an accelerator each use copies to the
          host. Do not change an operator once the map is made.

    Examples:
        >>> import jaxlr, jax.numpy as jnp, numpy as np, scipy.sparse
        >>> jaxlr.maps.linear(lambda matrix: jnp.fft.fft2(matrix)[:6], (8, 10)).count
        60
        >>> sparse, matrix = scipy.sparse.random_array((60, 80), density=0.1), np.arange(80.0).reshape(8, 10)
        >>> print(np.allclose(jaxlr.maps.linear(sparse, (8, 10))(matrix), sparse @ matrix.ravel(order="F")))
        True
    """
    shape = as_shape(shape)
    if order is not None:
        check_choice("order", order, ("F", "C"))
    is_operator = hasattr(operator, "matvec") and hasattr(operator, "shape")
    if callable(operator) and not is_operator:
        if order is not None:
            raise ValueError("order is for a matrix or an operator; a function takes the matrix itself.")
        action = TracedAction(operator, shape, float_dtype(dtype))
        return _tried(action, action.release(), "function")
    if dtype is not None:
        raise ValueError("dtype is for a function; a matrix or an operator has its own.")
    _check_size(operator, shape)
    if is_operator:
        if order is None and min(shape) > 1 and tuple(getattr(operator, "dims", ())) == shape:
            warnings.warn(
                f"jaxlr: the operator has dims={shape}, so it flattens a matrix by rows, but it is given the "
                "stacked columns vec(L). Pass order='C' for `operator @ L`, or order='F' to confirm.",
                stacklevel=2,
            )
        return _tried(HostAction(operator, shape, order or "F"), (), "operator")
    if is_sparse(operator):
        return from_scipy(operator, shape, order or "F")
    matrix = as_array("operator", operator, 2)
    return Dense(matrix.reshape(-1, *shape).mT.reshape(matrix.shape) if order == "C" else matrix, shape)


def _check_size(operator: Any, shape: Shape) -> None:
    if not (is_sparse(operator) or hasattr(operator, "matvec") or isinstance(operator, np.ndarray | Array)):
        raise TypeError(
            "operator must be a SciPy sparse matrix, an array, an operator with shape, matvec and "
            f"rmatvec, or a JAX function of the matrix, got {type(operator).__name__}."
        )
    size, entries = tuple(map(int, getattr(operator, "shape", ()))), shape[0] * shape[1]
    if len(size) != 2 or size[1] != entries or size[0] == 0:
        raise ValueError(
            f"the operator has shape {size}, but for a {shape[0]} x {shape[1]} matrix it must be (p, "
            f"{entries}), "
            "with a column for each entry."
        )


def _tried(action: Action, captured: tuple[Array, ...], kind: str) -> Map:
    """The map, once it has passed. Where traced values keep that from being known, it is NaN if it fails."""
    if action.count == 0:
        raise ValueError(f"the {kind} makes no measurements.")
    rows, columns = action.shape
    what, remedy = f"Trying the {kind} on a {rows} x {columns} matrix", "Give a sparse matrix instead."
    require_device_memory(8 * rows * columns * action.dtype.itemsize, what, remedy)
    tolerance = 1e-3 if real_dtype(action.dtype) == np.float32 else 1e-5
    if not is_concrete(captured):
        powers, errors = _survey(action, captured)
        is_sound = jnp.all(jnp.stack(list(errors.values())) <= tolerance)
        one = jnp.ones((), action.dtype)
        return Linear(action.shape, action, captured, one, jnp.where(is_sound, powers, jnp.nan))
    with jax.ensure_compile_time_eval():
        # A new function each time, or JAX's cache would keep every operator alive.
        powers, errors = jax.jit(lambda: _survey(action, ()))()
        _refuse_unless_sound({name: float(error) for name, error in errors.items()}, tolerance, kind)
        if not 0 < (power := float(powers.sum())) < np.inf:
            raise ValueError(
                f"the {kind} has a power of {power:g} in {powers.dtype}: it measures nothing, or its gain "
                "is out of range. Rescale it, or turn on float64."
            )
        sensing = Linear(action.shape, action, (), jnp.ones((), action.dtype), powers)
        return (None if action.is_real_only else _as_mask(sensing)) or sensing


def _refuse_unless_sound(errors: dict[str, float], tolerance: float, kind: str) -> None:
    faults = {
        "offset": "is not linear: it does not give zero for a zero matrix. Subtract any offset first.",
        "sum": "is not linear: its measurements of a combination of matrices are {error} from the combined "
        "readings.",
        "rotation": f"is not linear over the complex numbers: its measurements of 1j * L are {{error}} off. "
        f"{AS_REAL}",
        "real": f"is linear only over the real numbers: its adjoint drops the imaginary part. {AS_REAL}",
        "adjoint": "has a wrong adjoint: <y, A(L)> and <A^H(y), L> are {error} apart. Look for a missing "
        "conjugate or scale, a custom derivative, or an inverse in place of the adjoint.",
    }
    if np.isnan(errors["sum"]):
        raise ValueError(
            f"the {kind} is not linear, or not finite: it gives NaN or infinity for some matrices."
        )
    for name, fault in faults.items():
        if not errors[name] <= tolerance:
            raise ValueError(f"the {kind} {fault.format(error=f'{100 * errors[name]:.2g}%')}")


def _draw(index: Array | int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return random.normal(jax.random.fold_in(random.fixed_key(), index), shape, dtype)


def _survey(action: Action, captured: tuple[Array, ...]) -> tuple[Array, dict[str, Array]]:
    """The power of each row, and by how much the action breaks each law."""
    forward, backward = (functools.partial(act, captured) for act in (action.forward, action.backward))
    first, second = (_draw(index, action.shape, action.dtype) for index in (0, 1))
    mixes: list[Any] = [(scale, -0.7 * scale) for scale in _SCALES] + [(1, 0), (0, 1), (0, 0)]
    mixes += [(1j, 0)] * (action.dtype.kind == "c")
    measurements = lax.map(
        lambda mix: forward(mix[0] * first + mix[1] * second), jnp.array(mixes, action.dtype)
    )
    (of_first, of_second, of_zero, *of_turned), combined = (
        measurements[len(_SCALES) :],
        measurements[: len(_SCALES)],
    )

    def relative(error: Array) -> Array:
        return jnp.where(norm(error) == 0, 0, norm(error) / norm(of_first))

    sums = [
        found / scale - of_first + 0.7 * of_second for found, scale in zip(combined, _SCALES, strict=True)
    ]
    errors = {
        "offset": jnp.where(jnp.any(of_zero != 0), jnp.inf, 0.0),
        "sum": jnp.where(
            jnp.isfinite(measurements).all(), jnp.stack(list(map(relative, sums))).max(), jnp.nan
        ),
        "rotation": relative(of_turned[0] - 1j * of_first) if of_turned else jnp.zeros(()),
    }
    try:
        powers = _row_powers(action, forward, backward)
        back = backward(_draw(2, of_first.shape, of_first.dtype))
        is_real = jnp.iscomplexobj(back) & jnp.all(back.imag == 0) & jnp.any(back != 0)
        errors["real"] = jnp.where(is_real, jnp.inf, 0.0)
        return powers, errors | {"adjoint": _adjoint_error(backward, (first, second), (of_first, of_second))}
    except (ValueError, NotImplementedError) as error:
        raise ValueError(
            f"JAX cannot differentiate the function in reverse, to find its adjoint: {error}"
        ) from error


def _adjoint_error(backward: Callable[[Array], Array], matrices: Any, measurements: Any) -> Array:
    """The dot test, on a few pairs. Weak rows are raised, so that a fault in them shows."""
    sizes = sqrt(squared(jnp.stack(measurements) / magnitude(measurements[0])).sum(axis=0))
    weights = 1 / jnp.maximum(sizes, epsilon(sizes) ** 0.25 * sizes.max() + jnp.finfo(sizes.dtype).tiny)

    def mismatch(index: Array) -> Array:
        y = weights * _draw(index, sizes.shape, measurements[0].dtype)
        back = backward(y)
        gaps = [
            jnp.sum(jnp.conj(y) * read) - jnp.sum(jnp.conj(back) * matrix)
            for matrix, read in zip(matrices, measurements, strict=True)
        ]
        return divide(norm(jnp.stack(gaps)), norm(jnp.stack([norm(y * read) for read in measurements])))

    return lax.map(mismatch, jnp.arange(2, 5)).max()


def _row_powers(
    action: Action, forward: Callable[[Array], Array], backward: Callable[[Array], Array]
) -> Array:
    at_once = max(_AT_ONCE // max(action.shape[0] * action.shape[1], action.count), 1)

    def of_row(row: Array) -> Array:
        return squared_norm(backward((jnp.arange(action.count) == row).astype(action.dtype)))

    def add_probe(total: Array, index: Array) -> tuple[Array, None]:
        signs = jnp.where(_draw(index, action.shape, real_dtype(action.dtype)) < 0, -1, 1)
        return total + squared(forward(signs.astype(action.dtype))) / _PROBES, None

    if action.count <= _EXACT_ROWS:
        size = max(size for size in range(1, min(at_once, action.count) + 1) if action.count % size == 0)
        return lax.map(of_row, jnp.arange(action.count), batch_size=size)
    return lax.scan(add_probe, jnp.zeros(action.count, real_dtype(action.dtype)), jnp.arange(_PROBES))[0]


def _as_mask(sensing: Linear) -> Map | None:
    """The same map as a mask, if each measurement is a multiple of one entry."""
    shape, dtype = sensing.shape, sensing.dtype
    gains, *coded = (np.asarray(sensing(part.astype(dtype))) for part in (np.ones(shape), *np.indices(shape)))
    with np.errstate(all="ignore"):
        rows, columns = (
            np.clip(np.nan_to_num(np.rint((part / gains).real)), 0, size - 1).astype(int)
            for part, size in zip(coded, shape, strict=True)
        )
    probe = np.asarray(_draw(0, shape, dtype))
    is_mask = np.allclose(sensing(probe), gains * probe[rows, columns], rtol=100 * epsilon(dtype), atol=0)
    return mask_with_gains(rows, columns, gains, shape) if is_mask else None
