"""Save the tallies of a run or a sweep, and refuse to resume from any other's.

Format 1 is an .npz archive. Its entry `header` is JSON with `format` and `version`. A run is described by
`settings`, `libraries`, `program`, `done`, `nonfinite` and, optionally, `batch_size` and `environment`.
For output i it has the entries `count_i`, `mean_i`, `scatter_i` and `values_i`.

In a "jaxlr-checkpoint" the header itself describes the one run. A "jaxlr-sweep-checkpoint" has the grid as
`over`, and a list `runs` of those that have begun, each with its `point`; the entries of run k start "k/".
"""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr._core.atomic import atomic_write, check_writable
from jaxlr._core.checks import as_count
from jaxlr._core.environment import describe_devices, source_digest
from jaxlr.montecarlo import _jaxprs
from jaxlr.montecarlo._outputs import names_of, structure_from
from jaxlr.montecarlo._summary import Moments, Summary, Tally
from jaxlr.montecarlo._trial import Trial

_OF_RUN, _OF_SWEEP, VERSION = "jaxlr-checkpoint", "jaxlr-sweep-checkpoint", 1
WRITERS = {_OF_RUN: "monte_carlo", _OF_SWEEP: "sweep"}
_MOMENTS = [field.name for field in dataclasses.fields(Moments)]

Point = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


def name_point(point: Point) -> str:
    """Such as "noise=0.1, rank=2"."""
    return ", ".join(f"{name}={label!r}" for name, label in point.items())


def _environment() -> str:
    """A digest of what can change a program's results and not its text."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    parts = sorted(settings.items()), os.environ.get("XLA_FLAGS"), describe_devices()
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class Record:
    """What a checkpoint knows of one run.

    Attributes:
        is_same_program: Whether the file's digest is this trial's. Other library versions trace differently.
        calls_outside: Whether the trial runs code that no digest covers.
        is_unchanged: Whether the libraries, JAX's settings and the device are the same too, with no callback.
        batch_size: That of the file's first trials, if it says.
    """

    def __init__(self, trial: Trial, key: Array, trials: int, tally: Tally, point: Point) -> None:
        self.tally, self.point, self.calls_outside = tally, point, _jaxprs.calls_outside(trial.jaxpr)
        self.is_same_program = self.is_unchanged = False
        self.batch_size: int | None = None
        outputs = zip(names_of(trial.outputs), jax.tree.leaves(trial.outputs), strict=True)
        self.identity: dict[str, Any] = {
            "settings": {
                "key": [str(key.dtype), *np.asarray(jax.random.key_data(key)).tolist()],
                "trials": trials,
                "args": _jaxprs.digest(trial.arguments)[:16],
                "outputs": [f"{name} {leaf.dtype}{list(leaf.shape)}" for name, leaf in outputs],
            },
            "libraries": [jax.__version__, source_digest()],
            "program": _jaxprs.fingerprint(trial.jaxpr, [*trial.captured, *trial.arguments]),
            "environment": _environment(),
        }

    def description(self) -> dict[str, Any]:
        progress = {"done": self.tally.done, "nonfinite": self.tally.nonfinite}
        return self.identity | progress | {"batch_size": self.batch_size}

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for index, (moments, values) in enumerate(zip(self.tally.moments, self.tally.values, strict=True)):
            arrays |= {f"{prefix}{name}_{index}": getattr(moments, name) for name in _MOMENTS}
            arrays[f"{prefix}values_{index}"] = values[: self.tally.done]
        return arrays

    def disagreement(self, stored: dict[str, Any]) -> str | None:
        own = self.identity
        for name, value in own["settings"].items():
            if stored["settings"][name] != value:
                return f"is from other settings: it has {name} {stored['settings'][name]}, not {value}"
        if stored["libraries"] == own["libraries"] and stored["program"] != own["program"]:
            return "is from other settings: the trial, or the data that it reads, has changed"
        return None

    def restore(self, stored: dict[str, Any], archive: Arrays, prefix: str) -> None:
        _fill(self.tally, stored, archive, prefix)
        self.is_same_program = stored["program"] == self.identity["program"]
        is_same = all(
            stored.get(name) == self.identity[name] for name in ("libraries", "program", "environment")
        )
        self.is_unchanged = is_same and not self.calls_outside
        if stored.get("batch_size") is not None:
            self.batch_size = as_count("batch_size", stored["batch_size"], 1)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file at `path`, for one run, or for the runs of a sweep `over` a grid."""

    path: Path
    records: Sequence[Record]
    over: Mapping[str, Sequence[Any]] | None

    def save(self) -> None:
        """Replace the file, atomically."""
        header: dict[str, Any] = {"format": self._format, "version": VERSION}
        arrays: dict[str, Any] = {}
        if self.over is None:
            header, arrays = header | self.records[0].description(), self.records[0].arrays("")
        else:
            begun = [record for record in self.records if record.tally.done]
            header |= {"over": self.over, "runs": [run.description() | {"point": run.point} for run in begun]}
            for number, record in enumerate(begun):
                arrays |= record.arrays(f"{number}/")
        with atomic_write(self.path, force=True) as file:
            np.savez(file, header=json.dumps(header), **arrays)

    def restore(self) -> None:
        """Fill the empty tallies from the file, if there is one. Its results are still to be confirmed."""
        check_writable(self.path, force=True)
        if not self.path.exists():
            return
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                problem = self._take(json.loads(str(archive["header"])), archive)
        except OSError as error:
            raise self.refusal(f"cannot be read ({error})") from error
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in a dozen ways
            raise self.refusal("is damaged, or is not a jaxlr checkpoint") from error
        if problem is not None:
            raise self.refusal(*problem)

    def refusal(self, problem: str, point: Point | None = None) -> ValueError:
        """The error to raise for a file with this problem."""
        where = f" (at {name_point(point)})" if point else ""
        return ValueError(
            f"the checkpoint {self.path} {problem}{where}. "
            "It is left as it is; give another path, or delete it."
        )

    @property
    def _format(self) -> str:
        return _OF_RUN if self.over is None else _OF_SWEEP

    def _take(self, header: dict[str, Any], archive: Arrays) -> tuple[str, Point] | None:
        """Restore each stored run, or say what is wrong and where."""
        if header["format"] != self._format:
            return f"is from {WRITERS[header['format']]}, not from {WRITERS[self._format]}", {}
        if header["version"] > VERSION:
            return f"has format version {header['version']}, from a newer jaxlr", {}
        records = {key_of(record.point): record for record in self.records}
        for point, stored, prefix in _runs_in(header):
            if (record := records.get(key_of(point))) is None:
                return "is from other settings: it has trials that this grid lacks", point
            if (problem := record.disagreement(stored)) is not None:
                return problem, point
            record.restore(stored, archive, prefix)
        return None


