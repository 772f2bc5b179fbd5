"""What can be read off a traced trial: its size, its hazards and its identity."""

import hashlib
import math
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxlr._checks import is_key

_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr"}
_LAPACK |= {"qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}


def _inner(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    """The programs inside an equation that a CPU would run."""
    params = equation.params
    if platforms := params.get("branches_platforms"):
        on_cpu = next(index for index, names in enumerate(platforms) if names is None or "cpu" in names)
        params = {"branch": params["branches"][on_cpu]}
    return core.jaxprs_in_params(params)


def _equations(jaxpr: core.Jaxpr, skip: str = "") -> Iterator[core.JaxprEqn]:
    """Every equation at any depth, but for those inside the primitive `skip`."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation) if equation.primitive.name != skip else ():
            yield from _equations(inner, skip)


def _arrays(jaxpr: core.Jaxpr, inputs: Sequence[bool]) -> Iterator[tuple[Any, bool]]:
    """Each array, and whether it depends on the last inputs that are flagged."""
    varying = {var for var, flag in zip(jaxpr.invars[::-1], inputs[::-1], strict=False) if flag}
    for equation in jaxpr.eqns:
        flags = [not isinstance(atom, core.Literal) and atom in varying for atom in equation.invars]
        yield from zip((atom.aval for atom in equation.invars), flags, strict=True)
        yield from ((var.aval, any(flags)) for var in equation.outvars)
        varying.update(equation.outvars if any(flags) else ())
        for inner in _inner(equation):  # calls, branches and loop bodies all take the last operands
            yield from _arrays(inner, flags)


def largest_arrays(jaxpr: core.Jaxpr) -> tuple[int, int]:
    """In bytes, the largest array that depends on the key, the last input, and the largest that does not."""
    largest = {True: 1, False: 0}
    for array, is_own in _arrays(jaxpr, [True]):
        if hasattr(array, "dtype"):
            largest[is_own] = max(largest[is_own], array.size * array.dtype.itemsize)
    return largest[True], largest[False]


def calls_lapack_unguarded(jaxpr: core.Jaxpr) -> bool:
    """Whether `vmap` could batch a LAPACK call. jaxlr's own have a batching rule that does not."""
    return any(equation.primitive.name in _LAPACK for equation in _equations(jaxpr, skip="custom_vmap_call"))


def has_batched_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether LAPACK is called on a stack of matrices."""
    calls: list[Any] = [equation for equation in _equations(jaxpr) if equation.primitive.name in _LAPACK]
    return any(math.prod(call.invars[0].aval.shape[:-2]) > 1 for call in calls)


def identity(jaxpr: core.Jaxpr) -> Hashable | None:
    """A key that is equal only for programs that compute the same, or None if there is none."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def describe(equation: core.JaxprEqn) -> Hashable:
        params = dict(equation.params)
        if "call_jaxpr" in params and equation.primitive.name.startswith("custom_"):
            # Its derivative rules are new objects at each trace, and are never run here.
            inner = params["call_jaxpr"]
            params = {"call": inner if inner.consts else identity(inner.jaxpr) or inner}
        return (
            equation.primitive,
            tuple(params.items()),
            tuple(map(name, (*equation.invars, *equation.outvars))),
        )

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    key = inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
    try:
        hash(key)
    except TypeError:
        return None
    return key


def fingerprint(jaxpr: core.Jaxpr, constants: Sequence[Any]) -> str:
    """A digest of the program and its data, the same in every process that has the same libraries."""
    text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(jaxpr))  # addresses and source lines
    nested = (
        constant
        for equation in _equations(jaxpr)
        for value in equation.params.values()
        for constant in getattr(value, "consts", ())
    )
    return hashlib.sha256(text.encode()).hexdigest() + digest([*constants, *nested])


def digest(arrays: Sequence[Any]) -> str:
    """A digest of the bytes of these arrays."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())
    return total.hexdigest()
