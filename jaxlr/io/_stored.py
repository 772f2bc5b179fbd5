"""Runs, estimates, trackers and the like, as .npz files that later releases open. Nothing is pickled.

The member `manifest` is JSON. It describes the value, and names each array by a digest of its contents.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlr import maps
from jaxlr._core.atomic import PathLike, atomic_write
from jaxlr._core.checks import is_concrete, is_key
from jaxlr._core.estimate import Estimate, Factored
from jaxlr._core.precision import float_dtype
from jaxlr._experiments.swept import Sweep
from jaxlr._prior.prior import Prior
from jaxlr.adaptive import AdaptiveEstimate, Plan, Round, Run, Tracker
from jaxlr.adaptive._result import BeamEstimate, GuidedBeamEstimate, GuidedEstimate, PooledEstimate
from jaxlr.adaptive._start import from_record, to_record
from jaxlr.adaptive._tracking.memory import Memory
from jaxlr.beams import PhaseShifters, Pursuit
from jaxlr.io import _trials
from jaxlr.maps import _frames
from jaxlr.maps._beams import Swept
from jaxlr.maps._combined import OnColumns
from jaxlr.maps._sparse import Sparse
from jaxlr.montecarlo import Summary, _checkpoint
from jaxlr.solvers import BayesEstimate, Solution

_FORMAT, _FORMAT_VERSION = "jaxlr", 1
_NEWEST = {_FORMAT: _FORMAT_VERSION} | dict.fromkeys(_checkpoint.WRITERS, _checkpoint.VERSION)
_ESTIMATE = "left right rank count power code"
_GUIDED = f"{_ESTIMATE} noise predicted_mse subspace_mse explored mse_bound"

# These names and fields are the format: whatever the classes come to be called, they must still be read.
_TYPES: dict[str, tuple[Any, str]] = {
    "factored": (Factored, "left right"),
    "estimate": (Estimate, _ESTIMATE),
    "adaptive estimate": (AdaptiveEstimate, f"{_ESTIMATE} noise predicted_mse subspace_mse"),
    "beam estimate": (BeamEstimate, f"{_ESTIMATE} noise predicted_mse subspace_mse chains"),
    "guided estimate": (GuidedEstimate, _GUIDED),
    "guided beam estimate": (GuidedBeamEstimate, f"{_GUIDED} chains"),
    "pooled estimate": (PooledEstimate, f"{_ESTIMATE} noise predicted_mse subspace_mse chains angular paths"),
    "bayes estimate": (BayesEstimate, f"{_ESTIMATE} predicted_mse"),
    "prior": (Prior, "mean rows columns principal floor spectrum"),
    "tracker": (Tracker, "shape budget power rounds checks hardware _is_complex _memory"),
    "memory": (
        Memory,
        "frames unit mean given_left given_right given estimate left right errors ages rows columns weights "
        "record lagged spread trust yields checked deviation freedom is_complex is_afresh has_changed",
    ),
    "pursuit": (Pursuit, f"{_ESTIMATE} atoms predicted_mse"),
    "solution": (Solution, f"{_ESTIMATE} steps residual weight _level"),
    "plan": (
        Plan,
        "method shape rank pilots count split power predicted_mse predicted_nmse floor_nmse schedule",
    ),
    "round": (Round, "step asked applied readings"),
    "phase shifters": (PhaseShifters, "bits chains noise_before_combiner"),
    "beams": (maps.Beams, "shape receive send hardware"),
    "swept": (Swept, "shape _left _right gain hardware"),
    "bilinear": (maps.Bilinear, "shape _left _right gain"),
    "dense": (maps.Dense, "shape matrix"),
    "entries": (maps.Entries, "shape rows columns gain"),
    "fast": (maps.Fast, "shape signs sampling"),
    "mixed": (maps.Mixed, "shape inner mixing"),
    "on columns": (OnColumns, "shape inner frame"),
    "sparse": (Sparse, "shape inner values owners readings"),
    "stack": (maps.Stack, "shape maps"),
    "weighted": (maps.Weighted, "shape inner weights rows"),
    "identity": (_frames.Frame, "length"),
    "product": (_frames.Product, "length selection weights"),
    "reflected": (_frames.Reflected, "length normals skip"),
    "scrambled": (_frames.Scrambled, "length signs selection"),
    "selection": (_frames.Selection, "length indices"),
    "vectors": (_frames.Vectors, "length vectors"),
}
_NAMES = {kind: name for name, (kind, _) in _TYPES.items()}

Arrays = dict[str, np.ndarray]
Storable = Run | Factored | maps.Map | Prior | Tracker | Plan | Sweep | Summary


def save(path: PathLike, value: Storable, *, force: bool = False) -> None:
    """Write a run, estimate, map, prior, tracker, plan, sweep or summary to an .npz file, atomically.

    A run replaces an earlier state of itself. Any other existing file is replaced only with `force`.
    A map of your own class, or made from a function or an operator, is stored as a `Dense` one.

    Notes:
        A run's file holds its settings, every map and every measurement. An unfinished run is replayed from
        them when it is loaded; should the method then ask for other maps, the stored ones count as applied.

    Examples:
        >>> import jaxlr
        >>> jaxlr.io.save("plan.npz", jaxlr.plan((20, 50), rank=6, noise=0.1, power=2000.0, budget=426))
        >>> jaxlr.io.load("plan.npz").count
        426
    """
    if not isinstance(value, Storable):
        raise TypeError(
            "save takes a path and then a run, an estimate, a map, a prior, a tracker, a plan, a sweep or a "
            f"summary, got {type(value).__name__}; for an array use write_matrix, and for a table write_rows."
        )
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"{path}: this writes a NumPy archive. End the name with .npz.")
    if not is_concrete(value):
        raise TypeError("a traced value cannot be saved; return it from jit first.")
    arrays: dict[str, Any] = {}
    stored = _encode(value, arrays)
    manifest = json.dumps({"format": _FORMAT, "format_version": _FORMAT_VERSION, "value": stored})
    with atomic_write(path, force=force or _continues(stored, path)) as file:
        np.savez(file, manifest=manifest, format_version=_FORMAT_VERSION, **arrays)


def load(path: PathLike) -> Any:
    """What `save` wrote, or the trials so far in a checkpoint of `monte_carlo` or `sweep`.

    A run that was done gives the estimate that it gave then. A trial's outputs come back in dicts and tuples.
    """
    manifest, arrays = _read(path)
    try:
        if manifest["format"] != _FORMAT:
            return _trials.from_checkpoint(manifest, arrays)
        return _decode(manifest["value"], arrays)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r:.200}). Copy it again.") from error


def _read(path: PathLike) -> tuple[Any, Arrays]:
    """The manifest, or the header of a checkpoint, and the arrays."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            is_checkpoint = "manifest" not in arrays
            manifest = json.loads(str(arrays["header" if is_checkpoint else "manifest"]))
            version = manifest["version" if is_checkpoint else "format_version"]
            newest = _NEWEST[manifest["format"]]
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in a dozen ways
            raise ValueError(
                f"{path} is no checkpoint and no file of jaxlr.io.save, or is damaged. For a matrix, use "
                "read_matrix."
            ) from error
    if version != newest:
        raise ValueError(
            f"{path} has format version {version}, and this jaxlr reads {newest}. Upgrade jaxlr."
        )
    return manifest, arrays


