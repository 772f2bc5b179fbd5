"""`jaxlr sense`: step a run through a folder."""

import argparse
import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlr import io, maps
from jaxlr._core.checks import as_count, as_shape
from jaxlr._core.defaults import default_power
from jaxlr._core.estimate import Estimate, frobenius_norm
from jaxlr._core.printing import table
from jaxlr.adaptive import Run, Tracker, start
from jaxlr.adaptive._applied import is_same
from jaxlr.adaptive._start import to_record
from jaxlr.cli import _options
from jaxlr.cli._flags import HARDWARE_FLAGS, MAP_FORMATS
from jaxlr.cli._report import Report
from jaxlr.io._factors import bilinear_of, factors_of, is_dense, is_paired, write_missing
from jaxlr.maps._beams import hardware_of, spent_by
from jaxlr.metrics import in_decibels

_KEYWORDS = ("rank", "budget", "pilots", "power", "rounds", "checks", "split", "mixed", "arrays")
# For each method, the flags that it needs and those that it does not take.
_FLAGS = {
    "sense": (("budget",), ("rank", "pilots", "split", "mixed")),
    "track": (("budget",), ("rank", "pilots", "split", "mixed", "arrays")),
    "staircase": (("rank", "budget"), ("pilots", "checks", "arrays")),
}
_PILOTED_FLAGS = ("pilots",), ("budget", "rounds", "checks", "arrays")
_TRACKER_SETTINGS = ("shape", "past", *_KEYWORDS, *HARDWARE_FLAGS)
_SETTINGS = ("method", "noise", "seed", "after", *_TRACKER_SETTINGS)
_TRACKER = "tracker.npz"
_LARGEST_MATRIX = 10**7  # entries; a larger estimate is written as its factors alone


def run(options: argparse.Namespace) -> Report:
    files, folder = _options.Files(options), options.folder
    if options.readings is None and (options.step is not None or options.applied):
        raise ValueError("--step and --applied describe measurements; give them with --readings FILE.")
    sensed = _open(options, files)
    if options.beams and "prior" in (keywords := _keywords(sensed)) and "hardware" not in keywords:
        raise ValueError("with --past the maps are not pairs of beams, unless they are for phase shifters.")
    if options.readings is not None:
        sensed = _tell(sensed, options, files)
    # The run is saved before anything else is written, and the rest follows from it.
    folder.mkdir(parents=True, exist_ok=True)
    try:
        io.save(folder / "run.npz", sensed)
    except FileExistsError:
        raise FileExistsError(
            f"another call changed the run in {folder} while this one ran, and its work is kept. Nothing of "
            f"this call was saved: see what the run now waits for with `jaxlr sense {folder}`."
        ) from None

    folders = filter(None, (folder, options.after))
    written = [name for own in folders for name in MAP_FORMATS if any(own.glob(f"map-1*.{name}"))]
    suffix = "." + (options.format or next(iter(written), "mat"))
    findings, rows, trusted = (_conclude if sensed.done else _ask)(sensed, options, suffix)
    settings = {"folder": str(folder), "method": sensed.method, "shape": sensed.shape, "format": suffix[1:]}
    settings |= jax.tree.map(lambda value: np.asarray(value).tolist(), _keywords(sensed))
    if "arrays" in settings:
        rows.insert(0, ("arrays", _options.describe_arrays(_keywords(sensed)["arrays"])))
    findings |= {
        "done": sensed.done,
        "rounds": len(sensed.rounds),
        "files": list(map(str, findings["files"])),
    }
    lines = table([*rows, ("files", ", ".join(findings["files"]))])
    return Report(settings, findings, lines, files.notes, trusted)


def _open(options: argparse.Namespace, files: _options.Files) -> Run:
    """The folder's run, or a new one."""
    folder, given = options.folder, [name for name in _SETTINGS if getattr(options, name) is not None]
    can_begin = any((options.shape, options.past, options.after))
    if (folder / "run.npz").exists():
        stored = io.load(folder / "run.npz")
        if not isinstance(stored, Run):
            raise ValueError(f"{folder / 'run.npz'} does not hold a run. Choose another folder.")
        if given and not (can_begin and _is_same_start(stored, _begin(options, files))):
            raise ValueError(
                f"{folder} holds a run that was started with other settings. Repeat all of them or none, "
                "or choose another folder."
            )
        return stored
    if not can_begin or options.readings is not None:
        raise ValueError(
            f"{folder} holds no run. Start one, without --readings: jaxlr sense {folder} --shape MxN "
            "--budget COUNT."
        )
    if strays := [
        path for name in ("map-*", "dense-*", "beams-*", "estimate*", _TRACKER) for path in folder.glob(name)
    ]:
        raise FileExistsError(
            f"{strays[0]} is not from this run, and could pass for its own. Choose another folder."
        )
    return _begin(options, files)


