"""Time and peak memory against the size of the matrix and the number of trials, a process for each case."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from trials import SIZES, trial

import jaxlr

RANK, NOISE = 10, 0.1
METHODS = ("two_step", "three_step", "staircase", "sense")


def recover(name: str, size: int) -> str:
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
    return f"{name}, {size:,} square | {seconds[0]:.1f} | {min(seconds):.3f} | {10 * np.log10(error):.1f}"


def repeat(trials: int) -> str:
    began = time.perf_counter()
    result = jaxlr.monte_carlo(
        partial(trial, size=SIZES[0], method="two-step"), jax.random.key(0), trials, progress=False
    )
    times = f"{time.perf_counter() - began:.1f} | {result.seconds:.3f}"
    return f"two_step, {trials:,} trials | {times} | {10 * np.log10(result.mean):.1f}"


def report(case: Callable[..., str], *arguments: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    row = case(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"| {row} | {peak:.0f} |", flush=True)


def main() -> None:
    print("| | first call, s | compiled, s | NMSE, dB | peak memory, MB |\n|---|---|---|---|---|", flush=True)
    cases: list[tuple[Any, ...]] = [(recover, name, size) for name in METHODS for size in (10_000, 100_000)]
    for case in [*cases, (repeat, 100_000), (repeat, 1_000_000)]:
        process = multiprocessing.get_context("spawn").Process(target=report, args=case)
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
