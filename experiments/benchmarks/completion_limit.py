"""Success against the number of entries, in the protocol of Kümmerle and Mayrink Verdun (ICML 2021).

A 1000 x 1000 matrix of rank 5 is measured exactly, in float64, and a relative error under 1e-4 is a success.
Each solver has its default arguments and one core, and is followed downward until it always fails.
"""

import argparse
import functools
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _report import heading, row
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import jaxlr
from jaxlr import plot

SIDE, RANK, SUCCESS = 1000, 5, 1e-4
RATIOS = {
    "irls": (1.9, 1.5, 1.3, 1.2),
    "gauss_newton": (3.0, 2.3, 1.9, 1.5),
    "altmin": (3.0, 2.3, 1.9),
}
PUBLISHED = {
    10: {"MatrixIRLS, R2RILS": 1.5, "ScaledASD": 2.6, "LRGeomCG": 2.7, "ScaledGD": 2.9},
    1e5: {"MatrixIRLS": 1.9, "R2RILS": 2.8},
}
REDRAWS = 1000


def draw_mask(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Redrawn until every line has RANK + 1 entries. Under 1.5 dof that may never be, so a few are moved."""

    def lengths(flat: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(lines, minlength=SIDE) for lines in np.divmod(flat, SIDE)])

    for _ in range(REDRAWS):
        flat = random.choice(SIDE**2, count, replace=False)
        if lengths(flat).min() > RANK:
            break
    while (held := lengths(flat)).min() <= RANK:
        axis, line = np.unravel_index(held.argmin(), held.shape)
        place = np.ravel_multi_index(np.roll([line, random.integers(SIDE)], axis), (SIDE, SIDE))
        spare = np.flatnonzero(np.minimum(held[0, flat // SIDE], held[1, flat % SIDE]) > RANK + 1)
        if place not in flat:
            flat[random.choice(spare)] = place
    return np.divmod(flat, SIDE)


def trial(name: str, condition: float, ratio: float, seed: int) -> tuple[float, float, bool]:
    """The relative error, the seconds, and whether the result is `ok`."""
    random = np.random.default_rng(seed)
    left, right = np.linalg.qr(random.normal(size=(2, SIDE, RANK)))[0]
    truth = left * np.geomspace(condition, 1, RANK) @ right.T
    rows, columns = draw_mask(random, round(ratio * jaxlr.theory.degrees_of_freedom(truth.shape, RANK)))
    solve = functools.partial(
        getattr(jaxlr.solvers, name),
        jaxlr.maps.Entries(rows, columns, truth.shape),
        truth[rows, columns],
        RANK,
    )
    if seed == 0:
        solve(max_steps=1)  # compiles
    began = time.perf_counter()
    solution = jax.block_until_ready(solve())
    seconds = time.perf_counter() - began
    return np.linalg.norm(solution.matrix - truth) / np.linalg.norm(truth), seconds, bool(solution.ok)


def follow(core: int, condition: float, names: list[str], trials: int) -> list[dict[str, Any]]:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[core % len(cores)]})
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "jaxlr: ")
    threadpool_limits(1)
    rows = []
    for name in names:
        for ratio in RATIOS[name]:
            errors, seconds, ok = np.array([trial(name, condition, ratio, seed) for seed in range(trials)]).T
            solved = errors < SUCCESS
            rows.append(
                {"solver": name, "condition": condition, "p / dof": ratio, "trials": trials}
                | {
                    "solved": int(solved.sum()),
                    "ok": int(ok.sum()),
                    "ok but not solved": int(ok[~solved].sum()),
                }
                | {"median error": f"{np.median(errors):.0e}", "median seconds": f"{np.median(seconds):.1f}"}
            )
            if not solved.any():
                break
    return rows


def draw(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(PUBLISHED), sharex=True, sharey=True)
    for axes, (condition, published) in zip(panels, PUBLISHED.items(), strict=True):
        for name, marker in zip(RATIOS, "os^", strict=True):
            own = [each for each in rows if (each["solver"], each["condition"]) == (name, condition)]
            if not own:
                continue
            shares = [each["solved"] / each["trials"] for each in own]
            axes.plot([each["p / dof"] for each in own], shares, marker=marker, fillstyle="none", label=name)
        for index, (method, ratio) in enumerate(published.items()):
            label = None if index else "published: where half are solved"
            axes.axvline(ratio, color="grey", linestyle=":", label=label)
            axes.text(ratio + 0.015, 0.02, method, rotation=90, fontsize="x-small", color="dimgrey")
        axes.set(
            title=f"condition number {condition:,.0f}", xlabel="entries over degrees of freedom, p / dof"
        )
    panels[0].set_ylabel("share of trials solved")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--solvers", nargs="+", choices=RATIOS, default=list(RATIOS))
    parser.add_argument("--out", type=Path, default=Path("build/figures"), help="folder for the figure")
    options = parser.parse_args()
    with ProcessPoolExecutor(len(PUBLISHED), multiprocessing.get_context("spawn")) as pool:
        job = functools.partial(follow, names=options.solvers, trials=options.trials)
        rows = [own for part in pool.map(job, range(len(PUBLISHED)), PUBLISHED) for own in part]
    heading(*rows[0])
    for own in rows:
        row(*(f"{cell:g}" if isinstance(cell, float) else cell for cell in own.values()))
    options.out.mkdir(parents=True, exist_ok=True)
    plot.save(draw(rows), options.out / "completion_limit.png", force=True)


if __name__ == "__main__":
    main()
