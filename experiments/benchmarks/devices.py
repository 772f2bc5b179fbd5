"""Each method's trials a second on JAX's default device, and its results held to the CPU's.

It is in single precision, which every device has. The exit status is 1 if any method disagrees.
"""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from _report import heading, row
from jax import Array

import jaxlr
from jaxlr import adaptive, beams, maps, solvers

SHAPE, RANK, POWER, NOISE = (24, 48), 3, 2304.0, 0.01
HARDWARE = beams.PhaseShifters(2, chains=2)
CHECKED, BATCHES = 16, 8  # trials that are compared, and batches that are timed
# Rounding may flip a phase shifter or end an iteration a step apart, so a few trials may differ.
MOST_DB, LEAST_SHARE = 0.1, 0.8


def on_random_map(solver: Callable[..., Any], draw: Callable[..., maps.Map]) -> Callable[..., Any]:
    def method(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
        sensing = draw(jax.random.key(1), SHAPE, 600, power)
        known = () if solver is solvers.nuclear_norm else (rank,)
        return solver(sensing, instrument.measure(1, sensing), *known, noise=NOISE)

    return method


def sense(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    return jaxlr.sense(key, instrument, budget=400, power=power)


def with_arrays(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    return jaxlr.sense(key, instrument, budget=120, power=power, arrays=SHAPE)


def with_a_prior(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    prior = jaxlr.Prior.fit(jax.random.normal(jax.random.key(1), (8, *SHAPE)))
    return jaxlr.sense(key, instrument, budget=400, power=power, prior=prior)


def track(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    """The second frame from a prior. From cold, rounding would choose the directions that hold no energy."""
    mean = jaxlr.two_step(key, instrument, rank, pilots=6, power=power).matrix
    sides = jaxlr.noise.ar1(SHAPE[0], 0.5, variance=NOISE), jaxlr.noise.ar1(SHAPE[1], 0.6)
    prior = jaxlr.Prior.kronecker(*sides, mean)
    tracker, keys = jaxlr.Tracker(SHAPE, 400, power, prior), jax.random.split(key)
    found = jax.lax.scan(lambda own, key: own.step(key, instrument), tracker, keys)[1]
    return jax.tree.map(lambda leaf: leaf[-1], found)


def lmmse(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    prior = jaxlr.Prior.kronecker(jaxlr.noise.ar1(SHAPE[0], 0.5), jaxlr.noise.ar1(SHAPE[1], 0.6))
    sensing = jaxlr.design.for_prior(prior, 400, power, NOISE).map
    return solvers.lmmse(sensing, instrument.measure(1, sensing), prior, NOISE)


def reuse(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    return jaxlr.reuse(instrument, jaxlr.two_step(key, instrument, rank, pilots=6, power=power), power=power)


def matching_pursuit(key: Array, instrument: jaxlr.Instrument, rank: int, power: float) -> Any:
    sensing = beams.random(jax.random.key(1), SHAPE, 150, power, HARDWARE)
    return beams.matching_pursuit(sensing, instrument.measure(1, sensing), noise=NOISE)


# Each with the trials of a batch on a CPU. An accelerator gets many times as many.
METHODS: dict[str, tuple[Callable[..., Any], int]] = {
    "sense": (sense, 32),
    "sense, with a prior": (with_a_prior, 32),
    "sense, on a stack": (sense, 4),
    "sense, with arrays": (with_arrays, 4),
    "track": (track, 16),
    "lmmse": (lmmse, 128),
    "two-step": (partial(jaxlr.two_step, pilots=6), 128),
    "three-step": (partial(jaxlr.three_step, pilots=6), 128),
    "staircase": (partial(jaxlr.staircase, budget=240), 32),
    "reuse": (reuse, 128),
    "subspace-pursuit": (partial(adaptive.subspace_pursuit, pilots=6, rows=6), 128),
    "subspace-aware": (partial(adaptive.subspace_aware, pilots=6, count=330), 16),
    "three-step, two bits": (partial(jaxlr.three_step, pilots=6, hardware=HARDWARE), 32),
    "matching-pursuit": (matching_pursuit, 16),
    "gauss-newton": (on_random_map(solvers.gauss_newton, maps.gaussian), 16),
    "nuclear-norm": (on_random_map(solvers.nuclear_norm, maps.fast), 16),
    "altmin": (on_random_map(solvers.altmin, maps.entries), 16),
    "svp": (on_random_map(solvers.svp, maps.fast), 16),
    "niht": (on_random_map(solvers.niht, maps.fast), 16),
    "irls": (on_random_map(solvers.irls, maps.entries), 16),
    "variable-projection": (on_random_map(solvers.variable_projection, maps.entries), 16),
}
WIDER = 32


def trial(name: str, key: Array) -> Array:
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    is_channel = "bits" in name or "arrays" in name or name == "matching-pursuit"
    truth = (jaxlr.synthetic.mmwave_channel if is_channel else jaxlr.synthetic.low_rank)(
        truth_key, SHAPE, RANK
    )
    if "stack" in name:
        truth = jaxlr.synthetic.cdl(truth_key, "D", SHAPE, 16, spacing=1e6)
    found = METHODS[name][0](method_key, jaxlr.simulate(noise_key, truth, NOISE), RANK, power=POWER)
    return jaxlr.nmse(found, truth)


def measure(all_compiled: Any, turn: Any, name: str) -> tuple[list[Any], bool, str]:
    """Its figures, whether the two agree, and the device. Nothing else runs while it is timed."""
    cpu, device = jax.devices("cpu")[0], jax.devices()[0]
    batch_size = METHODS[name][1] * (1 if device == cpu else WIDER)
    run = partial(jaxlr.monte_carlo, partial(trial, name), jax.random.key(0), progress=False)
    batched = partial(run, max(BATCHES * batch_size, CHECKED), batch_size=batch_size, devices=[device])
    try:
        with jax.default_device(cpu):
            expected = 10 * np.log10(run(CHECKED, batch_size=1, devices=[cpu]).values)
        differences = abs(10 * np.log10(batched().values[:CHECKED]) - expected)
        print(f"{name} is compiled.", file=sys.stderr, flush=True)
    finally:
        all_compiled.wait()
    with turn:
        summary = batched()
    agrees = bool(np.mean(differences < MOST_DB) >= LEAST_SHARE)
    rate, difference = f"{summary.trials / summary.seconds:,.0f}", f"{np.median(differences):.1g}"
    return [batch_size, rate, float(np.median(expected)), difference], agrees, summary.device


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the methods whose names have these, such as `step`")
    parser.add_argument("--jobs", type=int, default=1, help="processes that compile at once; a TPU takes one")
    options, began, failed, device = parser.parse_args(), time.perf_counter(), [], "none"
    names = [name for name in METHODS if all(word in name for word in options.words)]
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that they can share a GPU
    heading("Method", "batch", "trials a second", "NMSE, dB", "median difference, dB", "agree")
    context = multiprocessing.get_context("spawn")
    for start in range(0, len(names), options.jobs):
        wave = names[start : start + options.jobs]
        with context.Manager() as shared, ProcessPoolExecutor(len(wave), context) as pool:
            rows = pool.map(partial(measure, shared.Barrier(len(wave)), shared.Lock()), wave)
            for name in wave:
                figures, agrees, device = next(rows)
                failed += [] if agrees else [name]
                row(name, *figures, "yes" if agrees else "NO")
    print(f"\n{device}, jax {jax.__version__}, {time.perf_counter() - began:.0f} s.")
    print(f"Disagree: {', '.join(failed) or 'none'}.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
