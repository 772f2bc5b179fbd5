"""Time one start of `optimize.verify_design` at the paper's size: p = 426 and Nr = 300, in float64."""

import time

import jax
from _report import heading, row

from jaxlr import noise, optimize

ROWS, COLUMNS, RANK, COUNT, POWER = 20, 50, 6, 426, 1000.0


def timed(basis: jax.Array, covariance: jax.Array) -> tuple[float, optimize.DesignReport]:
    start = time.perf_counter()
    report = optimize.verify_design(jax.random.key(0), basis, COLUMNS, POWER, covariance, starts=1)
    jax.block_until_ready(report)
    return time.perf_counter() - start, report


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    basis_key, noise_key = jax.random.split(jax.random.key(1))
    basis = jax.random.normal(basis_key, (ROWS, RANK))
    covariances = {
        "AR(1), correlation 0.9": noise.ar1(COUNT, 0.9),
        "random, condition 1e2": noise.random_covariance(noise_key, COUNT, condition=1e2),
        "random, condition 1e6": noise.random_covariance(noise_key, COUNT, condition=1e6),
    }
    heading("Noise covariance", "steps", "gap", "verified", "first call, s", "compiled, s")
    for name, covariance in jax.block_until_ready(covariances).items():
        jax.clear_caches()
        first, _ = timed(basis, covariance)
        later, report = timed(basis, covariance)
        row(name, report.steps[0], f"{report.gap:.0e}", report.verified, first, later)


if __name__ == "__main__":
    main()
