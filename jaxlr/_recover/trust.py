"""The rule of trust.

No held-out entry can show whether the mask determines the missing entries, so matrices with a known answer
are put through the same mask.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlr._core.methods import BAYES
from jaxlr._core.status import Status
from jaxlr._recover.bounds import clipped
from jaxlr._recover.entries import Observed, energy, ratio, read_at
from jaxlr._recover.fits import Fit, Recipe, by_bayes
from jaxlr._recover.holdout import Folds
from jaxlr._recover.scoring import Errors, Trial
from jaxlr._recover.solving import CONVEX

_MISSING_SAMPLE = 50_000
_UNLIKE = 2.2  # times the error on held-out entries
_MOST_RANK, _MOST_CLEAN_RANK = 16, 8
_AMPLE = 2.5  # times the unknowns: enough that a failure is the mask's, not the fit's
_CLEAN, _LOST = 1e-6, 1e-2  # the noise of a clean matrix, and an error beyond doubt, over its energy
_OPEN = 100.0  # times the median error of a held-out entry
_ASTRAY = 2.0  # times the score on unseen entries, for a fit that has seen them
_UNSTEADY = 1.0
_FEW, _SLIGHT = 0.3, 0.25  # one entry's share of the error; and a share of the means' that it could undo
_FEWEST_LINES, _BEYOND_NOISE = 4.0, 4.0  # that the error is in effect spread over; and times the residual
_SMALL = 20_000  # entries; a fit to fewer is so quick that luck is worth ruling out


class Evidence(NamedTuple):
    """The final `fit` of all the entries, and the `fold_fits` and `errors` of its recipe in the `trial`."""

    entries: Observed
    folds: Folds
    trial: Trial
    recipe: Recipe
    fit: Fit
    fold_fits: list[Fit]
    errors: Errors


def judge(
    evidence: Evidence, name_lines: Callable[[int, np.ndarray], str], random: np.random.Generator
) -> tuple[Status, str]:
    """The status, and any more that can be said of its cause."""
    entries, folds, trial, recipe, fit, _, errors = evidence
    if fit.status is Status.NOT_FINITE:
        return fit.status, ""
    if not _is_connected(entries):
        return Status.DISCONNECTED, ""
    for axis in (0, 1):
        if len(lines := _open_lines(evidence, axis)):
            return (
                Status.UNDERDETERMINED,
                f"Too few entries for rank {fit.rank} are in {name_lines(axis, lines)}.",
            )
    if fit.status is not Status.OK:
        return fit.status, ""
    # A solver for a fixed rank has tested its own solution for this, and exactly.
    if recipe.solver in (BAYES, CONVEX) and not _ties_its_parts(entries, fit.rank, random):
        return (
            Status.UNDERDETERMINED,
            f"Parts of the table share too few rows and columns to be tied at rank {fit.rank}.",
        )
    if not errors.beats_means:
        return Status.NO_PREDICTION, ""
    if trial.errors([fit] * len(trial.folds)).score > _ASTRAY * max(errors.score, _CLEAN):
        return Status.STALLED, "The final fit is worse than those that validated it; try another seed."
    if not _is_like_the_missing(entries, fit, folds, random):
        return (
            Status.UNDERDETERMINED,
            "The missing entries are harder to fill than the entries that were hidden.",
        )
    unsteadiness = _unsteadiness(evidence, random)
    if unsteadiness > _UNSTEADY:
        return Status.UNDERDETERMINED, "The fill hangs on a few entries: it moves far when some are hidden."
    if _rests_on_few_lines(evidence):
        return Status.UNCONFIRMED, "A few rows or columns make up most of the validation, so it is rough."
    if errors.top_share < _FEW or errors.plain < _CLEAN:
        return Status.OK, ""
    is_slight = errors.plain > _SLIGHT * errors.of_means or unsteadiness > _UNSTEADY / 2
    advice = "One entry makes up much of the validation, so it is rough. For skewed data, take logarithms."
    return Status.UNCONFIRMED if is_slight else Status.OK, advice


def _unsteadiness(evidence: Evidence, random: np.random.Generator) -> float:
    """How far the fill of the missing entries moves when a whole fold goes, over the error claimed."""
    entries, errors = evidence.entries, evidence.errors
    missing = entries.some_missing(_MISSING_SAMPLE, random)
    bounds = errors.bounds[:, missing[1]]
    final, *others = (clipped(fit.at(*missing), bounds) for fit in (evidence.fit, *evidence.fold_fits))
    moved = np.mean([np.sum(energy(other - final)) for other in others])
    moved *= evidence.folds.held.shape[1] / len(evidence.trial.folds[0])
    return float(ratio(moved, len(final) * errors.mean + _CLEAN**2 * np.sum(energy(final))))


def _rests_on_few_lines(evidence: Evidence) -> bool:
    """An extrapolated block goes astray as a whole, so it is one sample, however many entries it has."""
    entries, folds, trial, _, fit, _, errors = evidence
    if folds.blocks is None or folds.blocks.share(entries) < 0.5 or errors.plain < _CLEAN:
        return False
    squares = errors.squares / fit.units.scales_at(trial.held) ** 2
    noise = np.mean(energy(fit.units.standard(entries).values - entries.read(*fit.factors)))
    parts = trial.held.sums(folds.blocks.axis, trial.weights * squares)
    is_astray = parts.sum() > _BEYOND_NOISE * noise * trial.weights.sum()
    return bool(is_astray and parts.sum() ** 2 < _FEWEST_LINES * np.sum(parts**2))


def _is_connected(entries: Observed) -> bool:
    import scipy.sparse.csgraph

    size, links = sum(entries.shape), (entries.rows, entries.shape[0] + entries.columns)
    graph = scipy.sparse.coo_array((np.ones(len(entries), bool), links), (size, size))
    return bool(scipy.sparse.csgraph.connected_components(graph, directed=False)[0] == 1)


def _open_lines(evidence: Evidence, axis: int) -> np.ndarray:
    """The lines with so few observed entries that their fill is far worse than the others'."""
    entries, _, trial, _, fit, _, errors = evidence
    typical = max(float(np.median(errors.squares / fit.units.scales_at(trial.held) ** 2)), _CLEAN**2)
    # With k entries, a line can at best tell the k strongest components.
    untold, counts = np.append(np.cumsum(fit.strengths()[::-1])[::-1], 0), entries.counts[axis]
    told = np.clip(counts - (fit.units.centre == axis), 0, len(untold) - 1)
    return np.flatnonzero((untold[told] > _OPEN * typical) & (counts < entries.shape[1 - axis]))


