"""`monte_carlo`, and the loop that it shares with `sweep`: prepare, resume, run and report."""

import dataclasses
import functools
import itertools
import os
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm import tqdm

from jaxlr._core.checks import as_count, as_typed_key, is_concrete
from jaxlr._core.environment import describe_devices
from jaxlr._core.printing import brief
from jaxlr.montecarlo._checkpoint import Checkpoint, Point, Record, name_point
from jaxlr.montecarlo._confirm import objection
from jaxlr.montecarlo._program import Program, build, side_by_side
from jaxlr.montecarlo._schedule import schedule
from jaxlr.montecarlo._summary import Summary, Tally, warn_of_omissions
from jaxlr.montecarlo._trial import Trial, trace

_QUIET_SECONDS = 2.0
_SHORT_SECONDS = 0.1
_GRID_BYTES = 2**27  # the kept values of all cases together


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
        args: Further arguments for `trial`. They are traced, so other values need no compiling.
        batch_size: Trials at once on a device; by default, sized from the trial's arrays and the memory.
        devices: By default those of the current mesh, or else all, on every host of a distributed job.
        progress: Whether to show a bar on standard error; by default, for a long run in a terminal.
        checkpoint: A file that the run is saved to every `checkpoint_seconds`, and resumed from. If anything
            may have changed, its first trials must agree when run again. Any other file is refused and kept.

    Notes:
        - On CPU the compiler's effort follows the size of the run. A short one takes its trials in turn, and
          adds sums term by term, which in float32 can be off by parts in 100,000. A long one, or a
          `batch_size` of your own, is vectorised. BLAS is held to one thread until the run returns.
        - A trial that names the axes of the current mesh, or captures an array that lives on it, gets the
          whole mesh for each batch. Pass such an array in `args` to have the trials shared out.
        - A batch is shrunk until the compiled program fits the memory limit, not counting `args` and captured
          data. A `batch_size` of your own is refused instead.
        - jaxlr turns any kind of key into a Threefry key. JAX's own draws from other kinds can change under
          `vmap`, so trials that make them run in turn. A `philox2x32` key has only 32 bits, so expect a
          repeated trial in 100,000.
        - A checkpoint records the key, the trials, `args`, the output shapes and a digest of the traced
          trial. A finished run resumes without compiling if nothing has changed. Otherwise some stored trials
          are run again, and more if the trial has a callback or an upgrade changed the digest. A change that
          shows only in other trials goes unseen. An output that is nothing but rounding error may be refused
          on another machine.

    Examples:
        >>> import jax, jaxlr
        >>> summary = jaxlr.monte_carlo(lambda key: jax.random.uniform(key), jax.random.key(0), 4000)
        >>> print(f"{summary.mean:.1f}", summary.stderr < 0.01)
        0.5 True
    """
    (summary,) = run_cases(
        [Case(trial, tuple(args))],
        key,
        trials,
        batch_size=batch_size,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
    )
    warn_of_omissions([summary])
    return summary


@dataclasses.dataclass(frozen=True)
class Case:
    """`trial(key, *args)`, at a grid's `point`. Cases of one trial with like arguments share a program."""

    trial: Callable[..., Any]
    args: tuple[Any, ...]
    point: Point = dataclasses.field(default_factory=dict)

    @property
    def signature(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self.args)
        return id(self.trial), structure, tuple(map(jax.typeof, leaves))


@dataclasses.dataclass
class _Job:
    point: Point
    trial: Trial
    tally: Tally
    record: Record | None
    cases: int = 1  # that share its program
    summary: Summary | None = None


@dataclasses.dataclass(frozen=True)
class _Compiler:
    """What the programs of one run have in common. Only a run of one program `keeps` it for the next."""

    key: Array
    trials: int
    batch_size: int | None
    devices: Sequence[Any] | None
    mesh: Mesh
    keeps: bool

    def devices_for(self, trial: Trial) -> list[Any]:
        usual = jax.devices() if self.mesh.empty else list(self.mesh.devices.flat)
        devices = usual if self.devices is None else list(self.devices)
        if not any(device.process_index == jax.process_index() for device in devices):
            raise ValueError(f"devices must include one of this process's, got {devices}.")
        if trial.mesh is not None and set(devices) != set(usual):
            raise ValueError(
                "the trial uses the current mesh, so it runs on that mesh's devices; omit devices."
            )
        return devices

    def start(self, group: list[_Job], pool: Executor) -> Iterator[tuple[_Job, Program]]:
        """Start to compile for jobs that share a program. The iterator gives each with it, then drops it."""
        trial = group[0].trial
        chosen = schedule(trial, self.trials, self.batch_size, self.devices_for(trial), group[0].cases)
        return _sharing(
            group, build(trial, self.key, chosen, pool, may_shrink=not self.batch_size, keeps=self.keeps)
        )

    def programs(self, groups: list[list[_Job]]) -> Iterator[tuple[_Job, Program]]:
        tasks = (functools.partial(self.start, group) for group in groups if group)
        return itertools.chain.from_iterable(side_by_side(tasks))

    def at_batch_size(self, job: _Job, size: int) -> Program:
        return next(dataclasses.replace(self, batch_size=size).programs([[job]]))[1]


