"""NMSE against the budget on real matrices, at rank 6 and an SNR of 20 dB.

With no file it uses Indian Pines (M. Baumgardner, L. Biehl and D. Landgrebe, Purdue University,
doi:10.4231/R7RX991C, CC BY 3.0), as shipped in the tensorly package.
"""

import jax
import numpy as np
from _common import Chart, few, parse_options

import jaxlr

RANK, METHODS = 6, ("two-step", "three-step")


def indian_pines() -> np.ndarray:
    """200 bands by 2401 pixels: every third pixel each way."""
    from tensorly.datasets import load_indian_pines

    cube = np.asarray(load_indian_pines().tensor, float)[::3, ::3]
    return cube.reshape(-1, cube.shape[2]).T


def main() -> None:
    options = parse_options(__doc__, takes_files=True)
    matrices = {path.stem: jaxlr.io.read_matrix(path) for path in options.files} or {
        "indian_pines": indian_pines()
    }
    for name, matrix in matrices.items():
        pilots = few(options, [m for m in (6, 7, 9, 12, 18, 30) if m + RANK <= matrix.shape[1]])
        budgets = [jaxlr.theory.count(matrix.shape, RANK, m, method="three-step") for m in pilots]
        settings = {"rank": RANK, "snr_db": 20, "methods": METHODS, "trials": min(options.trials, 300)}
        tables = [jaxlr.compare(jax.random.key(0), matrix, budget=budget, **settings) for budget in budgets]
        chart = Chart(f"budget_{name}", "measurements (% of the entries)", "NMSE (dB)")
        shares = 100 * np.array(budgets) / matrix.size
        for index, method in enumerate(METHODS):
            means, highs, medians = np.array(
                [[table.results[index][k] for k in ("nmse_db", "high_db", "median_db")] for table in tables]
            ).T
            chart.add(method, shares, means, (highs - means) / 2, medians)
        chart.add(
            f"best rank {RANK}",
            shares,
            [table.best_rank_db for table in tables],
            color="black",
            linestyle="--",
        )
        chart.axes.set_title(name.replace("_", " "))
        chart.save(options.out)


if __name__ == "__main__":
    main()
