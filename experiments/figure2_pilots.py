"""Figure 2: two-step's NMSE against the noise, for m = 6, 9, 12 and 15 pilots."""

from functools import partial

import jax
from _common import few, parse_options, save
from _paper import AXES, NOISES, POWER, RANK, trial

import jaxlr

options = parse_options(__doc__)
two_step = partial(jaxlr.two_step, rank=RANK, power=POWER)
over = {"noise": NOISES, "method": {"two-step": two_step}, "pilots": few(options, (6, 9, 12, 15))}
swept = jaxlr.sweep(trial, jax.random.key(0), options.trials, over, static=["pilots"])
save(options, "figure2_pilots", swept.plot(**AXES), swept.rows(db=True))
