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

# Traced at this prime batch size, an array belongs to the batch if the prime divides its size.
MARK = 7919

_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr"}
_LAPACK |= {"qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation that a CPU would run, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        params = equation.params
        if platforms := params.get("branches_platforms"):
            on_cpu = next(index for index, names in enumerate(platforms) if names is None or "cpu" in names)
            params = {"branch": params["branches"][on_cpu]}
        for inner in core.jaxprs_in_params(params):
            yield from _equations(inner)


def largest_arrays(marked: core.Jaxpr) -> tuple[int, int]:
    """In bytes, the largest array of one trial, and the largest that all trials share."""
    own, shared = 1, 0
    for equation in _equations(marked):
        for variable in (*equation.invars, *equation.outvars):
            size = math.prod(getattr(variable.aval, "shape", ()))
            size *= getattr(getattr(variable.aval, "dtype", None), "itemsize", 0)
            own, shared = (max(own, size // MARK), shared) if size % MARK == 0 else (own, max(shared, size))
    return own, shared


def has_batched_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether LAPACK is called on a stack of matrices."""
    return any(
        equation.primitive.name in _LAPACK and math.prod(equation.invars[0].aval.shape[:-2]) > 1  # type: ignore[attr-defined]
        for equation in _equations(jaxpr)
    )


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
    digest = hashlib.sha256(text.encode())
    nested = (
        constant
        for equation in _equations(jaxpr)
        for value in equation.params.values()
        for constant in getattr(value, "consts", ())
    )
    for constant in (*constants, *nested):
        digest.update(np.asarray(jax.random.key_data(constant) if is_key(constant) else constant).tobytes())
    return digest.hexdigest()
