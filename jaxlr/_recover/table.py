"""Fill a table: clean it, choose a recipe, fit it, and judge the fit."""

import functools

import numpy as np

from jaxlr._core.estimate import unknowns
from jaxlr._core.methods import BAYES
from jaxlr._core.status import Status
from jaxlr._recover.bounds import Bounds
from jaxlr._recover.entries import Observed, energy, ratio
from jaxlr._recover.fits import Fit, Recipe
from jaxlr._recover.holdout import Folds, folds_of
from jaxlr._recover.outliers import find_outliers
from jaxlr._recover.result import Recovery
from jaxlr._recover.scoring import Trial
from jaxlr._recover.search import Wishes, choose
from jaxlr._recover.source import Source, without_empty_lines
from jaxlr._recover.trust import Evidence, judge
from jaxlr._recover.units import AXES
from jaxlr.metrics import in_decibels

_TIGHT = 0.4
_PRECISE = 1e-8  # of the energy
_AXIS_NAMES = {axis: name for name, axis in AXES.items()}


def fill(
    source: Source,
    wishes: Wishes,
    bounds: Bounds,
    skip_empty: bool,
    keep_wild: bool,
    random: np.random.Generator,
) -> Recovery:
    notes: list[str] = []
    seen, outliers = _cleaned(source, wishes, skip_empty, keep_wild, notes)
    entries, lines = without_empty_lines(seen)
    if wishes.rank is not None and wishes.rank > min(entries.shape):
        raise ValueError(
            f"rank is {wishes.rank}, but the table is only {entries.shape[0]} x {entries.shape[1]}."
        )
    bounds = bounds[:, lines[1]]
    low, high = bounds[:, entries.columns]
    if outside := np.count_nonzero((entries.values.real < low) | (entries.values.real > high)):
        notes.append(f"Observed entries outside the bounds: {outside}. They are fitted as they are.")
    ways = functools.partial(folds_of, entries, unknowns(entries.shape, wishes.rank or 0), random)
    folds = _hardest(entries, ways(), wishes, bounds)
    recipe, fit = _best_fit(entries, folds, wishes, bounds)
    if blocks := folds.blocks:  # which are so few that those that chose the recipe would flatter it
        folds = next((way for way in ways() if way.blocks and way.blocks.axis == blocks.axis), folds)
    factors = fit.units.restore(fit.factors)
    misfits = ratio(entries.values - entries.read(*factors), np.linalg.norm(entries.values))

    errors, status = None, Status.UNDERDETERMINED
    if len(folds.held):
        # With few entries to spare, the loss of a tenth would make the figure 2 dB too gloomy.
        is_tight = recipe.solver == BAYES and unknowns(entries.shape, fit.rank) > _TIGHT * len(entries)
        trial = Trial(
            entries, folds, (folds.halved() if is_tight else folds).for_validation(_kurtosis(misfits)), bounds
        )
        fold_fits = [wishes.fit(kept, recipe, "validating") for kept in trial.kept]
        errors = trial.errors(fold_fits)
        wishes.tell("checking the mask")
        evidence = Evidence(entries, folds, trial, recipe, fit, fold_fits, errors)
        status, cause = judge(evidence, lambda axis, some: source.name_lines(axis, lines[axis][some]), random)
        notes += [f"Validation hid {len(trial.held)} entries, as {folds.pattern}.", *filter(None, [cause])]
    if wishes.rank is not None and fit.rank < wishes.rank:
        notes.append(
            f"Of the {wishes.rank} components, {fit.rank} stand out of the noise; the rest are zero."
        )

    left, right = (_spread(*parts) for parts in zip(factors, lines, source.entries.shape, strict=True))
    return Recovery(
        status=status,
        validation_db=errors and in_decibels(errors.plain),
        means_db=errors and in_decibels(errors.of_means),
        gain_db=errors and -in_decibels(errors.share),
        solver=recipe.solver,
        rank=fit.rank if wishes.rank is None else wishes.rank,
        weight=fit.weight,
        centre=_AXIS_NAMES[recipe.centre],
        scale=_AXIS_NAMES[recipe.scale],
        count=len(entries),
        residual=float(np.linalg.norm(misfits)),
        steps=fit.steps,
        notes=tuple(notes),
        wild=np.column_stack(outliers.lines),
        left=left,
        right=right.T,
        _bounds=_spread((errors.bounds if errors else bounds).T, lines[1], len(right)).T,
        _source=source,
    )


def _cleaned(
    source: Source, wishes: Wishes, skip_empty: bool, keep_wild: bool, notes: list[str]
) -> tuple[Observed, Observed]:
    """The entries to fit, and the outliers."""

    def empty_lines(entries: Observed, apart: str) -> list[str]:
        empty = [(axis, np.flatnonzero(counts == 0)) for axis, counts in enumerate(entries.counts)]
        names = [source.name_lines(axis, lines) for axis, lines in empty if len(lines)]
        if names and not skip_empty:
            raise ValueError(
                f"{names[0]} has no observed entry{apart}, so nothing can be inferred there. "
                "Remove it, or leave it empty with skip_empty=True (--skip-empty)."
            )
        return names

    entries = source.entries
    empty_lines(entries, "")
    if len(entries) == entries.shape[0] * entries.shape[1]:
        notes.append("The table has no missing entries, so the estimate only denoises it.")
    wishes.tell("looking for outliers")
    indices = np.zeros(0, int) if keep_wild else find_outliers(without_empty_lines(entries)[0])
    kept, outliers = entries.without(indices), entries[indices]
    if len(outliers):
        advice = "To have them filled even where observed entries are kept, declare or delete them."
        notes.append(f"Outliers, left out of the fit: {source.name_entries(outliers)}. {advice}")
    notes += [f"Skipped, and left empty: {names}." for names in empty_lines(kept, " but outliers")]
    return kept, outliers


def _hardest(entries: Observed, ways: list[Folds], wishes: Wishes, bounds: Bounds) -> Folds:
    """The way of hiding on which a quick fit does worst. Only along time, say, is a block extrapolated."""
    quick = wishes.first(entries)._replace(stages=1)

    def error(folds: Folds) -> float:
        trial = Trial(entries, folds, folds.for_tuning, bounds)
        return trial.errors([wishes.fit(kept, quick, "choosing") for kept in trial.kept]).plain

    usable = [folds for folds in ways if len(folds.held)]
    return max(usable, key=error) if len(usable) > 1 else (usable or ways)[0]


def _best_fit(entries: Observed, folds: Folds, wishes: Wishes, bounds: Bounds) -> tuple[Recipe, Fit]:
    if len(folds.held):
        recipes = choose(entries, Trial(entries, folds, folds.for_tuning, bounds), wishes)
    else:
        recipes = [wishes.for_solver(wishes.first(entries), wishes.solver or BAYES)]
    for recipe in recipes:
        if (fit := wishes.fit(entries, recipe, "fitting", is_final=True)).status is Status.OK:
            break
    return recipe, fit


def _kurtosis(misfits: np.ndarray) -> float:
    """Of every entry's misfit, since a few folds may hold none of the worst. Zero for an exact fit."""
    squares = energy(misfits)
    return float(len(squares) * np.sum(squares**2) / squares.sum() ** 2) if squares.sum() > _PRECISE else 0.0


def _spread(factor: np.ndarray, lines: np.ndarray, size: int) -> np.ndarray:
    """With a row of NaN for each line that was skipped."""
    whole = np.full((size, max(factor.shape[1], 1)), np.nan, factor.dtype)
    whole[lines] = factor if factor.size else 0
    return whole
