"""How far `ok` and the predicted MSE hold for a user who knows no rank, by family of matrix and of fault.

An `ok` result is wrong if its error is over ten times the predicted one. `--seed` draws other cases.
"""

import argparse
import dataclasses
import functools
import itertools
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from _report import heading, row
from threadpoolctl import threadpool_limits

import jaxlr
from jaxlr._core.atomic import check_writable
from jaxlr.beams import PhaseShifters

SNRS_DB, WORST_MISS = (-20, -10, 0, 10, 20, 30, 40), 10
METHODS = ("sense", "three_step", "three_step and validate")
Random = np.random.Generator


@dataclasses.dataclass(frozen=True)
class Setup:
    """What a method must be compiled for. Only those that are `stepped` meet the faults."""

    shape: tuple[int, int]
    dtype: str
    budget: int
    stepped: bool = False
    rounds: int | None = None
    hardware: PhaseShifters | None = None


SETUPS = [
    Setup((32, 64), "float32", 800, stepped=True),
    Setup((24, 24), "complex64", 330, stepped=True),
    Setup((16, 32), "complex64", 600, stepped=True, hardware=PhaseShifters(2, 4)),
    Setup((100, 12), "complex128", 1500),
    Setup((48, 40), "float64", 1200, rounds=8),
    Setup((60, 90), "float32", 400),
    Setup((150, 200), "float32", 6000),
]


def normal(random: Random, shape: Any, dtype: Any) -> np.ndarray:
    values = random.normal(size=shape)
    return (values + 1j * random.normal(size=shape)) / 2**0.5 if np.dtype(dtype).kind == "c" else values


def log_uniform(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def with_spectrum(random: Random, setup: Setup, values: np.ndarray, is_spiky: bool = False) -> np.ndarray:
    def basis(size: int) -> np.ndarray:
        tails = random.exponential(size=(size, len(values))) ** -0.5 if is_spiky else 1
        return np.linalg.qr(normal(random, (size, len(values)), setup.dtype) * tails)[0]

    return (basis(setup.shape[0]) * values) @ basis(setup.shape[1]).conj().T


def exact_rank(random: Random, setup: Setup, most: int | None = None, is_spiky: bool = False) -> np.ndarray:
    rank = round(log_uniform(random, 0.6, most or min(setup.shape)))
    return with_spectrum(random, setup, np.geomspace(1, random.choice([1, 0.3, 0.03, 1e-3]), rank), is_spiky)


def decaying(random: Random, setup: Setup) -> np.ndarray:
    places = np.arange(min(setup.shape))
    values = random.uniform(0.1, 0.9) ** places, (places + 1.0) ** -random.uniform(0.5, 2)
    return with_spectrum(random, setup, values[random.integers(2)])


def clustered(random: Random, setup: Setup) -> np.ndarray:
    key = jax.random.key(random.integers(2**31))
    channel = np.asarray(jaxlr.synthetic.clustered_channel(key, setup.shape, int(random.choice([2, 3, 6]))))
    return channel if "complex" in setup.dtype else channel.real


def diffuse(random: Random, setup: Setup) -> np.ndarray:
    """A Rician channel: a few directions, over independent entries 0 to 40 dB down."""
    strong = exact_rank(random, setup, 3)
    return strong + normal(random, setup.shape, setup.dtype) * rms(strong) * log_uniform(random, 0.01, 1)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(abs(values) ** 2)))


MATRICES: dict[str, Callable[[Random, Setup], np.ndarray]] = {
    "exact rank, 1 to full": exact_rank,
    "decaying spectrum": decaying,
    "clustered channel": clustered,
    "low rank and diffuse": diffuse,
    "spiky factors": functools.partial(exact_rank, most=6, is_spiky=True),
}
FAULTS = (
    "noise understated",
    "noise overstated",
    "drift",
    "clipping",
    "an outlier",
    "a round out of order",
    "a step in the gain",
    "conjugation",
)


@dataclasses.dataclass
class Device:
    """An instrument in NumPy. A fault that strikes once does so at a random place in the run's power."""

    random: Random
    setup: Setup
    truth: np.ndarray
    noise: float
    fault: str

    def __post_init__(self) -> None:
        self.size, self.moment, self.spent = self.random.uniform(), self.random.uniform(0.1, 0.95), 0.0
        self.change = exact_rank(self.random, self.setup, 3)
        self.change *= 10 ** (-2 * self.size) / rms(self.change)

    def __call__(self, step: int, sensing: jaxlr.maps.Map) -> np.ndarray:
        share, size = float(sensing.power) / (2 * self.truth.size), self.size
        strikes, self.spent = self.spent < self.moment <= self.spent + share, self.spent + share
        if self.fault == "drift" and step:
            self.truth = self.truth + share * self.change
        y = np.asarray(sensing(self.truth.astype(self.setup.dtype)))
        y = y + self.noise**0.5 * normal(self.random, len(y), y.dtype)
        if self.fault == "clipping":  # at 1 to 10 times the size of a random measurement
            limit = 10**size * ((2 * self.truth.size / self.setup.budget) + self.noise) ** 0.5
            y = np.clip(y.real, -limit, limit) + (
                1j * np.clip(y.imag, -limit, limit) if y.dtype.kind == "c" else 0
            )
        if self.fault == "an outlier" and strikes:
            y[self.random.choice(np.flatnonzero(sensing.row_powers))] = 3 * 1000**size * rms(y)
        if self.fault == "a round out of order" and strikes:
            y = y[::-1]
        if self.fault == "a step in the gain" and self.spent > self.moment:
            y = y * (1 + 10 ** (-2 * size) * (-1) ** int(1000 * size) * 0.7)
        return (y.conj() if self.fault == "conjugation" else y).astype(self.setup.dtype)


