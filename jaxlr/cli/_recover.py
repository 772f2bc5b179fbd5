"""Recover a matrix from a file with gaps, or from a map and its readings."""

import argparse
from pathlib import Path

import numpy as np

from jaxlr import maps
from jaxlr._atomic import check_writable
from jaxlr._unattended import SOLVERS, Sensing, fit_nuclear_norm, fit_rank
from jaxlr.cli import _options
from jaxlr.cli._report import Report, table
from jaxlr.io import Table, write_matrix
from jaxlr.io._write import check_suffix
from jaxlr.metrics import in_decibels

_USELESS = 0.5  # an estimate that leaves this share of a new reading's energy unexplained
_NAMED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a matrix whose gaps are empty or NaN")
    parser.add_argument(
        "--map", metavar="FILE", help="in place of FILE: S, p x MN, acting on stacked columns"
    )
    parser.add_argument("--readings", metavar="FILE", help="its p readings; FILE.mat:NAME picks a variable")
    parser.add_argument(
        "--shape", type=_options.shape, metavar="MxN", help="of the matrix that the map reads"
    )
    parser.add_argument("--out", metavar="FILE", help="write the estimate to a .npy, .mat or .csv file")
    parser.add_argument("--rank", type=int, metavar="R", help="if it is known")
    parser.add_argument(
        "--solver", choices=SOLVERS, help="default: gauss-newton with --rank, else nuclear-norm"
    )
    parser.add_argument(
        "--noise", metavar="VARIANCE", help="a number, or a file of variances or a covariance"
    )
    parser.add_argument(
        "--weight", type=float, help="of the nuclear norm (default: from the noise or the data)"
    )
    parser.add_argument("--max-steps", type=int, metavar="N", help="the solver's limit on iterations")
    parser.add_argument(
        "--keep-observed", action="store_true", help="fill FILE's gaps and change nothing else"
    )
    _options.add_seed(parser)
    _options.add_force(parser)
    _options.add_file_flags(parser)


def run(options: argparse.Namespace) -> Report:
    solver = _choose_solver(options)
    if options.out is not None:
        check_suffix(options.out)
        check_writable(options.out, force=options.force)
    files = _options.Files(options)
    sensing, y, source = _read(options, files)
    noise = None if options.noise is None else files.noise(options.noise)
    limits = {} if options.max_steps is None else {"max_steps": options.max_steps}
    if solver == "nuclear-norm":
        solution, unseen = fit_nuclear_norm(
            sensing, y, options.weight, noise, _options.seed_of(options), **limits
        )
    else:
        solution, unseen = fit_rank(solver, sensing, y, options.rank, noise, **limits)

    status, trusted = str(solution.status), bool(solution.ok)
    if trusted and unseen is not None and unseen > _USELESS:
        status, trusted = (
            "the estimate does not predict new readings; the rank is wrong, or they are too few",
            False,
        )
    findings = {"solver": solver, "shape": sensing.shape, "count": sensing.count}
    findings |= {name: getattr(solution, name).item() for name in ("rank", "weight", "residual", "steps")}
    findings |= {
        "validation_db": None if unseen is None else in_decibels(unseen),
        "ok": trusted,
        "status": status,
    }
    rows = [
        ("matrix", f"{sensing.shape[0]} x {sensing.shape[1]}, from {sensing.count} readings"),
        ("solver", f"{solver}, {findings['steps']} steps"),
        ("rank", findings["rank"]),
        ("weight", f"{findings['weight']:.4g}"),
        ("residual", f"{findings['residual']:.3g} of the readings' norm"),
        (
            "validation",
            "too few readings" if unseen is None else f"{in_decibels(unseen):.1f} dB error on a new reading",
        ),
        ("status", status),
    ]
    estimate = np.asarray(solution.matrix)
    if options.keep_observed and source is not None:
        estimate = np.where(np.isnan(source.values), estimate, source.values)
    if options.out is None:
        rows.append(("output", "none; give --out FILE to keep the estimate"))
    elif not np.isfinite(estimate).all() or (not trusted and Path(options.out).exists()):
        rows.append(("output", "none: a result that is not to be trusted replaces nothing"))
    else:
        write_matrix(options.out, estimate, like=source, force=options.force)
        rows.append(("output", options.out))
    names = ("file", "map", "readings", "rank", "noise", "weight", "max_steps", "keep_observed", "out")
    settings = {name: getattr(options, name) for name in names} | {"solver": solver, **files.flags}
    return Report(settings, findings | {"output": rows[-1][1]}, table(rows), files.notes, trusted)


def _choose_solver(options: argparse.Namespace) -> str:
    solver = options.solver or ("nuclear-norm" if options.rank is None else "gauss-newton")
    if (solver == "nuclear-norm") != (options.rank is None):
        raise ValueError(
            f"{solver} {'needs' if options.rank is None else 'finds the rank itself; leave out'} --rank."
        )
    if solver != "nuclear-norm" and options.weight is not None:
        raise ValueError(f"--weight belongs to nuclear-norm, not {solver}; give --weight or --rank.")
    return solver


def _read(options: argparse.Namespace, files: _options.Files) -> tuple[Sensing, np.ndarray, Table | None]:
    parts = (options.map, options.readings, options.shape)
    if options.file is None and None not in parts and not options.keep_observed:
        sensing, y = maps.Dense(files.complete(options.map), options.shape), files.vector(options.readings)
        if len(y) != sensing.count:
            raise ValueError(
                f"{options.map} has {sensing.count} rows, but {options.readings} {len(y)} readings."
            )
        return sensing, y, None
    if options.file is None or any(parts):
        raise ValueError(
            "give FILE, a matrix with gaps, or else --map, --readings and --shape (not --keep-observed)."
        )
    source = files.table(options.file)
    gaps = np.isnan(source.values)
    for side, empty, labels in (
        ("row", gaps.all(1), source.row_labels),
        ("column", gaps.all(0), source.column_labels),
    ):
        names = [repr(labels[k]) if labels else str(k + 1) for k in np.flatnonzero(empty)]
        if names:
            more = (
                f" and {len(names) - _NAMED} more"
                if len(names) > _NAMED
                else ""
                if labels
                else " (counting from 1)"
            )
            raise ValueError(
                f"{options.file}: {side} {', '.join(names[:_NAMED])}{more} has no observed entry, so nothing "
                "can be inferred there. Remove it, or observe some of it."
            )
    if not gaps.any():
        files.notes.append(f"{options.file} has no gaps, so the estimate only denoises it.")
    entries, readings = maps.observed(_options.widened(source.values))
    return entries, np.asarray(readings), source
