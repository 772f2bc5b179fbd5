"""Three-step against two-step and the Cramér-Rao bound, and the planner against a grid."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from _report import heading, row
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


def against_the_bound() -> None:
    heading("NMSE, dB, at σ² =", "two-step", "three-step, `refine=False`", "three-step", "Cramér-Rao bound")
    three_step = partial(jaxlr.three_step, pilots=9)
    for noise in (10.0, 1.0, 0.1, 0.01, 0.001):
        bound = 10 * np.log10(theory.floor(SHAPE, RANK, POWER, noise) / (RANK * SHAPE[0] * SHAPE[1]))
        plain, refined = score(partial(three_step, refine=False), noise, 0.25), score(three_step, noise, None)
        row(f"{noise:g}", score(partial(jaxlr.two_step, pilots=15), noise, 0.5), plain, refined, float(bound))


def against_a_grid() -> None:
    heading("NMSE, dB, at a budget of", "σ²", "plan", "predicted", "simulated", "best on a grid")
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
            predicted = 10 * np.log10(float(plan.predicted_nmse))
            row(budget, f"{noise:g}", f"{plan.method}, m = {plan.pilots}", predicted, found, rival)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    against_the_bound()
    against_a_grid()


if __name__ == "__main__":
    main()
