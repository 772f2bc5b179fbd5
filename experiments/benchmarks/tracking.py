"""A `Tracker` at its defaults, in float32 at an SNR of 20 dB and a power of 2MN a frame.

Without arguments: synthetic sites, turning factors, abrupt changes, and a long run with its time and memory.
Given stacks of (frames, M, N), the second half of each after a cold start.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _report import add_parts, gigabytes, heading, row
from jax import Array

import jaxlr
from jaxlr import synthetic
from jaxlr.metrics import in_decibels

TRIALS, EXTRA, SHAPE, FRAMES = 10, 24, (16, 32), 200
SITES: dict[str, dict[str, Any]] = {
    "3 paths, fresh gains, drifting 0.1°": {"clusters": 3, "rays": 1, "drift_degrees": 0.1},
    "3 paths, Doppler 0.05, drifting 0.1°": {"clusters": 3, "rays": 1, "doppler": 0.05, "drift_degrees": 0.1},
    "3 clusters, fresh gains": {"clusters": 3},
    "3 clusters, Doppler 0.02": {"clusters": 3, "doppler": 0.02},
    "3 clusters, still": {"clusters": 3, "doppler": 0.0},
}


def scored(found: Any, frame: Array) -> dict[str, Array]:
    error, energy = ((abs(part) ** 2).sum() for part in (found.matrix - frame, frame))
    is_wrong = found.ok & (error > 10 * found.predicted_mse)
    return {
        "error": error,
        "energy": energy,
        "predicted": found.predicted_mse,
        "ok": found.ok,
        "wrong": is_wrong,
    }


@jax.jit
def tracked(key: Array, frames: Array, noises: Array, tracker: jaxlr.Tracker) -> tuple[Any, dict[str, Array]]:
    def step(tracker: jaxlr.Tracker, inputs: tuple[Array, ...]) -> tuple[jaxlr.Tracker, dict[str, Array]]:
        keys, frame, noise = inputs
        tracker, found = tracker.step(keys[0], jaxlr.simulate(keys[1], frame, noise))
        return tracker, scored(found, frame) | {"changed": tracker.changed}

    return jax.lax.scan(step, tracker, (jax.random.split(key, (len(frames), 2)), frames, noises))


@functools.partial(jax.jit, static_argnums=3)
def alone(key: Array, frames: Array, noises: Array, budget: int) -> tuple[None, dict[str, Array]]:
    def one(keys: Array, frame: Array, noise: Array) -> dict[str, Array]:
        instrument = jaxlr.simulate(keys[1], frame, noise)
        return scored(jaxlr.sense(keys[0], instrument, budget=budget, power=2.0 * frame.size), frame)

    return None, jax.vmap(one)(jax.random.split(key, (len(frames), 2)), frames, noises)


def trials(method: Any, sequences: list[Any], settings: list[Any], per_frame: bool = False) -> Any:
    """The last state, and each score by trial and frame. The SNR is the second half's, or each frame's."""
    runs = []
    for trial, (frames, setting) in enumerate(zip(sequences, settings, strict=True)):
        levels = np.mean(np.abs(frames) ** 2, axis=(1, 2))
        noises = (levels if per_frame else np.full_like(levels, levels[len(levels) // 2 :].mean())) / 100
        runs.append(method(jax.random.key(trial), frames, noises, setting))
    return runs[-1][0], jax.tree.map(lambda *each: np.stack(each), *(scores for _, scores in runs))


def late(scores: dict[str, np.ndarray], name: str = "error") -> str:
    half = scores[name].shape[1] // 2
    return f"{in_decibels(scores[name][:, half:].sum() / scores['energy'][:, half:].sum()):.1f}"


def trust(scores: dict[str, np.ndarray]) -> list[str]:
    return [late(scores, "predicted"), f"{scores['ok'].mean():.0%}", f"{scores['wrong'].mean():.1%}"]


def cold(shape: Any, budget: int, prior: jaxlr.Prior | None = None) -> jaxlr.Tracker:
    return jaxlr.Tracker(shape, budget, 2.0 * shape[0] * shape[1], prior)


def on_stacks(paths: list[Path], budget: int | None) -> None:
    heading(
        "NMSE, dB", "budget", "`sense` alone", "tracked", "its prediction", "`ok`", "wrong `ok`", "what lasts"
    )
    for path in paths:
        frames = jax.numpy.asarray(jaxlr.io.read_stack(path))
        own, copies = budget or 2 * sum(frames.shape[1:]) + EXTRA, [frames] * TRIALS
        tracker, scores = trials(tracked, copies, [cold(frames.shape[1:], own)] * TRIALS)
        each = trials(alone, copies, [own] * TRIALS)[1]
        row(path.stem, own, late(each), late(scores), *trust(scores), tracker.lasts)


def drawn(seed: int, **options: Any) -> tuple[list[Array], list[jaxlr.Prior]]:
    """A site of its own for each trial."""
    keys = jax.random.split(jax.random.key(seed), (TRIALS, 2))
    sites = [synthetic.site(key, SHAPE, **options) for key in keys[:, 0]]
    sequences = [site.frames(key, FRAMES) for site, key in zip(sites, keys[:, 1], strict=True)]
    return sequences, [site.prior for site in sites]


def on_sites() -> None:
    heading(
        "NMSE, dB",
        "budget",
        "`sense` alone",
        "true prior",
        "no prior",
        "its prediction",
        "`ok`",
        "wrong `ok`",
    )
    for name, options in SITES.items():
        sequences, priors = drawn(100, **options)
        for budget in (32, 120):
            each = trials(alone, sequences, [budget] * TRIALS)[1]
            given = trials(tracked, sequences, [cold(SHAPE, budget, prior) for prior in priors])[1]
            scores = trials(tracked, sequences, [cold(SHAPE, budget)] * TRIALS)[1]
            row(name, budget, late(each), late(given), late(scores), *trust(scores))


def turning(rank: int, correlation: float) -> list[np.ndarray]:
    """A sequence for each trial. Each factor of its complex matrix is a Gauss-Markov process of its own."""
    sides = np.array(jax.random.normal(jax.random.key(rank), (FRAMES, TRIALS, sum(SHAPE), rank), "F"))
    for frame in range(1, FRAMES):
        sides[frame] = correlation * sides[frame - 1] + (1 - correlation**2) ** 0.5 * sides[frame]
    left, right = np.split(sides.swapaxes(0, 1), [SHAPE[0]], axis=2)
    return list(left @ right.swapaxes(2, 3))


def on_turning_factors() -> None:
    correlations = 0.5, 0.9, 0.99, 0.999, 0.9999
    heading("NMSE, dB, at a correlation of", "`sense` alone", *map(str, correlations))
    for rank in (1, 2):
        families = [turning(rank, correlation) for correlation in correlations]
        each = trials(alone, families[0], [120] * TRIALS)[1]
        scores = [trials(tracked, sequences, [cold(SHAPE, 120)] * TRIALS)[1] for sequences in families]
        row(f"rank {rank}", late(each), *map(late, scores))


def through_changes() -> None:
    options, half = {"rays": 1, "doppler": 0.3, "drift_degrees": 0.05}, FRAMES // 2
    walls, others, sight = (
        np.stack(drawn(seed, clusters=n, **options)[0]) for seed, n in enumerate((3, 3, 1))
    )
    is_after, offsets = (np.arange(FRAMES) >= half)[:, None, None], (-1, 0, 1, 2, 3, 5, 10, 20, 50)
    events = {
        "a fade of 40 dB": np.where(is_after, walls / 100, walls),
        "a line of sight lost, 20 dB above the rest": np.where(is_after, walls, walls + 10 * sight),
        "every path new": np.where(is_after, walls, others),
    }
    heading("Median NMSE, dB, so many frames after", "budget", *map(str, offsets), "noticed")
    for name, sequences in events.items():
        for budget in (32, 120):
            scores = trials(tracked, list(sequences), [cold(SHAPE, budget)] * TRIALS, per_frame=True)[1]
            medians = np.median(scores["error"] / scores["energy"], axis=0)
            cells = (f"{in_decibels(medians[half + offset]):.0f}" for offset in offsets)
            row(name, budget, *cells, f"{scores['changed'][:, half].sum()} of {TRIALS}")


def long_run() -> None:
    """The same thousand frames forwards and backwards, so that every stretch is as hard as the first."""
    began, site = time.perf_counter(), synthetic.site(jax.random.key(0), SHAPE, 3, 1, drift_degrees=0.05)
    frames, tracker = site.frames(jax.random.key(1), 1000), cold(SHAPE, 120)
    heading("Frames", "NMSE, dB", "its prediction", "ms a frame", "s since the start", "peak memory, GB")
    for stretch in range(10):
        start, own = time.perf_counter(), frames[:: (-1) ** stretch]
        tracker, scores = tracked(jax.random.key(stretch), own, np.full(1000, 0.01, "f"), tracker)
        scores, now = jax.tree.map(lambda values: np.asarray(values)[None], scores), time.perf_counter()
        if stretch in (0, 1, 5, 9):
            cells = f"{now - start:.1f}", f"{now - began:.0f}", f"{gigabytes():.2f}"
            row(int(tracker.frames), late(scores), late(scores, "predicted"), *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stacks", nargs="*", type=Path)
    parser.add_argument("--budget", type=int, help=f"for the stacks; by default 2(M + N) + {EXTRA}")
    add_parts(parser, long_run, on_sites, on_turning_factors, through_changes)
    options = parser.parse_args()
    if options.stacks:
        on_stacks(options.stacks, options.budget)
    else:
        for part in options.parts:
            part()


if __name__ == "__main__":
    main()
