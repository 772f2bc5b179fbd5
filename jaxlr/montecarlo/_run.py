"""The loop over chunks of trials."""

import collections
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jaxlr._atomic import check_writable
from jaxlr._checks import as_count, as_key, is_concrete
from jaxlr._environment import describe_devices
from jaxlr.montecarlo._checkpoint import Checkpoint
from jaxlr.montecarlo._program import Program, build, trace
from jaxlr.montecarlo._summary import Summary, Tally

_CALL_SECONDS = 0.25  # keeps the bar moving and Ctrl-C prompt
_QUIET_SECONDS = 2.0
_CONFIRMING_TRIALS = 8


def monte_carlo(
    trial: Callable[..., Any],
    key: Array,
    trials: int = 1000,
    *,
    args: Sequence[Any] = (),
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
) -> Summary:
    """Run `trial(key)` many times, compiled and in batches, and summarise what it returns.

    Trial i gets `jax.random.fold_in(key, i)`, so results agree to rounding whatever the batch size, the
    devices or the processes. Values that are not finite are left out of the statistics, with a warning.

    Args:
        trial: A pure function from a key to a pytree of arrays.
        trials: How many to run.
        args: Further arguments for `trial`. They are traced, so a sweep over them compiles once.
        batch_size: Trials at once on a device; by default, sized from the trial's arrays.
        devices: By default all of them, on every host of a `jax.distributed` job.
        progress: Whether to show a bar on standard error; by default, for a long run in a terminal.
        checkpoint: A file that the run is saved to every `checkpoint_seconds`, and resumed from. One from
            another run, or a damaged one, is refused and left as it is.
    """
    key, trials, args = as_key(key), as_count("trials", trials, 1, 2**31), tuple(args)
    if not is_concrete(key, args):
        raise TypeError("monte_carlo runs on the host and cannot be traced; use jax.vmap inside jit or grad.")
    batch_size = None if batch_size is None else min(as_count("batch_size", batch_size, 1), trials)
    traced = trace(trial, key, args)
    outputs, structure = jax.tree.flatten(traced.outputs)
    tally = Tally(outputs, trials)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint), traced, key, trials)
    is_same_program = store is None or _resume(store, tally)

    program = build(traced, key, trials, batch_size, jax.devices() if devices is None else devices)
    inputs: tuple[Any, Array] = program.place((traced.constants, key))
    if store is not None and not is_same_program:
        store.confirm(
            tally,
            program(
                *inputs, 0, min(program.schedule.loops, -(-_CONFIRMING_TRIALS // program.schedule.batch_size))
            ),
        )
    is_lead = jax.process_index() == 0 or not program.mesh.is_multi_process
    if store is not None and program.mesh.is_multi_process:
        multihost_utils.assert_equal(np.int32(tally.done), "every process must see the same checkpoint file;")

    hidden = True if not is_lead else None if progress is None else not progress
    delay = 0 if progress else _QUIET_SECONDS
    began = saved = time.monotonic()
    with tqdm(
        total=trials, initial=tally.done, unit="trial", leave=False, disable=hidden, delay=delay
    ) as bar:
        for chunk in _chunks(program, inputs, tally.done, trials):
            tally.add(chunk)
            bar.update(len(chunk[0]))
            if (
                store is not None
                and is_lead
                and (tally.done == trials or time.monotonic() - saved >= checkpoint_seconds)
            ):
                store.save(tally)
                saved = time.monotonic()
    if tally.nonfinite:
        message = f"{tally.nonfinite} of {trials} trials gave NaN or infinity, which the statistics leave out"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    device = describe_devices(program.schedule.devices)
    return tally.summarise(structure, time.monotonic() - began, program.schedule.batch_size, device)


def _resume(store: Checkpoint, tally: Tally) -> bool:
    check_writable(store.path, force=True)
    return store.restore(tally) if store.path.exists() else True


def _chunks(program: Program, inputs: tuple[Any, Array], start: int, stop: int) -> Iterator[list[np.ndarray]]:
    """The outputs of trials `start` to `stop`, in order, a few calls being under way at a time."""
    threads, most_loops = program.schedule.threads, program.schedule.loops
    per_loop = program.schedule.batch_size * program.mesh.size

    def run(first: int, loops: int) -> tuple[list[np.ndarray], float]:
        began = time.monotonic()
        outputs = program(*inputs, first, loops)
        return [output[: stop - first] for output in outputs], (time.monotonic() - began) / loops

    # Processes must agree on every call, so they cannot size their calls by their own clocks.
    is_paced = not program.mesh.is_multi_process
    pace = 1 if is_paced else most_loops
    pending: collections.deque[Future[tuple[list[np.ndarray], float]]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    blas = threadpool_limits(1, "blas") if program.schedule.fills_cores else None
    try:
        while start < stop or pending:
            while start < stop and len(pending) <= threads:
                loops = min(pace, -(-(stop - start) // (per_loop * threads)))
                pending.append(pool.submit(run, start, loops))
                start += loops * per_loop
            chunk, seconds = pending.popleft().result()
            if is_paced:
                pace = int(np.clip(_CALL_SECONDS / max(seconds, 1e-9), 1, most_loops))
            yield chunk
    finally:
        pool.shutdown(cancel_futures=True)
        if blas is not None:
            blas.restore_original_limits()
