"""`monte_carlo`: one trial, many times."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxlr.montecarlo._cases import Case, run_cases
from jaxlr.montecarlo._summary import Summary, warn_of_omissions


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
        checkpoint: A file that the run is saved to every `checkpoint_seconds`, and resumed from once its
            first trials, run again, agree. Any other file is refused and left as it is.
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
