"""What can be read off a traced trial: its size, its hazards and its identity."""

import dataclasses
import functools
import hashlib
import itertools
import math
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxlr._core.checks import is_key
from jaxlr._linalg import epsilon

_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr"}
_LAPACK |= {"qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
_RBG = "key<rbg>"  # splits by Threefry, but draws by XLA's generator; unsafe_rbg uses that for both
_TURNS = 10  # of a loop that ends when it is done
_ENTRIES_PER_CALL = 500  # so many take as long to compute as a kernel takes to start
_SUM_ERROR = 2.5e-4  # at the very worst, a thousandth of a decibel
_KEYS_SPLIT_SAFELY = {"key<fry>", "key<fry4>", "key<phx2>", "key<phx4>", _RBG}


def opened(program: Any) -> core.Jaxpr:
    """The `Jaxpr` of a traced program. Older jax wraps it in a `ClosedJaxpr`; newer jax has one class."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def _inner(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    """The programs inside an equation that a CPU would run."""
    params = equation.params
    if platforms := params.get("branches_platforms"):
        on_cpu = next(index for index, names in enumerate(platforms) if names is None or "cpu" in names)
        params = {"branch": params["branches"][on_cpu]}
    return core.jaxprs_in_params(params)


@functools.lru_cache(maxsize=1)
def _equations(jaxpr: core.Jaxpr, skip: str = "") -> list[core.JaxprEqn]:
    """Every equation at any depth, but for those inside the primitive `skip`."""

    def walk(program: core.Jaxpr) -> Iterator[core.JaxprEqn]:
        for equation in program.eqns:
            yield equation
            for inner in _inner(equation) if equation.primitive.name != skip else ():
                yield from walk(inner)

    return list(walk(jaxpr))


@functools.lru_cache(maxsize=1)
def _types(jaxpr: core.Jaxpr) -> set[Any]:
    """The types of the arrays at any depth."""
    atoms = (atom for equation in _equations(jaxpr) for atom in (*equation.invars, *equation.outvars))
    every = {atom.aval for atom in itertools.chain(jaxpr.invars, jaxpr.outvars, atoms)}
    return {array for array in every if hasattr(array, "dtype")}


def work_per_operation(jaxpr: core.Jaxpr) -> float:
    """Roughly, the time to run the program once over the time to compile it, in arbitrary units.

    An operation compiles once, and runs once for each turn of the loops round it.
    """

    def work(program: core.Jaxpr) -> Iterator[float]:
        for equation in program.eqns:
            name = equation.primitive.name
            turns = equation.params["length"] if name == "scan" else _TURNS if name == "while" else 1
            inner = [turns * each for part in _inner(equation) for each in work(part)]
            arrays = equation.invars if name == "dot_general" else equation.outvars
            size = sum(getattr(atom.aval, "size", 0) for atom in arrays)
            yield from inner or [1 + size / _ENTRIES_PER_CALL]

    works = list(work(jaxpr))
    return sum(works) / len(works) if works else 1.0


def largest_arrays(jaxpr: core.Jaxpr) -> tuple[int, int]:
    """In bytes, the largest array that depends on the key, the last input, and the largest that does not."""
    largest = _Largest()
    largest.follow(jaxpr, [True])
    return largest.own, largest.shared


@dataclasses.dataclass
class _Largest:
    """Follows the key through a program, as `vmap` would follow its batch axis."""

    own: int = 1
    shared: int = 0

    def follow(self, jaxpr: core.Jaxpr, inputs: Sequence[bool]) -> list[bool]:
        """Note each array, and say which outputs depend on those of the last inputs that are flagged."""
        varying = {var for var, flag in zip(jaxpr.invars[::-1], inputs[::-1], strict=False) if flag}

        def varies(atom: Any) -> bool:
            return not isinstance(atom, core.Literal) and atom in varying

        for equation in jaxpr.eqns:
            flags, name = list(map(varies, equation.invars)), equation.primitive.name
            varying.update(equation.outvars if any(flags) else ())
            if name in ("scan", "while"):
                flags = self._follow_loop(equation, flags)
            else:
                if name == "cond" and flags[0]:  # each trial then gets its own copy of every operand
                    flags = [True] * len(flags)
                for inner in _inner(equation):  # calls and branches take the last operands
                    self.follow(inner, flags)
            for atom, flag in zip(equation.invars, flags, strict=True):
                self._note(atom.aval, flag)
            for var in equation.outvars:
                self._note(var.aval, varies(var))
        return list(map(varies, jaxpr.outvars))

    def _follow_loop(self, loop: core.JaxprEqn, flags: list[bool]) -> list[bool]:
        """The flags of the operands, once every carry that comes to depend on the key is flagged too."""
        test = loop.params.get("cond_jaxpr")
        body = opened(loop.params["jaxpr" if test is None else "body_jaxpr"])
        # The carries come last, but for the arrays that a scan slices. Those it stacks are its last outputs.
        end = len(flags) - _count_stacked(loop.invars, body.invars)
        start = end - (len(body.outvars) - _count_stacked(loop.outvars, body.outvars))
        while True:
            found, carried = _Largest(), flags[start:end]
            updated = found.follow(body, flags)
            ends_apart = test is not None and any(
                found.follow(opened(test), flags[: loop.params["cond_nconsts"]] + carried)
            )
            grown = [old or new or ends_apart for old, new in zip(carried, updated, strict=False)]
            if grown == carried:
                self.own, self.shared = max(self.own, found.own), max(self.shared, found.shared)
                return flags
            flags = flags[:start] + grown + flags[end:]

    def _note(self, array: Any, is_own: bool) -> None:
        size = array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0
        if is_own:
            self.own = max(self.own, size)
        else:
            self.shared = max(self.shared, size)


def _count_stacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    """How many of the last arrays have one axis more outside a loop than in its body."""
    pairs = zip(outside[::-1], inside[::-1], strict=False)
    return sum(getattr(outer.aval, "ndim", 0) > getattr(inner.aval, "ndim", 0) for outer, inner in pairs)


def splits_safely(key: Any) -> bool:
    """Whether the keys that this kind of key gives are the same under `vmap`."""
    return str(key.dtype) in _KEYS_SPLIT_SAFELY


def draws_depend_on_batch(jaxpr: core.Jaxpr) -> bool:
    """Whether `vmap` could change the random numbers. XLA's own generator reads only a batch's first key."""
    keys = list(filter(is_key, _types(jaxpr)))
    if not all(map(splits_safely, keys)):
        return True
    kinds = {str(key.dtype) for key in keys}
    for equation in _equations(jaxpr):
        name = equation.primitive.name
        if name == "rng_bit_generator":
            return True
        if _RBG in kinds and any(str(getattr(atom.aval, "dtype", None)) == _RBG for atom in equation.invars):
            makes_numbers = name != "random_unwrap" and not all(is_key(var.aval) for var in equation.outvars)
            if makes_numbers and not any(_inner(equation)):
                return True
    return False


def uses_64_bits(jaxpr: core.Jaxpr) -> bool:
    """Whether any array has a dtype that needs `jax_enable_x64`."""
    dtypes = {array.dtype for array in _types(jaxpr)}
    return any(str(dtype) in ("float64", "complex128", "int64", "uint64") for dtype in dtypes)


def may_sum_in_order(jaxpr: core.Jaxpr) -> bool:
    """Whether every array is short enough, or precise enough, to be added up term by term."""
    floats = (array for array in _types(jaxpr) if jnp.issubdtype(array.dtype, jnp.inexact))
    return all(array.size * epsilon(array.dtype) <= _SUM_ERROR for array in floats)


def uses_mesh(jaxpr: core.Jaxpr) -> bool:
    """Whether any array lives on a mesh."""
    return any(not array.sharding.mesh.empty for array in _types(jaxpr) if hasattr(array, "sharding"))


def calls_outside(jaxpr: core.Jaxpr) -> bool:
    """Whether results can come from Python or foreign code, of which the program holds only the name."""
    names = {equation.primitive.name for equation in _equations(jaxpr)}
    return not names.isdisjoint(
        {"pure_callback", "io_callback", "buffer_callback", "ffi_call", "jaxlr_host_map"}
    )


def calls_lapack_unguarded(jaxpr: core.Jaxpr) -> bool:
    """Whether `vmap` could batch a LAPACK call. jaxlr's own have a batching rule that does not."""
    return any(equation.primitive.name in _LAPACK for equation in _equations(jaxpr, skip="custom_vmap_call"))


def has_batched_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether LAPACK is called on a stack of matrices."""
    calls: list[Any] = [equation for equation in _equations(jaxpr) if equation.primitive.name in _LAPACK]
    return any(math.prod(call.invars[0].aval.shape[:-2]) > 1 for call in calls)


def has_fft(jaxpr: core.Jaxpr) -> bool:
    return any(equation.primitive.name == "fft" for equation in _equations(jaxpr))


def identity(jaxpr: core.Jaxpr) -> Hashable | None:
    """A key that is equal only for programs that compute the same, or None if there is none."""

    @functools.cache
    def of_inner(program: Any) -> Hashable:
        return of_program(opened(program)), digest(getattr(program, "consts", ()))

    def of_parameter(value: Any) -> Hashable:
        if hasattr(value, "eqns"):  # a loop body or a branch is a new object at each trace
            return of_inner(value)
        return tuple(map(of_parameter, value)) if isinstance(value, tuple) else value

    def of_program(program: core.Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        def describe(equation: core.JaxprEqn) -> Hashable:
            params = equation.params
            # The other parameters of these are Python functions, new at each trace and never run here.
            if "call_jaxpr" in params and equation.primitive.name.startswith("custom_"):
                params = {"call_jaxpr": params["call_jaxpr"]}
            elif equation.primitive.name == "reduce":
                params = {label: value for label, value in params.items() if label != "computation"}
            atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
            return equation.primitive, of_parameter(tuple(params.items())), equation.ctx, atoms

        inputs = tuple(map(name, (*program.constvars, *program.invars)))
        return inputs, tuple(map(describe, program.eqns)), tuple(map(name, program.outvars))

    try:
        key = of_program(jaxpr)
        hash(key)
    except TypeError:
        return None
    return key


def fingerprint(jaxpr: core.Jaxpr, constants: Sequence[Any]) -> str:
    """A digest of the program and its data, the same in every process that has the same libraries."""
    text, nested = _as_text(jaxpr)
    return text + digest([*constants, *nested])


@functools.lru_cache(maxsize=8)  # the points of a sweep share their programs
def _as_text(jaxpr: core.Jaxpr) -> tuple[str, list[Any]]:
    """A digest of the program's text, and the constants inside it."""
    text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(jaxpr))  # addresses and source lines
    nested = (
        constant
        for equation in _equations(jaxpr)
        for value in equation.params.values()
        for constant in getattr(value, "consts", ())
    )
    return hashlib.sha256(text.encode()).hexdigest(), list(nested)


def digest(arrays: Sequence[Any]) -> str:
    """A digest of the bytes of these arrays."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())
    return total.hexdigest()
