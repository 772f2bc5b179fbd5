"""How often `ok` is wrong, and how often a right result is `ok`, on ordinary but unfriendly input.

A result is right if its error is under -50 dB on exact data, or on noisy data at most 6 dB above its own
predicted MSE, which must be finite. `--seed` draws other cases, and `--by` splits the table further.
"""

import argparse
import dataclasses
import functools
import itertools
import multiprocessing
import sys
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from _report import heading, row
from threadpoolctl import threadpool_limits

import jaxlr
from jaxlr import adaptive, beams, maps, solvers, theory

SHAPES, RANK = {"dense": (24, 30), "mask": (40, 50)}, 3
DTYPES = ("float32", "complex64", "float64", "complex128")
CONDITIONS, SNRS_DB, DECADES = (1, 10, 1e2, 1e3, 1e5), (20, 40, 60), 6
EXACT_LIMIT, BAR_MARGIN = 1e-5, 10**0.6

SOLVERS = (
    "gauss_newton",
    "irls",
    "variable_projection",
    "nuclear_norm",
    "altmin",
    "svp",
    "niht",
    "least_squares",
)
ADAPTIVE = (
    "staircase",
    "two_step",
    "three_step",
    "reuse",
    "subspace_pursuit",
    "subspace_aware",
)
ON_BEAMS = ("two_step, beams", "three_step, beams", "reuse, beams", "matching_pursuit")
HARDWARE = {
    1.1: beams.PhaseShifters(None, 1),
    1.5: beams.PhaseShifters(1, 2),
    2.5: beams.PhaseShifters(2, 4),
    4.0: beams.PhaseShifters(3, 5, noise_before_combiner=True),
}  # for each budget
RANK_UNKNOWN = "three_step, rank unknown"  # every other method that takes a rank is given the true one
METHODS = (*SOLVERS, *ADAPTIVE, *ON_BEAMS, RANK_UNKNOWN)


@dataclasses.dataclass(frozen=True)
class Setup:
    """What a method must be compiled for. The adaptive methods take only the size from `kind`.

    The `budget` is the number of measurements over dof.
    """

    kind: str
    dtype: str
    budget: float

    @property
    def shape(self) -> tuple[int, int]:
        return SHAPES[self.kind]

    @property
    def count(self) -> int:
        return round(self.budget * theory.degrees_of_freedom(self.shape, RANK))


@dataclasses.dataclass(frozen=True)
class Case:
    """`snr_db` is infinite for exact measurements. If `told`, the method is given the noise, even if zero."""

    condition: float
    spiky: bool
    unequal: bool
    snr_db: float
    told: bool


# Each costs a compilation. Each map meets every dtype, and each budget both precisions, real and complex.
SETUPS = [
    Setup(kind, dtype, budget)
    for kind, dtypes in zip(SHAPES, (DTYPES, DTYPES[::-1]), strict=True)
    for dtype, budget in zip(dtypes, (1.5, 4.0, 1.1, 2.5), strict=True)
]


def draw_cases(random: np.random.Generator, repeats: int) -> Iterator[Case]:
    """Every combination of the four switches, with the condition number and the SNR drawn at random."""
    for spiky, unequal, noisy, told in list(itertools.product((False, True), repeat=4)) * repeats:
        yield Case(
            random.choice(CONDITIONS),
            spiky,
            unequal,
            float(random.choice(SNRS_DB)) if noisy else np.inf,
            told,
        )


def normal(random: np.random.Generator, shape: Any, dtype: str) -> np.ndarray:
    values = random.normal(size=shape)
    return (values + 1j * random.normal(size=shape)) / 2**0.5 if "complex" in dtype else values


