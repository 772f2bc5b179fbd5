"""Figure 1: the best rank d against the noise, by Lemma 4 and by simulation."""

import jax
import numpy as np
from _common import few, parse_options, save
from _paper import RANK, SHAPE
from jax import Array
from matplotlib.figure import Figure

import jaxlr

SPECTRUM, POWER = np.array([50.0, 40, 30, 25, 20, 12]), 1000.0

options = parse_options(__doc__)
truth = jaxlr.synthetic.low_rank(jax.random.key(0), SHAPE, singular_values=SPECTRUM)


def trial(key: Array, noise: Array, rank: int) -> Array:
    best = jaxlr.design.optimal_truncation(truth, POWER, noise, rank=rank)
    y = jaxlr.simulate(key, truth, noise).measure(1, best.map)
    # The optimal map has orthogonal rows of one norm, so its efficient estimator is its adjoint.
    return jaxlr.nmse(best.map.adjoint(y) * (best.map.count / POWER), truth)


noises, ranks = np.geomspace(0.5, 3000, 16), np.array(few(options, range(RANK + 1)))
swept = jaxlr.sweep(trial, jax.random.key(1), options.trials, {"noise": noises, "rank": ranks}, ["rank"])
winners = ranks[swept.values.argmin(axis=1)]  # a trial has the same noise at every rank
lemma = jax.vmap(lambda noise: jaxlr.design.optimal_rank(SPECTRUM, SHAPE[1], POWER, noise).rank)
columns = {
    "noise": noises,
    "lemma_4": np.asarray(lemma(noises)),
    "least_mean_error": ranks[swept.mean.argmin(axis=1)],
    "mean_best_of_a_trial": winners.mean(axis=1),
    "stderr": winners.std(axis=1) / options.trials**0.5,
}

figure, dense = Figure(figsize=(7.5, 4.2), layout="constrained"), np.geomspace(0.5, 3000, 200)
ax = figure.add_subplot(xlabel="noise variance", ylabel="best rank d", xscale="log")
ax.step(dense, lemma(dense), where="mid", color="0.45", label="Lemma 4")
ax.plot(noises, columns["least_mean_error"], "ko", fillstyle="none", markersize=9, label="least mean error")
ax.errorbar(noises, winners.mean(axis=1), 2 * columns["stderr"], fmt="m.", label="best d of a trial, mean")
ax.grid(alpha=0.3)
ax.legend()
rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
save(options, "figure1_best_rank", figure, rows)