def _begin(options: argparse.Namespace, files: _options.Files) -> Run:
    key = _options.key_of(argparse.Namespace(seed=options.seed or 0))
    noise = None if options.noise is None else files.noise(options.noise)
    if options.after is not None:
        return _next_frame(options, key, noise)
    hardware = _options.hardware_of(options)
    ranked = "staircase" if hardware is None else "three-step"
    is_plain = options.rank is options.pilots is None
    method = options.method or ("sense" if is_plain else ranked)
    keywords = {name: value for name in _KEYWORDS if (value := getattr(options, name)) is not None}
    if hardware is not None and method == "staircase":
        raise ValueError("staircase does not work on phase shifters; use --method sense or three-step.")
    needed, foreign = _FLAGS.get(method, _PILOTED_FLAGS)
    for name in (*needed, *foreign):
        if (name in keywords) != (name in needed):
            which = (
                ", the default on phase shifters," if hardware and not (options.method or is_plain) else ""
            )
            raise ValueError(f"{method}{which} {'needs' if name in needed else 'does not take'} --{name}.")
    shape = options.shape
    if shape and len(shape) == 3 and (method != "sense" or options.past):
        raise ValueError("a stack is measured by --method sense alone, with no --past, --rank or --pilots.")
    if options.past is not None:
        if method not in ("sense", "track"):
            raise ValueError(f"{method} does not take --past; only sense and track use a prior.")
        past = files.stack(options.past, options.past_axis, shape)
        shape, keywords["prior"] = past.shape[1:], _options.prior_of(options.past, past)
    keywords = {"power": default_power(shape[-2:]), "hardware": hardware} | keywords
    if method == "track":
        return Tracker(shape, **keywords).start(key, noise)
    return start(key, method, shape, noise, **keywords)


def _next_frame(options: argparse.Namespace, key: jax.Array, noise: Any) -> Run:
    """After a folder, the noise and the random numbers go on from its frame's unless they are given."""
    given = [name for name in _TRACKER_SETTINGS if getattr(options, name) is not None]
    if given := given + ["method"] * (options.method not in (None, "track")):
        raise ValueError(f"--after keeps the tracker's settings; leave out --{given[0].replace('_', '-')}.")
    path = options.after / "run.npz" if options.after.is_dir() else options.after
    earlier = io.load(path) if path.is_file() else None
    if isinstance(earlier, Tracker):
        return earlier.start(jax.random.fold_in(key, earlier.frames), noise)
    if not (isinstance(earlier, Run) and earlier.method == "track"):
        raise ValueError(f"{options.after} holds no tracker. Start the first frame with --method track.")
    if not earlier.done:
        raise ValueError(
            f"{options.after} still waits for the measurements of map {earlier.step}. Finish it; or, to skip "
            "that frame, name the last that was finished, or start anew with --method track."
        )
    record = to_record(earlier)
    key = jax.random.split(record["key"])[0] if options.seed is None else key
    return _tracker_after(earlier).start(key, record["noise"] if noise is None else noise)


def _tracker_after(sensed: Run) -> Tracker:
    return sensed._machine.arguments()["tracker"].update(sensed)


def _keywords(sensed: Run) -> dict[str, Any]:
    keywords = to_record(sensed)["keywords"]
    if (tracker := keywords.get("tracker")) is not None:
        own = {name: getattr(tracker, name) for name in ("budget", "power", "rounds", "checks", "hardware")}
        keywords = {name: value for name, value in own.items() if value is not None}
    keywords |= {"prior": True} if "prior" in keywords else {}
    return keywords | (
        {"hardware": dataclasses.asdict(keywords["hardware"])} if "hardware" in keywords else {}
    )