def run_cases(
    cases: Sequence[Case],
    key: Array,
    trials: int,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    over: Mapping[str, Sequence[Any]] | None = None,
) -> list[Summary]:
    """A summary for each case, from the same keys. `over` is the grid, if the cases are a sweep."""
    if not is_concrete(key, [case.args for case in cases]):
        caller = "monte_carlo" if over is None else "sweep"
        raise TypeError(f"{caller} runs on the host and cannot be traced; use jax.vmap inside jit or grad.")
    trials, mesh = as_count("trials", trials, 1, 2**31), jax.sharding.get_mesh()
    batch_size = None if batch_size is None else min(as_count("batch_size", batch_size, 1), trials)
    with jax.set_mesh(None):
        key = as_typed_key(key)
        jobs, groups = _prepare(cases, key, trials, mesh, checkpoint is not None)
        compiler = _Compiler(key, trials, batch_size, devices, mesh, keeps=len(groups) == 1)
        records = [job.record for job in jobs if job.record is not None]
        store = None if checkpoint is None else Checkpoint(Path(checkpoint), records, over)
        if store is not None:
            store.restore()
            _resume(store, groups, compiler)
        unfinished = [[job for job in group if job.summary is None] for group in groups]
        return _finish(compiler.programs(unfinished), jobs, trials, progress, store, checkpoint_seconds)


def start_cases(
    cases: Sequence[Case], key: Array, trials: int, pool: Executor
) -> Callable[[], list[Summary]]:
    """Start to compile cases of one program. The function returned runs them.

    A run so short that starting it counts is timed again for its `seconds`.
    """
    trials, mesh = as_count("trials", trials, 1, 2**31), jax.sharding.get_mesh()
    with jax.set_mesh(None):
        key = as_typed_key(key)
        jobs, groups = _prepare(cases, key, trials, mesh, False)
        work = [_Compiler(key, trials, None, None, mesh, True).start(group, pool) for group in groups]

    def run() -> list[Summary]:
        with jax.set_mesh(None):
            return _finish(itertools.chain(*work), jobs, trials, times_warm=True)

    return run


def run_untraced(case: Case, key: Array, trials: int) -> Summary:
    """The same trials one at a time, for one that is plain Python."""

    def run(index: int) -> tuple[list[np.ndarray], Any]:
        outputs, structure = jax.tree.flatten(case.trial(jax.random.fold_in(key, index), *case.args))
        return [np.asarray(output) for output in outputs], structure

    began, (outputs, structure) = time.monotonic(), run(0)
    tally = Tally(outputs, trials)
    with _bar(trials, 0, None) as bar:
        for index in range(trials):
            tally.add([output[None] for output in (run(index)[0] if index else outputs)])
            bar.update()
    return tally.summarise(structure.unflatten, time.monotonic() - began, 1, describe_devices())


