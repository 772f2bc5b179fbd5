"""How far each method is above the Cramér-Rao bound against its budget, at 1000 x 1000 and rank 10."""

import jax
import numpy as np
from _common import few, parse_options, save
from jax import Array

import jaxlr

SHAPE, RANK, NOISE, POWER = (1000, 1000), 10, 0.1, 2e6
DOF = jaxlr.theory.degrees_of_freedom(SHAPE, RANK)
RATIOS = {
    "staircase": (1.005, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0),
    "three-step": (1.5, 1.55, 1.6, 1.65, 1.75, 1.85, 2.0),
    "two-step": (1.05, 1.1, 1.15, 1.2, 1.35, 1.5, 1.75, 2.0),
}
LABELS = {
    "xlabel": "measurements over degrees of freedom, p / dof",
    "ylabel": "NMSE above the Cramér-Rao bound (dB)",
}


def trial(key: Array, method: str, ratio: float) -> Array:
    """The staircase at its defaults; the others with the planner's pilots and split for this noise."""
    truth = jaxlr.synthetic.low_rank_factors(key, SHAPE, RANK)
    instrument, limits = jaxlr.simulate(key, truth, NOISE), {"budget": round(ratio * DOF), "power": POWER}
    if method == "staircase":
        estimate = jaxlr.staircase(key, instrument, RANK, **limits)
    else:
        estimate = jaxlr.plan(SHAPE, RANK, noise=NOISE, method=method, **limits).run(key, instrument)
    return jaxlr.nmse(estimate, truth) / bound


options = parse_options(__doc__)
bound = jaxlr.theory.floor(SHAPE, RANK, POWER, NOISE) / (RANK * np.prod(SHAPE))
ax, rows = None, []
for method, ratios in RATIOS.items():
    over = {"method": [method], "ratio": few(options, ratios)}
    swept = jaxlr.sweep(trial, jax.random.key(0), min(options.trials, 400), over, static=["ratio"])
    (ax,) = swept.plot("ratio", ax=ax, **LABELS).axes
    rows += swept.rows(db=True)
ax.set_ylim(bottom=0)
save(options, "distance_from_floor", ax.figure, rows)
