"""How well could a matrix be sensed with this many measurements, at this SNR?"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._atomic import check_writable
from jaxlr._checks import Shape
from jaxlr._compare import DEFAULT_METHODS, DEFAULT_ON_HARDWARE, METHODS, Comparison, compare, methods_for
from jaxlr._printing import duration, table
from jaxlr._spectrum import suggest_rank
from jaxlr.cli import _options
from jaxlr.cli._report import Report, record, share_of_entries
from jaxlr.io import write_rows
from jaxlr.io._records import write_json
from jaxlr.metrics import in_decibels

_OUTPUTS = ("compare.csv", "compare.json", "compare.png")
_PAPER_NAMES = {"sp": "subspace-pursuit", "nnm": "nuclear-norm", "mf": "altmin", "omp": "matching-pursuit"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="the matrix (default: the paper's setting)")
    parser.add_argument("--rank", type=int, metavar="R", help="default: from the singular values")
    parser.add_argument(
        "--snr", type=float, metavar="DB", help="mean |entry|^2 over noise variance (default 20)"
    )
    parser.add_argument(
        "--budget", type=int, metavar="COUNT", help="measurements (default: from the planner)"
    )
    parser.add_argument("--power", type=float, metavar="P", help="of all measurements together (default 2MN)")
    parser.add_argument(
        "--methods",
        type=_methods,
        metavar="A,B",
        help=f"all, or some of {', '.join(METHODS)} (default: {', '.join(DEFAULT_METHODS)}; on phase "
        f"shifters, {', '.join(DEFAULT_ON_HARDWARE)})",
    )
    parser.add_argument(
        "--trials", type=int, metavar="T", help="default: up to 1000, fewer for costly methods"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"write {', '.join(_OUTPUTS)} here")
    _options.add_seed(parser)
    _options.add_force(parser)
    _options.add_hardware(parser).add_argument(
        "--arrays",
        type=_arrays,
        metavar="RX,TX",
        help="antennas in a line or a plane, such as 16,8x8 (default: lines; with no FILE, 32,128)",
    )
    _options.add_file_flags(parser)


def _methods(text: str) -> list[str]:
    names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
    return [_PAPER_NAMES.get(name, name) for name in names]


def _arrays(text: str) -> list[int | Shape]:
    parts = text.split(",")
    if len(parts) != 2:
        raise argparse.ArgumentTypeError(f"expected a receiver and a sender, such as 16,8x8, got {text!r}")
    return [int(part) if part.strip().isdigit() else _options.shape(part) for part in parts]


def run(options: argparse.Namespace) -> Report:
    files = _options.Files(options)
    matrix = None if options.file is None else files.complete(options.file)
    if options.out is not None:
        _check_outputs(options.out, options.force)
    hardware = _options.hardware_of(options)
    methods = methods_for(hardware) if options.methods == ["all"] else options.methods
    choices = {name: getattr(options, name) for name in ("rank", "budget", "power", "trials", "arrays")}
    found = compare(
        _options.key_of(options), matrix, snr_db=options.snr, methods=methods, hardware=hardware, **choices
    )
    if matrix is not None and options.rank is None and options.budget is not None:
        suggested = suggest_rank(np.asarray(matrix), np.linalg.svd(matrix, compute_uv=False))
        if suggested > found.settings["rank"]:
            files.notes.append(
                f"the singular values suggest rank {suggested}. It was lowered so that three-step fits the "
                "budget"
                + (
                    "."
                    if hardware
                    else f"; the staircase needs fewer measurements, so try --rank {suggested}."
                )
            )

    settings = {"file": options.file, **files.flags, **found.settings, "trials": options.trials}
    findings = {name: getattr(found, name) for name in ("results", "skipped", "best_rank_db", "floor_db")}
    lines = [*_heading(found, options), "", *_results(found)]
    report = Report(settings, findings, lines, files.notes, device=found.device)
    if options.out is not None:
        _write(found, record(report, options), options.out, options.force)
        lines.append(f"Wrote {', '.join(_OUTPUTS)} in {options.out}.")
    return report


def _heading(found: Comparison, options: argparse.Namespace) -> list[str]:
    settings = found.settings
    (rows, columns), hardware = settings["shape"], settings.get("hardware")
    drawn = f"a channel of {settings['rank']} paths" if hardware else "the paper's setting"
    source = options.file or f"{drawn}, drawn anew for each trial"

    def default(name: str) -> str:
        return f"(default; --{name})" if getattr(options, name) is None else ""

    return table(
        [
            ("matrix", f"{rows} x {columns} {settings['dtype']}, {source}"),
            *([("hardware", _describe(settings["arrays"], **hardware))] if hardware else []),
            ("rank", f"{settings['rank']} {default('rank')}"),
            ("SNR", f"{settings['snr_db']:.1f} dB, noise variance {settings['noise']:.4g} {default('snr')}"),
            (
                "budget",
                f"{share_of_entries(settings['budget'], settings['shape'])} {default('budget')}",
            ),
            ("power", f"{settings['power']:g} {default('power')}"),
            ("device", f"{found.device}, seed {options.seed}"),
        ]
    )


def _describe(arrays: list[Shape], bits: int | None, chains: int, noise_before_combiner: bool) -> str:
    receiver, sender = (
        f"a line of {wide}" if high == 1 else f"a plane of {high} x {wide}" for high, wide in arrays
    )
    return (
        f"{'any phase' if bits is None else f'{bits}-bit phases'}, {chains} chain{'s' * (chains > 1)}, noise "
        f"{'before' if noise_before_combiner else 'after'} the combiner; {receiver} receives from {sender}"
    )


def _results(found: Comparison) -> list[str]:
    unit = "uses" if "hardware" in found.settings else "count"
    rows = [("method", unit, "power", "NMSE dB", "95% interval", "median", "trials", "time/trial")]
    remarks = [f"{name} was skipped: {reason}" for name, reason in found.skipped.items()]
    for row in found.results:
        interval = "-" if math.isnan(row["high_db"]) else f"{row['low_db']:.1f} to {row['high_db']:.1f}"
        scores = f"{row['nmse_db']:.1f}", interval, f"{row['median_db']:.1f}"
        cost = row["method"], row[unit], f"{row['power']:g}"
        rows.append((*cost, *scores, row["trials"], duration(row["seconds_per_trial"])))
        if row["flagged"]:
            remarks.append(f"{row['method']}, {row['flagged']} of {row['trials']} trials: {row['status']}")
        if row["nonfinite"]:
            remarks.append(
                f"{row['method']}: {row['nonfinite']} trials were not finite, and are left out of its scores"
            )
    if unit == "count" and (plan := found.plan).count < 0.9 * max(row["count"] for row in found.results):
        remarks.append(
            f"The planner would take {plan.count} measurements ({plan.method}, {plan.pilots} pilots): "
            f"{in_decibels(plan.predicted_nmse):.1f} dB on a matrix of exactly this rank."
        )
    best = "exact" if found.best_rank_db < -250 else f"{found.best_rank_db:.1f}"
    for name, value in (
        (f"best rank {found.settings['rank']}", best),
        ("noise floor", f"{found.floor_db:.1f}"),
    ):
        rows.append((name, "", "", value, "", "", "", ""))
    return table(rows, right=range(1, 8)) + ([""] if remarks else []) + remarks


def _check_outputs(folder: Path, force: bool) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out names a folder, but {nearest} is a file. Choose another name.")
    for name in _OUTPUTS if nearest == folder else ():
        check_writable(folder / name, force=force)


def _write(found: Comparison, everything: dict[str, Any], folder: Path, force: bool) -> None:
    from jaxlr import plot  # Matplotlib is slow to import

    table_path, json_path, picture_path = (folder / name for name in _OUTPUTS)
    folder.mkdir(parents=True, exist_ok=True)
    rows = [
        row | {"settings": " ".join(f"{k}={v}" for k, v in row["settings"].items())} for row in found.results
    ]
    write_rows(table_path, rows, force=force)
    write_json(json_path, everything, force=force)
    best = min(found.results, key=lambda row: (math.isnan(row["nmse_db"]), row["nmse_db"]))
    truth, estimate = found.example(best["method"])
    title = (
        f"{best['method']}: one trial of {best['count']} measurements (mean NMSE {best['nmse_db']:.1f} dB)"
    )
    plot.save(plot.reconstruction(truth, estimate.matrix, title=title), picture_path, force=force)
