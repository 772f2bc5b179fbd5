"""Keep batched LAPACK calls out of compiled programs.

In jax 0.10 a batched LAPACK call waits on XLA's own thread pool. Once as many of them run as there are
threads, whether on several devices or side by side in one program, the process hangs for ever.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def map_safely(function: Callable[..., Any], *stacks: Array) -> Any:
    """Map over the first axis: in a loop on CPU, batched elsewhere."""
    return lax.platform_dependent(
        *stacks,
        cpu=lambda *arrays: lax.map(lambda items: function(*items), arrays),
        default=jax.vmap(function),
    )


def batched_by(function: Callable[..., Any], on_stacks: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of a matrix and further arrays, run as `on_stacks` under any depth of `vmap`."""

    def all_batched(outputs: Any) -> tuple[Any, Any]:
        return outputs, jax.tree.map(lambda _: True, outputs)

    def broadcast(size: int, batched: list[bool], arrays: tuple[Array, ...]) -> list[Array]:
        pairs = zip(batched, arrays, strict=True)
        return [array if flag else jnp.broadcast_to(array, (size, *array.shape)) for flag, array in pairs]

    single, stacked = custom_vmap(function), custom_vmap(on_stacks)

    @single.def_vmap
    def stack(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if batched[0]:
            return all_batched(stacked(*broadcast(size, batched, arrays)))
        # One matrix, many right-hand sides: lay them side by side in a single call.
        matrix, sides = arrays
        wide = jnp.moveaxis(sides, 0, 1)
        solved = single(matrix, wide.reshape(wide.shape[0], size * wide.shape[2]))
        return all_batched(jnp.moveaxis(solved.reshape(wide.shape), 1, 0))

    @stacked.def_vmap
    def merge(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        stacks = broadcast(size, batched, arrays)
        depth = stacks[0].shape[1]
        outputs = stacked(*(array.reshape(size * depth, *array.shape[2:]) for array in stacks))
        return all_batched(jax.tree.map(lambda out: out.reshape(size, depth, *out.shape[1:]), outputs))

    return jax.jit(single)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which calls LAPACK, made safe under `vmap`. The caller supplies its derivative."""
    return batched_by(function, lambda *stacks: map_safely(function, *stacks))
