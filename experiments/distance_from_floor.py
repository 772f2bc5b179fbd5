"""How far each method is above the floor against its budget, at 1000 x 1000 and rank 10."""

from functools import partial

import jax
import numpy as np
from _common import Chart, Method, decibels, few, parse_options
from jax import Array

import jaxlr

SHAPE, RANK, NOISE, POWER = (1000, 1000), 10, 0.1, 2e6
DOF = jaxlr.theory.degrees_of_freedom(SHAPE, RANK)
RATIOS = {
    "staircase": (1.005, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0),
    "three-step": (1.5, 1.55, 1.6, 1.65, 1.75, 1.85, 2.0),
    "two-step": (1.05, 1.1, 1.15, 1.2, 1.35, 1.5, 1.75, 2.0),
}


def trial(key: Array, method: Method) -> Array:
    truth = jaxlr.synthetic.low_rank_factors(key, SHAPE, RANK)
    return jaxlr.nmse(method(key, jaxlr.simulate(key, truth, NOISE)), truth)


def within(name: str, budget: int) -> Method:
    """The staircase at its defaults; the others with the planner's pilots and split for this noise."""
    if name == "staircase":
        return partial(jaxlr.staircase, rank=RANK, budget=budget, power=POWER)
    return jaxlr.plan(SHAPE, RANK, noise=NOISE, power=POWER, budget=budget, method=name).run


def main() -> None:
    options = parse_options(__doc__)
    floor = jaxlr.theory.floor(SHAPE, RANK, POWER, NOISE) / (RANK * np.prod(SHAPE))
    chart = Chart(
        "distance_from_floor", "measurements over degrees of freedom, p / dof", "NMSE above the floor (dB)"
    )
    for name, every_ratio in RATIOS.items():
        ratios = few(options, every_ratio)
        trials = (partial(trial, method=within(name, round(ratio * DOF))) for ratio in ratios)
        results = [jaxlr.monte_carlo(run, jax.random.key(0), min(options.trials, 400)) for run in trials]
        chart.add_nmse(name, ratios, results, offset=decibels(floor))
    chart.axes.set_ylim(bottom=0)
    chart.save(options.out)


if __name__ == "__main__":
    main()
