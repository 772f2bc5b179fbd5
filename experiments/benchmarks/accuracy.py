"""Three-step against two-step and the floor, and the planner against a grid. Takes real matrices as files."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax import Array

import jaxlr
from jaxlr import theory

SHAPE, RANK, POWER = (20, 50), 6, 2000.0
METHODS = {"two-step": jaxlr.two_step, "three-step": jaxlr.three_step}
SPLITS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def score(
    method: Callable[..., jaxlr.Estimate], noise: float, split: float | None, trials: int = 4000
) -> float:
    """The NMSE in dB in the paper's setting."""

    def trial(key: Array, noise: Array, split: Array | None) -> Array:
        truth = jaxlr.synthetic.low_rank(key, SHAPE, RANK)
        return jaxlr.nmse(
            method(key, jaxlr.simulate(key, truth, noise), RANK, power=POWER, split=split), truth
        )

    return 10 * np.log10(jaxlr.monte_carlo(trial, jax.random.key(0), trials, args=(noise, split)).mean)


def against_the_floor() -> None:
    print("| σ², at p = 510 | two-step | three-step, plain | three-step | floor |\n|---|---|---|---|---|")
    three_step = partial(jaxlr.three_step, pilots=9)
    for noise in (10.0, 1.0, 0.1, 0.01, 0.001):
        floor = 10 * np.log10(theory.floor(SHAPE, RANK, POWER, noise) / (RANK * SHAPE[0] * SHAPE[1]))
        plain, refined = score(partial(three_step, refine=False), noise, 0.25), score(three_step, noise, None)
        scores = score(partial(jaxlr.two_step, pilots=15), noise, 0.5), plain, refined, floor
        print(f"| {noise:g} | {' | '.join(f'{value:.1f}' for value in scores)} |", flush=True)


def against_a_grid() -> None:
    print("\n| Budget | σ² | plan | predicted | simulated | best on a grid |\n|---|---|---|---|---|---|")
    grid = [("two-step", m) for m in (8, 9, 12)] + [("three-step", m) for m in (6, 7, 8, 9)]
    for noise in (0.1, 0.001):
        best = {
            (name, m): min(score(partial(METHODS[name], pilots=m), noise, split) for split in SPLITS)
            for name, m in grid
        }
        for budget in (426, 468, 510):
            plan = jaxlr.plan(SHAPE, RANK, noise=noise, power=POWER, budget=budget)
            found = score(partial(METHODS[plan.method], pilots=plan.pilots), noise, plan.split)
            rival = min(
                value
                for (name, m), value in best.items()
                if theory.count(SHAPE, RANK, m, method=name) <= budget
            )
            scores = " | ".join(
                f"{value:.1f}" for value in (10 * np.log10(plan.predicted_nmse), found, rival)
            )
            print(f"| {budget} | {noise:g} | {plan.method}, m = {plan.pilots} | {scores} |", flush=True)


def on_files(names: list[str]) -> None:
    print(
        "\n| Matrix, at rank 6 and 20 dB | p | two-step | three-step | best rank 6 |\n|---|---|---|---|---|"
    )
    for name in names:
        matrix = jaxlr.io.read_matrix(name)
        budget, widened = theory.count(matrix.shape, RANK, 15), matrix.astype(np.result_type(matrix, float))
        table = jaxlr.compare(jax.random.key(0), widened, rank=RANK, budget=budget, methods=list(METHODS))
        scores = " | ".join(
            f"{value:.1f}" for value in (*(row["nmse_db"] for row in table.results), table.best_rank_db)
        )
        print(f"| {Path(name).stem} | {budget} | {scores} |", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    against_the_floor()
    against_a_grid()
    if sys.argv[1:]:
        on_files(sys.argv[1:])


if __name__ == "__main__":
    main()
