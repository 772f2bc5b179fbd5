"""Trials a second at the paper's size: jaxlr's public interface beside batched NumPy, both in float64."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

import jaxlr

(M, N), RANK, PILOTS, POWER, NOISE = (20, 50), 6, 9, 2000.0, 0.1
TRIALS, REPEATS = 50_000, 5


def trial(key: Array, method: Callable[..., jaxlr.Estimate]) -> Array:
    truth_key, noise_key, pilot_key = jax.random.split(key, 3)
    truth = jaxlr.synthetic.low_rank(truth_key, (M, N), rank=RANK)
    instrument = jaxlr.simulate(noise_key, truth, noise=NOISE)
    return jaxlr.nmse(method(pilot_key, instrument, rank=RANK, pilots=PILOTS, power=POWER).matrix, truth)


def numpy_batch(random: np.random.Generator, size: int, by_gram: bool) -> np.ndarray:
    """Two-step on a batch. L's columns are exchangeable, so NumPy is spared choosing the pilots."""
    truth = random.standard_normal((size, M, RANK)) @ random.standard_normal((size, RANK, N))
    first, second = (np.sqrt(NOISE * count / (POWER / 2)) for count in (M * PILOTS, RANK * (N - PILOTS)))
    pilots = truth[..., :PILOTS] + first * random.standard_normal((size, M, PILOTS))
    if by_gram:  # quicker than the SVD, but it squares the condition number
        values, vectors = np.linalg.eigh(pilots.mT @ pilots)
        basis = pilots @ (vectors[..., -RANK:] / np.sqrt(values[:, None, -RANK:]))
    else:
        basis = np.linalg.svd(pilots, full_matrices=False)[0][..., :RANK]
    others = basis.mT @ truth[..., PILOTS:] + second * random.standard_normal((size, RANK, N - PILOTS))
    error = basis @ np.concatenate([basis.mT @ pilots, others], axis=2) - truth
    return np.einsum("bij,bij->b", error, error) / np.einsum("bij,bij->b", truth, truth)


def timed(run: Callable[[], float]) -> tuple[float, float]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def numpy_mean(by_gram: bool, size: int = 50) -> float:
    random = np.random.default_rng(0)
    return float(np.mean([numpy_batch(random, size, by_gram) for _ in range(TRIALS // size)]))


def jaxlr_mean(method: Callable[..., jaxlr.Estimate], trials: int = TRIALS) -> float:
    return jaxlr.monte_carlo(partial(trial, method=method), jax.random.key(0), trials, progress=False).mean


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.random.key(0).block_until_ready()  # starts the backend
    methods = {"jaxlr two-step": jaxlr.two_step, "jaxlr three-step": jaxlr.three_step}
    compiling = {
        name: f"{timed(partial(jaxlr_mean, method, 1000))[0]:.1f}" for name, method in methods.items()
    }
    runs = {
        "NumPy two-step, SVD": partial(numpy_mean, False),
        "NumPy two-step, Gram": partial(numpy_mean, True),
    }
    runs |= {name: partial(jaxlr_mean, method) for name, method in methods.items()}
    rounds = [{name: timed(run) for name, run in runs.items()} for _ in range(REPEATS)]
    best = {name: min(timings[name] for timings in rounds) for name in runs}

    print(
        "| | µs a trial | times NumPy's rate | tracing and compiling, s | NMSE, dB |\n|---|---|---|---|---|"
    )
    for name, (seconds, error) in best.items():
        speed = f"{seconds / TRIALS * 1e6:.1f} | {best['NumPy two-step, SVD'][0] / seconds:.1f}"
        print(f"| {name} | {speed} | {compiling.get(name, '')} | {10 * np.log10(error):.1f} |")


if __name__ == "__main__":
    main()
