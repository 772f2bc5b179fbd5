"""Figure 6: two-step with the true rank, and with the rank estimated from its 9 pilots."""

from functools import partial

from _common import NOISES, POWER, RANK, Chart, few, parse_options, score
from jax import Array

import jaxlr

two_step = partial(jaxlr.two_step, pilots=9, power=POWER)


def without_the_noise_level(key: Array, instrument: jaxlr.Instrument) -> jaxlr.Estimate:
    return two_step(key, jaxlr.Instrument(instrument.measure, instrument.shape, noise=None, traceable=True))


def main() -> None:
    options = parse_options(__doc__)
    methods = {
        "true rank": partial(two_step, rank=RANK),
        "Remark 1, corrected": two_step,
        "Remark 1, as printed": partial(two_step, rank_rule="printed"),
        "noise level unknown": without_the_noise_level,
    }
    chart = Chart("figure6_estimated_rank", "noise variance", "NMSE (dB)", log_x=True)
    for name in few(options, methods):
        chart.add_nmse(name, NOISES, [score(methods[name], noise, options.trials) for noise in NOISES])
    chart.save(options.out)


if __name__ == "__main__":
    main()
