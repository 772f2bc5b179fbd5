"""The call, and the checks on its arguments."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaxlr._core.checks import as_count, as_positive, as_rank, check_choice
from jaxlr._core.methods import BAYES, FITS, UNIT_CHOICES
from jaxlr._recover.bounds import checked_bounds
from jaxlr._recover.measurements import from_measurements
from jaxlr._recover.result import Recovery
from jaxlr._recover.search import Wishes
from jaxlr._recover.solving import CONVEX
from jaxlr._recover.source import as_source, checked_noise
from jaxlr._recover.table import fill
from jaxlr._recover.units import AXES
from jaxlr.maps import Dense
from jaxlr.maps._base import as_measurements

_UNITS = [(None, None), (1, 1), (1, None), (0, 0), (0, None), (None, 1), (None, 0)]
_QUIET_SECONDS = 2


def recover(
    matrix: Any,
    rank: int | None = None,
    *,
    solver: str | None = None,
    centre: str = "auto",
    scale: str = "auto",
    missing: float | Sequence[float] | None = None,
    min: ArrayLike | Mapping[Any, float] | None = None,
    max: ArrayLike | Mapping[Any, float] | None = None,
    skip_empty: bool = False,
    keep_observed: bool = False,
    keep_wild: bool = False,
    noise: ArrayLike | None = None,
    weight: float | None = None,
    max_steps: int | None = None,
    sensing: Dense | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Recovery:
    """Fill the missing entries of a table, and measure the error on entries that the fit has not seen.

    Whatever is not given is chosen on held-out entries. It computes in double precision, cannot be traced,
    and warns if the result is not to be trusted.

    Args:
        matrix: An array with NaN, a masked array, a DataFrame, an `io.Table`, or a SciPy sparse matrix, whose
            stored entries are the observed ones.
        rank: The rank of the table, not counting any offsets.
        solver: "bayes", "nuclear-norm", or with a rank "gauss-newton", "irls", "variable-projection",
            "altmin", "svp" or "niht".
        centre: Fit an offset to each of the "rows" or the "columns", or to "none".
        scale: Divide each of the "rows" or the "columns" by its spread, or "none".
        missing: One or more values that stand for a missing entry.
        min: The least value of the fill; or one for each column, in order, or by label in a dict or a Series.
        max: The greatest, likewise.
        skip_empty: Leave rows and columns with no entry as NaN, in place of refusing them.
        keep_observed: Change only the missing entries. Otherwise the observed entries are denoised too.
        keep_wild: Fit outliers too, however far they are from the rest.
        noise: A variance, one for each observed entry in row order, or their covariance.
        weight: The weight of "nuclear-norm". With it, "auto" neither centres nor scales.
        max_steps: The solver's limit on iterations.
        sensing: A dense map. `matrix` is then the vector of its measurements.
        seed: For the choice of held-out entries.
        progress: Show it on standard error. By default, only on a terminal, and once it takes a while.

    Notes:
        A change of setting must lower the held-out error by 2%. A fill that gains under 10 dB on the column
        means stays within the observed range, and one that gains under 30 dB strays outside it by at most
        that range. Where the status is `UNDERDETERMINED`, a note gives the reason.

    Examples:
        >>> import jaxlr, numpy as np
        >>> table = np.outer(np.arange(1.0, 13.0), np.arange(1.0, 9.0))
        >>> table[2, 3] = np.nan
        >>> print(f"{jaxlr.recover(table, solver='bayes').matrix[2, 3]:.1f}")
        12.0
    """
    solver = _checked_solver(solver, rank, weight)
    max_steps = None if max_steps is None else as_count("max_steps", max_steps, 1, 2**31 - 1)
    random = np.random.default_rng(as_count("seed", seed, 0))
    delay, hidden = 0 if progress else _QUIET_SECONDS, None if progress is None else not progress
    with (
        jax.enable_x64(jax.default_backend() != "tpu"),
        tqdm(bar_format="{desc}, step {n} [{elapsed}]", leave=False, disable=hidden, delay=delay) as bar,
    ):

        def tell(doing: str) -> None:
            bar.set_description_str(doing, refresh=False)
            bar.update()

        weight = None if weight is None else float(as_positive("weight", weight, zero_ok=True))
        units = _allowed_units(centre, scale, weight, noise)
        if sensing is None:
            source = as_source(matrix, missing)
            noise, precisions = checked_noise(noise, len(source.entries))
            source = replace(source, entries=replace(source.entries, precisions=precisions))
            rank = None if rank is None else as_rank(rank, source.entries.shape)
            wishes = Wishes(rank, solver, weight, units, noise, max_steps, tell)
            bounds = checked_bounds(min, max, source)
            result = fill(source, wishes, bounds, skip_empty, keep_wild, random)
            result = replace(result, _keeps_observed=keep_observed)
        else:
            for_tables = {"missing": missing, "min": min, "max": max}
            for_tables |= {"skip_empty": skip_empty or None, "keep_observed": keep_observed or None}
            _check_map(sensing, solver, for_tables | dict(zip(("centre", "scale"), units[0], strict=True)))
            y = np.asarray(as_measurements("readings", matrix, sensing.count))
            noise, precisions = checked_noise(noise, len(y))
            rank = None if rank is None else as_rank(rank, sensing.shape)
            wishes = Wishes(rank, solver, weight, units, noise, max_steps, tell)
            result = from_measurements(sensing, y, precisions, wishes, random)
    if not result.ok:
        warnings.warn(f"jaxlr: {result.status}", stacklevel=2)
    return result


def _checked_solver(solver: str | None, rank: int | None, weight: float | None) -> str | None:
    if solver is not None:
        solver = solver.replace("_", "-") if isinstance(solver, str) else solver
        check_choice("solver", solver, FITS)
    if solver == CONVEX and rank is not None:
        raise ValueError(f"{solver} finds the rank itself; leave out --rank (rank=).")
    if solver not in (None, BAYES, CONVEX) and rank is None:
        raise ValueError(f"{solver} needs --rank (rank=).")
    if weight is not None and (rank is not None or solver not in (None, CONVEX)):
        raise ValueError(f"--weight belongs to {CONVEX}, which takes no rank; give the weight or the rank.")
    return solver if weight is None else CONVEX


def _allowed_units(centre: str, scale: str, weight: Any, noise: Any) -> list[tuple[int | None, int | None]]:
    """A weight or a noise is in the table's own units, so those stay unless the user says otherwise."""
    check_choice("centre", centre, UNIT_CHOICES)
    check_choice("scale", scale, UNIT_CHOICES)
    centre = "none" if centre == "auto" and weight is not None else centre
    scale = "none" if scale == "auto" and (weight is not None or noise is not None) else scale
    allowed = [
        pair
        for pair in _UNITS
        if all(wish == "auto" or AXES[wish] == axis for wish, axis in zip((centre, scale), pair, strict=True))
    ]
    if not allowed:
        raise ValueError(
            f"centre is {centre} and scale is {scale}; they must be the same, or one of them none."
        )
    return allowed


def _check_map(sensing: Any, solver: str | None, for_tables: dict[str, Any]) -> None:
    if not isinstance(sensing, Dense):
        raise TypeError(
            f"sensing must be a maps.Dense, got {type(sensing).__name__}; jaxlr.solvers take any map."
        )
    given = [name for name, value in for_tables.items() if value is not None] + [BAYES] * (solver == BAYES)
    if given:
        raise ValueError(
            f"{given[0]} is for a table with missing entries, not for a map and its measurements."
        )
