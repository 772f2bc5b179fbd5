"""Figure 5: NMSE against p at a noise variance of 0.1, with three-step and Gauss-Newton added."""

from functools import partial

from _common import POWER, RANK, SHAPE, Chart, decibels, few, on_gaussian_map, parse_options, score

import jaxlr
from jaxlr import solvers, theory

NOISE = 0.1


def main() -> None:
    options = parse_options(__doc__)
    common = {"rank": RANK, "power": POWER}
    two = {
        theory.count(SHAPE, RANK, m): partial(jaxlr.two_step, pilots=m, **common) for m in (6, 9, 12, 15, 18)
    }
    pursuit = partial(jaxlr.adaptive.subspace_pursuit, **common)
    curves = {
        "two-step": two,
        "NNM": {count: on_gaussian_map(solvers.nuclear_norm, count) for count in few(options, two)},
        "MF": {count: on_gaussian_map(solvers.altmin, count, rank=RANK) for count in few(options, two)},
        "SP": {k * sum(SHAPE): partial(pursuit, pilots=k, rows=k) for k in (7, 8)},
        "Gauss-Newton": {
            count: on_gaussian_map(solvers.gauss_newton, count, rank=RANK) for count in few(options, two)
        },
        "three-step": {
            theory.count(SHAPE, RANK, m, method="three-step"): partial(jaxlr.three_step, pilots=m, **common)
            for m in (6, 7, 9, 12)
        },
    }
    chart = Chart("figure5_count", "measurements p", "NMSE (dB)")
    for name, methods in curves.items():
        counts = few(options, methods)
        chart.add_nmse(name, counts, [score(methods[count], NOISE, options.trials) for count in counts])
    floor = decibels(theory.floor(SHAPE, RANK, POWER, NOISE) / (RANK * SHAPE[0] * SHAPE[1]))
    chart.add("floor", [384, 560], [floor, floor], color="black", linestyle="--")
    chart.save(options.out)


if __name__ == "__main__":
    main()
