"""Compile a trial into a program that runs a range of trials on every device."""

import collections
import dataclasses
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
from jaxlr.montecarlo import _jaxprs
from jaxlr.montecarlo._schedule import Schedule, schedule

_KEPT_PROGRAMS = 16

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
    """A trial, compiled for its schedule."""

    compiled: Any
    mesh: Mesh
    schedule: Schedule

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
    output_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(trial.outputs))
    chosen, identity = (
        schedule(trial.jaxpr, output_bytes, trials, batch_size, devices),
        _jaxprs.identity(trial.jaxpr),
    )
    if identity is None:
        return _compile(trial, key, chosen)
    name = identity, chosen, repr(jax.config.values)
    if name not in _programs:
        _programs[name] = _compile(trial, key, chosen)
    _programs.move_to_end(name)
    if len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return _programs[name]


def _compile(trial: Trial, key: Array, chosen: Schedule) -> Program:
    mesh, size, split = (
        Mesh(np.array(chosen.devices), ("trials",)),
        chosen.batch_size,
        len(trial.jaxpr.constvars),
    )

    def run_device(constants: list[Array], key: Array, start: Array, count: Array) -> list[Array]:
        seat = lax.axis_index("trials") if mesh.size > 1 else 0

        def run_trial(index: Array) -> list[Array]:
            return jax.core.eval_jaxpr(
                trial.jaxpr, constants[:split], *constants[split:], _random.fold_in(key, index)
            )

        def run_round(number: Array, outputs: list[Array]) -> list[Array]:
            first = start + ((number * mesh.size + seat) * size).astype(jnp.uint32)
            indices = first + jnp.arange(size, dtype=jnp.uint32)
            found = jax.vmap(run_trial)(indices) if chosen.is_vectorised else lax.map(run_trial, indices)
            return [output.at[number].set(values) for output, values in zip(outputs, found, strict=True)]

        empty = [
            jnp.zeros((chosen.loops, size, *leaf.shape), leaf.dtype)
            for leaf in jax.tree.leaves(trial.outputs)
        ]
        return lax.fori_loop(np.int32(0), count, run_round, empty)

    run: Any = run_device
    if mesh.size > 1:
        run = jax.shard_map(
            run, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(None, "trials"), check_vma=False
        )
    lowered = jax.jit(run).lower(*_replicate((trial.constants, key), mesh), np.uint32(0), np.int32(0))
    return Program(lowered.compile(compiler_options=chosen.compiler_options()), mesh, chosen)
