"""Choose the units, the rank, the weight and the solver, one after another, on held-out entries."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlr._core.estimate import unknowns
from jaxlr._core.methods import BAYES
from jaxlr._recover import bayes
from jaxlr._recover.entries import Observed, energy
from jaxlr._recover.fits import Fit, Recipe, bayes_stages, by_bayes, by_solver, units_for_solver
from jaxlr._recover.scoring import EXACT, Trial
from jaxlr._recover.solving import Solver

_MARGIN = 0.98  # of the score so far: a smaller gain may be chance, and the simpler choice stays
_UNEVEN = 100.0  # a ratio of columns' energies that speaks of different units
_LIGHTER, _HEAVIER = (0.5, 0.25), (1.5, 2.5)
_LIGHTER_WIDTH = 1.5  # times the rank: under a light weight, components of noise would never die
_WORTH_CUTTING = 0.9  # of the rank
_LOW_RANK, _LOW_GIVEN_RANK = 16, 32  # beyond these, a solver with one ridge is slow, and not tried
_ROUGH = 0.03  # a score that a local minimum could explain
_NEAR_LIMIT = 2.0  # times the unknowns: with fewer entries, irls may succeed where the others fail


@dataclass(frozen=True)
class Wishes:
    """What the user has fixed. `units` are the allowed pairs of centre and scale, the simplest first."""

    rank: int | None
    solver: str | None
    weight: float | None
    units: list[tuple[int | None, int | None]]
    noise: np.ndarray | None
    max_steps: int | None
    tell: Callable[[str], None]

    def solver_of(self, recipe: Recipe) -> Solver:
        return Solver(recipe.solver, recipe.rank, self.noise, self.max_steps)

    def fit(self, entries: Observed, recipe: Recipe, doing: str, is_final: bool = False) -> Fit:
        self.tell(doing)
        if recipe.solver == BAYES:
            return by_bayes(entries, recipe, self.max_steps)
        return by_solver(
            entries, units_for_solver(entries, recipe), self.solver_of(recipe), recipe.weight, is_final
        )

    def first(self, entries: Observed) -> Recipe:
        """The recipe that the search begins from."""
        return Recipe(*self.units[0], bayes.widest(entries) if self.rank is None else self.rank)

    def for_solver(self, recipe: Recipe, name: str) -> Recipe:
        return recipe._replace(solver=name, weight=self.weight)


class Scored(NamedTuple):
    score: float
    recipe: Recipe
    fits: Sequence[Fit] = ()
    wider: Iterable["Scored"] = ()

    @property
    def found_rank(self) -> int:
        return int(np.median([fit.rank for fit in self.fits]))


def choose(entries: Observed, trial: Trial, wishes: Wishes) -> list[Recipe]:
    """The best recipe, and after it one to fall back on if its solver then fails."""
    survey = _survey(entries, trial, wishes)
    if wishes.solver not in (None, BAYES):
        return [_tune_solver(trial, wishes, wishes.for_solver(survey.recipe, wishes.solver)).recipe]
    best = _tune_bayes(trial, wishes, survey)
    best = best if wishes.rank is not None else _narrowed(trial, wishes, best)
    names = [] if wishes.solver else _rivals(trial, wishes, best)
    at_rank = best.recipe._replace(rank=best.found_rank if wishes.rank is None else wishes.rank)
    rivals = (_tune_solver(trial, wishes, wishes.for_solver(at_rank, name)) for name in names)
    if (rival := next(rivals, None)) is None:
        return [best.recipe]
    rival = _best_of(rival, rivals)
    # A given rank asks for a plain fit at that rank, unless another is clearly better.
    winner = _best_of(best, [rival]) if wishes.rank is None else _best_of(rival, [best])
    return [best.recipe] if winner is best else [rival.recipe, best.recipe]


def _best_of(best: Scored, others: Iterable[Scored]) -> Scored:
    """`others` is lazy, and is not worked through once a fit is exact."""
    remaining = iter(others)
    while best.score > EXACT and (other := next(remaining, None)) is not None:
        best = other if other.score < _MARGIN * best.score else best
    return best


def _survey(entries: Observed, trial: Trial, wishes: Wishes) -> Scored:
    """The units, at a low rank."""
    first, units = wishes.first(entries), wishes.units
    low, high = np.quantile(entries.holding(energy(entries.values)).means(1), [0.1, 0.9])
    if high > _UNEVEN * low:
        units = sorted(units, key=lambda pair: pair != (1, 1))
    scored = (_begun(trial, wishes, first._replace(centre=one, scale=other)) for one, other in units)
    return _best_of(next(scored), scored)


def _tune_bayes(trial: Trial, wishes: Wishes, best: Scored) -> Scored:
    """The kind of noise at a low rank, then the rank, and then the weight."""
    start = best.recipe._replace(stages=None)
    even, heavy = (_begun(trial, wishes, start._replace(noise=noise)) for noise in ("even", "heavy"))
    # Kinds that are level at a low rank can part at the next: heavy tails may hide weak components.
    least = min(kind.score for kind in (even, best, heavy))
    first, *others = (_wider(kind) for kind in (even, best, heavy) if _MARGIN**2 * kind.score <= least)
    best = _widened(_best_of(first, others))
    most = wishes.rank or min(start.rank, int(_LIGHTER_WIDTH * best.found_rank) + 1)
    start = start._replace(noise=best.recipe.noise, rank=most if start.rank else 0)
    # More shrinkage than the model's own has been seen to help only where it may not drop components.
    for path in [_LIGHTER] if wishes.rank is None else [_LIGHTER, _HEAVIER]:
        for weight in path if best.recipe.weight == 1 and best.score > EXACT else ():
            other = _widened(_begun(trial, wishes, start._replace(weight=weight)))
            if _best_of(best, [other]) is best:
                break
            best = other
    return best


def _narrowed(trial: Trial, wishes: Wishes, best: Scored) -> Scored:
    """The least rank that does as well. Components that noise has made can be slow to die."""

    def will_do(rank: int) -> bool:
        return _MARGIN**0.5 * trial.errors([fit.truncated(rank) for fit in best.fits]).score <= best.score

    most = max(fit.rank for fit in best.fits)
    least = bisect.bisect_left(range(most), True, key=will_do)
    if least >= _WORTH_CUTTING * most:
        return best
    narrow = _ended(trial, wishes, best.recipe._replace(rank=least, stages=None))
    return narrow if _MARGIN**2 * narrow.score <= best.score else best


def _stages(trial: Trial, wishes: Wishes, recipe: Recipe) -> Iterator[Scored]:
    """`bayes` on all the folds, a stage at a time. Each recipe stops at its own stage."""
    fits: list[Fit] = []
    runs = (bayes_stages(kept, recipe, wishes.max_steps) for kept in trial.kept)
    for count, stage in enumerate(itertools.zip_longest(*runs), 1):
        wishes.tell("choosing")
        fits = [fit or fits[k] for k, fit in enumerate(stage)]
        yield Scored(trial.errors(fits).score, recipe._replace(stages=count), fits)


def _begun(trial: Trial, wishes: Wishes, recipe: Recipe) -> Scored:
    """The first stage, with the others to come; or, for a given rank, the last."""
    if wishes.rank is not None:
        return _ended(trial, wishes, recipe)
    stages = _stages(trial, wishes, recipe)
    return next(stages)._replace(wider=stages)


def _ended(trial: Trial, wishes: Wishes, recipe: Recipe) -> Scored:
    *_, last = _stages(trial, wishes, recipe)
    return last._replace(recipe=recipe)


def _wider(best: Scored) -> Scored:
    """The next stage. If that does not clearly help, the better of the two, with none to come."""
    wider = next(iter(best.wider), best) if best.score > EXACT else best
    if wider.score < _MARGIN * best.score:
        return wider._replace(wider=best.wider)
    return min(best, wider, key=lambda one: one.score)._replace(wider=())


def _widened(best: Scored) -> Scored:
    while best.wider:
        best = _wider(best)
    return best


def _rivals(trial: Trial, wishes: Wishes, best: Scored) -> list[str]:
    """The solvers that could beat `bayes`. Each costs seconds to compile."""
    kept, rank = trial.kept[0], best.found_rank if wishes.rank is None else wishes.rank
    if wishes.rank is None and not (
        EXACT < best.score < _ROUGH and best.recipe.noise == "even" and rank <= _LOW_RANK
    ):
        return []
    needed = unknowns(kept.shape, rank)
    if not 0 < rank <= _LOW_GIVEN_RANK or len(kept) <= needed:
        return []
    is_hard = wishes.rank is not None and best.score > _ROUGH and len(kept) < _NEAR_LIMIT * needed
    return ["gauss-newton", "irls"] if is_hard else ["gauss-newton"]


def _tune_solver(trial: Trial, wishes: Wishes, recipe: Recipe) -> Scored:
    """In the simplest units, and in those that suited `bayes`."""
    plain = recipe._replace(centre=wishes.units[0][0], scale=wishes.units[0][1])
    scored = (_try_solver(trial, wishes, one) for one in dict.fromkeys([plain, recipe]))
    return _best_of(next(scored), scored)


def _try_solver(trial: Trial, wishes: Wishes, recipe: Recipe) -> Scored:
    solver, units = wishes.solver_of(recipe), [units_for_solver(kept, recipe) for kept in trial.kept]

    def score(weight: float | None) -> float:
        wishes.tell(f"trying {solver.name}")
        pairs = zip(trial.kept, units, strict=True)
        return trial.errors([by_solver(kept, own, solver, weight, False) for kept, own in pairs]).score

    if recipe.weight is not None or not solver.needs_weight:
        return Scored(score(recipe.weight), recipe)
    standard = units[0].standard(trial.kept[0])
    least, weight = solver.best_weight(standard.spectral_norm() * units[0].common, score)
    return Scored(least, recipe._replace(weight=weight))
