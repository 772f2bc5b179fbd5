"""Argument checks. Concrete values are judged in NumPy, so that they raise under `jit` too."""

import functools
import numbers
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.precision import float_dtype

Shape = tuple[int, int]
Scalar = float | Array


def is_concrete(*values: Any) -> bool:
    """Whether no part of the values is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_key(value: Any) -> bool:
    """Whether this is a typed random key, or an array of them."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def as_numbers(name: str, value: Any) -> Any:
    """Floats or complex numbers, left in NumPy unless they were a JAX array. Masked entries become NaN."""
    if isinstance(value, jax.Array):
        if is_key(value):
            raise TypeError(f"{name} is a random key; check the order of the arguments.")
        dtype = float_dtype(value.dtype)
        return value if value.dtype == dtype else value.astype(dtype)
    if isinstance(value, list | tuple) and not is_concrete(value):
        return as_numbers(name, jnp.asarray(value))
    try:
        array = np.ma.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give rows of equal length.") from error
    if array.dtype.kind not in "biufc":
        remedy = (
            "call its .toarray(); or use maps.observed if entries are missing, and maps.linear if it is a map"
            if hasattr(value, "toarray")
            else "pass an array"
        )
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} {value!r:.60}; {remedy}.")
    with np.errstate(over="ignore"):  # `check_finite` reports what float32 cannot hold
        return np.asarray(np.ma.filled(array.astype(float_dtype(array.dtype), copy=False), np.nan))


def as_array(name: str, value: Any, ndim: int | None = None, *, finite: bool = True) -> Array:
    """A float or complex JAX array with `ndim` axes."""
    array = as_numbers(name, value)
    if ndim is not None and array.ndim != ndim:
        kind = ("a single number", "a vector", "a matrix")[ndim]
        raise ValueError(f"{name} must be {kind}, got shape {array.shape}; reshape it, or batch with vmap.")
    if finite:
        check_finite(name, array)
    # A Python number stays weakly typed, so that it takes the precision of the data.
    return jnp.asarray(value + 0.0 if type(value) in (int, float, complex) else array)


def check_finite(name: str, array: Any, *, advise: bool = True) -> None:
    """Raise if a concrete array holds NaN or infinity."""
    if not is_concrete(array):
        return
    bad = ~np.isfinite(np.asarray(array))
    if bad.any():
        place = tuple(int(index) for index in np.unravel_index(bad.argmax(), bad.shape))
        where = f" at {int(bad.sum())} of its entries, first at {place}" if place else ""
        raise ValueError(
            f"{name} is NaN, masked or infinite{where}; it must be finite in {array.dtype}."
            + (
                " For a matrix with missing entries, use maps.observed and a solver."
                if advise and array.ndim == 2
                else ""
            )
        )


def as_positive(name: str, value: Any, *, zero_ok: bool = False, below: float = np.inf) -> Array:
    """A real number above zero (or zero) and under `below`. It may be traced."""
    number = as_numbers(name, value)
    if jnp.iscomplexobj(number):
        raise TypeError(f"{name} must be real, got {value}.")
    if number.ndim == 0 and is_concrete(number):
        given = float(number)
        if not (0 < given < below or (zero_ok and given == 0)):
            lower = "zero or more" if zero_ok else "positive"
            upper = "finite" if below == np.inf else f"below {below:g}"
            raise ValueError(f"{name} must be {lower} and {upper}, got {given:g}.")
    return as_array(name, value, 0)


def is_positive(value: Array) -> Array:
    """The traced counterpart of `as_positive`."""
    return (value > 0) & jnp.isfinite(value)


def all_finite(*trees: Any) -> Array:
    """The traced counterpart of `check_finite`."""
    flags = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees))
    return jnp.asarray(functools.reduce(operator.and_, flags, True))


