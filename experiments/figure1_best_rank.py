"""Figure 1: the best rank d against the noise, by Lemma 4 and by simulation."""

import jax
import numpy as np
from _common import RANK, SHAPE, Chart, few, parse_options
from jax import Array

import jaxlr

SPECTRUM, POWER = np.array([50.0, 40, 30, 25, 20, 12]), 1000.0


def main() -> None:
    options = parse_options(__doc__)
    truth = jaxlr.synthetic.low_rank(jax.random.key(0), SHAPE, singular_values=SPECTRUM)
    ranks = np.array(few(options, range(RANK + 1)))

    def trial(key: Array, noise: Array) -> Array:
        errors = []
        for rank in ranks:
            best = jaxlr.design.optimal_truncation(truth, POWER, noise, rank=rank)
            y = jaxlr.simulate(key, truth, noise).measure(1, best.map)
            # The optimal map has orthogonal rows of one norm, so its efficient estimator is its adjoint.
            errors.append(jaxlr.nmse(best.map.adjoint(y) * (best.map.count / POWER), truth))
        return jax.numpy.stack(errors)

    chart = Chart("figure1_best_rank", "noise variance", "best rank d", log_x=True)
    dense, noises = np.geomspace(0.5, 3000, 200), np.geomspace(0.5, 3000, 16)
    chart.add(
        "Lemma 4",
        dense,
        jax.vmap(lambda v: jaxlr.design.optimal_rank(SPECTRUM, SHAPE[1], POWER, v).rank)(dense),
        drawstyle="steps-mid",
    )
    results = [jaxlr.monte_carlo(trial, jax.random.key(1), options.trials, args=(noise,)) for noise in noises]
    winners = [ranks[result.values.argmin(axis=1)] for result in results]
    errors = [winner.std() / options.trials**0.5 for winner in winners]
    chart.add(
        "least mean error",
        noises,
        [ranks[result.mean.argmin()] for result in results],
        marker="x",
        linestyle="",
    )
    chart.add("best d of a trial, mean", noises, [winner.mean() for winner in winners], errors, linestyle="")
    chart.save(options.out)


if __name__ == "__main__":
    main()
