"""Figure 4: NMSE against the noise, for two-step beside NNM, MF and SP."""

from functools import partial

from _common import NOISES, POWER, RANK, SHAPE, Chart, few, on_gaussian_map, parse_options, score

import jaxlr
from jaxlr import solvers


def main() -> None:
    options = parse_options(__doc__)
    chart = Chart("figure4_baselines", "noise variance", "NMSE (dB)", log_x=True)
    noises = few(options, NOISES)
    for pilots, line in few(options, ((6, ":"), (9, "--"), (12, "-"))):
        count = jaxlr.theory.count(SHAPE, RANK, pilots)
        methods = {
            "two-step": partial(jaxlr.two_step, rank=RANK, pilots=pilots, power=POWER),
            "NNM": on_gaussian_map(solvers.nuclear_norm, count),
            "MF": on_gaussian_map(solvers.altmin, count, rank=RANK),
        }
        for index, (name, method) in enumerate(methods.items()):
            results = [score(method, noise, options.trials) for noise in noises]
            chart.add_nmse(f"{name}, p = {count}", noises, results, color=f"C{index}", linestyle=line)
    pursuit = partial(jaxlr.adaptive.subspace_pursuit, rank=RANK, pilots=7, rows=7, power=POWER)
    chart.add_nmse(
        "SP, p = 490", noises, [score(pursuit, noise, options.trials) for noise in noises], color="C3"
    )
    chart.save(options.out)


if __name__ == "__main__":
    main()