class _Known:
    """A random matrix whose components have these energies, seen with noise at the entries."""

    def __init__(
        self, entries: Observed, energies: np.ndarray, noise: float, random: np.random.Generator
    ) -> None:
        self.left, self.right = (random.normal(size=(size, len(energies))) for size in entries.shape)
        self.left, self.noise = self.left * np.sqrt(energies), noise
        values = entries.read(self.left, self.right) + noise**0.5 * random.normal(size=len(entries))
        self.entries = entries.holding(values).evenly()

    def refit(self, held: np.ndarray) -> None:
        self.fit = by_bayes(self.entries.without(held), Recipe(None, None, self.left.shape[1], "even"), None)

    def errors(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found, truth = self.fit.at(rows, columns), read_at(self.left, self.right, rows, columns)
        return energy(found - truth) + self.noise


def _ties_its_parts(entries: Observed, rank: int, random: np.random.Generator) -> bool:
    """Whether a clean matrix of this rank comes back, in the lines that have entries to spare."""
    rank = min(rank, _MOST_CLEAN_RANK, int(len(entries) / (_AMPLE * sum(entries.shape))))
    rows, columns = entries.some_missing(_MISSING_SAMPLE, random)
    is_thick = np.minimum(entries.counts[0][rows], entries.counts[1][columns]) > 2 * rank + 1
    for _ in range((3 if len(entries) < _SMALL else 1) if rank and is_thick.any() else 0):
        known = _Known(entries, np.full(rank, 1 / rank), _CLEAN, random)
        known.refit(np.zeros(0, int))
        if known.errors(rows[is_thick], columns[is_thick]).mean() > _LOST:
            return False
    return True


def _is_like_the_missing(entries: Observed, fit: Fit, folds: Folds, random: np.random.Generator) -> bool:
    """Whether, in a matrix like the fit, the missing entries come out about as well as the held-out ones."""
    missing, energies = entries.some_missing(_MISSING_SAMPLE, random), fit.strengths()
    if not len(missing[0]) or not energies.any():
        return True
    standard = fit.units.standard(entries)
    noise = np.mean(energy(standard.values - entries.read(*fit.factors))) + energies[_MOST_RANK:].sum()
    held, on_missing, on_held = folds.held[::-1][: folds.enough(2000)], [], []
    for fold in held:
        known = _Known(entries, energies[:_MOST_RANK], max(noise, _CLEAN * energies.sum()), random)
        known.refit(fold)
        on_missing.append(known.errors(*missing).mean())
        on_held.append(known.errors(*entries[fold].lines))
    return bool(
        np.mean(on_missing)
        < _UNLIKE * np.average(np.ravel(on_held), weights=folds.missing_behind(entries, held.ravel()))
    )
