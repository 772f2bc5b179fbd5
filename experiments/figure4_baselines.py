"""Figure 4: NMSE against the noise, for two-step beside NNM, MF and SP."""

from functools import partial

from _common import NOISES, POWER, RANK, SHAPE, Chart, few, parse_options, score, score_solver

import jaxlr
from jaxlr import solvers


def main() -> None:
    options = parse_options(__doc__)
    chart = Chart("figure4_baselines", "noise variance", "NMSE (dB)", log_x=True)
    noises = few(options, NOISES)
    for pilots, line in few(options, ((6, ":"), (9, "--"), (12, "-"))):
        count = jaxlr.theory.count(SHAPE, RANK, pilots)
        scorers = {
            "two-step": partial(score, partial(jaxlr.two_step, rank=RANK, pilots=pilots, power=POWER)),
            "NNM": partial(score_solver, solvers.nuclear_norm, count),
            "MF": partial(score_solver, solvers.altmin, count),
        }
        for index, (name, scorer) in enumerate(scorers.items()):
            results = [scorer(noise, options.trials) for noise in noises]
            chart.add_nmse(f"{name}, p = {count}", noises, results, color=f"C{index}", linestyle=line)
    pursuit = partial(jaxlr.adaptive.subspace_pursuit, rank=RANK, pilots=7, rows=7, power=POWER)
    chart.add_nmse(
        "SP, p = 490", noises, [score(pursuit, noise, options.trials) for noise in noises], color="C3"
    )
    chart.save(options.out)


if __name__ == "__main__":
    main()
