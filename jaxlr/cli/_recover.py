"""`jaxlr recover`: read the data, fill it, and write what was asked for."""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr import maps
from jaxlr._core.atomic import check_writable
from jaxlr._core.printing import table
from jaxlr._recover import Recovery, recover
from jaxlr.cli import _options
from jaxlr.cli._flags import RECOVER_SWITCHES
from jaxlr.cli._report import Report
from jaxlr.io import Table, read_entries, write_matrix, write_rows
from jaxlr.io._listed import check_factors_suffix, read_wanted, write_factors
from jaxlr.io._numbers import parse
from jaxlr.io._write import matrix_format

_PASSED_ON = ("rank", "solver", "weight", "max_steps", "centre", "scale", "min", "max")
_FINDINGS = ("solver", "shape", "count", "rank", "weight", "residual", "steps", "centre", "scale", "wild")


def run(options: argparse.Namespace) -> Report:
    _check_outputs(options)
    files, arguments = (
        _options.Files(options),
        {name: getattr(options, name) for name in (*_PASSED_ON, *RECOVER_SWITCHES)},
    )
    given, source = _read(options, files)
    writers = _writers(options, source, files.notes)
    noise = None if options.noise is None else files.noise(options.noise)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxlr: ")  # the report gives the status
        found = recover(
            **given, **arguments, noise=noise, seed=_options.seed_of(options), progress=options.progress
        )

    findings = {
        name: getattr(found, name) for name in (*_FINDINGS, "validation_db", "means_db", "gain_db", "ok")
    }
    findings |= {"status": str(found.status), "output": _write(found, writers)}
    names = ("file", "map", "readings", "noise", "out", "triples", "columns", "missing", "wanted", "factors")
    settings = {name: getattr(options, name) for name in names} | arguments | files.flags
    lines = table([*_describe(found), ("output", findings["output"])])
    return Report(
        settings | {"solver": found.solver}, findings, lines, [*files.notes, *found.notes], found.ok
    )


def _describe(found: Recovery) -> list[tuple[str, Any]]:
    validation = (
        "too few measurements"
        if found.validation_db is None
        else f"{found.validation_db:.1f} dB error on held-out measurements"
    )
    rows: list[tuple[str, Any]] = [
        ("matrix", f"{found.shape[0]} x {found.shape[1]}, from {found.count} measurements"),
        ("centre", found.centre),
        ("scale", found.scale),
        ("solver", f"{found.solver}, {found.steps} steps"),
        ("rank", found.rank),
        ("weight", f"{found.weight:.4g}"),
        ("residual", f"{found.residual:.3g} of the measurements' norm"),
        ("validation", validation),
    ]
    if found.means_db is not None:
        rows.append(("column means", f"{found.means_db:.1f} dB error on the same measurements"))
        rows.append(("gain", f"{found.gain_db:.1f} dB over those means, with every column counting alike"))
    return [*rows, ("status", found.status)]


def _check_outputs(options: argparse.Namespace) -> None:
    for path, check in (options.out, matrix_format), (options.factors, check_factors_suffix):
        if path is not None:
            check(path)
            check_writable(path, force=options.force)
    if options.out and options.factors and Path(options.out).resolve() == Path(options.factors).resolve():
        raise ValueError("--out and --factors name the same file; give each its own.")
    if options.wanted is not None and (
        options.file is None or Path(options.out or "").suffix.lower() != ".csv"
    ):
        raise ValueError("--wanted needs FILE, and a .csv file as --out.")


def _read(options: argparse.Namespace, files: _options.Files) -> tuple[dict[str, Any], Table | None]:
    """The data, as arguments of `recover`, and the table that they came from."""
    parts, codes = (options.map, options.readings, options.shape), options.missing or []
    if options.file is None and None not in parts and not (options.keep_observed or codes):
        sensing, y = maps.Dense(files.complete(options.map), options.shape), files.vector(options.readings)
        if len(y) != sensing.count:
            raise ValueError(
                f"{options.map} has {sensing.count} rows, but {options.readings} {len(y)} measurements."
            )
        return {"matrix": y, "sensing": sensing}, None
    if options.file is None or any(parts):
        raise ValueError(
            "give FILE, a matrix with missing entries, or else --map, --readings and --shape "
            "(not --keep-observed or --missing)."
        )
    source = files.table(
        options.file,
        functools.partial(read_entries, triples=options.triples, columns=options.columns, gap_words=codes),
    )
    numbers = [number for code in codes if (number := parse(code, ".")) is not None]
    return {"matrix": source, "missing": numbers}, source


def _writers(
    options: argparse.Namespace, source: Table | None, notes: list[str]
) -> dict[str, Callable[..., None]]:
    """For each path, what writes a result there."""
    if options.wanted is not None and source is not None:
        own: list[str] = []
        names, places = read_wanted(options.wanted, source, own)
        notes += [f"{options.wanted}: {note}" for note in own]

    def entries(found: Recovery) -> None:
        pairs = zip(names, found.at(*places.T).tolist(), strict=True)
        rows = [{"row": row, "column": column, "value": value} for (row, column), value in pairs]
        write_rows(options.out, rows, force=options.force)

    def matrix(found: Recovery) -> None:
        write_matrix(options.out, found.matrix, like=source, force=options.force, keep_layout=True)

    def factors(found: Recovery) -> None:
        write_factors(options.factors, found.left, found.right, source, options.force)

    writers = {options.factors: factors, options.out: matrix if options.wanted is None else entries}
    return {path: writer for path, writer in writers.items() if path is not None}


def _write(found: Recovery, writers: dict[str, Callable[..., None]]) -> str:
    if not writers:
        return "none; give --out FILE to keep the estimate"
    if not found.ok and (any(Path(path).exists() for path in writers) or not np.isfinite(found.residual)):
        return "none: a result that is not to be trusted replaces nothing"
    for writer in writers.values():
        writer(found)
    return ", ".join(writers)
