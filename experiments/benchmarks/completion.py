"""Completion at scale, with default arguments and a process for each case.

It sets `altmin` beside cmfrec, if that is installed, and times `nuclear_norm` on a large mask.
"""

import argparse
import bisect
import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from _report import add_parts, gigabytes, heading, in_a_process, row

import jaxlr

SHAPE, RANK, COUNT, DEVIATION = (20_000, 5000), 10, 2_000_000, 0.3
HELD, MARGIN_DB, REPEATS = 200_000, 0.05, 5
RIDGES, TRIAL_SWEEPS, MOST_SWEEPS = (0.01, 0.1, 1.0), 7, 20  # of cmfrec, which gets the best


class Data(NamedTuple):
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    y: np.ndarray
    error: Callable[[Any, Any], float]  # of two factors, on entries held out, in dB


def distinct(count: int, draw: Callable[[int], np.ndarray], flat: np.ndarray) -> np.ndarray:
    while True:
        flat = np.sort(flat, kind="stable")  # quick on a sorted array with a few added
        flat = flat[np.diff(flat, prepend=-1) > 0]
        if len(flat) == count:
            return flat
        flat = np.append(flat, draw(count - len(flat)))


def draw_data(shape: tuple[int, int], rank: int, count: int, deviation: float, tail: float = 0.0) -> Data:
    """A line's popularity falls as the power `tail` of its place, beyond 2 r entries in each row."""
    random, (height, width) = np.random.default_rng(0), shape
    shares = [random.permutation((10.0 + np.arange(side)) ** -tail) for side in shape]

    def draw(count: int) -> np.ndarray:
        rows, columns = (random.choice(len(share), count, p=share / share.sum()) for share in shares)
        return rows * width + columns

    least = np.repeat(np.arange(height), 2 * rank) * width + random.integers(width, size=2 * rank * height)
    flat = distinct(count, draw, least if tail else draw(count))
    held = np.sort(random.integers(height * width, size=HELD))
    held = held[flat[np.searchsorted(flat, held) % count] != held]
    truth = random.normal(size=(height, rank)), random.normal(size=(rank, width))

    def read(left: Any, right: Any, flat: np.ndarray) -> np.ndarray:
        rows, columns = np.divmod(flat, width)
        return sum(
            one[rows] * other[columns]
            for one, other in zip(np.asarray(left).T, np.asarray(right), strict=True)
        )

    def error(left: Any, right: Any) -> float:
        return 10 * np.log10(np.mean((read(left, right, held) - read(*truth, held)) ** 2) / rank)

    y = read(*truth, flat) + deviation * random.normal(size=count)
    return Data(shape, *np.int32(np.divmod(flat, width)), y, error)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - began


def by_jaxlr(name: str, data: Data, *arguments: Any, **options: Any) -> Any:
    sensing = jaxlr.maps.Entries(data.rows, data.columns, data.shape)
    return getattr(jaxlr.solvers, name)(sensing, data.y, *arguments, **options)


def by_cmfrec(data: Data, use_cg: bool, ridge: float, sweeps: int) -> jaxlr.Factored:
    """With no biases, centring or other work that this problem does not need."""
    import cmfrec

    plain = (
        "user_bias",
        "item_bias",
        "center",
        "use_float",
        "finalize_chol",
        "precompute_for_predictions",
        "verbose",
    )
    model = cmfrec.CMF(RANK, ridge, niter=sweeps, use_cg=use_cg, nthreads=2, **dict.fromkeys(plain, False))
    model.fit(scipy.sparse.coo_array((data.y, (data.rows, data.columns)), data.shape))
    return jaxlr.Factored(model.A_, model.B_.T)


def cmfrec_within(data: Data, use_cg: bool, goal: float) -> Callable[[], jaxlr.Factored]:
    """cmfrec at its best ridge, with the fewest sweeps that reach the `goal`, or else with the most."""

    def error(ridge: float, sweeps: int) -> float:
        found = by_cmfrec(data, use_cg, ridge, sweeps)
        return data.error(found.left, found.right)

    ridge = min(RIDGES, key=lambda ridge: error(ridge, TRIAL_SWEEPS))
    sweeps = bisect.bisect_left(range(MOST_SWEEPS), True, 1, key=lambda sweeps: error(ridge, sweeps) <= goal)
    return functools.partial(by_cmfrec, data, use_cg, ridge, sweeps)


