"""The accuracy of `sense` in float32, at an SNR of 20 dB and a power of 2MN.

Without arguments, on matrices of an exact rank that it is not told. Given files, on those, beside plain
Golub-Kahan steps. `--compiling` times its first call beside three-step's instead.
"""

import argparse
import functools
import itertools
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxlr
from jaxlr.metrics import in_decibels

SIZES = ((20, 50), 6), ((32, 64), 4), ((200, 500), 6), ((1000, 1000), 10), ((64, 64), 2)
NOISE, CHECKS = 0.01, 24
FIRST_CALL = """
import time, jax, jaxlr
key = jax.random.key(0)
truth = jaxlr.synthetic.low_rank_factors(key, (200, 500), 6)

def run(key):
    found = jaxlr.{}(key, jaxlr.simulate(key, truth, 0.1), power=2e5, {})
    return found.left, found.right, found.predicted_mse, found.code

began = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - began)
"""


def scores(key: Array, truth: Any, budget: int, signal: float) -> dict[str, Array]:
    (noise_key, method_key), entries = jax.random.split(key), truth.shape[0] * truth.shape[1]
    instrument = jaxlr.simulate(noise_key, truth, NOISE * signal)
    found = jaxlr.sense(method_key, instrument, budget=budget, power=2.0 * entries)
    return {"nmse": jaxlr.nmse(found, truth), "predicted": found.predicted_mse / signal / entries}


def on_exact_rank(
    shape: tuple[int, int], rank: int, dtype: type, budget: int, key: Array, condition: float
) -> Array:
    values = condition ** -jax.numpy.linspace(0, 1, rank)
    values *= (shape[0] * shape[1] / (values**2).sum()) ** 0.5
    truth = jaxlr.synthetic.low_rank_factors(key, shape, singular_values=values, dtype=dtype)
    return scores(jax.random.fold_in(key, 1), truth, budget, 1.0)["nmse"]


def exact_ranks(trials: int) -> None:
    print(
        "| dB over the bound: mean (median) | | 1.5 dof, equal | condition 30 | 3 dof, equal | condition 30 |"
    )
    print("|---" * 6 + "|")
    for (shape, rank), dtype in itertools.product(SIZES, (np.float32, np.complex64)):
        unknowns, entries, cells = jaxlr.theory.degrees_of_freedom(shape, rank), shape[0] * shape[1], []
        for share in (1.5, 3):
            trial = functools.partial(on_exact_rank, shape, rank, dtype, int(share * unknowns))
            swept = jaxlr.sweep(trial, jax.random.key(0), trials, {"condition": [1.0, 30.0]}, progress=False)
            bound = unknowns**2 * NOISE / 2 / entries**2
            pairs = zip(swept.mean / bound, swept.median / bound, strict=True)
            cells += [f"{in_decibels(mean):.1f} ({in_decibels(median):.1f})" for mean, median in pairs]
        kind = "complex" if dtype is np.complex64 else "real"
        print(f"| {shape[0]} x {shape[1]}, rank {rank} | {kind} | {' | '.join(cells)} |", flush=True)


def plain_steps(random: np.random.Generator, truth: np.ndarray, count: int) -> float:
    """The NMSE of Golub-Kahan steps at one gain, with Gavish and Donoho's shrinkage."""
    variance, left = NOISE * np.mean(abs(truth) ** 2) * count / (2 * truth.size), count
    noise = random.normal(size=(2, *truth.shape))
    noisy = truth + variance**0.5 * (
        (noise[0] + 1j * noise[1]) / 2**0.5 if truth.dtype.kind == "c" else noise[0]
    )
    vector, bases = random.normal(size=truth.shape[1]), [np.zeros((size, 0)) for size in truth.shape]
    for side in itertools.cycle((0, 1)):
        known, cost = bases[1 - side], truth.shape[side] - bases[side].shape[1]
        if cost > left:
            break
        vector = vector - known @ (known.conj().T @ vector)
        bases[1 - side], left = np.column_stack([known, vector / np.linalg.norm(vector)]), left - cost
        vector = (noisy.conj().T if side else noisy) @ bases[1 - side][:, -1]
    rows = bases[0] @ (bases[0].conj().T @ noisy)
    factors = (
        np.hstack([bases[0], (noisy - rows) @ bases[1]]),
        np.vstack([bases[0].conj().T @ noisy, bases[1].conj().T]),
    )
    basis, triangle = np.linalg.qr(factors[0])
    first, values, second = np.linalg.svd(triangle @ factors[1], full_matrices=False)
    a, b = variance * np.array(truth.shape)
    shrunk = np.sqrt(abs((values**2 - a - b) ** 2 - 4 * a * b)) / np.maximum(values, 1e-300)
    found = basis @ first * np.where(values > a**0.5 + b**0.5, shrunk, 0) @ second
    return float(np.sum(abs(found - truth) ** 2) / np.sum(abs(truth) ** 2))


def real_matrices(paths: list[Path], trials: int) -> None:
    print(
        "| NMSE, dB | steps | budget | `sense` | its prediction | plain steps | best of that rank |\n"
        + "|---" * 7
        + "|"
    )
    for path, steps in itertools.product(paths, (4, 10)):
        truth, random = jaxlr.io.read_matrix(path), np.random.default_rng(0)
        count, signal = int(1.02 * steps * (sum(truth.shape) - steps)), float(np.mean(abs(truth) ** 2))
        found = jaxlr.monte_carlo(
            lambda key, matrix, count=count, signal=signal: scores(key, matrix, count + CHECKS, signal),
            jax.random.key(0),
            trials,
            args=(jax.numpy.asarray(truth),),
            progress=False,
        ).mean
        plain = np.mean([plain_steps(random, truth, count) for _ in range(trials // 5)])
        cells = found["nmse"], found["predicted"], plain, jaxlr.metrics.best_rank_nmse(truth, steps)
        text = " | ".join(f"{in_decibels(float(cell)):.2f}" for cell in cells)
        print(f"| {path.stem} | {steps} | {count + CHECKS} | {text} |", flush=True)


def compiling() -> None:
    print("| First call at 200 x 500, s | three-step | `sense`, 20 rounds | 200 rounds |\n|---|---|---|---|")
    calls = {
        "called directly": "run(key)",
        "in `monte_carlo`": "jaxlr.monte_carlo(run, key, 10, progress=False).mean",
    }
    methods = ("three_step", "rank=6, pilots=9"), ("sense", "budget=6246"), ("sense", "budget=62000")
    for name, call in (calls | {"under your own `jit`": "jax.jit(run)(key)"}).items():
        runs = [
            [
                float(subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(*each, call)]))
                for each in methods
            ]
            for _ in range(3)
        ]
        print(
            f"| {name} | {' | '.join(f'{seconds:.1f}' for seconds in np.median(runs, axis=0))} |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--compiling", action="store_true")
    options = parser.parse_args()
    if options.compiling:
        compiling()
    elif options.files:
        real_matrices(options.files, options.trials)
    else:
        exact_ranks(options.trials)


if __name__ == "__main__":
    main()