def key_of(point: Point) -> str:
    """The same for a point and for its stored form, and for 1 and 1.0."""
    whole = {name: int(label) for name, label in point.items() if type(label) is float and label.is_integer()}
    return json.dumps({**point, **whole}, sort_keys=True)


def stored_runs(header: dict[str, Any], archive: Arrays) -> dict[str, Summary]:
    """The trials so far of each run in a checkpoint, by `key_of` its point."""
    summaries = {}
    for point, stored, prefix in _runs_in(header):
        described = [re.split(r" (\w+)\[([\d, ]*)\]$", text) for text in stored["settings"]["outputs"]]
        outputs = [
            jax.ShapeDtypeStruct(json.loads(f"[{shape}]"), np.dtype(dtype))
            for _, dtype, shape, _ in described
        ]
        tally = Tally(outputs, len(archive[f"{prefix}values_0"]))
        _fill(tally, stored, archive, prefix)
        arrange = structure_from([name for name, *_ in described])
        summaries[key_of(point)] = tally.summarise(arrange, 0.0, stored.get("batch_size") or 0, "unknown")
    return summaries


def _runs_in(header: dict[str, Any]) -> Iterator[tuple[Point, dict[str, Any], str]]:
    """Each run's point and description, and how the names of its arrays start."""
    if header["format"] == _OF_RUN:
        yield {}, header, ""
    for number, run in enumerate(header.get("runs", ())):
        yield run["point"], run, f"{number}/"


def _fill(tally: Tally, stored: dict[str, Any], archive: Arrays, prefix: str) -> None:
    tally.done, tally.nonfinite = int(stored["done"]), int(stored["nonfinite"])
    tally.make_room(len(archive[f"{prefix}values_0"]))  # a grid that has grown would keep fewer
    for index, values in enumerate(tally.values):
        tally.moments[index] = Moments(
            *(archive[f"{prefix}{name}_{index}"].reshape(values.shape[1:]) for name in _MOMENTS)
        )
        kept = archive[f"{prefix}values_{index}"]
        if kept.dtype.kind == "V":  # NumPy saves bfloat16 as plain bytes
            kept = kept.view(values.dtype)
        values[: tally.done] = kept.reshape(values[: tally.done].shape)
