"""How far each method is above the floor as a square matrix of rank 10 grows, at equal count and power."""

from functools import partial

import jax
import numpy as np
from _common import Chart, Method, decibels, few, parse_options
from jax import Array

import jaxlr

RANK, PILOTS, NOISE = 10, 15, 0.1


def trial(key: Array, method: Method, size: int) -> Array:
    truth = jaxlr.synthetic.low_rank_factors(key, (size, size), RANK)
    return jaxlr.nmse(method(key, jaxlr.simulate(key, truth, NOISE)), truth)


def main() -> None:
    options = parse_options(__doc__)
    sizes = few(options, (10_000, 3000, 1000, 300, 100, 40))
    floors = [jaxlr.theory.floor((n, n), RANK, 2.0 * n * n, NOISE) / (RANK * n * n) for n in sizes]
    methods = {
        "two-step": partial(jaxlr.two_step, pilots=PILOTS + RANK),
        "three-step": partial(jaxlr.three_step, pilots=PILOTS),
    }
    chart = Chart("distance_from_floor", "M = N", "NMSE above the floor (dB)", log_x=True)
    for name, method in methods.items():
        trials = (partial(trial, method=partial(method, rank=RANK, power=2.0 * n * n), size=n) for n in sizes)
        results = [jaxlr.monte_carlo(run, jax.random.key(0), min(options.trials, 100)) for run in trials]
        chart.add_nmse(name, sizes, results, offset=decibels(np.array(floors)))
    chart.axes.set_ylim(bottom=0)
    chart.save(options.out)


if __name__ == "__main__":
    main()
