"""Compile a trial into a program that runs a range of trials on every device."""

import collections
import dataclasses
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlr import _random
from jaxlr._checks import is_key
from jaxlr._memory import require_memory
from jaxlr.montecarlo import _jaxprs

_CACHE_BYTES = 2**21  # the largest array of a batch; on a CPU, about what stays in cache
_ACCELERATOR_BYTES = 2**27
_SHARED_BATCH = 64  # enough trials to turn products with a shared matrix into efficient ones
_CHUNK_BYTES = 2**23  # the results of one call
_LONGEST_LOOP = 16  # batches in one call
_KEPT_PROGRAMS = 16
# Use AVX-512 where there is one; level 3 compiles more slowly and runs no faster.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
_FIRST_SAFE_JAX = (0, 12, 1)  # before it, concurrent batched LAPACK calls can hang; see _linalg.batching

_programs: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()


@dataclasses.dataclass(frozen=True)
class Trial:
    """A traced trial: a `jaxpr` of (constants, key), whose outputs have the structure `outputs`."""

    jaxpr: core.Jaxpr
    constants: list[Any]
    outputs: Any


def trace(trial: Callable[..., Any], key: Array, args: Sequence[Any]) -> Trial:
    """Trace afresh, since JAX's cache would miss a change in a variable that the trial reads."""
    closed, outputs = jax.make_jaxpr(lambda args, key: trial(key, *args), return_shape=True)(args, key)
    leaves = jax.tree.leaves(outputs)
    if not leaves or any(map(is_key, leaves)):
        raise TypeError(f"the trial must return numbers, in an array or a pytree of arrays, got {outputs}.")
    return Trial(closed.jaxpr, [*closed.consts, *jax.tree.leaves(args)], outputs)


@dataclasses.dataclass(frozen=True)
class Program:
    """Runs up to `loops` batches of `batch_size` trials on each device of `mesh`; `threads` calls at once."""

    compiled: Any
    mesh: Mesh
    batch_size: int
    loops: int
    threads: int

    def place(self, values: Any) -> Any:
        """The values, copied to every device."""
        return _replicate(values, self.mesh)

    def __call__(self, constants: list[Array], key: Array, start: int, loops: int) -> list[np.ndarray]:
        """Each output for `loops` rounds of batches from trial `start` on, trials along its first axis."""
        outputs = self.compiled(constants, key, np.uint32(start), np.int32(loops))
        if self.mesh.is_multi_process:
            outputs = multihost_utils.process_allgather(outputs, tiled=True)
        return [
            np.asarray(output)[:loops].reshape(loops * output.shape[1], *output.shape[2:])
            for output in outputs
        ]


def _replicate(values: Any, mesh: Mesh) -> Any:
    everywhere = NamedSharding(mesh, PartitionSpec())

    def from_host(value: Any) -> Array:  # each process has its own copy, which must first leave its device
        if is_key(value):
            return jax.random.wrap_key_data(
                from_host(jax.random.key_data(value)), impl=jax.random.key_impl(value)
            )
        return jax.device_put(
            value if isinstance(value, int | float | complex) else np.asarray(value), everywhere
        )

    return jax.tree.map(from_host, values) if mesh.is_multi_process else jax.device_put(values, everywhere)


def build(trial: Trial, key: Array, trials: int, batch_size: int | None, devices: Sequence[Any]) -> Program:
    """The compiled program, reused if an equal trial was compiled lately."""
    # Rounding lets runs of different lengths share a program.
    most = min(
        1 << (-(-trials // (2 * len(devices))) - 1).bit_length(), 2**16 if _is_accelerator(devices) else 256
    )
    identity = _jaxprs.identity(trial.jaxpr)
    if identity is None:
        return _compile(trial, key, batch_size, most, devices)
    name = identity, batch_size or -most, tuple(devices), key.dtype, repr(jax.config.values)
    if name not in _programs:
        _programs[name] = _compile(trial, key, batch_size, most, devices)
    _programs.move_to_end(name)
    if len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return _programs[name]


def _is_accelerator(devices: Sequence[Any]) -> bool:
    return devices[0].platform != "cpu"


def _compile(trial: Trial, key: Array, batch_size: int | None, most: int, devices: Sequence[Any]) -> Program:
    split = len(trial.jaxpr.constvars)

    def run_trial(constants: list[Array], key: Array, index: Array) -> list[Array]:
        return jax.core.eval_jaxpr(
            trial.jaxpr, constants[:split], *constants[split:], _random.fold_in(key, index)
        )

    run_batch = jax.vmap(run_trial, (None, None, 0))
    marked = jax.make_jaxpr(run_batch)(
        trial.constants, key, jax.ShapeDtypeStruct((_jaxprs.MARK,), np.uint32)
    ).jaxpr
    own, shared = _jaxprs.largest_arrays(marked)
    if batch_size is None:
        room = _ACCELERATOR_BYTES if _is_accelerator(devices) else _CACHE_BYTES
        fitting = max(room // own, min(shared // own, _SHARED_BATCH), 1)
        batch_size = min(1 << (fitting.bit_length() - 1), most)
    require_memory(
        own * batch_size, f"One array of a batch of {batch_size} trials", "Lower batch_size, or the size."
    )

    is_fragile = not _is_accelerator(devices) and jax.__version_info__ < _FIRST_SAFE_JAX
    unbatched = batch_size == 1 or (is_fragile and _jaxprs.has_batched_lapack(marked))
    # A trial that stacks matrices for LAPACK by itself is safe only while nothing runs beside it.
    must_be_alone = is_fragile and _jaxprs.has_batched_lapack(trial.jaxpr)
    if must_be_alone:
        devices = list({device.process_index: device for device in reversed(devices)}.values())[::-1]
    mesh = Mesh(np.array(devices), ("trials",))
    leaves = jax.tree.leaves(trial.outputs)
    round_bytes = batch_size * mesh.size * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    loops = int(np.clip(_CHUNK_BYTES // max(round_bytes, 1), 1, _LONGEST_LOOP))

    def run_device(constants: list[Array], key: Array, start: Array, count: Array) -> list[Array]:
        seat = lax.axis_index("trials") if mesh.size > 1 else 0

        def run_round(number: Array, outputs: list[Array]) -> list[Array]:
            first = start + ((number * mesh.size + seat) * batch_size).astype(jnp.uint32)
            indices = first + jnp.arange(batch_size, dtype=jnp.uint32)
            if unbatched:
                found = lax.map(lambda index: run_trial(constants, key, index), indices)
            else:
                found = run_batch(constants, key, indices)
            return [output.at[number].set(values) for output, values in zip(outputs, found, strict=True)]

        empty = [jnp.zeros((loops, batch_size, *leaf.shape), leaf.dtype) for leaf in leaves]
        return lax.fori_loop(np.int32(0), count, run_round, empty)

    run: Any = run_device
    if mesh.size > 1:
        run = jax.shard_map(
            run, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(None, "trials"), check_vma=False
        )
    lowered = jax.jit(run).lower(*_replicate((trial.constants, key), mesh), np.uint32(0), np.int32(0))
    # XLA spreads little of a small batch over a CPU's cores, so one CPU device takes several calls at once.
    shares_cores = mesh.size == 1 and not (_is_accelerator(devices) or must_be_alone or trial.jaxpr.effects)
    threads = int(np.clip(2**30 // (own * batch_size), 1, _cores())) if shares_cores else 1
    options: dict[str, Any] = {} if _is_accelerator(devices) else _CPU_OPTIONS
    return Program(lowered.compile(compiler_options=options), mesh, batch_size, loops, threads)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