def _prepare(
    cases: Sequence[Case], key: Array, trials: int, mesh: Mesh, has_checkpoint: bool
) -> tuple[list[_Job], list[list[_Job]]]:
    """A job for each case, and the same in groups that share a program. A mistake shows before any runs."""
    jobs: list[_Job] = []
    groups: dict[Hashable, list[_Job]] = {}
    for case in cases:
        group = groups.setdefault(case.signature if len(cases) > 1 else None, [])
        if group:
            trial = dataclasses.replace(group[0].trial, arguments=jax.tree.leaves(case.args))
        else:
            trial = trace(case.trial, key, case.args, None if mesh.empty else mesh)
        tally = Tally(jax.tree.leaves(trial.outputs), trials, _GRID_BYTES // len(cases))
        record = Record(trial, key, trials, tally, case.point) if has_checkpoint else None
        jobs.append(_Job(case.point, trial, tally, record))
        group.append(jobs[-1])
        _check_alike(jobs[0], jobs[-1])
    for group in groups.values():
        for job in group:
            job.cases = len(group)
    return jobs, list(groups.values())


def _check_alike(first: _Job, other: _Job) -> None:
    def layout(job: _Job) -> Any:
        leaves, structure = jax.tree.flatten(job.trial.outputs)
        return structure, [leaf.shape for leaf in leaves]

    if first is not other and layout(first) != layout(other):
        here, there = (f"{brief(job.trial.outputs)} at {name_point(job.point)}" for job in (first, other))
        raise ValueError(
            f"the trial must return the same names and shapes at every point, but gives {here} and {there}; "
            "return a summary of fixed size, or sweep those settings apart."
        )


def _sharing(group: list[_Job], built: Callable[[], Program]) -> Iterator[tuple[_Job, Program]]:
    program = built()
    for job in group:
        if program.mesh.is_multi_process:
            _check_agreement(program, job.tally)
        yield job, program if job is group[0] else program.with_arguments(job.trial)


def _check_agreement(program: Program, tally: Tally) -> None:
    multihost_utils.assert_equal(np.int32(tally.done), "every process must see the same checkpoint file;")
    sizes = np.array([program.schedule.batch_size, program.schedule.loops], np.int32)
    multihost_utils.assert_equal(sizes, "the hosts' memory differs, so set JAXLR_MEMORY_LIMIT on each;")


def _resume(store: Checkpoint, groups: list[list[_Job]], compiler: _Compiler) -> None:
    """Confirm every stored run before the file is written to, and sum up those that are complete."""

    def is_settled(job: _Job) -> bool:
        return job.record is not None and job.record.is_unchanged and job.tally.done == compiler.trials

    doubted = [[job for job in group if job.tally.done and not is_settled(job)] for group in groups]
    for job, program in compiler.programs(doubted):
        assert job.record is not None
        if problem := objection(job.record, program, functools.partial(compiler.at_batch_size, job)):
            raise store.refusal(problem, job.point)
    for job in itertools.chain(*groups):
        if job.record is not None and job.tally.done == compiler.trials:
            _sum_up(job, 0.0, job.record.batch_size or 0, compiler.devices_for(job.trial))


def _finish(
    work: Iterator[tuple[_Job, Program]],
    jobs: list[_Job],
    trials: int,
    progress: bool | None = None,
    store: Checkpoint | None = None,
    every: float = 0.0,
    times_warm: bool = False,
) -> list[Summary]:
    """Run the trials that the tallies lack, saving them `every` so many seconds."""
    done, total, saved = sum(job.tally.done for job in jobs), trials * len(jobs), time.monotonic()
    with _bar(total, done, progress) as bar:
        for job, program in work:
            is_lead = jax.process_index() == 0 or not program.mesh.is_multi_process
            if job.record is not None and not job.tally.done:
                job.record.batch_size = program.schedule.batch_size
            bar.set_postfix_str(name_point(job.point), refresh=False)
            began = time.monotonic()
            for chunk in program.chunks(job.tally.done, trials):
                job.tally.add(chunk)
                bar.update(len(chunk[0]))
                done += len(chunk[0])
                if store is not None and is_lead and (done == total or time.monotonic() - saved >= every):
                    store.save()
                    saved = time.monotonic()
            seconds = time.monotonic() - began
            # Processes must agree on every call, and a callback would see its trials twice.
            may_repeat = not (program.mesh.is_multi_process or job.trial.jaxpr.effects)
            if times_warm and may_repeat and seconds < _SHORT_SECONDS:
                seconds = program.seconds_for(trials)
            _sum_up(job, seconds, program.schedule.batch_size, program.schedule.devices)
    return [job.summary for job in jobs if job.summary is not None]


def _bar(total: int, done: int, progress: bool | None) -> tqdm:
    hidden = True if jax.process_index() else None if progress is None else not progress
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm(total=total, initial=done, unit="trial", leave=False, disable=hidden, delay=delay)


def _sum_up(job: _Job, seconds: float, batch_size: int, devices: Sequence[Any]) -> None:
    arrange = functools.partial(jax.tree.unflatten, jax.tree.structure(job.trial.outputs))
    job.summary = job.tally.summarise(arrange, seconds, batch_size, describe_devices(devices))
