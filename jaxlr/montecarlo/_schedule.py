"""Decide how a trial is spread over batches, threads and devices."""

import bisect
import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxlr._core.compiling import FULL_EFFORT, GPU_OPTIONS, cpu_options
from jaxlr._core.memory import memory_limit, require_memory
from jaxlr._linalg import batching
from jaxlr.montecarlo import _jaxprs
from jaxlr.montecarlo._trial import Trial

_CPU_BYTES, _ACCELERATOR_BYTES = 2**20, 2**27  # the largest array of a batch; on a CPU, what stays in cache
_CPU_BATCH, _ACCELERATOR_BATCH = 256, 2**16
_SHARED_BATCH = 64  # enough trials to turn products with a shared matrix into efficient ones
_THREAD_BYTES = 2**30  # the largest arrays of all threads together
_CHUNK_BYTES = 2**23  # the results of one call
_LONGEST_LOOP = 32
_WORTH_EFFORT = 5_000, 200_000  # trials times their work per operation, from which efforts 1 and 2 pay
_REMEDY = "Lower batch_size, or the size."


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A call runs up to `loops` batches in each of the `seats`, and `threads` calls run at once.

    A seat is one of the `devices`, or all of them if the trial has its own mesh. Unless `is_vectorised`, the
    trials of a batch run in turn. The compiler's `effort` suits the length of the run. A call that
    `may_hang` is given no threads to wait for.
    """

    devices: tuple[Any, ...]
    seats: int
    batch_size: int
    is_vectorised: bool
    loops: int
    threads: int
    effort: int
    sums_in_order: bool
    may_hang: bool

    @property
    def fills_cores(self) -> bool:
        """Whether each core has a call of its own, so that handing work between cores would only cost."""
        return self.threads > 1 and self.threads == cores()

    def compiler_options(self) -> dict[str, Any]:
        if self.devices[0].platform != "cpu":
            return GPU_OPTIONS if self.devices[0].platform == "gpu" else {}
        options = cpu_options(self.effort)
        # YNNPACK's sums over the short axes of a batch are several times slower than XLA's own.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        skipped = ["tree_reduction_rewriter"] if self.sums_in_order else []  # it makes three kernels of a sum
        if self.fills_cores:
            skipped.append("cpu-parallel-task-assigner")
            options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"  # kernels in sequence
            # With one thread, XLA generates a kernel for each small product.
            options["xla_cpu_multi_thread_eigen"] = self.effort < FULL_EFFORT
        if self.may_hang:
            options["xla_cpu_multi_thread_eigen"] = False
        return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})

    def within_memory(self, call_bytes: int, may_shrink_batch: bool) -> "Schedule":
        """This schedule if it fits when a call takes `call_bytes` on a device, or else a smaller to try."""
        local = _local(self.devices)
        total = call_bytes * self.threads * (len(local) if local[0].platform == "cpu" else 1)
        share = memory_limit(local[0]) / max(total, 1)
        if share >= 1:
            return self
        if may_shrink_batch and self.batch_size > 1:
            size = _power_of_two_below(int(self.batch_size * share))
            return dataclasses.replace(self, batch_size=size, is_vectorised=self.is_vectorised and size > 1)
        if self.threads == self.loops == 1:
            require_memory(total, f"A batch of {self.batch_size} trials", _REMEDY, local[0])
        return dataclasses.replace(self, threads=max(int(self.threads * share), 1), loops=1)


def schedule(
    trial: Trial, trials: int, batch_size: int | None, devices: Sequence[Any], cases: int
) -> Schedule:
    """The schedule for this many runs of a traced trial in each of so many `cases`."""
    jaxpr, on_cpu = trial.jaxpr, devices[0].platform == "cpu"
    is_fragile = on_cpu and not batching.CAN_BATCH_LAPACK
    # A trial that stacks matrices for LAPACK by itself is safe only while nothing runs beside it.
    must_be_alone = is_fragile and _jaxprs.has_batched_lapack(jaxpr)
    if must_be_alone and trial.mesh is None:
        devices = list({device.process_index: device for device in devices}.values())
    seats = len(devices) if trial.mesh is None else 1
    # XLA spreads little of a small batch over a CPU's cores, so one CPU device takes several calls at once.
    threads = cores() if on_cpu and len(devices) == 1 and not (must_be_alone or jaxpr.effects) else 1
    in_turn = _jaxprs.draws_depend_on_batch(jaxpr) or (is_fragile and _jaxprs.calls_lapack_unguarded(jaxpr))

    (own, shared), device = _jaxprs.largest_arrays(jaxpr), _local(devices)[0]
    work = trials * cases * _jaxprs.work_per_operation(jaxpr)
    effort = bisect.bisect(_WORTH_EFFORT, work) if on_cpu else FULL_EFFORT
    # Vectorising doubles the time to start. In a brief run only many products with a shared matrix repay it.
    shares_much = shared >= _SHARED_BATCH * own and trials * cases > 2 * _SHARED_BATCH
    in_turn |= effort < FULL_EFFORT and batch_size is None and not shares_much
    if batch_size is None:
        room, most = (_CPU_BYTES, _CPU_BATCH) if on_cpu else (_ACCELERATOR_BYTES, _ACCELERATOR_BATCH)
        fitting = min(max(room // own, min(shared // own, _SHARED_BATCH)), memory_limit(device) // own)
        each = -(-trials // (threads * seats))
        # Powers of two let runs of different lengths share a program, but could double a single batch.
        batch_size = min(_power_of_two_below(fitting), each, most)
    largest = own if in_turn else own * batch_size
    require_memory(largest, f"One array of a batch of {batch_size} trials", _REMEDY, device)
    output_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(trial.outputs))
    return Schedule(
        tuple(devices),
        seats,
        batch_size,
        is_vectorised=batch_size > 1 and not in_turn,
        loops=max(min(_CHUNK_BYTES // max(batch_size * seats * output_bytes, 1), _LONGEST_LOOP), 1),
        threads=max(min(threads, _THREAD_BYTES // largest, -(-trials // batch_size)), 1),
        effort=effort,
        sums_in_order=effort < FULL_EFFORT and _jaxprs.may_sum_in_order(jaxpr),
        # An FFT waits on XLA's pool of threads, as a batched LAPACK call does.
        may_hang=is_fragile and threads * seats > 1 and _jaxprs.has_fft(jaxpr),
    )


def _local(devices: Sequence[Any]) -> list[Any]:
    return [device for device in devices if device.process_index == jax.process_index()]


def _power_of_two_below(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
