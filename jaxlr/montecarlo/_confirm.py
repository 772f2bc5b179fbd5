"""Confirm a checkpoint by running some of its trials again: callbacks and JAX settings escape any digest."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxlr.montecarlo._checkpoint import Record
from jaxlr.montecarlo._program import Program

_TELLING_TRIALS = 8
_SCATTER_MARGIN = 10  # a third rounding of a value may lie this much further off than the second did
_DIFFERS = (
    "is from another trial: its first results differ from what the trial gives now. "
    "A callback, a JAX setting or a library may have changed"
)


def objection(record: Record, program: Program, compile_for: Callable[[int], Program]) -> str | None:
    """What is wrong, unless the trials, run again, give what is stored. `compile_for` takes a batch size."""
    tally = record.tally
    kept = [values[: tally.done] for values in tally.values]
    has_lost_evidence = tally.room < tally.done and any(moments.scatter.any() for moments in tally.moments)
    if not record.is_same_program and has_lost_evidence and all(len(np.unique(each)) <= 1 for each in kept):
        return "is from other library versions, and its first results are too alike to confirm"

    chosen = _telling_trials(kept, program, is_suspect=record.calls_outside or not record.is_same_program)
    stored, fresh = [values[chosen] for values in kept], _run(program, chosen)
    if all(_agree(old, new).all() for old, new in zip(stored, fresh, strict=True)):
        return None
    # The batch size changes the rounding, which is all there is to an output such as an exact fit's error.
    size = program.schedule.batch_size
    other_size = record.batch_size if record.batch_size not in (None, size) else None
    try:
        program = compile_for(other_size or (1 if size > 1 else 2))
    except ValueError:  # that batch does not fit in memory
        return _DIFFERS
    other = _run(program, chosen)
    is_pure = not record.calls_outside  # or two runs could differ by more than rounding
    is_explained = all(_is_explained(*runs, is_pure) for runs in zip(stored, fresh, other, strict=True))
    return None if is_explained else _DIFFERS


def _telling_trials(kept: list[np.ndarray], program: Program, is_suspect: bool) -> np.ndarray:
    """The first trials, and the first in which each output changes, since a rare event tells the most.

    For a suspect file it is every trial up to those, and every trial if no output ever changes.
    """
    changes = np.concatenate([_changes(values)[:_TELLING_TRIALS] for values in kept])
    count = max(_TELLING_TRIALS, program.schedule.batch_size)
    if is_suspect:
        count = max(count, changes.max() + 1) if changes.size else len(kept[0])
    return np.union1d(np.arange(min(count, len(kept[0]))), changes)


def _changes(values: np.ndarray) -> np.ndarray:
    same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
    return np.flatnonzero(~same.all(axis=tuple(range(1, values.ndim))))


def _run(program: Program, chosen: np.ndarray) -> list[np.ndarray]:
    """Each output of the chosen trials, which run in the batches that a whole run would put them in."""
    size = program.schedule.batch_size
    spans = np.split(chosen, np.flatnonzero(np.diff(chosen // size) > 1) + 1)

    def run_span(span: np.ndarray) -> list[np.ndarray]:
        start = int(span[0]) // size * size
        chunks = program.chunks(start, int(span[-1]) + 1)
        return [np.concatenate(parts)[span - start] for parts in zip(*chunks, strict=True)]

    return [np.concatenate(parts) for parts in zip(*map(run_span, spans), strict=True)]


@np.errstate(invalid="ignore")  # infinity less infinity
def _agree(stored: np.ndarray, fresh: np.ndarray, allowance: np.ndarray | float = 0.0) -> np.ndarray:
    """Where two runs of one output are equal to rounding. Each entry is judged on its own scale."""
    if not jnp.issubdtype(stored.dtype, jnp.inexact):
        return stored == fresh
    rounding = float(jnp.finfo(stored.dtype).eps)
    stored, fresh = _widened(stored), _widened(fresh)
    size = _largest(stored)
    # A large offset must not hide a change in the part that varies, if there are trials enough to tell.
    offset = np.where(np.isfinite(stored[0]), stored[0], 0) if len(stored) >= _TELLING_TRIALS else 0
    spread = np.minimum(_largest(stored - offset), size)
    tolerance = rounding**0.4 * spread + rounding**0.6 * size + 8 * rounding * np.max(size, initial=0)
    is_close = np.abs(stored - fresh) <= tolerance + allowance
    return is_close | (stored == fresh) | (np.isnan(stored) & np.isnan(fresh))


@np.errstate(invalid="ignore")
def _is_explained(stored: np.ndarray, fresh: np.ndarray, other: np.ndarray, is_pure: bool) -> bool:
    """Whether the stored values are those of either run, or differ only in entries that rounding rules."""
    is_unsteady = is_pure & (np.mean(~_agree(fresh, other), axis=0) >= 0.25)
    allowance = _SCATTER_MARGIN * is_unsteady * _largest(_widened(fresh) - _widened(other))
    return bool(np.all(_agree(stored, fresh, allowance) | _agree(stored, other)))


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(complex if np.iscomplexobj(values) else float)


def _largest(values: np.ndarray) -> np.ndarray:
    """For each entry, its largest finite size in any trial."""
    return np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
