"""Recovery from the measurements of a dense map, which has no columns to take the means of."""

import functools

import numpy as np

from jaxlr._core.estimate import unknowns
from jaxlr._core.status import Status
from jaxlr._recover.entries import energy, ratio
from jaxlr._recover.holdout import Folds, cut
from jaxlr._recover.result import Recovery
from jaxlr._recover.search import Wishes
from jaxlr._recover.solving import CONVEX, Found, Solver
from jaxlr.maps import Dense
from jaxlr.metrics import in_decibels

_USELESS = 0.5  # of a new measurement's energy


def from_measurements(
    sensing: Dense, y: np.ndarray, precisions: np.ndarray, wishes: Wishes, random: np.random.Generator
) -> Recovery:
    name = wishes.solver or (CONVEX if wishes.rank is None else "gauss-newton")
    solver, matrix = Solver(name, wishes.rank, wishes.noise, wishes.max_steps), np.asarray(sensing.matrix)
    held = cut(random.permutation(len(y)), unknowns(sensing.shape, wishes.rank or 0))
    folds, everything = Folds(held, held.shape[1], "single measurements"), np.arange(len(y))

    def residual(found: Found, slots: np.ndarray) -> np.ndarray:
        return y[slots] - matrix[slots] @ (found.left @ found.right).ravel("F")

    def error_on(some: np.ndarray, weight: float | None) -> float:
        squares = []
        for fold in some:
            wishes.tell(f"trying {name}")
            kept = np.delete(everything, fold)
            found = solver.solve(Dense(matrix[kept], sensing.shape), y[kept], weight, kept, 1.0, False)
            squares.append(energy(residual(found, fold)))
        weights = precisions[some.ravel()]
        share = float(ratio(weights @ np.ravel(squares), weights @ energy(y[some.ravel()])))
        return share if np.isfinite(share) else np.inf

    weight, can_hold = wishes.weight, len(y) > 1
    if weight is None and solver.needs_weight and can_hold:
        largest = float(np.linalg.norm(np.asarray(sensing.adjoint(y)), 2))
        weight = solver.best_weight(largest, functools.partial(error_on, held[: folds.enough(200, most=5)]))[
            1
        ]
    error = error_on(held[::-1][: folds.enough(400)], weight) if can_hold else None
    found = solver.solve(sensing, y, weight, everything, 1.0, True)
    is_useless = found.status is Status.OK and error is not None and error > _USELESS
    return Recovery(
        status=Status.NO_PREDICTION if is_useless else found.status,
        validation_db=None if error is None else in_decibels(error),
        means_db=None,
        gain_db=None,
        solver=name,
        rank=found.rank,
        weight=found.weight,
        centre="none",
        scale="none",
        count=len(y),
        residual=float(ratio(np.linalg.norm(residual(found, everything)), np.linalg.norm(y))),
        steps=found.steps,
        notes=(),
        wild=np.zeros((0, 2), int),
        left=found.left,
        right=found.right,
    )
