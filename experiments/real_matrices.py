"""NMSE against the budget on real matrices, at rank 6 and an SNR of 20 dB.

With no file it uses Indian Pines (M. Baumgardner, L. Biehl and D. Landgrebe, Purdue University,
doi:10.4231/R7RX991C, CC BY 3.0), as shipped in the tensorly package.
"""

import jax
import numpy as np
from _common import few, parse_options, save

import jaxlr

RANK, METHODS = 6, ("two-step", "three-step")


def indian_pines() -> np.ndarray:
    """200 bands by 2401 pixels: every third pixel each way."""
    from tensorly.datasets import load_indian_pines

    cube = np.asarray(load_indian_pines().tensor, float)[::3, ::3]
    return cube.reshape(-1, cube.shape[2]).T


options = parse_options(__doc__, takes_files=True)
matrices = {path.stem: jaxlr.io.read_matrix(path) for path in options.files}
for name, matrix in (matrices or {"indian_pines": indian_pines()}).items():
    pilots = few(options, [m for m in (6, 7, 9, 12, 18, 30) if m + RANK <= matrix.shape[1]])
    budgets = [jaxlr.theory.count(matrix.shape, RANK, m, method="three-step") for m in pilots]
    settings = {"rank": RANK, "snr_db": 20, "methods": METHODS, "trials": min(options.trials, 300)}
    curves = jaxlr.compare(jax.random.key(0), matrix, budget=budgets, **settings)
    figure = curves.plot("budget")
    figure.axes[0].set_title(f"{name.replace('_', ' ')}, {matrix.shape[0]} x {matrix.shape[1]}")
    columns = ("method", "budget", "count", "nmse_db", "low_db", "high_db", "median_db")
    save(options, f"budget_{name}", figure, ({key: row[key] for key in columns} for row in curves.results))
