"""The jobs whose files must open in every later release.

At a release, `python -m tests.io.release tests/io/released/COMMIT` writes them as that commit does.
"""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxlr
from jaxlr import io, maps
from jaxlr.beams import PhaseShifters
from jaxlr.cli import main
from jaxlr.montecarlo._checkpoint import Checkpoint
from tests.adaptive.instruments import COMMON, KEY, KEYWORDS, NOISE, SHAPE, TRUTH, device, finish
from tests.reference import low_rank, normal

ON_BEAMS = {"hardware": PhaseShifters(2, chains=2)}
# For each run, its method, its keywords, its noise, and the rounds that it has behind it.
RUNS = {
    method: (method, keywords, NOISE, {"staircase": 3, "three-step": 2, "reuse": 0}.get(method, 1))
    for method, keywords in KEYWORDS.items()
} | {
    "staircase-mixed": ("staircase", COMMON | {"budget": 80, "rounds": 3, "mixed": True}, None, 2),
    "staircase-coloured": ("staircase", KEYWORDS["staircase"], NOISE * np.geomspace(0.5, 2, 73), 2),
    "three-step-no-rank": ("three-step", {"pilots": 5, "power": 384.0}, NOISE, 2),
    "three-step-applied": ("three-step", KEYWORDS["three-step"], NOISE, 2),
    "two-step-beams": ("two-step", KEYWORDS["two-step"] | ON_BEAMS, NOISE, 1),
    "three-step-beams": ("three-step", KEYWORDS["three-step"] | ON_BEAMS, NOISE, 2),
    "reuse-beams": ("reuse", KEYWORDS["reuse"] | ON_BEAMS, NOISE, 0),
}
TRIALS, NOISES = 24, [0.1, 0.001]
TABLE = low_rank(0, (12, 9), 2)


def half_finished(name):
    method, keywords, noise, rounds = RUNS[name]
    run = jaxlr.start(KEY, method, SHAPE, noise, **keywords)
    for _ in range(rounds):
        gains = 1 + 0.2 * normal(run.step, run.ask().count)
        applied = maps.Weighted(run.ask(), gains) if name.endswith("applied") else None
        run = run.tell(device(run.step, applied or run.ask()), applied=applied)
    return run


def trial(key, method, noise):
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    truth = jaxlr.synthetic.low_rank(truth_key, SHAPE, 2)
    size = {"budget": 70} if method == "staircase" else {"pilots": 5}
    found = getattr(jaxlr, method)(method_key, jaxlr.simulate(noise_key, truth, noise), **COMMON, **size)
    return jaxlr.nmse(found, truth)


def sweep(methods, **options):
    return jaxlr.sweep(trial, KEY, TRIALS, {"noise": NOISES, "method": methods}, batch_size=8, **options)


def others():
    """One of each other kind of value that `io.save` takes."""
    parts = [draw(KEY, SHAPE, 9) for draw in (maps.entries, maps.fast, maps.gaussian)]
    sensing = maps.gaussian(KEY, SHAPE, 150)
    return {
        "map": maps.Stack(parts),
        "plan": jaxlr.plan(SHAPE, 2, noise=0.1, power=384.0, budget=60, rounds=4),
        "solution": jaxlr.solvers.gauss_newton(sensing, sensing(TRUTH), 2),
        "summary": jaxlr.monte_carlo(jax.random.uniform, KEY, TRIALS),
    }


@contextlib.contextmanager
def killed_after(count):
    """Stops a sweep as soon as its checkpoint holds this many trials."""
    save = Checkpoint.save

    def save_and_stop(store):
        save(store)
        if sum(record.tally.done for record in store.records) >= count:
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        yield


def write(folder):
    folder.mkdir(parents=True)
    for name in RUNS:
        io.save(folder / f"{name}.npz", half_finished(name))
        io.save(folder / f"{name}.estimate.npz", finish(half_finished(name)).estimate())
    io.save(folder / "finished.npz", finish(half_finished("staircase")))
    for name, value in others().items():
        io.save(folder / f"{name}.npz", value)
    for name, methods in ("piloted", ["two_step", "three_step"]), ("stairs", ["staircase"]):
        io.save(folder / f"{name}.sweep.npz", sweep(methods))
        with killed_after(TRIALS * (2 * len(methods) - 1) + 1):
            sweep(methods, checkpoint=folder / f"{name}.checkpoint.npz", checkpoint_seconds=0)
    io.write_matrix(gaps := folder / "gaps.csv", np.where(normal(1, TABLE.shape) > 1.2, np.nan, TABLE))
    for suffix in "npz", "mat":
        main(["recover", str(gaps), "--solver", "bayes", "--factors", str(folder / f"factors.{suffix}")])
    gaps.unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
