"""`jaxlr compare`: run the methods, and print or write their scores."""

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlr._core.antennas import as_layouts, shape_of
from jaxlr._core.atomic import check_writable
from jaxlr._core.methods import DEFAULT_ON_A_SEQUENCE, PLANNED, methods_for
from jaxlr._core.printing import table
from jaxlr._experiments.compare import compare
from jaxlr._experiments.comparison import Comparison, Curves
from jaxlr._experiments.spectrum import suggest_rank
from jaxlr._experiments.timeline import Timeline
from jaxlr._prior.fit import as_past
from jaxlr._prior.prior import Prior
from jaxlr.cli import _advice, _options
from jaxlr.cli._flags import COMPARE_OUTPUTS
from jaxlr.cli._report import Printer, Report, if_default, note_lines, record, share_of_entries
from jaxlr.io import write_rows
from jaxlr.io._read import naming
from jaxlr.io._records import write_json

Found = Comparison | Curves | Timeline


def run(options: argparse.Namespace) -> Report:
    files = _options.Files(options)
    if sum(map(bool, (options.file, options.stack, options.sequence))) > 1:
        raise ValueError("--stack or --sequence stands in place of FILE; give one of the three.")
    matrix = None if options.file is None else _matrix(options.file, files)
    if options.stack:
        shape = options.arrays and shape_of(as_layouts("--arrays", options.arrays))
        matrix = files.stack(options.stack, options.stack_axis, shape, flag="stack")
    frames = options.sequence and files.stack(options.sequence, options.sequence_axis, flag="sequence")
    if options.out is not None:
        _check_outputs(options.out, options.force)
    hardware, (truth, prior) = _options.hardware_of(options), _with_past(matrix, frames, options, files)
    every = methods_for(on_hardware=bool(hardware), on_a_stack=bool(options.stack))
    if not (hardware or options.arrays or options.stack):  # nothing says that it is a channel
        every.remove("matching-pursuit")
    every = [*(DEFAULT_ON_A_SEQUENCE if options.sequence else ()), *every]
    methods = every if options.methods == ["all"] else options.methods
    choices = {name: getattr(options, name) for name in ("rank", "budget", "power", "trials", "arrays")}
    suggested = 0
    if matrix is not None and not options.stack and options.rank is None and options.budget is not None:
        suggested = suggest_rank(matrix, np.linalg.svd(matrix, compute_uv=False))
    printer = Printer(is_on=not options.json, outlasts_reader=options.out is not None)

    def is_lowered(found: Found) -> bool:
        return suggested > found.settings["rank"]

    def watch(so_far: Found) -> None:
        if not printer.printed:
            if is_lowered(so_far):
                why = f"The table is for rank {so_far.settings['rank']}, to suit the budget."
                files.notes.append(f"the singular values suggest rank {suggested}. {why}")
            printer.add([*note_lines(files.notes), *_heading(so_far, options), ""])
        printer.add(_rows(so_far))

    found = compare(
        _options.key_of(options),
        truth,
        prior=prior,
        sequence=frames,
        snr_db=options.snr,
        methods=methods,
        hardware=hardware,
        watch=watch,
        **choices,
    )
    settings = {"file": options.file, **files.flags, **found.settings, "trials": options.trials}
    settings |= {name: path for name in ("past", "stack", "sequence") if (path := getattr(options, name))}
    lines = str(found).splitlines()[len(_rows(found)) :]
    advice = _next(found, suggested if is_lowered(found) else None, options)
    report = Report(
        settings,
        _findings(found) | {"advice": advice},
        lines,
        files.notes,
        device=_device(found),
        notes_are_shown=True,
    )
    if options.out is not None:
        _write(found, record(report, options), options.out, options.force)
        lines.append(f"Wrote {', '.join(COMPARE_OUTPUTS)} in {options.out}.")
    lines += _advice.as_lines(advice)
    return report


def _matrix(name: str, files: _options.Files) -> np.ndarray:
    try:
        return files.complete(name)
    except ValueError as error:
        if "--row-axes" not in str(error):
            raise
        raise ValueError(
            f"{error} For subcarriers, use --stack {name}. For frames in time, use --sequence {name}."
        ) from None


