"""Save a run's tally, and refuse to resume from any other run's.

Format 1 is an .npz archive. Its entry `header` is JSON with `format`, `version`, `settings`, `libraries`,
`program`, `done`, `nonfinite` and, optionally, `batch_size`. For output i it has `count_i`, `mean_i`,
`scatter_i` and `values_i`.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr._atomic import atomic_write, check_writable
from jaxlr._checks import as_count
from jaxlr._environment import source_digest
from jaxlr.montecarlo import _jaxprs
from jaxlr.montecarlo._summary import Moments, Tally
from jaxlr.montecarlo._trial import Trial

_FORMAT, _VERSION = "jaxlr-checkpoint", 1
_MOMENTS = [field.name for field in dataclasses.fields(Moments)]


class Checkpoint:
    """The file at `path`, for this trial, key and number of trials.

    Attributes:
        is_same_program: Whether the file's digest is this trial's. Other library versions trace differently.
        calls_outside: Whether the trial runs code that no digest covers.
        batch_size: That of the file's first trials, if it says.
    """

    def __init__(self, path: Path, trial: Trial, key: Array, trials: int) -> None:
        self.path, self.calls_outside = path, _jaxprs.calls_outside(trial.jaxpr)
        self.is_same_program = False
        self.batch_size: int | None = None
        outputs = jax.tree_util.tree_leaves_with_path(trial.outputs)
        self.header: dict[str, Any] = {
            "format": _FORMAT,
            "version": _VERSION,
            "settings": {
                "key": [str(key.dtype), *np.asarray(jax.random.key_data(key)).tolist()],
                "trials": trials,
                "args": _jaxprs.digest(trial.arguments)[:16],
                "outputs": [
                    f"{jax.tree_util.keystr(name)} {leaf.dtype}{list(leaf.shape)}" for name, leaf in outputs
                ],
            },
            "libraries": [jax.__version__, source_digest()],
            "program": _jaxprs.fingerprint(trial.jaxpr, [*trial.captured, *trial.arguments]),
        }

    def save(self, tally: Tally) -> None:
        """Replace the file, atomically."""
        header = self.header | {"done": tally.done, "nonfinite": tally.nonfinite}
        header["batch_size"] = self.batch_size
        arrays: dict[str, Any] = {"header": json.dumps(header)}
        for index, (moments, values) in enumerate(zip(tally.moments, tally.values, strict=True)):
            arrays |= {f"{name}_{index}": getattr(moments, name) for name in _MOMENTS}
            arrays[f"values_{index}"] = values[: tally.done]
        with atomic_write(self.path, force=True) as file:
            np.savez(file, **arrays)

    def restore(self, tally: Tally) -> None:
        """Fill an empty tally from the file, if there is one. Its results are still to be confirmed."""
        check_writable(self.path, force=True)
        if not self.path.exists():
            return
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                problem = self._disagreement(header)
                if problem is None:
                    _fill(tally, header, archive)
                    self.is_same_program = header["program"] == self.header["program"]
                    if header.get("batch_size") is not None:
                        self.batch_size = as_count("batch_size", header["batch_size"], 1)
        except OSError as error:
            raise self.refusal(f"cannot be read ({error})") from error
        except Exception as error:  # a damaged archive fails in a dozen ways
            raise self.refusal("is damaged, or is not a jaxlr checkpoint") from error
        if problem is not None:
            raise self.refusal(problem)

    def _disagreement(self, header: dict[str, Any]) -> str | None:
        if header["format"] != _FORMAT:
            return "is not a jaxlr checkpoint"
        if header["version"] > _VERSION:
            return f"has format version {header['version']}, from a newer jaxlr"
        for name, value in self.header["settings"].items():
            if header["settings"][name] != value:
                return f"is from other settings: it has {name} {header['settings'][name]}, not {value}"
        if header["libraries"] == self.header["libraries"] and header["program"] != self.header["program"]:
            return "is from other settings: the trial, or the data that it reads, has changed"
        return None

    def refusal(self, problem: str) -> ValueError:
        """The error to raise for a file with this problem."""
        return ValueError(
            f"the checkpoint {self.path} {problem}. It is left as it is; give another path, or delete it."
        )


def _fill(tally: Tally, header: dict[str, Any], archive: Any) -> None:
    tally.done, tally.nonfinite = int(header["done"]), int(header["nonfinite"])
    for index, values in enumerate(tally.values):
        tally.moments[index] = Moments(
            *(archive[f"{name}_{index}"].reshape(values.shape[1:]) for name in _MOMENTS)
        )
        stored = archive[f"values_{index}"]
        if stored.dtype.kind == "V":  # NumPy saves bfloat16 as plain bytes
            stored = stored.view(values.dtype)
        values[: tally.done] = stored.reshape(values[: tally.done].shape)
