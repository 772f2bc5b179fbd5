"""Figure 2: two-step's NMSE against the noise, for m = 6, 9, 12 and 15 pilots."""

from functools import partial

from _common import NOISES, POWER, RANK, SHAPE, Chart, few, parse_options, score

import jaxlr


def main() -> None:
    options = parse_options(__doc__)
    chart = Chart("figure2_pilots", "noise variance", "NMSE (dB)", log_x=True)
    for pilots in few(options, (6, 9, 12, 15)):
        method = partial(jaxlr.two_step, rank=RANK, pilots=pilots, power=POWER)
        label = f"m = {pilots}, p = {jaxlr.theory.count(SHAPE, RANK, pilots)}"
        chart.add_nmse(label, NOISES, [score(method, noise, options.trials) for noise in NOISES])
    chart.save(options.out)


if __name__ == "__main__":
    main()
