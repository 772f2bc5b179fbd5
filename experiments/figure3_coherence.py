"""Figure 3: the averaged coherence of two-step's map and of a Gaussian one, against p."""

from functools import partial

import jax
import numpy as np
from _common import POWER, RANK, SHAPE, Chart, few, parse_options
from jax import Array

import jaxlr
from jaxlr import maps


def two_step_map(key: Array, pilots: int) -> maps.Map:
    """The maps that two-step asks an instrument for, stacked."""
    simulation, asked = jaxlr.simulate(key, jaxlr.synthetic.low_rank(key, SHAPE, RANK), 0.1), []

    def measure(step: int, sensing: maps.Map) -> Array:
        asked.append(sensing)
        return simulation.measure(step, sensing)

    jaxlr.two_step(
        key, jaxlr.Instrument(measure, SHAPE, 0.1, traceable=True), RANK, pilots=pilots, power=POWER
    )
    return maps.Stack(asked)


def trial(key: Array, pilots: int) -> dict[str, Array]:
    designed = two_step_map(key, pilots)
    both = {"two-step": designed, "Gaussian": maps.gaussian(key, SHAPE, designed.count, POWER)}
    return {
        name + suffix: jaxlr.metrics.coherence(sensing, printed=bool(suffix))
        for name, sensing in both.items()
        for suffix in ("", ", as printed")
    }


def main() -> None:
    options = parse_options(__doc__)
    pilots = few(options, (6, 9, 12, 15))
    counts = [jaxlr.theory.count(SHAPE, RANK, m) for m in pilots]
    with jax.enable_x64(False):  # halves the time in the 1000 x 1000 Gram matrices
        results = [
            jaxlr.monte_carlo(partial(trial, pilots=m), jax.random.key(0), options.trials) for m in pilots
        ]
    chart = Chart("figure3_coherence", "measurements p", "averaged coherence")
    for name in results[0].mean:
        means, errors = np.array([(result.mean[name], result.stderr[name]) for result in results]).T
        chart.add(name, counts, means, errors, linestyle=":" if "printed" in name else "-")
    chart.save(options.out)


if __name__ == "__main__":
    main()
