"""`jaxlr verify`: set up a design problem, and report the verdict on it."""

import argparse
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr import maps, noise, optimize, synthetic
from jaxlr._core.checks import as_count, as_positive
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._core.printing import table
from jaxlr.cli import _options
from jaxlr.cli._flags import COVARIANCES, VERIFY_COLUMNS, VERIFY_COUNT
from jaxlr.cli._report import Report
from jaxlr.optimize._descent import as_tolerance

_SAVED_TOLERANCE = 1e-4  # the most that rounding a map to five digits can change its power
_DESIGN_FIELDS = {
    "closed_form_mse": "closed-form MSE",
    "optimized_mse": "optimised MSE",
    "gap": "gap",
    "kkt_residual": "KKT residual",
    "multiplier": "multiplier",
    "closed_form_multiplier": "the paper's mu",
    "leakage": "power outside the subspace",
    "distance": "distance between the designs",
}
_MAP_FIELDS = {
    "closed_form_mse": "closed-form MSE",
    "mse": "the map's MSE",
    "excess_db": "dB above the optimum",
    "power": "the map's power",
    "leakage": "power outside the subspace",
    "kkt_residual": "KKT residual",
    "curvature": "least curvature",
}


def run(options: argparse.Namespace) -> Report:
    if options.map is not None and (options.basis is options.past is None or options.out is not None):
        raise ValueError(
            "--map needs the --basis or the --past that it is meant for, and has no convergence to plot with "
            "--out."
        )
    if options.past is not None and (options.basis is not None or options.columns is not None):
        raise ValueError("--past sets the shape and stands in for a basis; leave out --basis and --columns.")
    _options.check_picture(options.out, options.force)
    files = _options.Files(options)
    basis_key, noise_key, start_key = jax.random.split(_options.key_of(options), 3)
    kind = options.covariance or ("ar1" if options.map is options.past is None else "white")
    given: Any = None if kind in COVARIANCES else files.noise(kind)
    size = None if np.ndim(given) == 0 else len(given)
    if options.past is None:
        known = _basis(options, files, basis_key)
        rows, rank = known.shape
        default = VERIFY_COLUMNS if size is None else max(size // rank, 1)
        columns = as_count("--columns", default if options.columns is None else options.columns, 1)
    else:
        known = _options.prior_of(options.past, files.stack(options.past, options.past_axis))
        (rows, columns), rank = known.shape, None
    sensing = None if options.map is None else _map(files.complete(options.map), rows)
    if sensing is None:
        default = size or (VERIFY_COUNT if rank is None else 4 * columns * rank // 3)
        count = as_count("--count", default if options.count is None else options.count, 1)
        power = float(rows * columns) if options.power is None else options.power
    else:
        columns, count = sensing.shape[1], sensing.count
        power = float(sensing.power) if options.power is None else options.power
    covariance = given
    if given is None:  # beside a prior its level matters, and is that of an entry's variance
        level = 1 if rank else float(known.variance) / (rows * columns)
        covariance = level * _built_in(kind, count, options, noise_key)

    tolerance = _tolerance(options)

    found: Any
    if sensing is None:
        limits: dict[str, Any] = {
            name: value for name in ("starts", "max_steps") if (value := getattr(options, name)) is not None
        } | {"tolerance": tolerance}
        if rank is None:
            found = optimize.verify_prior_design(start_key, known, count, power, covariance, **limits)
        else:
            found = optimize.verify_design(
                start_key, known, columns, power, covariance, count=count, over=options.over, **limits
            )
        passed, name, fields = bool(found.verified), "verified", _DESIGN_FIELDS
    else:
        found = optimize.certify(sensing, known, power, covariance, tolerance=tolerance)
        passed, name, fields = bool(found.certified), "certified", _MAP_FIELDS
    if rank is None:
        fields = {
            field: label.replace("the paper's", "closed-form")
            for field, label in fields.items()
            if field != "leakage"
        }
    settings = {
        "rows": rows,
        "rank": rank,
        "columns": columns,
        "count": count,
        "power": power,
        "covariance": kind,
        "tolerance": tolerance,
    } | ({} if rank else {"past": options.past})
    about = f"rank {rank}" if rank else f"a prior from {options.past}"
    settings |= {
        name: getattr(options, name) for name in ("condition", "basis", "map", "over", "starts", "max_steps")
    }
    findings = {field: float(getattr(found, field)) for field in fields}
    lines = table(
        [
            (
                "problem",
                f"{rows} x {columns}, {about}, {count} measurements, power {power:g}, noise {kind}",
            ),
            *(
                (label, f"{findings[field]:.{12 if 'mse' in field else 4}g}")
                for field, label in fields.items()
            ),
            ("tolerance", f"{tolerance:g}"),
            ("verdict", found.verdict),
        ]
    )
    if options.out is not None:
        from jaxlr import plot  # Matplotlib is slow to import

        plot.save(plot.convergence(found.history, found.closed_form_mse), options.out, force=options.force)
        lines.append(f"Wrote {options.out}.")
    elif sensing is None:
        lines += ["", *_convergence(np.asarray(found.history), findings["closed_form_mse"])]
    return Report(
        settings | files.flags,
        findings | {name: passed, "verdict": str(found.verdict)},
        lines,
        files.notes,
        passed,
    )


def _tolerance(options: argparse.Namespace) -> float:
    if options.tolerance is not None:
        as_positive("--tolerance", options.tolerance, below=1)
        return options.tolerance
    usual = float(as_tolerance(None, float_dtype()))
    return usual if options.map is None else max(usual, _SAVED_TOLERANCE)


def _basis(options: argparse.Namespace, files: _options.Files, key: Array) -> Any:
    if options.basis is not None:
        return files.complete(options.basis)
    rank = as_count("--rank", options.rank, 1, as_count("--rows", options.rows, 1), "at most --rows")
    return synthetic.low_rank_factors(
        key, (options.rows, rank), rank, dtype=complex if options.complex else float
    ).left


def _map(matrix: np.ndarray, rows: int) -> maps.Dense:
    if matrix.shape[1] % rows:
        raise ValueError(
            f"the map has {matrix.shape[1]} columns, which is not N times the matrix's {rows} rows."
        )
    return maps.Dense(matrix, (rows, matrix.shape[1] // rows))


def _built_in(kind: str, count: int, options: argparse.Namespace, key: Array) -> Any:
    if not 1 <= options.condition < np.inf:
        raise ValueError(f"--condition must be at least 1 and finite, got {options.condition:g}.")
    if kind == "white":
        return 1.0
    require_device_memory(16 * count**2, f"A covariance of {count} measurements", "Check a smaller problem.")
    if kind == "diagonal":
        return np.geomspace(1, options.condition, count) / options.condition**0.5
    if kind == "ar1":  # its condition number tends to ((1 + rho) / (1 - rho))^2
        return noise.ar1(count, (options.condition**0.5 - 1) / (options.condition**0.5 + 1))
    return noise.random_covariance(
        key, count, condition=options.condition, dtype=complex if options.complex else float
    )


def _convergence(history: np.ndarray, closed_form: float) -> list[str]:
    """The best start's gap, as a bar of one mark a decade at a few of its steps."""
    errors = history[np.argmin(history[:, -1])]
    last = np.flatnonzero(np.diff(errors)).max(initial=0) + 1
    steps = np.unique(np.linspace(0, min(last, len(errors) - 1), 8).astype(int))
    gaps = np.nan_to_num(np.abs(errors[steps] / closed_form - 1), nan=np.inf)
    bars = ("#" * int(np.clip(np.log10(gap + 1e-16) + 16, 0, 24) * 2) for gap in gaps)
    return table(
        [
            ("step", "|gap|", "(log scale; --out draws it)"),
            *zip(steps, (f"{gap:.1e}" for gap in gaps), bars, strict=True),
        ],
        right=(0, 1),
    )
