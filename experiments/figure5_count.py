"""Figure 5: NMSE against p at a noise variance of 0.1, with three-step and Gauss-Newton added."""

from functools import partial

import jax
from _common import few, parse_options, save
from _paper import POWER, RANK, SHAPE, gauss_newton, mf, nnm, sp, trial, two_step
from jax import Array

import jaxlr
from jaxlr import theory

NOISE = 0.1
PILOTS = {theory.count(SHAPE, RANK, pilots, method="three-step"): pilots for pilots in (6, 7, 9, 12)}


def three_step(key: Array, instrument: jaxlr.Instrument, p: int) -> jaxlr.Estimate:
    return jaxlr.three_step(key, instrument, RANK, pilots=PILOTS[p], power=POWER)


options = parse_options(__doc__)
ax, rows = None, []
for methods, counts in (
    # A quick run takes the last count, which figure 4 has compiled.
    ({"two-step": two_step, "NNM": nnm, "MF": mf, "Gauss-Newton": gauss_newton}, (384, 426, 510, 468)),
    ({"SP": sp}, (560, 490)),
    ({"three-step": three_step}, list(PILOTS)),
):
    over = {"method": methods, "p": sorted(few(options, counts))}
    swept = jaxlr.sweep(partial(trial, noise=NOISE), jax.random.key(0), options.trials, over, ["p"])
    (ax,) = swept.plot("p", ax=ax, xlabel="measurements p", ylabel="NMSE (dB)").axes
    rows += swept.rows(db=True)
bound = jaxlr.metrics.decibels(theory.floor(SHAPE, RANK, POWER, NOISE) / (RANK * SHAPE[0] * SHAPE[1]))
ax.axhline(bound, color="0.45", linestyle="--", linewidth=1)
ax.annotate(
    "Cramér-Rao bound (unbiased)", (0.01, bound), xycoords=ax.get_yaxis_transform(), va="bottom", color="0.45"
)
save(options, "figure5_count", ax.figure, rows)
