"""What a prior gains, in float32 at an SNR of 20 dB and a power of 2MN.

Without arguments, the time and the memory of a Kronecker design and estimate. Given stacks of (frames, M, N),
`sense` on the second half of each with a prior from the first. `--sensors` sets one beside pysensors.
"""

import argparse
import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _report import gigabytes, heading, in_a_process, row
from jax import Array

import jaxlr
from jaxlr.metrics import in_decibels

TRIALS, EXTRA = 600, 24


def over_frames(trial: Callable[[Array, Array], Any], frames: np.ndarray) -> Any:
    """The mean of each output, over the frames as many times as make up the trials."""
    frames = np.tile(frames, (-(-TRIALS // len(frames)), 1, 1))
    keys = jax.random.split(jax.random.key(0), len(frames))
    outputs = jax.jit(lambda *both: jax.lax.map(lambda each: trial(*each), both, batch_size=100))(
        keys, frames
    )
    return jax.tree.map(lambda values: float(values.mean()), outputs)


def sensed(key: Array, truth: Array, noise: float, **options: Any) -> dict[str, Array]:
    noise_key, method_key = jax.random.split(key)
    found = jaxlr.sense(
        method_key, jaxlr.simulate(noise_key, truth, noise), power=2.0 * truth.size, **options
    )
    error = (abs(found.matrix - truth) ** 2).sum()
    scores = {
        "error": error,
        "predicted": found.predicted_mse,
        "explored": getattr(found, "explored", error > 0),
    }
    return scores | {"wrong": found.ok & (error > 10 * found.predicted_mse)}


def estimated(sensing: jaxlr.maps.Map, prior: jaxlr.Prior, noise: float, frames: np.ndarray) -> float:
    def trial(key: Array, truth: Array) -> Array:
        y = jaxlr.simulate(key, truth, noise).measure(1, sensing)
        return (abs(jaxlr.solvers.lmmse(sensing, y, prior, noise).matrix - truth) ** 2).sum()

    return over_frames(trial, frames)


def halves(path: Path) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The past, the future, and the future's mean energy and noise."""
    stack = jaxlr.io.read_stack(path)
    past, future = np.split(stack, [len(stack) // 2])
    signal = float(np.mean(abs(future) ** 2))
    return past, future, signal * stack[0].size, signal / 100


def on_sequences(paths: list[Path]) -> None:
    methods = "`sense`, no prior", "`lmmse`", "`sense` with the prior", "its prediction"
    heading("NMSE, dB", "budget", *methods, "explored", "wrong `ok`")
    for path in paths:
        past, future, energy, noise = halves(path)
        prior, budget = jaxlr.Prior.fit(past), 2 * sum(past.shape[1:]) + EXTRA
        alone, guided = (
            over_frames(functools.partial(sensed, noise=noise, budget=budget, prior=each), future)
            for each in (None, prior)
        )
        best = jaxlr.design.for_prior(prior, budget, 2.0 * past[0].size, noise)
        errors = (
            alone["error"],
            estimated(best.map, prior, noise, future),
            guided["error"],
            guided["predicted"],
        )
        cells = (in_decibels(error / energy) for error in errors)
        row(path.stem, budget, *cells, f"{guided['explored']:.0%}", f"{guided['wrong']:.1%}")


def beside_pysensors(path: Path) -> None:
    import pysensors

    past, future, energy, noise = halves(path)
    shape, prior, rng = past.shape[1:], jaxlr.Prior.fit(past), np.random.default_rng(0)
    power, mean = 2.0 * math.prod(shape), past.mean(axis=0, dtype=float)
    training, truths = (
        (stack - mean).reshape(len(stack), -1) for stack in (past, np.tile(future, (6, 1, 1)))
    )

    def placed(count: int, modes: int) -> tuple[float, np.ndarray]:
        """The error of the better of its two reconstructions, and its sensors."""
        model = pysensors.SSPOR(pysensors.basis.SVD(modes, random_state=0), n_sensors=count)
        sensors = model.fit(training, seed=0).get_selected_sensors()
        deviation = (noise * count / power) ** 0.5
        y = truths[:, sensors] + deviation * rng.standard_normal((len(truths), count))
        fits = model.predict(y, method="unregularized"), model.predict(y, noise=deviation)
        return min(np.sum((fit - truths) ** 2) / len(truths) for fit in fits), sensors

    heading("NMSE, dB, at a budget of", "pysensors", "`lmmse` on its sensors", "`for_prior`", "`sense`")
    for count in (20, 60, 2 * sum(shape)):
        tried = (placed(count, modes) for modes in (1, 2, 3, 5, 10, 20, 40, len(past) - 1))
        error, sensors = min(tried, key=lambda pair: pair[0])
        points = jaxlr.maps.Entries(*np.unravel_index(sensors, shape), shape, gain=(power / count) ** 0.5)
        best = jaxlr.design.for_prior(prior, count, power, noise).map
        errors = [error, *(estimated(sensing, prior, noise, future) for sensing in (points, best))]
        errors.append(
            over_frames(functools.partial(sensed, noise=noise, budget=count, prior=prior), future)["error"]
        )
        row(count, *(in_decibels(each / energy) for each in errors))
    print(f"\nThe past's mean alone gives {in_decibels(np.sum(truths**2) / len(truths) / energy):.1f} dB.")


def at_size(size: int) -> None:
    began = time.perf_counter()
    rows, columns = (
        base ** abs(np.subtract.outer(*[np.arange(size, dtype="f")] * 2)) for base in (0.99, 0.98)
    )
    prior, key = jaxlr.Prior.kronecker(rows, columns), jax.random.key(0)
    truth = prior.sample(key)

    def whole() -> Any:
        best = jaxlr.design.for_prior(prior, 30 * size, 2.0 * size**2, 0.01)
        return jaxlr.solvers.lmmse(
            best.map, jaxlr.simulate(key, truth, 0.01).measure(1, best.map), prior, 0.01
        )

    def seconds(function: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    found = jax.block_until_ready(whole())
    first, decompose = (
        time.perf_counter() - began,
        jax.jit(lambda *sides: list(map(jax.numpy.linalg.eigh, sides))),
    )
    own, pair = (min(seconds(each) for _ in range(3)) for each in (whole, lambda: decompose(rows, columns)))
    ratio = float(((found.matrix - truth) ** 2).sum() / found.mse)
    row(size, first, f"{own:.2f}", f"{pair:.2f}", f"{gigabytes():.2f}", f"{ratio:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stacks", nargs="*", type=Path)
    parser.add_argument("--sensors", type=Path, metavar="STACK")
    options = parser.parse_args()
    if options.sensors:
        return beside_pysensors(options.sensors)
    if options.stacks:
        return on_sequences(options.stacks)
    heading("Side", "first call, s", "compiled, s", "two `eigh`, s", "peak memory, GB", "error / prediction")
    for size in (250, 500, 1000, 2000):
        in_a_process(at_size, size)
    return None


if __name__ == "__main__":
    main()
