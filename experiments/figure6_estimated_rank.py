"""Figure 6: two-step with the true rank, and with the rank estimated from its 9 pilots."""

from functools import partial

import jax
from _common import few, parse_options, save
from _paper import AXES, NOISES, POWER, RANK, trial
from jax import Array

import jaxlr

two_step = partial(jaxlr.two_step, pilots=9, power=POWER)


def without_the_noise_level(key: Array, instrument: jaxlr.Instrument) -> jaxlr.Estimate:
    return two_step(key, jaxlr.Instrument(instrument.measure, instrument.shape, noise=None, traceable=True))


methods = {
    "true rank": partial(two_step, rank=RANK),
    "Remark 1, corrected": two_step,
    "Remark 1, as printed": partial(two_step, rank_rule="printed"),
    "noise level unknown": without_the_noise_level,
}
options = parse_options(__doc__)
swept = jaxlr.sweep(
    trial, jax.random.key(0), options.trials, {"noise": NOISES, "method": few(options, methods)}
)
save(options, "figure6_estimated_rank", swept.plot(**AXES), swept.rows(db=True))
