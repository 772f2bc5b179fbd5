"""One fit of some entries, by a recipe."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlr._core.methods import BAYES
from jaxlr._core.status import Status
from jaxlr._recover import bayes
from jaxlr._recover.entries import Observed, read_at
from jaxlr._recover.solving import Solver
from jaxlr._recover.units import Factors, Units, units_of
from jaxlr.maps import Entries


class Recipe(NamedTuple):
    """All that is chosen. `centre` and `scale` are axes. For `bayes`, `rank` and `stages` are limits."""

    centre: int | None
    scale: int | None
    rank: int
    noise: str = "lines"
    solver: str = BAYES
    weight: float | None = 1.0
    stages: int | None = None


class Fit(NamedTuple):
    """`factors` hold the low-rank part, in standard `units`."""

    factors: Factors
    units: Units
    rank: int
    weight: float
    steps: int
    status: Status

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In the table's units."""
        return read_at(*self.units.restore(self.factors), rows, columns)

    def strengths(self) -> np.ndarray:
        """The mean energy of each component in an entry, largest first."""
        return self._decomposed()[1] ** 2 / (len(self.factors[0]) * len(self.factors[1]))

    def truncated(self, rank: int) -> "Fit":
        left, values, right = self._decomposed()
        return self._replace(
            factors=(left[:, :rank] * values[:rank], right[:, :rank]), rank=min(rank, self.rank)
        )

    def _decomposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (left, left_core), (right, right_core) = map(np.linalg.qr, self.factors)
        turn_left, values, turn_right = np.linalg.svd(left_core @ right_core.T)
        return left @ turn_left, values, right @ turn_right.T


def bayes_stages(entries: Observed, recipe: Recipe, max_steps: int | None) -> Iterator[Fit]:
    """The fit after each widening."""
    units, weight = units_of(entries, recipe.centre, recipe.scale), recipe.weight or 1.0
    model = bayes.Model(recipe.centre, recipe.noise, weight)
    stages = bayes.stages(units.standard(entries), model, recipe.rank, max_steps or bayes.MAX_STEPS)
    for found in itertools.islice(stages, recipe.stages):
        left, right = (mean[:, found.first :].copy() for mean in found.means)
        moved = units if recipe.centre is None else units.moved(found.means[recipe.centre][:, 0])
        status = Status.OK if found.is_settled else Status.NOT_CONVERGED
        yield Fit((left, right), moved, found.rank, weight, found.steps, status)


def by_bayes(entries: Observed, recipe: Recipe, max_steps: int | None) -> Fit:
    *_, fit = bayes_stages(entries, recipe, max_steps)
    return fit


def units_for_solver(entries: Observed, recipe: Recipe) -> Units:
    """The means of the entries are not the offsets of a low-rank table, so those are fitted first."""
    if recipe.centre is not None:
        return by_bayes(entries, recipe._replace(weight=1.0), None).units
    return units_of(entries, None, recipe.scale)


def by_solver(entries: Observed, units: Units, solver: Solver, weight: float | None, is_final: bool) -> Fit:
    """`weight` is in the table's own units, unless its lines have scales."""
    sensing = Entries(entries.rows, entries.columns, entries.shape)
    scales = units.scales_at(entries)
    weight = None if weight is None else weight / units.common
    found = solver.solve(sensing, units.standard(entries).values, weight, entries.slots, scales, is_final)
    factors = found.left, found.right.T
    return Fit(factors, units, found.rank, found.weight * units.common, found.steps, found.status)
