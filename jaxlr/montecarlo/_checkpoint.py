"""Save a run's tally, and refuse to resume from any other run's.

Format 1 is an .npz archive. Its entry `header` is JSON with `format`, `version`, `settings`, `libraries`,
`program`, `done` and `nonfinite`. For output i it has `count_i`, `mean_i`, `scatter_i` and `values_i`.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr._atomic import atomic_write
from jaxlr._environment import source_digest
from jaxlr.montecarlo import _jaxprs
from jaxlr.montecarlo._program import Trial
from jaxlr.montecarlo._summary import Moments, Tally

_FORMAT, _VERSION = "jaxlr-checkpoint", 1
_MOMENTS = [field.name for field in dataclasses.fields(Moments)]


class Checkpoint:
    """The file at `path`, for this trial, key and number of trials."""

    def __init__(self, path: Path, trial: Trial, key: Array, trials: int) -> None:
        self.path = path
        outputs = jax.tree_util.tree_leaves_with_path(trial.outputs)
        self.header: dict[str, Any] = {
            "format": _FORMAT,
            "version": _VERSION,
            "settings": {
                "key": [str(key.dtype), *np.asarray(jax.random.key_data(key)).tolist()],
                "trials": trials,
                "args": _jaxprs.digest(trial.constants[len(trial.jaxpr.constvars) :])[:16],
                "outputs": [
                    f"{jax.tree_util.keystr(name)} {leaf.dtype}{list(leaf.shape)}" for name, leaf in outputs
                ],
            },
            "libraries": [jax.__version__, source_digest()],
            "program": _jaxprs.fingerprint(trial.jaxpr, trial.constants),
        }

    def save(self, tally: Tally) -> None:
        """Replace the file, atomically."""
        header = self.header | {"done": tally.done, "nonfinite": tally.nonfinite}
        arrays: dict[str, Any] = {"header": json.dumps(header)}
        for index, (moments, values) in enumerate(zip(tally.moments, tally.values, strict=True)):
            arrays |= {f"{name}_{index}": getattr(moments, name) for name in _MOMENTS}
            arrays[f"values_{index}"] = values[: tally.done]
        with atomic_write(self.path, force=True) as file:
            np.savez(file, **arrays)

    def restore(self, tally: Tally) -> bool:
        """Fill an empty tally from the file, and say whether the program is known to be the same.

        Other library versions trace the same trial differently; the caller must then use `confirm`.
        """
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                problem = self._disagreement(header)
                if problem is None:
                    _fill(tally, header, archive)
        except OSError as error:
            raise self._refusal(f"cannot be read ({error})") from error
        except Exception as error:  # a damaged archive fails in a dozen ways
            raise self._refusal("is damaged, or is not a jaxlr checkpoint") from error
        if problem is not None:
            raise self._refusal(problem)
        return bool(header["program"] == self.header["program"])

    def confirm(self, tally: Tally, first: list[np.ndarray]) -> None:
        """Raise unless the first trials, run again, give what the file holds."""
        size = min(len(first[0]), tally.done, tally.room)
        if size < tally.done and all((stored[:size] == stored[0]).all() for stored in tally.values):
            raise self._refusal(
                "is from other library versions, and its first results are too alike to confirm it by"
            )
        for stored, fresh in zip(tally.values, first, strict=True):
            tolerance = np.finfo(stored.dtype).eps ** 0.4 if stored.dtype.kind in "fc" else 0
            scale = np.abs(stored[:size][np.isfinite(stored[:size])]).max(initial=0)
            if not np.allclose(fresh[:size], stored[:size], rtol=0, atol=tolerance * scale, equal_nan=True):
                raise self._refusal("is from another trial: its first results differ")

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

    def _refusal(self, problem: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} {problem}. It is left as it is; give another path, or delete it."
        )


def _fill(tally: Tally, header: dict[str, Any], archive: Any) -> None:
    tally.done, tally.nonfinite = int(header["done"]), int(header["nonfinite"])
    for index, values in enumerate(tally.values):
        tally.moments[index] = Moments(
            *(archive[f"{name}_{index}"].reshape(values.shape[1:]) for name in _MOMENTS)
        )
        values[: tally.done] = archive[f"values_{index}"].reshape(values[: tally.done].shape)
