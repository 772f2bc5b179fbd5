"""Figure 5: NMSE against p at a noise variance of 0.1, with three-step and Gauss-Newton added."""

from functools import partial

from _common import POWER, RANK, SHAPE, Chart, decibels, few, parse_options, score, score_solver

import jaxlr
from jaxlr import solvers, theory

NOISE = 0.1


def main() -> None:
    options = parse_options(__doc__)
    two, three, pursuit = (
        partial(method, rank=RANK, power=POWER)
        for method in (jaxlr.two_step, jaxlr.three_step, jaxlr.adaptive.subspace_pursuit)
    )
    counts = {theory.count(SHAPE, RANK, m): m for m in (6, 9, 15, 12)}
    curves = {
        "two-step": {count: partial(score, partial(two, pilots=m)) for count, m in counts.items()},
        "NNM": {count: partial(score_solver, solvers.nuclear_norm, count) for count in counts},
        "MF": {count: partial(score_solver, solvers.altmin, count) for count in counts},
        "SP": {k * sum(SHAPE): partial(score, partial(pursuit, pilots=k, rows=k)) for k in (8, 7)},
        "Gauss-Newton": {count: partial(score_solver, solvers.gauss_newton, count) for count in counts},
        "three-step": {
            theory.count(SHAPE, RANK, m, method="three-step"): partial(score, partial(three, pilots=m))
            for m in (6, 7, 9, 12)
        },
    }
    chart = Chart("figure5_count", "measurements p", "NMSE (dB)")
    for name, scorers in curves.items():
        points = sorted(few(options, scorers))  # a quick run takes those that figure 4 has compiled
        chart.add_nmse(name, points, [scorers[count](NOISE, options.trials) for count in points])
    floor = decibels(theory.floor(SHAPE, RANK, POWER, NOISE) / (RANK * SHAPE[0] * SHAPE[1]))
    chart.add("floor", [384, 560], [floor, floor], color="black", linestyle="--")
    chart.save(options.out)


if __name__ == "__main__":
    main()
