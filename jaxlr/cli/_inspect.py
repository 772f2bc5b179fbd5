"""`jaxlr inspect`: a file's missing entries and singular values."""

import argparse
from typing import Any

import numpy as np

from jaxlr import theory
from jaxlr._core.checks import as_count
from jaxlr._core.printing import table
from jaxlr._experiments.scene import suggest_budget
from jaxlr._experiments.spectrum import suggest_rank
from jaxlr.adaptive._plan import SPARE_PILOTS
from jaxlr.cli import _advice, _options
from jaxlr.cli._report import Report, share_of_entries
from jaxlr.metrics import in_decibels

_SHOWN = 12
_BAR_WIDTH, _BAR_DECIBELS = 40, 60


def run(options: argparse.Namespace) -> Report:
    _options.check_picture(options.out, options.force)
    if options.budget is not None:
        as_count("--budget", options.budget, 3, why="no method works with less")
    files = _options.Files(options)
    matrix = files.table(options.file).values
    shape, known = (len(matrix), matrix.shape[1]), np.isfinite(matrix)
    if not known.any():
        raise ValueError(f"{options.file} has no finite entry.")
    # Rounding to the file's own precision is not signal, so the rank is judged at that precision.
    filled = _filled(matrix, known)
    values = np.linalg.svd(_options.widened(filled), compute_uv=False).astype(matrix.real.dtype)
    rank = suggest_rank(filled, values)
    energies = (values.astype(float) / (values[0] or 1)) ** 2
    errors = [in_decibels(energies[k + 1 :].sum() / (energies.sum() or 1)) for k in range(len(values))]
    findings: dict[str, Any] = {
        "shape": shape,
        "dtype": matrix.dtype.name,
        "missing": int(np.isnan(matrix).sum()),
        "infinite": int(np.isinf(matrix).sum()),
        "empty_rows": np.flatnonzero(~known.any(axis=1)),
        "empty_columns": np.flatnonzero(~known.any(axis=0)),
        "singular_values": values,
        "suggested_rank": rank,
        "best_rank_db": errors[max(rank - 1, 0)],
        "minimum_budget": theory.degrees_of_freedom(shape, rank),
        "suggested_budget": suggest_budget(shape, rank, min(rank + SPARE_PILOTS, shape[1])),
    }
    lines = [*_summary(findings), "", *_bars(values, errors, rank)]
    if not known.all():
        files.notes.append(
            "the singular values are rough, since each missing entry was taken as its row's mean."
        )
    if options.out is not None:
        from jaxlr import plot  # Matplotlib is slow to import

        plot.save(plot.spectrum(values, rank=rank, title=options.file), options.out, force=options.force)
        lines.append(f"Wrote {options.out}.")
    findings["advice"] = _next(findings, options)
    lines += _advice.as_lines(findings["advice"])
    return Report({"file": options.file, **files.flags}, findings, lines, files.notes, device="cpu")


def _next(found: dict[str, Any], options: argparse.Namespace) -> list[_advice.Advice]:
    if found["missing"] or found["infinite"]:
        has_empty_lines = len(found["empty_rows"]) + len(found["empty_columns"]) > 0
        return [_advice.to_fill(options, found["infinite"] > 0, has_empty_lines)]
    if not found["suggested_rank"]:  # a matrix of zeros
        return []
    budget = options.budget or found["suggested_budget"]
    return [_advice.to_compare(options, found["shape"], found["suggested_rank"], budget)]


def _filled(matrix: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each missing entry as its row's mean. A row or column of zeros stays so, and counts in no mean."""
    values = np.where(known, matrix, 0)
    live = values.any(axis=0)
    shares = values / np.maximum((known & live).sum(axis=1, keepdims=True), 1)
    return np.where(~known & live, shares.sum(axis=1, keepdims=True), values)


def _summary(found: dict[str, Any]) -> list[str]:
    (rows, columns), budget = found["shape"], share_of_entries(found["suggested_budget"], found["shape"])
    missing = share_of_entries(found["missing"], found["shape"])
    missing += f", and {found['infinite']} infinite" if found["infinite"] else ""
    for side in ("rows", "columns"):
        missing += (
            f"; wholly empty {side}: {len(found[f'empty_{side}'])}" if len(found[f"empty_{side}"]) else ""
        )
    use = "for three-step" if found["suggested_budget"] < rows * columns else "as three-step would save none"
    return table(
        [
            ("shape", f"{rows} x {columns}, {found['dtype']}"),
            ("missing", missing),
            (
                "suggested rank",
                f"{found['suggested_rank']}, whose best NMSE is {found['best_rank_db']:.1f} dB",
            ),
            ("suggested budget", f"{budget}, {use}; that rank needs at least {found['minimum_budget']}"),
        ]
    )


def _bars(values: np.ndarray, errors: list[float], rank: int) -> list[str]:
    rows = [("rank", "best NMSE dB", "singular value", f"(log scale, {_BAR_DECIBELS} dB wide)")]
    for index, value in enumerate(values):
        if index < _SHOWN or rank - 1 <= index <= rank:
            length = _BAR_WIDTH * max(1 + 2 * in_decibels(value / (values[0] or 1)) / _BAR_DECIBELS, 0)
            rows.append((str(index + 1), f"{errors[index]:.1f}", f"{value:.4g}", "#" * round(length)))
    return table(rows, right=(0, 1, 2))
