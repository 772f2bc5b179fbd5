"""Decide how a trial is spread over batches, threads and devices."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from jaxlr._memory import require_memory
from jaxlr.montecarlo import _jaxprs

_CPU_BYTES, _ACCELERATOR_BYTES = 2**20, 2**27  # the largest array of a batch; on a CPU, what stays in cache
_CPU_BATCH, _ACCELERATOR_BATCH = 256, 2**16
_SHARED_BATCH = 64  # enough trials to turn products with a shared matrix into efficient ones
_THREAD_BYTES = 2**30  # the largest arrays of all threads together
_CHUNK_BYTES = 2**23  # the results of one call
_LONGEST_LOOP = 32
_FIRST_SAFE_JAX = (0, 12, 1)  # before it, concurrent batched LAPACK calls can hang; see _linalg.batching


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A call runs up to `loops` batches on each of the `devices`, and `threads` calls run at once.

    Unless `is_vectorised`, the trials of a batch run in turn.
    """

    devices: tuple[Any, ...]
    batch_size: int
    is_vectorised: bool
    loops: int
    threads: int

    @property
    def fills_cores(self) -> bool:
        """Whether each core has a call of its own, so that handing work between cores would only cost."""
        return self.threads > 1 and self.threads == _cores()

    def compiler_options(self) -> dict[str, Any]:
        if self.devices[0].platform != "cpu":
            return {}
        # Use AVX-512 where there is one. Level 3 compiles more slowly and runs no faster.
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
        if self.fills_cores:
            options |= {
                "xla_cpu_multi_thread_eigen": False,
                "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
            }
        return options


def schedule(
    jaxpr: core.Jaxpr, output_bytes: int, trials: int, batch_size: int | None, devices: Sequence[Any]
) -> Schedule:
    """The schedule for this many runs of a traced trial."""
    on_cpu = devices[0].platform == "cpu"
    is_fragile = on_cpu and jax.__version_info__ < _FIRST_SAFE_JAX
    # A trial that stacks matrices for LAPACK by itself is safe only while nothing runs beside it.
    must_be_alone = is_fragile and _jaxprs.has_batched_lapack(jaxpr)
    if must_be_alone:
        devices = list({device.process_index: device for device in devices}.values())
    # XLA spreads little of a small batch over a CPU's cores, so one CPU device takes several calls at once.
    threads = _cores() if on_cpu and len(devices) == 1 and not (must_be_alone or jaxpr.effects) else 1

    own, shared = _jaxprs.largest_arrays(jaxpr)
    if batch_size is None:
        room, most = (_CPU_BYTES, _CPU_BATCH) if on_cpu else (_ACCELERATOR_BYTES, _ACCELERATOR_BATCH)
        fitting = max(room // own, min(shared // own, _SHARED_BATCH))
        each = -(-trials // (threads * len(devices)))
        # Powers of two let runs of different lengths share a program.
        batch_size = min(1 << max(fitting.bit_length() - 1, 0), 1 << (each - 1).bit_length(), most)
    require_memory(
        own * batch_size, f"One array of a batch of {batch_size} trials", "Lower batch_size, or the size."
    )
    return Schedule(
        tuple(devices),
        batch_size,
        is_vectorised=batch_size > 1 and not (is_fragile and _jaxprs.calls_lapack_unguarded(jaxpr)),
        loops=max(min(_CHUNK_BYTES // max(batch_size * len(devices) * output_bytes, 1), _LONGEST_LOOP), 1),
        threads=max(min(threads, _THREAD_BYTES // (own * batch_size), -(-trials // batch_size)), 1),
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
