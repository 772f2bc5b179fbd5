"""What phase shifters cost three-step, and how near `design_map` brings them to the closed form.

Give the 60 GHz channel as a file to compare the methods on it too.
"""

import argparse
import functools

import jax
import numpy as np
from _report import heading, row
from jax import Array

import jaxlr
from jaxlr.beams import PhaseShifters
from jaxlr.metrics import in_decibels

SHAPE, PATHS, POWER, TRIALS = (32, 128), 4, 8192.0, 400
LIMITS = {"any beams": None} | {f"{bits} bit{'s' * (bits > 1)}": PhaseShifters(bits) for bits in (6, 3, 2, 1)}


def trial(hardware: PhaseShifters | None, key: Array, noise: Array) -> Array:
    channel_key, noise_key, method_key = jax.random.split(key, 3)
    channel = jaxlr.synthetic.mmwave_channel(channel_key, SHAPE, PATHS)
    sounder, options = jaxlr.simulate(noise_key, channel, noise), {"pilots": 7, "split": 0.15, "power": POWER}
    return jaxlr.nmse(jaxlr.three_step(method_key, sounder, PATHS, hardware=hardware, **options), channel)


def sensing() -> None:
    heading("Three-step: median (mean) NMSE, dB, at an SNR of", "0 dB", "10 dB", "20 dB")
    for name, hardware in LIMITS.items():
        own = functools.partial(trial, hardware)
        found = [jaxlr.monte_carlo(own, jax.random.key(0), TRIALS, args=(noise,)) for noise in (1, 0.1, 0.01)]
        cells = [f"{in_decibels(each.median):.1f} ({in_decibels(each.mean):.1f})" for each in found]
        row(name, *cells)


def designs() -> None:
    basis = jaxlr.synthetic.low_rank_factors(jax.random.key(0), (16, 8), 2, dtype=np.complex64).left
    heading("dB above the closed form", "random beams", "the beams of `reuse`", "`design_map`")
    for name, hardware in (("any phase", PhaseShifters()), *list(LIMITS.items())[2:]):
        noise = np.geomspace(0.01, 1, 24, dtype=np.float32)
        found = jaxlr.optimize.design_map(jax.random.key(1), basis, 8, 24.0, noise, hardware=hardware)
        starts = 10 * np.log10(found.history[:, 0] / found.closed_form_mse)
        row(name, *map(float, (starts[:-1].min(), starts[-1], found.excess_db)))


def measured(path: str) -> None:
    channel, methods = jaxlr.io.read_matrix(path), ["three-step", "two-step", "matching-pursuit"]
    heading("NMSE, dB, at an SNR of", "three-step", "two-step", "OMP", "best of rank 16")
    for snr in (0, 20):
        options = {"rank": 16, "snr_db": snr, "trials": 20, "hardware": PhaseShifters(2, 4)}
        found = jaxlr.compare(jax.random.key(0), channel, methods=methods, **options)
        cells = [
            f"{own['nmse_db']:.1f} ({own['uses']} uses, {own['flagged']} flagged)" for own in found.results
        ]
        row(f"{snr} dB", *cells, float(found.best_rank_db))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    file = parser.parse_args().file
    sensing()
    designs()
    if file:
        measured(file)