def _continues(stored: dict[str, Any], path: PathLike) -> bool:
    """Whether the file holds this same run. It must have no round that this one lacks."""
    try:
        new, old = stored["run"]["dict"], _read(path)[0]["value"]["run"]["dict"]
    except (KeyError, OSError, ValueError):
        return False
    is_same = all(new[name] == old[name] for name in ("method", "shape", "key"))
    if is_same and new["rounds"][: len(old["rounds"])] != old["rounds"]:
        raise FileExistsError(
            f"{path} already exists, and holds measurements of this run that would be lost. Load it and go "
            "on from there, or choose another name."
        )
    return is_same


def _encode(value: Any, arrays: Arrays) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) in _NAMES:
        fields = _TYPES[_NAMES[type(value)]][1].split()
        parts = {field.lstrip("_"): _encode(getattr(value, field), arrays) for field in fields}
        return {"type": _NAMES[type(value)], "fields": parts}
    if isinstance(value, tuple | list):
        return [_encode(part, arrays) for part in value]
    if isinstance(value, dict):
        return {"dict": {name: _encode(part, arrays) for name, part in value.items()}}
    if isinstance(value, Run):
        return {"run": _encode(to_record(value), arrays)}
    if isinstance(value, Sweep | Summary):
        return {"trials": _encode(_trials.to_record(value), arrays)}
    if isinstance(value, maps.Map):
        return _encode(maps.Dense(value.to_dense(), value.shape), arrays)
    if isinstance(value, Factored):
        raise TypeError(
            f"a {type(value).__name__} cannot be saved; save jaxlr.Factored(its.left, its.right)."
        )
    if is_key(value):
        return {"key": np.asarray(jax.random.key_data(value)).tolist()}
    array = np.asarray(value)
    if getattr(value, "weak_type", False) and array.ndim == 0 and array.dtype.kind == "f":
        return {"number": float(array)}  # it takes the precision of whatever it meets
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode() + array.tobytes()).hexdigest()[:24]
    arrays[digest] = array
    return {"array": digest}


def _decode(stored: Any, arrays: Arrays, on_host: bool = False) -> Any:
    if isinstance(stored, list):
        return tuple(_decode(part, arrays, on_host) for part in stored)
    if not isinstance(stored, dict):
        return stored
    if "dict" in stored:
        return {name: _decode(part, arrays, on_host) for name, part in stored["dict"].items()}
    if "run" in stored:
        return from_record(_decode(stored["run"], arrays))
    if "trials" in stored:
        return _trials.from_record(_decode(stored["trials"], arrays, on_host=True))
    if "key" in stored:
        return jax.random.wrap_key_data(jnp.array(stored["key"], np.uint32), impl="threefry2x32")
    if "number" in stored:
        return jnp.asarray(stored["number"])
    if "array" in stored:
        # What JAX would round at its present settings stays in NumPy, so that saving again loses nothing.
        array = arrays[stored["array"]]
        is_exact = array.dtype == float_dtype(array.dtype) or array.dtype == np.int32
        return jnp.asarray(array) if is_exact and not on_host else array
    kind, fields = _TYPES[stored["type"]]
    return getattr(kind, "_unchecked", kind)(
        **{field: _decode(stored["fields"][field.lstrip("_")], arrays) for field in fields.split()}
    )
