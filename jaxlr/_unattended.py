"""Solve with no one to tune it: regularise from the readings, and judge the fit on unseen ones."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlr import maps, solvers, theory
from jaxlr._covariance import as_noise, noise_at, whiten, whitener
from jaxlr._linalg import divide, norm

SOLVERS: dict[str, Any] = {
    "gauss-newton": solvers.gauss_newton,
    "nuclear-norm": solvers.nuclear_norm,
    "altmin": solvers.altmin,
    "svp": solvers.svp,
    "niht": solvers.niht,
    "irls": solvers.irls,
    "variable-projection": solvers.variable_projection,
}
_HELD_SHARE = 0.1
_WEIGHT_SHARES = np.geomspace(0.5, 1e-6, 14)  # of the least weight that gives a zero estimate

Sensing = maps.Dense | maps.Entries


def _quietly(solver: str, *arguments: Any, **options: Any) -> solvers.Solution:
    """Most of these fits are only trials, and the caller reports the last one's status."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxlr: ")
        return SOLVERS[solver](*arguments, **options)


def fit_rank(
    solver: str, sensing: Sensing, y: np.ndarray, rank: int, noise: Any, **options: Any
) -> tuple[solvers.Solution, float | None]:
    """A fixed-rank solution, and its NMSE on new readings by generalised cross-validation."""
    solution = _quietly(solver, sensing, y, rank, noise=noise, **options)
    spare = sensing.count - theory.degrees_of_freedom(sensing.shape, rank)
    if spare <= 0 or not np.isfinite(solution.residual):
        return solution, None
    if noise is None:  # the residual gives the noise, and so the ridge
        noise = (float(solution.residual) * np.linalg.norm(y)) ** 2 / spare
        solution = _quietly(solver, sensing, y, rank, noise=noise, **options)
    return solution, _misfit(sensing, solution, y, noise) * (sensing.count / spare) ** 2


def fit_nuclear_norm(
    sensing: Sensing, y: np.ndarray, weight: float | None, noise: Any, seed: int, **options: Any
) -> tuple[solvers.Solution, float | None]:
    """The nuclear-norm solution, and its NMSE on readings that were held out of a trial fit.

    With neither a weight nor the noise, the weight is the one that predicts those best.
    """
    is_free = weight is None and noise is None
    solution = _quietly("nuclear-norm", sensing, y, weight, noise=noise, **options)
    held = _hold_out(sensing, np.random.default_rng(seed))
    if not y[held].any():
        return solution, None
    kept, unseen = _subset(sensing, ~held), _subset(sensing, held)
    weights = np.linalg.norm(sensing.adjoint(y), 2) * _WEIGHT_SHARES if is_free else [float(solution.weight)]
    errors: list[float] = []
    for candidate in weights:
        trial = _quietly(
            "nuclear-norm", kept, y[~held], float(candidate), noise=_noise_on(noise, ~held), **options
        )
        errors.append(_misfit(unseen, trial, y[held], _noise_on(noise, held)))
        if len(errors) > np.argmin(errors) + 2:
            break
    if is_free:
        solution = _quietly("nuclear-norm", sensing, y, float(weights[np.argmin(errors)]), **options)
    return solution, min(errors)


def _noise_on(noise: Any, chosen: np.ndarray) -> Any:
    return None if noise is None else noise_at(np.asarray(noise), np.flatnonzero(chosen))


def _misfit(sensing: Sensing, solution: solvers.Solution, y: np.ndarray, noise: Any) -> float:
    """The share of the whitened readings' energy that the solution leaves unexplained."""
    factor = whitener(as_noise(0.0 if noise is None else noise))
    residual, readings = whiten(factor, y - sensing(solution)), whiten(factor, jnp.asarray(y))
    return float(divide(norm(residual), norm(readings))) ** 2


def _hold_out(sensing: Sensing, random: np.random.Generator) -> np.ndarray:
    """A tenth of the readings, as a mask that leaves an entry in every row and column."""
    order = random.permutation(sensing.count)
    held = np.zeros(sensing.count, bool)
    held[order[: int(_HELD_SHARE * sensing.count)]] = True
    for indices in (sensing.rows, sensing.columns) if isinstance(sensing, maps.Entries) else ():
        lines = np.asarray(indices)
        held &= np.isin(lines, lines[~held])
    return held


def _subset(sensing: Sensing, chosen: np.ndarray) -> Sensing:
    if isinstance(sensing, maps.Dense):
        return maps.Dense(np.asarray(sensing.matrix)[chosen], sensing.shape)
    rows, columns = (np.asarray(indices)[chosen] for indices in (sensing.rows, sensing.columns))
    return maps.Entries(rows, columns, sensing.shape, gain=sensing.gain)
