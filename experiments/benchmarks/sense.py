"""The accuracy of `sense` in float32, at an SNR of 20 dB and a power of 2MN.

Without arguments, on matrices of an exact rank that it is not told. Given files, on those, beside plain
Golub-Kahan steps.
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _report import heading, row
from jax import Array

import jaxlr
from jaxlr.metrics import in_decibels

SIZES = ((20, 50), 6), ((32, 64), 4), ((200, 500), 6), ((1000, 1000), 10), ((64, 64), 2)
NOISE, CHECKS = 0.01, 24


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
    columns = (f"{share} dof, condition {condition}" for share in (1.5, 3) for condition in (1, 30))
    heading("dB above the Cramér-Rao bound: mean (median)", *columns)
    for (shape, rank), dtype in itertools.product(SIZES, (np.float32, np.complex64)):
        unknowns, entries, cells = jaxlr.theory.degrees_of_freedom(shape, rank), shape[0] * shape[1], []
        for share in (1.5, 3):
            trial = functools.partial(on_exact_rank, shape, rank, dtype, int(share * unknowns))
            swept = jaxlr.sweep(trial, jax.random.key(0), trials, {"condition": [1.0, 30.0]}, progress=False)
            bound = unknowns**2 * NOISE / 2 / entries**2
            pairs = zip(swept.mean / bound, swept.median / bound, strict=True)
            cells += [f"{in_decibels(mean):.1f} ({in_decibels(median):.1f})" for mean, median in pairs]
        kind = "complex" if dtype is np.complex64 else "real"
        row(f"{shape[0]} x {shape[1]}, rank {rank}, {kind}", *cells)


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
    heading("NMSE, dB", "k", "budget", "`sense`", "its prediction", "plain Golub-Kahan", "best of rank k")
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
        row(path.stem, steps, count + CHECKS, *(in_decibels(float(cell)) for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--trials", type=int, default=500)
    options = parser.parse_args()
    if options.files:
        real_matrices(options.files, options.trials)
    else:
        exact_ranks(options.trials)


if __name__ == "__main__":
    main()