def _is_same_start(*runs: Run) -> bool:
    def settings(sensed: Run) -> list[Any]:
        record = to_record(sensed)
        kept = [record[name] for name in ("method", "shape", "noise")] + [
            _keywords(sensed),
            *map(record["keywords"].get, ("prior", "tracker")),
        ]
        return jax.tree.leaves([kept, jax.random.key_data(record["key"])], is_leaf=lambda leaf: leaf is None)

    first, second = map(settings, runs)
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _tell(sensed: Run, options: argparse.Namespace, files: _options.Files) -> Run:
    """The run with these measurements in it. Measurements that it already holds change nothing."""
    name, values = options.readings, _options.widened(files.table(options.readings).values)
    step = None if options.step is None else as_count("--step", options.step, 1)
    applied = None
    if options.applied:
        left, right = map(files.complete, options.applied)
        is_pooled = sensed._machine.pools
        applied = (
            maps.Beams(left, right)
            if is_pooled
            else maps.Bilinear(as_shape(sensed.shape), left=left, right=right)
        )
    for past in sensed.rounds:
        if np.array_equal(past.readings, _asked_of(values, past._measured, sensed)) and step in (
            None,
            past.step,
        ):
            if applied is not None and not is_same(past._measured, applied):
                raise ValueError(
                    f"the run holds these measurements for map {past.step}, but not with this --applied, and "
                    "later maps were designed from them. It is left as it is; start again in another folder."
                )
            files.notes.append(
                f"the run already holds these measurements, for map {past.step}, and is unchanged."
                + ("" if step or sensed.done else f" If they are new, add --step {sensed.step}.")
            )
            return sensed
    if sensed.done or step not in (None, sensed.step):
        state = "is done" if sensed.done else f"waits for the measurements of map {sensed.step}"
        raise ValueError(f"the run {state}, and {name} is none of those that it holds. It is left as it is.")

    measured = sensed.ask() if applied is None else applied
    measurements = _asked_of(values, measured, sensed)
    if len(sensed.shape) == 3:
        return _tell_stack(sensed, name, measurements, measured.count, applied, files)
    if is_dense(measured):
        block = measured.count, 1
    elif is_paired(measured):
        block = measured.count, measured.count
    else:
        block = bilinear_of(measured)._left.size, bilinear_of(measured)._right.size
    if measurements.size != measured.count or (min(values.shape) > 1 and values.shape != block):
        raise ValueError(
            f"{name} holds {values.shape[0]} x {values.shape[1]} measurements, but map {sensed.step} makes "
            f"{measured.count}: give one column, or the {block[0]} x {block[1]} block. The run is unchanged."
        )
    if not np.isfinite(measurements).all():
        raise ValueError(
            f"{name}: reading {np.argmin(np.isfinite(measurements)) + 1} is missing or infinite. Measure map "
            f"{sensed.step} again; the run is left as it is."
        )
    return sensed.tell(measurements, applied=applied)


def _tell_stack(
    sensed: Run, name: str, values: np.ndarray, count: int, applied: maps.Map | None, files: _options.Files
) -> Run:
    depth = sensed.shape[0]
    if values.shape != (depth, count):
        raise ValueError(
            f"{name} holds {values.shape[0]} x {values.shape[1]} measurements, but map {sensed.step} makes "
            f"{depth} x {count}: give a row for each subcarrier, and a column for each pair of beams. The "
            "run is unchanged."
        )
    if depth == count:
        files.notes.append(f"{name} is square, and is read with a row for each subcarrier.")
    return sensed.tell(values, applied=applied)


def _asked_of(values: np.ndarray, sensing: maps.Map, sensed: Run) -> np.ndarray:
    """The measurements as the run takes them. Pairs of beams make the diagonal of left' * L * right."""
    if len(sensed.shape) == 3:
        return values
    is_square = is_paired(sensing) and values.shape == (sensing.count, sensing.count)
    return np.diag(values) if is_square else values.ravel(order="F")


Outcome = tuple[dict[str, Any], list[tuple[str, Any]], bool]