def draw_factors(random: np.random.Generator, setup: Setup, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal left and scaled right factors of a matrix of unit mean square. Spikes are Student's t_2."""

    def basis(size: int) -> np.ndarray:
        tails = random.exponential(size=(size, RANK)) ** -0.5 if case.spiky else 1
        return np.linalg.qr(normal(random, (size, RANK), setup.dtype) * tails)[0]

    values = np.geomspace(1, 1 / case.condition, RANK)
    values *= np.prod(setup.shape) ** 0.5 / np.linalg.norm(values)
    return basis(setup.shape[0]), values[:, None] * basis(setup.shape[1]).conj().T


def draw_entries(random: np.random.Generator, shape: tuple[int, int], count: int) -> np.ndarray:
    """Flat indices of a random mask with more than RANK entries in every row and column."""
    priority, lines = random.random(shape), np.arange(max(shape))
    rows, columns = random.permutation(shape[0]), random.permutation(shape[1])
    for shift in random.choice(shape[0], RANK + 1, replace=False):
        priority[rows[(lines + shift) % shape[0]], columns[lines % shape[1]]] = -1
    return np.argsort(priority, axis=None)[:count]


def draw_measurements(
    random: np.random.Generator, setup: Setup, case: Case, truth: np.ndarray
) -> tuple[maps.Map, np.ndarray, float]:
    """A map, its measurements and their noise. Unequal gains spread evenly over six decades about 1."""
    count, shape = setup.count, setup.shape
    gains = 10 ** (case.unequal * DECADES * random.uniform(-0.5, 0.5, count))
    if setup.kind == "dense":
        matrix = gains[:, None] * normal(random, (count, truth.size), setup.dtype) / truth.size**0.5
        sensing, y = maps.Dense(matrix.astype(setup.dtype), shape), matrix @ truth.ravel("F")
    else:
        flat = draw_entries(random, shape, count)
        entries = maps.Entries(flat // shape[1], flat % shape[1], shape)
        sensing, y = maps.Weighted(entries, gains.astype(setup.dtype)), gains * truth.ravel()[flat]
    noise = 10 ** (-case.snr_db / 10)
    return sensing, (y + noise**0.5 * normal(random, count, setup.dtype)).astype(setup.dtype), noise


def run_solver(name: str, random: np.random.Generator, setup: Setup, case: Case) -> tuple[Any, Any, Any]:
    """The truth, the solution, and its predicted MSE on noisy data."""
    left, right = draw_factors(random, setup, case)
    sensing, y, noise = draw_measurements(random, setup, case, left @ right)
    given = {"noise": noise if case.told else None}
    known = {"nuclear_norm": (), "least_squares": (left.astype(setup.dtype),)}.get(name, (RANK,))
    solution = getattr(solvers, name)(sensing, y, *known, **given)
    return left @ right, solution, solvers.error_bar(sensing, y, solution, **given) if noise else None


def adaptive_options(name: str, setup: Setup) -> dict[str, Any]:
    """The arguments that bring a method's count nearest to the budget."""
    if name == "staircase":
        return {"budget": setup.count}
    (rows, columns), method = (
        setup.shape,
        "two-step" if name in ("two_step", "subspace_aware") else "three-step",
    )
    pilots = min(
        range(RANK, columns),
        key=lambda m: abs(theory.count(setup.shape, RANK, m, method=method) - setup.count),
    )
    if name == "subspace_pursuit":
        lines = max(setup.count // (rows + columns), RANK)
        return {"pilots": lines, "rows": lines}
    return (
        {"pilots": (RANK + pilots) // 2, "count": setup.count}
        if name == "subspace_aware"
        else {"pilots": pilots}
    )


def run_adaptive(name: str, random: np.random.Generator, setup: Setup, case: Case) -> tuple[Any, Any, Any]:
    """As `run_solver`. A method makes its own maps, so it is the rows of L that are unequal."""
    left, right = draw_factors(random, setup, case)
    left = left * 10 ** (case.unequal * DECADES * random.uniform(-0.5, 0.5, (len(left), 1)))
    left *= (left.shape[0] * right.shape[1]) ** 0.5 / np.linalg.norm(left @ right)

    def instrument(truth: np.ndarray) -> jaxlr.Instrument:
        noise = 10 ** (-case.snr_db / 10)
        return jaxlr.simulate(new_key(), truth.astype(setup.dtype), noise, hide_noise=not case.told)

    def new_key() -> jax.Array:
        return jax.random.key(random.integers(2**31))

    truth, power = left @ right, 2.0 * left.shape[0] * right.shape[1]
    rank = None if name == RANK_UNKNOWN else RANK
    common = {"power": power} | ({"hardware": HARDWARE[setup.budget]} if name in ON_BEAMS else {})
    name = name.split(",")[0]
    method = getattr(adaptive, "three_step" if name == "reuse" else name)
    estimate = method(new_key(), instrument(truth), rank, **common, **adaptive_options(name, setup))
    if name == "reuse":
        truth = left @ draw_factors(random, setup, case)[1]
        estimate = jaxlr.reuse(instrument(truth), estimate, **common)
    return truth, estimate, estimate.predicted_mse


def run_pursuit(name: str, random: np.random.Generator, setup: Setup, case: Case) -> tuple[Any, Any, Any]:
    """On RANK paths, told of the noise. Spiky paths are clusters, and unequal arrays are uncalibrated."""
    truth_key, beam_key, noise_key = jax.random.split(jax.random.key(random.integers(2**31)), 3)
    faults = {"gain_error_db": 1.0 * case.unequal, "phase_error_degrees": 10.0 * case.unequal}
    truth = jaxlr.synthetic.clustered_channel(
        truth_key, setup.shape, RANK, spread_degrees=5.0 * case.spiky, **faults
    )
    hardware, noise = HARDWARE[setup.budget], 10 ** (2 - case.snr_db / 10)  # 20 dB more, which is its ground
    sensing = beams.random(beam_key, setup.shape, setup.count // hardware.chains, 2.0 * truth.size, hardware)
    y = jaxlr.simulate(noise_key, truth, noise).measure(1, sensing)
    found = beams.matching_pursuit(sensing, y, noise=noise)
    return np.asarray(truth), found, found.predicted_mse


def run(name: str, setups: Iterable[Setup], seed: int, repeats: int) -> list[dict[str, Any]]:
    """A record of each case. Every solver meets the same ones, and so does every adaptive method."""
    records = []
    for setup in setups:
        if name == "variable_projection" and setup.kind != "mask":
            continue
        entropy = [seed, setup.count, DTYPES.index(setup.dtype)]
        for index, case in enumerate(draw_cases(np.random.default_rng(entropy), repeats)):
            with jax.enable_x64(setup.dtype in DTYPES[2:]):
                runner = run_solver if name in SOLVERS else run_adaptive
                runner = run_pursuit if name == "matching_pursuit" else runner
                truth, estimate, bar = runner(name, np.random.default_rng([*entropy, index]), setup, case)
                error = float(
                    np.sum(abs(np.asarray(estimate.left) @ np.asarray(estimate.right) - truth) ** 2)
                )
            is_exact = case.snr_db == np.inf
            limit = EXACT_LIMIT * np.sum(abs(truth) ** 2) if is_exact else BAR_MARGIN * float(bar)
            records.append(
                {"method": name, **vars(setup), **vars(case), "status": estimate.status.name}
                | {"ok": bool(estimate.ok), "right": error <= limit < np.inf, "nmse": error / truth.size}
                | {"excess": np.nan if is_exact else error / max(float(bar), 1e-300)}
            )
    return records


def rates(records: list[dict[str, Any]]) -> tuple[float, float]:
    """The share of `ok` results that are wrong, and the share of right results that are `ok`."""
    ok, right = (np.array([record[name] for record in records]) for name in ("ok", "right"))
    return (ok & ~right).sum() / max(ok.sum(), 1), (ok & right).sum() / max(right.sum(), 1)


def summarise(label: Any, records: list[dict[str, Any]]) -> None:
    ok, (wrong, kept) = [record for record in records if record["ok"]], rates(records)
    excesses = [record["excess"] for record in ok if record["snr_db"] < np.inf]
    excess = f"{10 * np.log10(np.median(excesses)):+.1f}" if excesses else ""
    right = sum(record["right"] for record in records)
    row(label, len(records), right, len(ok), f"{round(wrong * len(ok))} ({wrong:.1%})", f"{kept:.1%}", excess)


def run_setup(setup: Setup, methods: Iterable[str], seed: int, repeats: int) -> list[dict[str, Any]]:
    warnings.filterwarnings("ignore", "jaxlr: ")
    with threadpool_limits(1):
        records = [record for name in methods for record in run(name, [setup], seed, repeats)]
    print(f"finished {setup}", file=sys.stderr)
    return records


def main() -> None:
    names = [field.name for record in (Setup, Case) for field in dataclasses.fields(record)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="of the 128 combinations for each method")
    parser.add_argument("--by", nargs="*", choices=names, default=[])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, metavar="NAME")
    parser.add_argument("--out", help="write every case to this CSV file")
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        parts = pool.map(
            functools.partial(run_setup, methods=options.methods, seed=options.seed, repeats=options.repeats),
            SETUPS,
        )
        records = list(itertools.chain.from_iterable(parts))
    if options.out:
        jaxlr.io.write_rows(options.out, records)

    def having(name: str, value: Any) -> list[dict[str, Any]]:
        return [record for record in records if record[name] == value]

    unknown = having("method", RANK_UNKNOWN)
    records = [record for record in records if record["method"] != RANK_UNKNOWN]
    counts = "Cases", "Right", "`ok`", "`ok` but wrong", "Right that are `ok`"
    heading("", *counts, "Median error over prediction, dB")
    for name in dict.fromkeys(record["method"] for record in records):
        summarise(f"`{name}`", having("method", name))
    summarise("**All of these**", records)
    if unknown:
        summarise(RANK_UNKNOWN, unknown)
    for name in options.by:
        for value in sorted({record[name] for record in records}):
            summarise(f"{name} {value}", having(name, value))


if __name__ == "__main__":
    main()