def take_turns(tail: float) -> None:
    """The contenders take turns, so that all meet the same host."""
    jax.config.update("jax_enable_x64", True)
    data = draw_data(SHAPE, RANK, COUNT, DEVIATION, tail)
    solution = by_jaxlr("altmin", data, RANK)

    @jax.jit
    def factors_alone(*arrays: Any) -> jaxlr.Factored:
        found = by_jaxlr("altmin", Data(data.shape, *arrays, data.error), RANK)
        return jaxlr.Factored(found.left, found.right)

    contenders: dict[str, Callable[[], Any]] = {
        f"`altmin` ({solution.status.name})": functools.partial(by_jaxlr, "altmin", data, RANK),
        "`altmin` under `jit`, status unread": functools.partial(factors_alone, *data[1:4]),
    }
    if importlib.util.find_spec("cmfrec"):
        goal = data.error(solution.left, solution.right) + MARGIN_DB
        contenders["cmfrec, conjugate gradients (its default)"] = cmfrec_within(data, True, goal)
        contenders["cmfrec, Cholesky"] = cmfrec_within(data, False, goal)
    results = {name: run() for name, run in contenders.items()}
    seconds = np.median([[timed(run)[1] for run in contenders.values()] for _ in range(REPEATS)], axis=0)
    for (name, found), median in zip(results.items(), seconds, strict=True):
        cells = data.error(found.left, found.right), median, median / seconds[0]
        row("long-tailed" if tail else "uniform", name, *(f"{cell:.2f}" for cell in cells))


def cmfrec_alone() -> None:
    data = draw_data(SHAPE, RANK, COUNT, DEVIATION)
    found, seconds = timed(functools.partial(by_cmfrec, data, True, RIDGES[1], TRIAL_SWEEPS))
    error = data.error(found.left, found.right)
    row("cmfrec, 2 million entries", "", RANK, TRIAL_SWEEPS, error, f"{seconds:.2f}", "", gigabytes())


def alone(label: str, name: str, setting: tuple[Any, ...], is_double: bool = True, **options: Any) -> None:
    jax.config.update("jax_enable_x64", is_double)
    data = draw_data(*setting)
    solve = functools.partial(by_jaxlr, name, data, *(() if name == "nuclear_norm" else (RANK,)), **options)
    (solution, first), seconds = timed(solve), timed(solve)[1]
    outcome = solution.status.name, solution.rank, solution.steps, data.error(solution.left, solution.right)
    row(f"`{name}`, {label}", *outcome, f"{seconds:.2f}", round(first), gigabytes())


def race() -> None:
    heading("Mask", "solver", "held-out error, dB", "median s", "times `altmin`'s")
    for tail in (0.0, 0.9):
        in_a_process(take_turns, tail)


def size() -> None:
    heading("", "status", "rank", "steps", "held-out error, dB", "s", "first call, s", "peak memory, GB")
    for name in ("altmin", "gauss_newton"):
        in_a_process(alone, "2 million entries", name, (SHAPE, RANK, COUNT, DEVIATION))
    if importlib.util.find_spec("cmfrec"):
        in_a_process(cmfrec_alone)
    for label, times in ("entries", 1), ("rows, columns and entries", 10):
        large = (times * SHAPE[0], times * SHAPE[1]), RANK, 10 * COUNT, DEVIATION
        in_a_process(alone, f"ten times the {label}", "altmin", large)
    sparse = (5000, 5000), 4, 250_000
    in_a_process(alone, "exact", "nuclear_norm", (*sparse, 0.0))
    for is_double in (True, False):
        label = f"SNR 20 dB, float{64 if is_double else 32}"
        in_a_process(alone, label, "nuclear_norm", (*sparse, 0.2), is_double, noise=0.04)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, race, size)
    for part in parser.parse_args().parts:
        part()


if __name__ == "__main__":
    main()