def _ask(sensed: Run, options: argparse.Namespace, suffix: str) -> Outcome:
    sensing, step = sensed.ask(), sensed.step
    paths = write_missing(options.folder / f"map-{step}", suffix, factors_of(sensing))
    if options.beams or any(options.folder.glob("beams-1*")):
        pairs = dict(zip(("receive", "send"), map(np.asarray, sensing.beams()), strict=True))
        paths += write_missing(options.folder / f"beams-{step}", suffix, pairs)
    if options.dense:
        paths += write_missing(
            options.folder / f"dense-{step}", suffix, {"matrix": np.asarray(sensing.to_dense())}
        )
    findings = {"step": step, "count": sensing.count, "power": float(spent_by(sensing)), "files": paths}
    findings |= {"uses": sensing.count // hardware.chains} if (hardware := hardware_of(sensing)) else {}
    findings |= {"pairs": True} if is_paired(sensing) else {}
    findings |= {"dense": True} if is_dense(sensing) else {}
    how = ", each of one column of left with the same column of right" * is_paired(sensing)
    how += ", as matrix * L(:)" * is_dense(sensing)
    return (
        findings,
        [("next", f"map {step}: {_measurements(findings)} at power {findings['power']:.4g}{how}")],
        True,
    )


def _measurements(findings: dict[str, Any]) -> str:
    return f"{findings['count']} measurements" + (
        f" ({findings['uses']} channel uses)" if "uses" in findings else ""
    )


def _conclude(sensed: Run, options: argparse.Namespace, suffix: str) -> Outcome:
    found = sensed._estimate()  # the report gives its status
    arrays = _arrays_of(found, suffix)
    paths = write_missing(options.folder / "estimate", suffix, jax.tree.map(np.asarray, arrays))
    # A shrunk estimate and its error are orthogonal parts of the matrix.
    energy = frobenius_norm(found if len(found.shape) == 2 else found.matrix) ** 2 + found.predicted_mse * (
        sensed.method in ("sense", "track")
    )
    predicted = in_decibels(float(found.predicted_mse / energy))
    findings = {
        name: getattr(found, name).item()
        for name in ("ok", "rank", "count", "power", "noise", "predicted_mse")
    }
    findings |= {"uses": int(found.uses)} if "hardware" in _keywords(sensed) else {}
    rows = [
        (
            "done",
            f"{_measurements(findings)} in {len(sensed.rounds)} rounds, at power {findings['power']:.4g}",
        ),
        *([] if sensed._machine.pools else [("rank", findings["rank"])]),
        *(
            [
                (
                    "prior" if sensed.method == "sense" else "forecast",
                    "left, to explore" if found.explored else "followed",
                )
            ]
            if hasattr(found, "explored")
            else []
        ),
        ("NMSE", f"{predicted:.1f} dB predicted, at a noise variance of {findings['noise']:.4g}"),
        ("status", found.status),
    ]
    findings |= {"explored": bool(found.explored)} if hasattr(found, "explored") else {}
    if "arrays" in _keywords(sensed):
        findings |= {name: getattr(found, name).item() for name in ("angular", "paths")}
        rows.insert(
            1, ("angles", f"{findings['paths']} plane waves, at a weight of {findings['angular']:.2f}")
        )
    if sensed.method == "track":
        paths.append(options.folder / _TRACKER)
        learned, row = _learned(sensed, paths[-1])
        findings |= learned
        rows.insert(-1, row)
    findings |= {"step": None, "status": str(found.status), "predicted_nmse_db": predicted, "files": paths}
    return findings, rows, findings["ok"]


def _arrays_of(found: Estimate, suffix: str) -> dict[str, jax.Array]:
    """What is written of an estimate. In a table, the matrices of a stack stand one under another."""
    if len(found.shape) == 3:
        return {"matrix": found.matrix.reshape(-1, found.shape[2]) if suffix == ".csv" else found.matrix}
    arrays = {"matrix": found.matrix} if found.shape[0] * found.shape[1] <= _LARGEST_MATRIX else {}
    return arrays | ({"left": found.left, "right": found.right} if found.left.size else {})


def _learned(sensed: Run, path: Path) -> tuple[dict[str, Any], tuple[str, str]]:
    """Save the tracker after this frame, and say what it has learned."""
    tracker = _tracker_after(sensed)
    with suppress(FileExistsError):  # an earlier call wrote it
        io.save(path, tracker)
    learned = {"frames": int(tracker.frames), "lasts": tracker.lasts, "changed": bool(tracker.changed)}
    text = f"frames learned from: {tracker.frames}; what lasts: {tracker.lasts}"
    text += "; an abrupt change" * bool(tracker.changed)
    return learned, ("tracker", f"{text}. Go on with: jaxlr sense NEXT --after {path.parent}")