def _with_past(
    matrix: Any, frames: Any, options: argparse.Namespace, files: _options.Files
) -> tuple[Any, Prior | None]:
    """The truth and the prior. With no matrix, the trials draw from a part that the fit has not seen."""
    if options.past is None:
        return matrix, None
    given = matrix if frames is None else frames
    past = files.stack(options.past, options.past_axis, None if given is None else given.shape[-2:])
    if given is not None:
        return matrix, _options.prior_of(options.past, past)
    with naming(options.past):
        stack = as_past(past, 0)
    if len(stack) < 3:
        raise ValueError(f"{options.past} holds two matrices, so none is left to sense; give one as FILE.")
    split = len(stack) - max(len(stack) // 4, 1)
    return lambda key: jax.random.choice(key, stack[split:]), _options.prior_of(options.past, past[:split])


def _rows(found: Found) -> list[str]:
    """The table, less the two bounds that close it."""
    has_bounds = not isinstance(found, Timeline) and "subcarriers" not in found.settings
    return str(found).split("\n\n")[0].splitlines()[: -2 if has_bounds else None]


def _device(found: Found) -> str:
    return (found.points[-1] if isinstance(found, Curves) else found).device


def _next(found: Found, higher_rank: int | None, options: argparse.Namespace) -> list[_advice.Advice]:
    """For curves, it is at the largest budget and SNR."""
    if isinstance(found, Curves):
        found = max(found.points, key=lambda point: (point.settings["budget"], point.settings["snr_db"]))
    without_rank = [row for row in found.results if row["method"] not in PLANNED]
    if higher_rank is None:
        advice = _advice.to_sense(options, found.settings, found.results)
    else:
        advice = _advice.to_raise_the_rank(options, found.settings, higher_rank)
        advice += _advice.to_sense(options, found.settings, without_rank)
    if not advice and options.file and any(row["method"] in PLANNED for row in found.results):
        return [_advice.to_try_sense(options, found.settings)]
    return advice


def _findings(found: Found) -> dict[str, Any]:
    if isinstance(found, Timeline):
        return {name: getattr(found, name) for name in ("results", "skipped", "frames")}
    if isinstance(found, Comparison):
        return {name: getattr(found, name) for name in ("results", "skipped", "best_rank_db", "floor_db")}
    points = [
        {name: point.settings[name] for name in ("snr_db", "noise", "budget")}
        | {"skipped": point.skipped, "floor_db": point.floor_db}
        for point in found.points
    ]
    return {"results": found.results, "points": points, "best_rank_db": found.points[0].best_rank_db}


def _heading(found: Found, options: argparse.Namespace) -> list[str]:
    settings = found.settings
    (rows, columns), hardware = settings["shape"], settings.get("hardware")
    drawn = f"a channel of {settings['rank']} paths" if "arrays" in settings else "the paper's setting"
    if "arrays" not in settings and options.rank is not None:
        drawn += f" at rank {options.rank}"
    if options.past:
        drawn = f"from the last quarter of {options.past}"
    source = options.file or f"{drawn}, drawn anew for each trial"
    if options.sequence:
        source = f"{settings['frames']} frames of {options.sequence}"
    if options.stack:
        source = f"{settings['subcarriers']} subcarriers of {options.stack}"
    is_given = options.file or options.stack or options.sequence
    fitted = f"fitted to {options.past if is_given else 'the matrices before those'}"

    default = functools.partial(if_default, options)

    def each(name: str, spell: Callable[[Any], str]) -> str:
        return ", ".join(map(spell, np.atleast_1d(settings[name]).tolist()))

    snr, noise = each("snr_db", "{:.1f}".format), each("noise", "{:.4g}".format)
    level = " in every frame" if options.sequence else f", noise variance {noise}"
    budget = each("budget", lambda count: share_of_entries(count, settings["shape"]))
    return table(
        [
            ("matrix", f"{rows} x {columns} {settings['dtype']}, {source}"),
            *([("hardware", _describe(**hardware))] if hardware else []),
            *([("arrays", _options.describe_arrays(settings["arrays"]))] if "arrays" in settings else []),
            *([("prior", fitted)] if options.past else []),
            *([] if options.stack else [("rank", f"{settings['rank']}{default('--rank')}")]),
            ("SNR", f"{snr} dB{level}{default('--snr')}"),
            ("budget", f"{budget}{default('--budget')}"),
            ("power", f"{settings['power']:g}{default('--power')}"),
            ("device", f"{_device(found)}, seed {options.seed}"),
        ]
    )


def _describe(bits: int | None, chains: int, noise_before_combiner: bool) -> str:
    phases = "any phase" if bits is None else f"{bits}-bit phases"
    place = "before" if noise_before_combiner else "after"
    return f"{phases}, {chains} RF chain{'s' * (chains > 1)}, noise {place} the combiner"


def _check_outputs(folder: Path, force: bool) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out names a folder, but {nearest} is a file. Choose another name.")
    for name in COMPARE_OUTPUTS if nearest == folder else ():
        check_writable(folder / name, force=force)


def _write(found: Found, everything: dict[str, Any], folder: Path, force: bool) -> None:
    from jaxlr import plot  # Matplotlib is slow to import

    table_path, json_path, picture_path = (folder / name for name in COMPARE_OUTPUTS)
    folder.mkdir(parents=True, exist_ok=True)
    write_rows(table_path, found.frames if isinstance(found, Timeline) else found.results, force=force)
    write_json(json_path, everything, force=force)
    plot.save(_example(found) if isinstance(found, Comparison) else found.plot(), picture_path, force=force)


def _example(found: Comparison) -> Any:
    from jaxlr import plot

    best = min(found.results, key=lambda row: (math.isnan(row["nmse_db"]), row["nmse_db"]))
    truth, estimate = found.example(best["method"])
    title = (
        f"{best['method']}: one trial of {best['count']} measurements (mean NMSE {best['nmse_db']:.1f} dB)"
    )
    if depth := found.settings.get("subcarriers"):
        title += f", at subcarrier {depth // 2 + 1}"
        return plot.reconstruction(truth[depth // 2], estimate.matrix[depth // 2], title=title)
    return plot.reconstruction(truth, estimate.matrix, title=title)
