"""`sense` on stacks and with arrays, beside simultaneous OMP: accuracy, trust and cost.

The part "real" needs the folder of the ray-traced and measured channels.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _report import add_parts, gigabytes, heading, in_a_process, row
from jax import Array

import jaxlr
from jaxlr import beams, synthetic
from jaxlr.metrics import in_decibels

HEADING = "NMSE (predicted), dB", "beam pairs", "SNR, dB", "`sense` with arrays", "without", "OMP"
ERRORS = {"gain_error_db": 0.5, "phase_error_degrees": 5.0}
TWO_BITS = beams.PhaseShifters(2, 4, noise_before_combiner=True)
OUTCOMES: list[np.ndarray] = []  # of every trial of sense: the error, its prediction, and whether it is ok

Draw = Callable[[Array], Array]


def trial(
    draw: Draw, method: str, count: int, arrays: Any, hardware: Any, key: Array, snr_db: Array
) -> Array:
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    truth = draw(truth_key)
    shape, noise = (truth.shape[-2], truth.shape[-1]), jaxlr.noise.from_snr(truth, snr_db)
    sounder, power = jaxlr.simulate(noise_key, truth, noise), 2.0 * shape[0] * shape[1]
    if method == "OMP":
        shifters = hardware or beams.PhaseShifters()
        sensing = beams.random(method_key, shape, count // shifters.chains, power, shifters)
        found = beams.matching_pursuit(sensing, sounder.measure(1, sensing), noise=noise, arrays=arrays)
    else:
        known = arrays if method == "arrays" else None
        found = jaxlr.sense(method_key, sounder, budget=count, power=power, arrays=known, hardware=hardware)
    return jnp.stack([jaxlr.nmse(found, truth), found.predicted_mse / jnp.sum(abs(truth) ** 2), found.ok])


def rows(name: str, draw: Draw, count: int, arrays: Any, snrs: list[int], hardware: Any = None) -> None:
    cells: dict[int, list[str]] = {snr: [] for snr in snrs}
    for method in ("arrays", "none", "OMP"):
        run = jax.jit(functools.partial(trial, draw, method, count, arrays, hardware))
        for snr in snrs:
            found = np.array([run(jax.random.key(100 + seed), float(snr)) for seed in range(options.trials)])
            error, predicted = map(in_decibels, found.mean(axis=0)[:2])
            cells[snr].append(f"{error:.1f}" + f" ({predicted:.1f})" * (method != "OMP"))
            OUTCOMES.extend(found if method != "OMP" else [])
    for snr in snrs:
        row(name, count, snr, *cells[snr])
    jax.clear_caches()


def real() -> None:
    if options.data is None:
        return
    heading(*HEADING)
    for name in ("mimo60_conference", "mimo60_datacenter", "ultrasound_notch"):
        stack = jnp.asarray(np.load(options.data / "stacks" / f"wide_{name}.npy"))
        for times in (2, 4):
            count = times * sum(stack.shape[1:]) + 24
            rows(f"wide_{name}", lambda _, own=stack: own, count, stack.shape[1:], [-10, 10])
    channel = jnp.asarray(np.load(options.data / "mimo60_raytraced_lobby.npy"))
    rows("mimo60_raytraced_lobby", lambda _: channel, 2000, channel.shape, [20])
    with_errors = functools.partial(synthetic.with_element_errors, channel=channel, **ERRORS)
    rows("the same, with element errors", with_errors, 2000, channel.shape, [20])


def near_field(key: Array, shape: tuple[int, int]) -> Array:
    """Four scatterers, within one and a half apertures of each line."""
    ends = []
    for own, size in zip(jax.random.split(key), shape, strict=True):
        distance, angle = jax.random.uniform(
            own, (2, 4), minval=jnp.array([[0.3], [-1]]), maxval=jnp.array([[1.5], [1]])
        )
        places, reach = (jnp.arange(size)[:, None] - size / 2) / 2, distance * size / 2
        ends.append(jnp.exp(2j * jnp.pi * jnp.hypot(places - reach * jnp.sin(angle), reach * jnp.cos(angle))))
    return ends[0] @ ends[1].T


def models() -> None:
    heading(*HEADING)
    arrays = (16, (4, 8))
    for model in "ABCDE":
        draw = functools.partial(synthetic.cdl, model=model, arrays=arrays, subcarriers=64, spacing=960e3)
        rows(f"CDL-{model}", draw, 256, arrays, [0, 20], TWO_BITS)
    rows("CDL-E, element errors", functools.partial(draw, **ERRORS), 256, arrays, [0, 20], TWO_BITS)
    rows("near field", functools.partial(near_field, shape=(32, 64)), 800, (32, 64), [0, 20])


def cost_of(depth: int, with_arrays: bool) -> tuple[float, float, float]:
    """The seconds of a compiled call, the peak memory, and the NMSE."""
    arrays = ((8, 8), (16, 16))
    stack = synthetic.cdl(jax.random.key(0), "D", arrays, depth)

    @jax.jit
    def run(key: Array, stack: Array) -> Array:
        sounder, known = jaxlr.simulate(key, stack, 0.1), arrays if with_arrays else None
        return jaxlr.nmse(jaxlr.sense(key, sounder, budget=664, power=32768.0, arrays=known), stack)

    run(jax.random.key(1), stack).block_until_ready()
    start = time.perf_counter()
    error = float(run(jax.random.key(1), stack))
    return time.perf_counter() - start, gigabytes(), in_decibels(error)


def cost() -> None:
    heading("`sense`", "subcarriers", "compiled, s", "whole process, s", "peak memory, GB", "NMSE, dB")
    for name in ("without arrays", "with arrays"):
        for depth in (256, 2048):
            start = time.perf_counter()
            seconds, peak, nmse = in_a_process(cost_of, depth, name == "with arrays")
            row(name, depth, seconds, round(time.perf_counter() - start - seconds), peak, nmse)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the folder of the channels")
    parser.add_argument("--trials", type=int, default=10)
    add_parts(parser, real, models, cost)
    options = parser.parse_args()
    for part in options.parts:
        part()
    if OUTCOMES:
        errors, predictions, are_ok = np.transpose(OUTCOMES)
        misses = 10 * np.log10(errors / predictions)
        print(f"\n{int(are_ok.sum())} of {len(are_ok)} runs of `sense` are `ok`.", end=" ")
        print(f"The error is from {misses.min():.1f} to {misses.max():.1f} dB above its prediction.")
