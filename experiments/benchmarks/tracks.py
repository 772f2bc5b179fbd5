"""Fit feature tracks at rank 4, in ten orderings of their rows and columns.

Give a .mat file with the tracks in M and their mask in W, such as the trimmed Oxford dinosaur.
"""

import sys
import time
import warnings

import jax
import numpy as np
from _report import heading, row

import jaxlr

RANK, ORDERINGS = 4, 10
CASES = [
    ("variable_projection", True),
    ("variable_projection", False),
    ("irls", True),
    ("gauss_newton", True),
    ("altmin", True),
]


def fit(name: str, tracks: np.ndarray, seed: int) -> tuple[float, float, str]:
    """The RMS residual, the seconds and the status."""
    random = np.random.default_rng(seed)
    shuffled = tracks[np.ix_(*map(random.permutation, tracks.shape))]
    began = time.perf_counter()
    solution = jax.block_until_ready(getattr(jaxlr.solvers, name)(*jaxlr.maps.observed(shuffled), RANK))
    seconds = time.perf_counter() - began
    fitted = np.asarray(solution.left, float) @ np.asarray(solution.right, float)
    return np.nanmean((fitted - shuffled) ** 2) ** 0.5, seconds, solution.status.name


def main() -> None:
    if not sys.argv[1:]:
        print(__doc__)
        return
    warnings.filterwarnings("ignore", "jaxlr: ")
    values, mask = (np.asarray(jaxlr.io.read_matrix(sys.argv[1], variable=name), float) for name in "MW")
    tracks = np.where(mask > 0, values, np.nan)
    heading("Solver", "least RMS residual", "orderings that reach it", "median s", "statuses")
    for name, is_double in CASES:
        with jax.enable_x64(is_double):
            fit(name, tracks, 0)  # compiles
            errors, seconds, statuses = zip(
                *(fit(name, tracks, seed) for seed in range(ORDERINGS)), strict=True
            )
        reached = f"{sum(error < min(errors) + 1e-6 for error in errors)} of {ORDERINGS}"
        label, named = f"`{name}`, float{64 if is_double else 32}", ", ".join(sorted(set(statuses)))
        row(label, f"{min(errors):.6f}", reached, np.median(seconds), named)


if __name__ == "__main__":
    main()
