"""Lemma 2 against optax: the gap to the closed form as L-BFGS runs, for four kinds of noise."""

import jax
import numpy as np
from _common import few, parse_options, save
from matplotlib.figure import Figure

import jaxlr

ROWS, COLUMNS, RANK, COUNT = 8, 6, 3, 24

options = parse_options(__doc__)
basis_key, noise_key, start_key = jax.random.split(jax.random.key(0), 3)
basis = jax.random.normal(basis_key, (ROWS, RANK))
noises = {
    "white": 1.0,
    "diagonal, condition 1e2": np.geomspace(1, 100, COUNT),
    "AR(1), correlation 0.9": jaxlr.noise.ar1(COUNT, 0.9),
    "random, condition 1e6": jaxlr.noise.random_covariance(noise_key, COUNT, condition=1e6),
}
figure, rows = Figure(figsize=(7.5, 4.2), layout="constrained"), []
ax = figure.add_subplot(xlabel="step", ylabel="|optimised MSE / closed form - 1|", yscale="log")
for name, noise in few(options, noises).items():
    report = jaxlr.optimize.verify_design(start_key, basis, COLUMNS, 100.0, noise, count=COUNT)
    print(f"{name}: gap {report.gap:.1e}, {report.verdict}")
    if not report.verified:
        raise SystemExit(1)
    gaps = np.maximum(np.abs(report.history[0] / report.closed_form_mse - 1), 1e-16)
    steps = np.unique(np.linspace(0, np.flatnonzero(np.diff(gaps)).max() + 1, 60).astype(int))
    ax.plot(steps, gaps[steps], label=name)
    rows += [{"noise": name, "step": step, "gap": gaps[step]} for step in steps]
ax.grid(alpha=0.3)
ax.legend()
save(options, "verify_design", figure, rows)
