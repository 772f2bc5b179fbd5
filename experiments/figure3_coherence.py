"""Figure 3: the averaged coherence of two-step's map and of a Gaussian one, against p."""

import jax
from _common import few, parse_options, save
from _paper import POWER, RANK, SHAPE, two_step
from jax import Array

import jaxlr
from jaxlr import maps


def two_step_map(key: Array, p: int) -> maps.Map:
    """The maps that two-step asks an instrument for, stacked."""
    simulation, asked = jaxlr.simulate(key, jaxlr.synthetic.low_rank(key, SHAPE, RANK), 0.1), []

    def measure(step: int, sensing: maps.Map) -> Array:
        asked.append(sensing)
        return simulation.measure(step, sensing)

    two_step(key, jaxlr.Instrument(measure, SHAPE, 0.1, traceable=True), p)
    return maps.Stack(asked)


def trial(key: Array, p: int, formula: str) -> dict[str, Array]:
    both = {"two-step": two_step_map(key, p), "Gaussian": maps.gaussian(key, SHAPE, p, POWER)}
    printed = formula == "as printed"
    return {name: jaxlr.metrics.coherence(sensing, printed=printed) for name, sensing in both.items()}


options = parse_options(__doc__)
over = {"p": few(options, (384, 426, 468, 510)), "formula": few(options, ("corrected", "as printed"))}
with jax.enable_x64(False):  # halves the time in the 1000 x 1000 Gram matrices
    swept = jaxlr.sweep(trial, jax.random.key(0), options.trials, over, static=["p"])
figure = swept.plot("p", db=False, xlabel="measurements p", ylabel="averaged coherence")
save(options, "figure3_coherence", figure, swept.rows())
