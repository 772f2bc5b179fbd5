"""Complete a 1000 x 1000 matrix of rank 10 from 3 dof exact entries, in float64."""

import resource
import sys
import time

import jax

import jaxlr

SHAPE, RANK, OVERSAMPLING = (1000, 1000), 10, 3


def peak_gigabytes() -> float:
    """The most memory that this process has held, Python and JAX included."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    truth_key, mask_key = jax.random.split(jax.random.key(0))
    truth = jaxlr.synthetic.low_rank_factors(truth_key, SHAPE, RANK)
    sensing = jaxlr.maps.entries(mask_key, SHAPE, OVERSAMPLING * RANK * (sum(SHAPE) - RANK))
    y = sensing(truth)
    print("| Solver | Relative error | Status | Steps | Solving, s | Compiling, s | Peak memory so far, GB |")
    print("|---" * 7 + "|")
    for name in ("gauss_newton", "altmin", "svp", "niht"):
        start = time.perf_counter()
        solve = jax.jit(getattr(jaxlr.solvers, name), static_argnums=2).lower(sensing, y, RANK).compile()
        compiled = time.perf_counter()
        solution = jax.block_until_ready(solve(sensing, y))
        solved = time.perf_counter()
        error = jaxlr.nmse(solution, truth) ** 0.5
        print(
            f"| {name} | {error:.1e} | {solution.status.name} | {solution.steps} "
            f"| {solved - compiled:.1f} | {compiled - start:.1f} | {peak_gigabytes():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
