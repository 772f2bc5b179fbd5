"""The staircase at its defaults: beside the Cramér-Rao bound and the other methods, or on given files."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _report import heading, row
from jax import Array

import jaxlr
from jaxlr import theory
from jaxlr.metrics import in_decibels

NOISE, SNRS_DB = 0.1, (0, 10, 20, 40)
BUDGETS = [
    ((20, 50), 6, 426),
    ((200, 500), 6, 4580),
    *(((1000, 1000), 10, p) for p in (20_297, 21_886, 29_843)),
]
# Counts that both two-step, with this many pilots, and three-step, with r fewer, take exactly.
RIVALS = [((20, 50), 6, m) for m in (9, 12, 13, 15, 24)] + [((200, 500), 6, 15), ((1000, 1000), 10, 25)]


def scorer(
    method: Callable[..., Any], shape: tuple[int, int], rank: int, matrix: Any = None
) -> Callable[..., Any]:
    """The mean NMSE and its prediction, in dB. A spectrum of zeros stands for Gaussian factors."""

    def trial(key: Array, noise: Array, values: Array, split: Array | None) -> tuple[Array, Array]:
        drawn = (
            jaxlr.synthetic.low_rank_factors(key, shape, rank, singular_values=given)
            for given in (None, values)
        )
        factors = jax.tree.map(partial(jnp.where, values[0] == 0), *drawn)
        truth, options = factors if matrix is None else matrix, {} if split is None else {"split": split}
        found = method(key, jaxlr.simulate(key, truth, noise), rank, power=2.0 * np.prod(shape), **options)
        return jaxlr.nmse(found, truth), found.predicted_mse / jaxlr.noise.from_snr(truth, 0) / np.prod(shape)

    def score(noise: float, condition: float | None = None, split: float | None = None) -> list[float]:
        values = np.geomspace(1, 1 / (condition or 1), rank)
        values *= bool(condition) * (rank * np.prod(shape)) ** 0.5 / np.linalg.norm(values)
        trials = 4000 if np.prod(shape) <= 1000 else 400
        summary = jaxlr.monte_carlo(
            trial, jax.random.key(0), trials, args=(noise, values, split), progress=False
        )
        return list(map(in_decibels, summary.mean))

    return score


def against_the_bound() -> None:
    spectra = "Gaussian factors", "its prediction", "condition 1", "condition 30"
    heading("NMSE, dB, at size and rank", "p (p / dof)", *spectra, "Cramér-Rao bound")
    for shape, rank, budget in BUDGETS:
        power, score = 2.0 * np.prod(shape), scorer(partial(jaxlr.staircase, budget=budget), shape, rank)
        bound = in_decibels(float(theory.floor(shape, rank, power, NOISE)) / rank / np.prod(shape))
        size = (
            f"{shape[0]} x {shape[1]}, {rank}",
            f"{budget:,} ({budget / theory.degrees_of_freedom(shape, rank):.2f})",
        )
        row(*size, *score(NOISE), score(NOISE, 1)[0], score(NOISE, 30)[0], bound)


def against_the_others() -> None:
    """The lead over the better of the two: at their defaults, and with a split for the known SNR."""
    heading("Lead, dB, at size and rank", "p", *(f"SNR {snr} dB" for snr in SNRS_DB))
    for shape, rank, pilots in RIVALS:
        count, cells = theory.count(shape, rank, pilots), []
        staircase = scorer(partial(jaxlr.staircase, budget=count), shape, rank)
        rivals = [
            (name, fewer, scorer(partial(method, pilots=fewer), shape, rank))
            for name, method, fewer in (
                ("two-step", jaxlr.two_step, pilots),
                ("three-step", jaxlr.three_step, pilots - rank),
            )
            if fewer >= rank
        ]
        for noise in rank / 10 ** (np.array(SNRS_DB) / 10):
            planning = partial(jaxlr.plan, shape, rank, noise=noise, power=2.0 * np.prod(shape))
            default = min(score(noise)[0] for *_, score in rivals)
            told = min(
                score(noise, split=planning(method=name, pilots=m).split)[0] for name, m, score in rivals
            )
            own = staircase(noise)[0]
            cells.append(f"{default - own:+.2f}, {min(default, told) - own:+.2f}")
        row(f"{shape[0]} x {shape[1]}, {rank}", count, *cells)


def on_matrices(paths: list[str], rank: int = 6, pilots: int = 9) -> None:
    heading("NMSE, dB", "p", "two-step, best of four splits", "staircase", "its prediction", "best of rank 6")
    for path in paths:
        matrix = jaxlr.io.read_matrix(path)
        matrix = jnp.asarray(matrix, np.result_type(matrix, float))
        count, noise = theory.count(matrix.shape, rank, pilots), float(jaxlr.noise.from_snr(matrix, 20))
        two_step = scorer(partial(jaxlr.two_step, pilots=pilots), matrix.shape, rank, matrix)
        staircase = scorer(partial(jaxlr.staircase, budget=count), matrix.shape, rank, matrix)
        rival = min(two_step(noise, split=split)[0] for split in (0.1, 0.25, 0.5, 0.75))
        best = in_decibels(float(jaxlr.metrics.best_rank_nmse(matrix, rank)))
        row(Path(path).stem, count, rival, *staircase(noise), best)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        on_matrices(sys.argv[1:])
    else:
        against_the_bound()
        against_the_others()


if __name__ == "__main__":
    main()
