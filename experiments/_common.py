"""What the experiment scripts share: their options, and saving a picture with its numbers."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

import jaxlr
from jaxlr import plot


def parse_options(description: str | None, *, takes_files: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few trials at a few points, as a check")
    parser.add_argument(
        "--out", type=Path, default=Path("build/figures"), help="folder (default build/figures)"
    )
    if takes_files:
        parser.add_argument("files", nargs="*", type=Path, help="matrices, in any form that jaxlr reads")
    options = parser.parse_args()
    options.trials = 8 if options.quick else 1000
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    return options


def few(options: argparse.Namespace, points: Any) -> Any:
    """All of a list or a dict, or in a quick run only the last, since each may need compiling."""
    keep = slice(-1 if options.quick else 0, None)
    return dict(list(points.items())[keep]) if isinstance(points, dict) else list(points)[keep]


def save(options: argparse.Namespace, name: str, figure: Figure, rows: Iterable[dict[str, Any]]) -> None:
    """Write NAME.png, and NAME.csv to five digits."""
    rounded = [
        {column: float(f"{cell:.5g}") if isinstance(cell, float) else cell for column, cell in row.items()}
        for row in rows
    ]
    plot.save(figure, options.out / f"{name}.png", force=True)
    jaxlr.io.write_rows(options.out / f"{name}.csv", rounded, force=True)
    print(f"wrote {options.out / name}.png and .csv", flush=True)
