"""Run many trials: prepare, resume, loop and report."""

import functools
import os
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm import tqdm

from jaxlr._checks import as_count, as_typed_key, is_concrete
from jaxlr._environment import describe_devices
from jaxlr.montecarlo._checkpoint import Checkpoint
from jaxlr.montecarlo._confirm import confirm
from jaxlr.montecarlo._program import Program, build
from jaxlr.montecarlo._summary import Summary, Tally
from jaxlr.montecarlo._trial import Trial, trace

_QUIET_SECONDS = 2.0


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
    devices or the processes. The mean leaves out NaN and infinity, and the median NaN, with a warning.

    Args:
        trial: A pure function from a key to a pytree of arrays.
        trials: How many to run.
        args: Further arguments for `trial`. They are traced, so a sweep over them compiles once.
        batch_size: Trials at once on a device; by default, sized from the trial's arrays and the memory.
        devices: By default those of the current mesh, or else all, on every host of a distributed job.
        progress: Whether to show a bar on standard error; by default, for a long run in a terminal.
        checkpoint: A file that the run is saved to every `checkpoint_seconds`, and resumed from once its
            first trials, run again, agree. Any other file is refused and left as it is.
    """
    if not is_concrete(key, args):
        raise TypeError("monte_carlo runs on the host and cannot be traced; use jax.vmap inside jit or grad.")
    trials, mesh = as_count("trials", trials, 1, 2**31), jax.sharding.get_mesh()
    batch_size = None if batch_size is None else min(as_count("batch_size", batch_size, 1), trials)
    with jax.set_mesh(None):
        key = as_typed_key(key)
        traced = trace(trial, key, tuple(args), None if mesh.empty else mesh)
        outputs, structure = jax.tree.flatten(traced.outputs)
        tally = Tally(outputs, trials)
        store = None if checkpoint is None else Checkpoint(Path(checkpoint), traced, key, trials)
        if store is not None:
            store.restore(tally)
        compile_for = functools.partial(build, traced, key, trials, devices=_devices(devices, mesh, traced))
        program = compile_for(batch_size)
        if program.mesh.is_multi_process:
            _check_agreement(program, tally)
        if store is not None and tally.done:
            confirm(store, tally, program, compile_for)
        elif store is not None:
            store.batch_size = program.schedule.batch_size
        began = time.monotonic()
        _finish(program, tally, trials, progress, store, checkpoint_seconds)
    device = describe_devices(program.schedule.devices)
    summary = tally.summarise(structure, time.monotonic() - began, program.schedule.batch_size, device)
    _warn_of_omissions(summary)
    return summary


def _devices(given: Sequence[Any] | None, mesh: Mesh, trial: Trial) -> list[Any]:
    usual = jax.devices() if mesh.empty else list(mesh.devices.flat)
    devices = usual if given is None else list(given)
    if not any(device.process_index == jax.process_index() for device in devices):
        raise ValueError(f"devices must include one of this process's, got {devices}.")
    if trial.mesh is not None and set(devices) != set(usual):
        raise ValueError("the trial uses the current mesh, so it runs on that mesh's devices; omit devices.")
    return devices


def _check_agreement(program: Program, tally: Tally) -> None:
    multihost_utils.assert_equal(np.int32(tally.done), "every process must see the same checkpoint file;")
    sizes = np.array([program.schedule.batch_size, program.schedule.loops], np.int32)
    multihost_utils.assert_equal(sizes, "the hosts' memory differs, so set JAXLR_MEMORY_LIMIT on each;")


def _finish(
    program: Program, tally: Tally, trials: int, progress: bool | None, store: Checkpoint | None, every: float
) -> None:
    """Run the trials that the tally lacks, saving it `every` so many seconds."""
    is_lead = jax.process_index() == 0 or not program.mesh.is_multi_process
    hidden = True if not is_lead else None if progress is None else not progress
    delay, saved = 0 if progress else _QUIET_SECONDS, time.monotonic()
    with tqdm(
        total=trials, initial=tally.done, unit="trial", leave=False, disable=hidden, delay=delay
    ) as bar:
        for chunk in program.chunks(tally.done, trials):
            tally.add(chunk)
            bar.update(len(chunk[0]))
            if store is not None and is_lead and (tally.done == trials or time.monotonic() - saved >= every):
                store.save(tally)
                saved = time.monotonic()


def _warn_of_omissions(summary: Summary) -> None:
    if summary.nonfinite:
        message = (
            f"{summary.nonfinite} of {summary.trials} trials gave NaN or infinity; "
            "the mean leaves out both, and the median leaves out NaN"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if summary.kept < summary.trials:
        message = (
            f"the median and the values are those of the first {summary.kept} of {summary.trials} trials, "
            "since no more fit in 16 MB; the mean is of all. Return less from the trial to keep more"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
