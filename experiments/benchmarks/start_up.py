"""What a first result costs, as whole processes: a figure beside NumPy's, and each method's first call.

The figure is three-step at 20 x 50, rank 6, in float64: 4 pilot counts, 5 noise levels, 1000 trials a point.
`long_sweep` kills a sweep over 80 budgets and resumes it, on Linux.
"""

import argparse
import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _report import add_parts, heading, row

HERE = Path(__file__).resolve().parent
GRID = "pilots, noises = [6, 9, 12, 15], [1, 0.1, 0.01, 0.001, 0.0001]"
IN_NUMPY = f"""
import numpy as np, _in_numpy
{GRID}
for count in pilots:
    for noise in noises:
        batch = _in_numpy.Batch(np.random.default_rng(0), 125, (20, 50), 6, False, noise, 2000.0, False)
        print(np.mean([_in_numpy.three_step(batch, count, 0.25) for _ in range(8)]))
"""
TRIAL = """
import jax, jaxlr
jax.config.update("jax_enable_x64", True)

def trial(key, noise=0.1, method="three_step", shape=(20, 50), **size):
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    truth = jaxlr.synthetic.low_rank_factors(truth_key, shape, 6)
    instrument = jaxlr.simulate(noise_key, truth, noise)
    found = getattr(jaxlr, method)(method_key, instrument, 6, power=2.0 * shape[0] * shape[1], **size)
    return jaxlr.nmse(found.matrix, truth.matrix)
"""
FIGURE = f"""{TRIAL}
{GRID}
print(jaxlr.sweep(trial, jax.random.key(0), 1000, {{"pilots": pilots, "noise": noises}}, ["pilots"]))
"""
BUDGETS = f"""{TRIAL}
over = {{"method": ["staircase"], "budget": range(400, 480)}}
jaxlr.sweep(trial, jax.random.key(0), 100, over, ["budget"], checkpoint="sweep.npz", checkpoint_seconds=0)
"""
# It prints the seconds of its first call, which are nearly all tracing and compiling.
FIRST_CALL = """
import time, jax, jaxlr
key, limits = jax.random.key(0), dict(budget=800, power=4096.0)
truth = jaxlr.synthetic.mmwave_channel(key, (32, 64), 4)
prior = jaxlr.Prior.kronecker(jaxlr.noise.ar1(32, 0.9), jaxlr.noise.ar1(64, 0.9))
mask = jaxlr.maps.entries(key, (32, 64), 1200)

def run(key):
    instrument = jaxlr.simulate(key, truth, 0.01)
    found = jaxlr.{}
    return found.matrix, found.code

began = time.perf_counter()
jax.block_until_ready({}(key))
print(time.perf_counter() - began)
"""
CALLS = {
    "`two_step`": "two_step(key, instrument, 4, pilots=7, power=4096.0)",
    "`three_step`": "three_step(key, instrument, 4, pilots=7, power=4096.0)",
    "`staircase`": "staircase(key, instrument, 4, **limits)",
    "`sense`": "sense(key, instrument, **limits)",
    "`sense` with a prior": "sense(key, instrument, prior=prior, **limits)",
    "`sense` with arrays": "sense(key, instrument, arrays=(32, 64), budget=200, power=4096.0)",
    "`Tracker.step`": "Tracker((32, 64), 200, 4096.0).step(key, instrument)[1]",
    "`solvers.nuclear_norm`": "solvers.nuclear_norm(mask, instrument.measure(1, mask), noise=0.01)",
    "`solvers.gauss_newton`": "solvers.gauss_newton(mask, instrument.measure(1, mask), 4, noise=0.01)",
}


def start(code: str, folder: str, *, cached: bool = False) -> subprocess.Popen[str]:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment["PYTHONPATH"] = os.pathsep.join([str(HERE.parents[1]), str(HERE)])
    if cached:
        environment |= {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, env=environment, cwd=folder, stdout=subprocess.PIPE, text=True)


def cost(code: str, folder: str, *, cached: bool = False) -> tuple[float, float, str]:
    """The CPU seconds, the seconds on the clock, and the output."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    process = start(code, folder, cached=cached)
    output = process.communicate()[0]
    if process.returncode:
        raise SystemExit(f"a process ended with {process.returncode}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - began, output


def figure() -> None:
    heading("Whole process, median of three", "CPU seconds", "on the clock", "CPU, times NumPy's")
    runs: dict[str, list[tuple[float, float, str]]] = {}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            for name, code in (
                ("the figure in NumPy", IN_NUMPY),
                ("the figure, nothing cached", FIGURE),
                ("the figure in NumPy", IN_NUMPY),
                ("the figure, from JAX's cache", FIGURE),
            ):
                runs.setdefault(name, []).append(cost(code, folder, cached=code is FIGURE))
    medians = {name: [statistics.median(run[i] for run in own) for i in (0, 1)] for name, own in runs.items()}
    for name, (cpu, clock) in medians.items():
        row(name, cpu, clock, cpu / medians["the figure in NumPy"][0])


def first_calls() -> None:
    heading("First call at 32 x 64, complex, in seconds", "called directly", "under your own `jit`")
    with tempfile.TemporaryDirectory() as folder:
        for name, call in CALLS.items():
            row(
                name,
                *(float(cost(FIRST_CALL.format(call, how), folder)[2]) for how in ("run", "jax.jit(run)")),
            )


def long_sweep() -> None:
    import jaxlr

    with tempfile.TemporaryDirectory() as folder:
        path, most_maps, began = Path(folder, "sweep.npz"), 0, time.perf_counter()

        def finished() -> int:
            return int((jaxlr.io.load(path).done == 100).sum()) if path.exists() else 0

        process = start(BUDGETS, folder)
        while finished() < 60 and process.poll() is None:
            most_maps = max(most_maps, Path(f"/proc/{process.pid}/maps").read_text().count("\n"))
            time.sleep(0.5)
        process.kill()
        if process.wait() != -signal.SIGKILL:
            raise SystemExit(f"the sweep ended with {process.returncode} after {finished()} points")
        print(f"killed at {finished()} of 80 points after {time.perf_counter() - began:.0f} s")
        print(f"it held at most {most_maps} memory maps")
        print(f"resumed in {cost(BUDGETS, folder)[1]:.0f} s, and finished {finished()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, figure, first_calls, long_sweep)
    for part in parser.parse_args().parts:
        part()


if __name__ == "__main__":
    main()
