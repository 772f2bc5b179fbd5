"""`recover` beside scikit-learn's imputers, on real tables from which entries are hidden.

It covers two of scikit-learn's bundled tables, and every .npy matrix in the folder that is given.
"""

import argparse
import functools
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _report import heading, row
from sklearn import datasets
from sklearn.impute import KNNImputer
from threadpoolctl import threadpool_limits

import jaxlr

try:
    from sklearn.impute import IterativeImputer
except ImportError:  # before scikit-learn 1.10
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

BUNDLED = {"wine": datasets.load_wine, "breast_cancer": datasets.load_breast_cancer}
GAPS, RANK = ("30%", "70%", "outages", "drop-outs"), 5
OUTAGE_SHARE, OUTAGE_LENGTHS = 0.3, (0.04, 0.12)  # of all entries, and of a line
DROPPED_SHARE, DROPPED_LENGTHS = 0.3, (0.2, 0.6)  # of the lines, and of a line
MOST_FEATURES = 1000  # with more, IterativeImputer would take most of an hour


def hide(shape: tuple[int, int], gaps: str, random: np.random.Generator) -> np.ndarray:
    """An outage is a stretch along the longer side. A line of that side that drops out loses its end."""
    if gaps == "drop-outs":
        length, lines = sorted(shape)
        lost = (random.random(lines) < DROPPED_SHARE) * random.uniform(*DROPPED_LENGTHS, lines)
        hidden = np.arange(length) >= length * (1 - lost[:, None])
        return hidden if hidden.shape == shape else hidden.T
    if gaps != "outages":
        return random.random(shape) < float(gaps[:-1]) / 100
    hidden = np.zeros(sorted(shape), bool)
    lines, length = hidden.shape
    while hidden.mean() < OUTAGE_SHARE:
        span = round(length * random.uniform(*OUTAGE_LENGTHS))
        start = random.integers(-span + 1, length)
        hidden[random.integers(lines), max(start, 0) : start + span] = True
    return hidden if hidden.shape == shape else hidden.T


def draw(source: str, gaps: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The table, and a copy with missing entries. Lines that would be left empty are dropped."""
    truth = BUNDLED[source]().data if source in BUNDLED else np.load(source)
    truth = truth.astype(np.result_type(truth, float))
    hidden = hide(truth.shape, gaps, np.random.default_rng([seed, GAPS.index(gaps)]))
    kept = np.ix_(~hidden.all(1), ~hidden.all(0))
    return truth[kept], np.where(hidden, np.nan, truth)[kept]


def imputed(imputer: Any, table: np.ndarray) -> np.ndarray:
    """On standardised columns. Real and imaginary parts are columns of their own."""
    if np.iscomplexobj(table):
        parts = np.hstack([np.where(np.isnan(table), np.nan, part) for part in (table.real, table.imag)])
        real, imaginary = np.hsplit(imputed(imputer, parts), 2)
        return real + 1j * imaginary
    means, spreads = np.nanmean(table, 0), np.nanstd(table, 0)
    spreads[spreads == 0] = 1
    return means + spreads * imputer.fit_transform((table - means) / spreads)


def iterative(table: np.ndarray) -> np.ndarray:
    """A table that is too wide for it is turned on its side."""
    if table.shape[1] > MOST_FEATURES:
        return imputed(IterativeImputer(), table.T).T
    return imputed(IterativeImputer(), table)


PEERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "means": lambda table: np.broadcast_to(np.nanmean(table, 0), table.shape),
    "knn": lambda table: imputed(KNNImputer(), table),
    "iterative": iterative,
}


def errors(fill: np.ndarray, truth: np.ndarray, table: np.ndarray) -> tuple[float, float]:
    """On the missing entries, in dB: over the energy of the entries, and with standardised columns."""
    gaps, squares = np.isnan(table), abs(fill - truth) ** 2
    variances = truth.var(0)
    standard = squares / np.where(variances > 0, variances, np.inf)
    plain = squares[gaps].sum() / np.sum(abs(truth[gaps]) ** 2)
    return 10 * np.log10(plain), 10 * np.log10(standard[gaps].mean())


def by_peers(source: str, gaps: str, seed: int, cache: Path) -> dict[str, tuple[float, float]]:
    truth, table = draw(source, gaps, seed)
    found = {}
    for name, fill in PEERS.items():
        path = cache / f"{Path(source).stem}-{GAPS.index(gaps)}-{seed}-{name}.npy"
        if not path.exists():
            jaxlr.io.write_matrix(path, fill(table))
        found[name] = errors(np.load(path), truth, table)
    return found


def run(case: tuple[str, str], seed: int, cache: Path) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    truth, table = draw(*case, seed)
    scores: dict[str, Any] = by_peers(*case, seed, cache)
    cells = [Path(case[0]).stem, case[1], *(f"{scores[name][0]:.1f}" for name in PEERS)]
    for rank in (None, RANK):
        began = time.perf_counter()
        filled = jaxlr.recover(table, rank, progress=False)
        seconds, error = time.perf_counter() - began, errors(filled.matrix, truth, table)
        scores[f"rank {rank}"] = {"errors": error, "excess": error[0] - filled.validation_db, "ok": filled.ok}
        flag = "" if filled.ok else f", {filled.status.name}"
        cells.append(f"{error[0]:.1f} ({filled.validation_db:.1f}{flag})")
        cells += [f"{filled.solver}, {filled.rank}", f"{seconds:.0f}"] if rank is None else []
    return scores | {"cells": cells}


def summarise(rows: list[dict[str, Any]]) -> None:
    for scores in rows:
        row(*scores["cells"])
    results = [scores[f"rank {rank}"] for scores in rows for rank in (None, RANK)]
    close = sum(abs(result["excess"]) <= 2 for result in results)
    trusted = [result["excess"] for result in results if result["ok"]]
    print(f"\n`validation_db` is within 2 dB in {close} of {len(results)} cases.")
    print(f"Of the {len(trusted)} that are `ok`, it is at most {max(trusted):.1f} dB too good.")
    for k, units in enumerate(("the table's units", "standardised columns")):
        ours = np.array([scores["rank None"]["errors"][k] for scores in rows])
        means, *others = np.array([[scores[name][k] for scores in rows] for name in PEERS])
        wins, beaten = np.sum(ours < np.min(others, 0)), np.sum(ours < means)
        print(f"In {units}, `recover` beats both imputers in {wins} of {len(rows)}, and means in {beaten}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=2, help="the method was tuned on 0 and 1")
    parser.add_argument("--cache", type=Path, default=Path("build/imputers"), help="keeps the peers' fills")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    sources = [*map(str, sorted(options.folder.glob("*.npy")) if options.folder else ()), *BUNDLED]
    peers = "column means", "KNN", "iterative"
    heading("Error, dB", "missing", *peers, "`recover`", "solver, rank", "s", f"at rank {RANK}")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        job = functools.partial(run, seed=options.seed, cache=options.cache)
        summarise(list(pool.map(job, itertools.product(sources, GAPS))))


if __name__ == "__main__":
    main()