def one_case(random: Random, setup: Setup, family: str, methods: Iterable[str]) -> list[dict[str, Any]]:
    truth = MATRICES[family if family in MATRICES else random.choice(list(MATRICES)[:3])](random, setup)
    truth, snr_db = truth / rms(truth), int(random.choice(SNRS_DB))
    noise, is_told = 10 ** (-snr_db / 10), family.startswith("noise") or bool(random.integers(2))
    factor = log_uniform(random, 1.5, 100) ** {"noise understated": -1, "noise overstated": 1}.get(family, 0)
    keys, seed = jax.random.split(jax.random.key(random.integers(2**31)), 3), random.integers(2**31)
    common: dict[str, Any] = {"power": 2.0 * truth.size, "hardware": setup.hardware}

    records = []
    for method in methods:
        device = Device(np.random.default_rng(seed), setup, truth, noise, family)
        instrument = jaxlr.simulate(keys[0], truth.astype(setup.dtype), noise, hide_noise=not is_told)
        if family in FAULTS:  # padded maps spare three-step a program for each rank
            stated = factor * noise if is_told else None
            instrument = jaxlr.Instrument(device, setup.shape, stated, traceable=method != "sense")
        if method == "sense":
            found = jaxlr.sense(keys[1], instrument, budget=setup.budget, rounds=setup.rounds, **common)
        else:
            pilots = min(max(setup.budget // setup.shape[0] // 3, 4), setup.shape[1])
            found = jaxlr.three_step(keys[1], instrument, pilots=pilots, **common)
        ok = bool(found.ok)
        if ok and method.endswith("validate"):
            checks = common | {"power": 0.1 * common["power"]}
            ok = bool(jaxlr.validate(keys[2], instrument, found, budget=16, **checks).ok)
        error = np.sum(abs(np.asarray(found.left) @ np.asarray(found.right) - device.truth) ** 2)
        case = {
            "family": family,
            "method": method,
            "setup": SETUPS.index(setup),
            "snr_db": snr_db,
            "told": is_told,
        }
        scores = {"nmse": error / truth.size, "excess": error / max(float(found.predicted_mse), 1e-300)}
        records.append(case | scores | {"ok": ok, "status": found.status.name, "size": device.size})
    return records


def run(
    setup: Setup, families: Iterable[str], methods: Iterable[str], seed: int, cases: int
) -> list[dict[str, Any]]:
    warnings.filterwarnings("ignore", "jaxlr: ")
    possible = [name for name in families if name in MATRICES or setup.stepped]
    with threadpool_limits(1), jax.enable_x64(setup.dtype in ("float64", "complex128")):
        return [
            record
            for name, index in itertools.product(possible, range(cases))
            if name != "conjugation" or "complex" in setup.dtype
            for record in one_case(
                np.random.default_rng([seed, SETUPS.index(setup), [*MATRICES, *FAULTS].index(name), index]),
                setup,
                name,
                methods,
            )
        ]


def rates(records: list[dict[str, Any]]) -> tuple[float, float, float]:
    """The share that is `ok`; of those, the share that is wrong, and the median error over prediction."""
    excesses = np.array([record["excess"] for record in records if record["ok"]])
    if not excesses.size:
        return 0.0, 0.0, np.nan
    return len(excesses) / len(records), np.mean(~(excesses <= WORST_MISS)), np.median(excesses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=100, help="for each family and setup")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, metavar="NAME")
    parser.add_argument("--out", help="write every case to this CSV file")
    options = parser.parse_args()
    if options.out:
        check_writable(options.out)
    families = [*MATRICES, *FAULTS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        each = functools.partial(
            run, families=families, methods=options.methods, seed=options.seed, cases=options.cases
        )
        records = list(itertools.chain.from_iterable(pool.map(each, SETUPS)))
    if options.out:
        jaxlr.io.write_rows(options.out, records)

    titles = [title for name in options.methods for title in (f"{name}: `ok`", "wrong", "excess, dB")]
    heading("", "Cases", *titles)
    for family in families:
        own, cells = [record for record in records if record["family"] == family], []
        for name in options.methods:
            ok, wrong, excess = rates([record for record in own if record["method"] == name])
            cells += [f"{ok:.0%}", f"{wrong:.1%}", f"{10 * np.log10(excess):+.1f}" if ok else ""]
        row(family, len(own) // len(options.methods), *cells)


if __name__ == "__main__":
    main()
