"""Figure 4: NMSE against the noise, for two-step beside NNM, MF and SP."""

from functools import partial

import jax
from _common import few, parse_options, save
from _paper import AXES, NOISES, mf, nnm, sp, trial, two_step

import jaxlr

options = parse_options(__doc__)
sweep = partial(jaxlr.sweep, trial, jax.random.key(0), options.trials, static=["p"])
noises, methods = few(options, NOISES), {"two-step": two_step, "NNM": nnm, "MF": mf}
swept = sweep({"noise": noises, "method": methods, "p": few(options, (384, 426, 468))})
pursuit = sweep({"noise": noises, "method": {"SP": sp}, "p": [490]})
figure = pursuit.plot("noise", ax=swept.plot("noise").axes[0], **AXES)
save(options, "figure4_baselines", figure, swept.rows(db=True) + pursuit.rows(db=True))
