"""The time of a whole trial, through jaxlr's public interface and in batched NumPy, both in float64.

A trial draws a matrix as factors, senses it in noise, and scores the estimate. NumPy gets its quickest batch
size, and jaxlr its defaults for a long run.
Words on the command line choose rows: `trials.py two-step 20x50`.
"""

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import _flops
import _in_numpy
import _sense_in_numpy
import _staircase_in_numpy
import jax
import numpy as np
from _report import heading, row
from jax import Array

import jaxlr
from jaxlr._core import random
from jaxlr._core.defaults import TYPICAL_STRENGTH, default_power
from jaxlr.adaptive._krylov.schedule import as_schedule
from jaxlr.adaptive._staircase.schedule import best_schedule
from jaxlr.montecarlo import _schedule
from jaxlr.theory._error_model import error_model

NOISE, SECONDS, ROUNDS = 0.1, 0.4, 5


class Size(NamedTuple):
    shape: tuple[int, int]
    rank: int
    dtype: type

    def __str__(self) -> str:
        return f"{self.shape[0]}x{self.shape[1]}, r = {self.rank}, {'complex' if self.is_complex else 'real'}"

    @property
    def is_complex(self) -> bool:
        return self.dtype is complex

    def options(self, method: str) -> dict[str, int]:
        if share := {"staircase": 1.1, "sense": 1.5}.get(method):
            return {"budget": math.ceil(share * jaxlr.theory.degrees_of_freedom(self.shape, self.rank))}
        return {"pilots": 3 * self.rank // 2}


SIZES = [
    Size((20, 50), 6, float),
    Size((20, 50), 6, complex),
    Size((32, 128), 4, complex),
    Size((64, 256), 8, complex),
    Size((200, 500), 6, float),
]
METHODS = {
    "two-step": jaxlr.two_step,
    "three-step": jaxlr.three_step,
    "staircase": jaxlr.staircase,
    "sense": jaxlr.sense,
}

Run = Callable[[int], tuple[float, float]]  # for so many trials, the seconds of each and their mean result


def trial(key: Array, size: Size, method: str) -> Array:
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    truth = jaxlr.synthetic.low_rank_factors(truth_key, size.shape, size.rank, dtype=size.dtype)
    instrument = jaxlr.simulate(noise_key, truth, NOISE)
    options = size.options(method) | ({} if method == "sense" else {"rank": size.rank})
    estimate = METHODS[method](method_key, instrument, power=default_power(size.shape), **options)
    return jaxlr.nmse(estimate, truth)


def draws(key: Array, size: Size, method: str) -> Array:
    """Only the normal numbers that a trial needs: no trial can be quicker than this."""
    options = size.options(method)
    measurements = options.get("budget") or jaxlr.theory.count(
        size.shape, size.rank, options["pilots"], method=method
    )
    count = measurements + size.rank * sum(size.shape)
    return random.normal(key, (count,), np.dtype(size.dtype))[0].real


def in_jaxlr(function: Callable[..., Array], size: Size, method: str) -> Run:
    fixed = partial(function, size=size, method=method)

    def run(trials: int) -> tuple[float, float]:
        summary = jaxlr.monte_carlo(fixed, jax.random.key(0), trials, progress=False)
        return summary.seconds / trials, summary.mean

    return run


def numpy_trials(
    size: Size, method: str, by_gram: bool, source: Any, length: int
) -> Callable[[], np.ndarray]:
    """What runs a batch of this length, with numbers from this generator."""
    options: dict[str, Any] = size.options(method)
    if method == "three-step":  # jaxlr's default split and schedule
        relative_noise = 1 / (TYPICAL_STRENGTH * math.prod(size.shape))
        model = error_model(size.shape, size.rank, 1.0)
        options["split"] = float(model.best_split(method, options["pilots"], relative_noise))
    if method == "staircase":
        schedule, split = best_schedule(size.shape, size.rank, options["budget"], None)
        options = {"schedule": schedule, "split": split}
    if method == "sense":
        options = {"schedule": as_schedule(size.shape, options["budget"], None, None, None)}
    settings = size.shape, size.rank, size.is_complex, NOISE, default_power(size.shape), by_gram
    batch = _in_numpy.Batch(source, length, *settings)
    module = {"staircase": _staircase_in_numpy, "sense": _sense_in_numpy}.get(method, _in_numpy)
    return partial(getattr(module, method.replace("-", "_")), batch, **options)


def in_numpy(size: Size, method: str, by_gram: bool) -> Run:
    def run(length: int, trials: int) -> tuple[float, float]:
        batch = numpy_trials(size, method, by_gram, np.random.default_rng(0), length)
        began = time.perf_counter()
        mean = np.mean([batch() for _ in range(trials // length)])
        return (time.perf_counter() - began) / trials, float(mean)

    return partial(run, min((8, 32, 128), key=lambda length: run(length, 256)[0]))


def flops(size: Size, method: str) -> int:
    """Those of a trial's matrix products, when Gram matrices stand for its factorisations."""
    return _flops.count(numpy_trials(size, method, True, _flops.Generator(), 1))


def print_row(size: Size, method: str, peak: float) -> None:
    runs = [in_jaxlr(trial, size, method), in_numpy(size, method, False), in_numpy(size, method, True)]
    runs.append(in_jaxlr(draws, size, method))
    began = time.perf_counter()
    running = 512 * runs[0](512)[0]
    compiling = time.perf_counter() - began - running
    counts = [256 * math.ceil(SECONDS / run(512)[0] / 256) for run in runs]
    rounds = [[run(count) for run, count in zip(runs, counts, strict=True)] for _ in range(ROUNDS)]
    (ours, error), (plain, their_error), (gram, _), (least, _) = map(min, zip(*rounds, strict=True))
    limit = plain / (least + flops(size, method) / peak)
    errors = f"{10 * np.log10(error):.1f} ({10 * np.log10(their_error):.1f})"
    row(f"{method}, {size}", ours * 1e6, plain / ours, gram / ours, round(limit), compiling, errors)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    _schedule._WORTH_EFFORT = 0, 0  # these timings stand for a long run
    jax.random.key(0).block_until_ready()  # starts the backend
    peak = _flops.peak_rate()
    print(f"A large matrix product reaches {peak / 1e9:.0f} Gflop/s.")
    ratios = "times as fast as NumPy", "as NumPy with Gram matrices", "limit"
    heading("", "µs a trial", *ratios, "compiling, s", "NMSE (NumPy's), dB")
    for method in METHODS:
        for size in SIZES:
            if all(word in f"{method} {size}" for word in sys.argv[1:]):
                print_row(size, method, peak)
                jax.clear_caches()


if __name__ == "__main__":
    main()
