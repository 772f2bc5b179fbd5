"""Time and peak memory against the size of the matrix and the number of trials, a process for each case."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from _report import gigabytes, heading, in_a_process, row
from jax import Array
from trials import SIZES, trial

import jaxlr

RANK, NOISE = 10, 0.1
METHODS = ("two_step", "three_step", "staircase", "sense")


def recover(name: str, size: int) -> tuple[Any, ...]:
    unknowns = jaxlr.theory.degrees_of_freedom((size, size), RANK)
    options = {
        "two_step": {"rank": RANK, "pilots": 25},
        "three_step": {"rank": RANK, "pilots": 15},
        "staircase": {"rank": RANK, "budget": round(1.1 * unknowns)},
        "sense": {"budget": round(1.5 * unknowns)},
    }[name]

    @jax.jit
    def run(key: Array) -> Array:
        truth = jaxlr.synthetic.low_rank_factors(key, (size, size), RANK)
        instrument = jaxlr.simulate(key, truth, NOISE)
        return jaxlr.nmse(getattr(jaxlr, name)(key, instrument, power=2.0 * size**2, **options), truth)

    seconds = []
    for seed in range(6):
        began = time.perf_counter()
        error = float(run(jax.random.key(seed)))
        seconds.append(time.perf_counter() - began)
    return f"`{name}`, {size:,} x {size:,}", seconds[0], f"{min(seconds):.3f}", 10 * np.log10(error)


def repeat(trials: int) -> tuple[Any, ...]:
    began = time.perf_counter()
    result = jaxlr.monte_carlo(
        partial(trial, size=SIZES[0], method="two-step"), jax.random.key(0), trials, progress=False
    )
    name = f"`two_step`, {trials:,} trials at 20 x 50"
    return name, time.perf_counter() - began, f"{result.seconds:.3f}", 10 * np.log10(result.mean)


def report(case: Callable[..., tuple[Any, ...]], *arguments: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    row(*case(*arguments), f"{gigabytes():.2f}")


def main() -> None:
    heading("", "first call, s", "compiled, s", "NMSE, dB", "peak memory, GB")
    cases: list[tuple[Any, ...]] = [(recover, name, size) for name in METHODS for size in (10_000, 100_000)]
    for case in [*cases, (repeat, 100_000), (repeat, 1_000_000)]:
        in_a_process(report, *case)


if __name__ == "__main__":
    main()