def as_count(name: str, value: Any, low: int = 0, high: float = np.inf, why: str = "") -> int:
    """A static integer from `low` to `high`; `why` explains the limits."""
    if not is_concrete(value):
        raise TypeError(f"{name} must be a plain integer, and cannot be traced; make it a static argument.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not low <= int(value) <= high:
        limits = f"at least {low}" if high == np.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {limits}{f' ({why})' if why else ''}, got {value}.")
    return int(value)


def as_shape(shape: Any) -> Shape:
    """The static shape (M, N) of a matrix."""
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), got {shape!r}.")
    return as_count("shape[0]", shape[0], 1), as_count("shape[1]", shape[1], 1)


def as_stack_shape(shape: Any) -> tuple[int | None, Shape]:
    """K and (M, N) of a stack (K, M, N). A matrix has None for K."""
    if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
        raise ValueError(f"shape must be (rows, columns) or, for a stack, (K, rows, columns); got {shape!r}.")
    *depth, rows, columns = (as_count(f"shape[{axis}]", size, 1) for axis, size in enumerate(shape))
    return next(iter(depth), None), (rows, columns)


def check_subcarriers(name: str, stack: Any) -> None:
    """Raise if a concrete stack, or its measurements, are NaN on whole subcarriers."""
    if is_concrete(stack) and stack.size:
        nulls = np.flatnonzero(np.isnan(np.asarray(stack)).reshape(len(stack), -1).all(axis=1))
        if 0 < nulls.size < len(stack):
            raise ValueError(
                f"{name} is NaN on {nulls.size} of its {len(stack)} subcarriers, first on number {nulls[0]}, "
                "counted from 0. Leave null subcarriers out of the stack: the rest need not be evenly spaced."
            )


def as_rank(rank: Any, shape: Shape) -> int:
    """A static rank that a matrix of this shape can have."""
    return as_count("rank", rank, 0, min(shape), f"the matrix is {shape[0]} x {shape[1]}")


def as_indices(name: str, value: Any, size: int, *, distinct: bool = False) -> Array:
    """A vector of indices into an axis of length `size`."""
    indices = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be a vector of integers, got {indices.dtype} of shape {indices.shape}.")
    if is_concrete(indices):
        outside = indices[(indices < 0) | (indices >= size)]
        if outside.size:
            raise ValueError(f"{name} holds {outside[0]}; indices run from 0 to {size - 1}.")
        if distinct and np.unique(indices).size < indices.size:
            raise ValueError(f"{name} repeats an index, got {indices}; give each once.")
    return jnp.asarray(indices, dtype=jnp.int32)


def as_spectrum(singular_values: Any) -> Array:
    """Singular values: real, not negative, largest first."""
    values = as_numbers("singular_values", singular_values)
    if jnp.iscomplexobj(values):
        raise TypeError(f"singular_values must be real, got {values.dtype}.")
    if values.ndim == 1 and is_concrete(values):
        given = np.asarray(values)
        if (given < 0).any() or (np.diff(given) > 0).any():
            raise ValueError(f"singular_values must be zero or more and sorted largest first, got {given}.")
    return as_array("singular_values", values, 1)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless `value` is one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}.")


def as_typed_key(key: Any) -> Array:
    """One typed random key of any implementation, from a typed key or a raw one."""
    if isinstance(key, jax.Array | np.ndarray):
        if is_key(key) and key.ndim == 0:
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape in ((1,), (2,), (4,)):
            try:
                return jax.random.wrap_key_data(jnp.asarray(key))
            except TypeError:  # not of the default implementation, and a raw key does not name its own
                return _threefry_key(jnp.asarray(key))
    raise TypeError(f"key must be one JAX random key, got {key!r:.60}; make one with jax.random.key(seed).")


def as_key(key: Any) -> Array:
    """One Threefry-2x32 key, from any JAX key. Its draws are the same under `vmap`, as rbg's are not."""
    key = as_typed_key(key)
    return key if jax.random.key_impl(key) == "threefry2x32" else _threefry_key(jax.random.key_data(key))


def _threefry_key(words: Array) -> Array:
    # Further words are hashed in, not XORed: the two halves of an rbg key are equal, and would cancel.
    words = words.ravel()
    start = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, words[2:], start)
