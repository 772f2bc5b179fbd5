"""The solvers' speed beside pyproximal, cvxpy and pymanopt, and their accuracy, at the paper's size.

Every peer gets the best of several settings, and stops as soon as it is accurate enough; both are found
beforehand and not timed. jaxlr gets its defaults and a plain `vmap`. Where trials share a map, a peer too
keeps whatever depends on it alone.
"""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy
import jax
import numpy as np
import pylops
import pymanopt
import pyproximal
from _report import add_parts, heading, row
from pyproximal.optimization.primal import ADMM, ProximalGradient
from threadpoolctl import threadpool_limits

import jaxlr
from jaxlr import solvers

SHAPE, RANK, POWER, NOISE = (20, 50), 6, 2000.0, 1e-3
COUNT, AMPLE = (
    468,
    700,
)  # the nuclear norm is short of measurements at the first, and has enough at the second
TRIALS, BATCH, FRESH, PEER_TRIALS = 200, 256, 16, 3
ROUNDS = 4  # the best counts, so the first may compile
WEIGHT = (NOISE * POWER / np.prod(SHAPE)) ** 0.5 * np.sqrt(SHAPE).sum() / 2  # the default at this noise
GAP = 1e-6  # relative excess of the objective that counts as solved

Solve = Callable[[], np.ndarray]  # gives vec(L)


class Timing(NamedTuple):
    """Seconds a solve, and the median relative excess of the objective."""

    single: float
    batch: float
    fresh: float
    gap: float


def draw(count: int, trials: int) -> tuple[jaxlr.maps.Dense, np.ndarray, np.ndarray]:
    """One Gaussian map, and for each trial vec(L) and its measurements."""
    sensing = jaxlr.maps.gaussian(jax.random.key(0), SHAPE, count, POWER)
    normal = np.random.default_rng(0).standard_normal
    truths = (normal((trials, SHAPE[1], RANK)) @ normal((trials, RANK, SHAPE[0]))).reshape(trials, -1)
    return sensing, truths, truths @ np.asarray(sensing.matrix).T + NOISE**0.5 * normal((trials, count))


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


class Case:
    """One trial's objective, and the least value that a tightly converged solver finds for it."""

    def __init__(self, matrix: np.ndarray, y: np.ndarray, weight: float, best: np.ndarray) -> None:
        self.matrix, self.y, self.weight = matrix, y, weight
        self.least = self.objective(best)

    def objective(self, x: np.ndarray) -> float:
        penalty = self.weight * np.linalg.norm(x.reshape(SHAPE[::-1]), "nuc")
        return np.sum((self.y - self.matrix @ x) ** 2) / 2 + penalty

    def gap(self, x: np.ndarray) -> float:
        return self.objective(x) / self.least - 1

    def steps_needed(self, run: Callable[..., np.ndarray], limit: int) -> int:
        """The first iteration of `run(steps, callback)` that is accurate enough, or `limit`."""
        gaps = []

        def watch(x: np.ndarray) -> None:
            gaps.append(self.gap(x))
            if gaps[-1] <= GAP:
                raise StopIteration

        with contextlib.suppress(StopIteration):
            run(limit, watch)
        return len(gaps)


def fista(case: Case) -> tuple[Solve, Solve]:
    """pyproximal's FISTA at the exact Lipschitz step, warm-started down a ladder of weights."""
    # Not `explicit`, or pyproximal would form S^T S, which FISTA does not use.
    operator = pylops.FunctionOperator(case.matrix.dot, case.matrix.T.dot, *case.matrix.shape)
    fit = pyproximal.L2(Op=operator, b=case.y)

    def step_size() -> float:
        return 1 / np.linalg.eigvalsh(case.matrix @ case.matrix.T)[-1]

    def run(rungs: int, tau: float, steps: int, callback: Any = None) -> np.ndarray:
        x = np.zeros(case.matrix.shape[1])
        for rung in range(rungs, -1, -1):
            penalty = pyproximal.Nuclear(SHAPE[::-1], WEIGHT * 3**rung)
            stage = {"niter": 20} if rung else {"niter": steps, "callback": callback}
            x = ProximalGradient(fit, penalty, x, tau=tau, acceleration="fista", **stage)
        return x

    tau = step_size()
    needs = {rungs: case.steps_needed(functools.partial(run, rungs, tau), 2000) for rungs in (0, 2, 4)}
    rungs = min(needs, key=lambda rungs: needs[rungs] + 20 * rungs)
    return lambda: run(rungs, step_size(), needs[rungs]), lambda: run(rungs, tau, needs[rungs])


def admm(case: Case) -> tuple[Solve, Solve]:
    """pyproximal's ADMM with a cached Cholesky factor, at the best of several penalties."""
    penalty, zeros = pyproximal.Nuclear(SHAPE[::-1], WEIGHT), np.zeros(case.matrix.shape[1])

    def new_fit() -> pyproximal.L2:
        return pyproximal.L2(Op=pylops.MatrixMult(case.matrix), b=case.y, densesolver="factorize")

    def run(fit: pyproximal.L2, tau: float, steps: int, callback: Any = None) -> np.ndarray:
        return ADMM(fit, penalty, zeros, tau=tau, niter=steps, callback=callback)[0]

    fit = new_fit()
    needs = {tau: case.steps_needed(functools.partial(run, fit, tau), 100) for tau in (10.0, 20.0, 40.0)}
    tau = min(needs, key=needs.__getitem__)
    return lambda: run(new_fit(), tau, needs[tau]), lambda: run(fit, tau, needs[tau])


def scs(case: Case) -> tuple[Solve, Solve]:
    """cvxpy with SCS, at the loosest tolerance that is accurate enough."""

    def build() -> cvxpy.Problem:
        x, y = cvxpy.Variable(SHAPE), cvxpy.Parameter(len(case.y), value=case.y)
        fit = cvxpy.sum_squares(y - case.matrix @ cvxpy.vec(x, order="F")) / 2
        return cvxpy.Problem(cvxpy.Minimize(fit + WEIGHT * cvxpy.normNuc(x)))

    def run(problem: cvxpy.Problem, eps: float) -> np.ndarray:
        problem.solve(solver="SCS", eps=eps, warm_start=False)
        return problem.variables()[0].value.ravel(order="F")

    problem = build()
    eps = next((eps for eps in (1e-3, 1e-4, 1e-5) if case.gap(run(problem, eps)) <= GAP), 1e-6)
    return lambda: run(build(), eps), lambda: run(problem, eps)


def riemannian(case: Case) -> tuple[Solve, Solve]:
    """pymanopt's fixed-rank conjugate gradient from the spectral start, under its best rule for beta."""
    manifold = pymanopt.manifolds.FixedRankEmbedded(*SHAPE[::-1], RANK)
    last: dict[str, Any] = {}

    def residual(u: np.ndarray, s: np.ndarray, vt: np.ndarray) -> np.ndarray:
        if last.get("u") is not u:  # the cost and the gradient at one point share a product
            last.update(u=u, residual=case.matrix @ ((u * s) @ vt).ravel() - case.y)
        return last["residual"]

    @pymanopt.function.numpy(manifold)
    def cost(u: np.ndarray, s: np.ndarray, vt: np.ndarray) -> float:
        return np.sum(residual(u, s, vt) ** 2) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(u: np.ndarray, s: np.ndarray, vt: np.ndarray) -> tuple[np.ndarray, ...]:
        full = (residual(u, s, vt) @ case.matrix).reshape(SHAPE[::-1])
        return full @ vt.T * s, np.sum(u * (full @ vt.T), axis=0), s[:, None] * (u.T @ full)

    def run(rule: str, steps: int, log: int = 0) -> Any:
        u, s, vt = np.linalg.svd((case.y @ case.matrix).reshape(SHAPE[::-1]), full_matrices=False)
        start = u[:, :RANK], s[:RANK], vt[:RANK]
        measurements = residual(*start) + case.y
        start = u[:, :RANK], s[:RANK] * (measurements @ case.y) / (measurements @ measurements), vt[:RANK]
        optimizer = pymanopt.optimizers.ConjugateGradient(
            rule, max_iterations=steps, verbosity=0, log_verbosity=log
        )
        problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        return optimizer.run(problem, initial_point=start)

    def steps_needed(rule: str) -> int:
        costs = np.array(run(rule, 1000, log=1).log["iterations"]["cost"])
        return int(np.sum(costs > case.least * (1 + GAP))) + 1

    needs = {rule: steps_needed(rule) for rule in ("HestenesStiefel", "PolakRibiere", "HagerZhang")}
    rule = min(needs, key=needs.__getitem__)

    def solve() -> np.ndarray:
        u, s, vt = run(rule, needs[rule]).point
        return ((u * s) @ vt).ravel()

    return solve, solve


def peer_timer(tune: Callable[[Case], tuple[Solve, Solve]], cases: list[Case]) -> Callable[[], Timing]:
    """Medians over the cases, on whichever number of BLAS threads is quicker."""
    with threadpool_limits(1):
        solves = list(map(tune, cases))
        gap = np.median([case.gap(batched()) for case, (_, batched) in zip(cases, solves, strict=True)])

    def on_threads(limit: int | None) -> np.ndarray:
        with threadpool_limits(limit):
            return np.median([list(map(seconds, pair)) for pair in solves], axis=0)

    def time_it() -> Timing:
        alone, shared = np.minimum(on_threads(1), on_threads(None))
        return Timing(alone, shared, alone, gap)

    return time_it


def compare_speeds(
    name: str, count: int, options: dict[str, Any], weight: float, peers: dict[str, Any]
) -> None:
    """Print a table: the solver at its defaults under a plain `vmap`, the same tuned, and its peers."""
    sensing, truths, measurements = draw(count, BATCH)
    solve = functools.partial(getattr(solvers, name), **options)

    def solved(y: np.ndarray, **settings: float) -> np.ndarray:
        return np.asarray(solve(sensing, y, **settings).matrix).ravel(order="F")

    cases = [
        Case(np.asarray(sensing.matrix), y, weight, solved(y, tolerance=1e-9))
        for y in measurements[:PEER_TRIALS]
    ]
    maps = jax.vmap(lambda key: jaxlr.maps.gaussian(key, SHAPE, count, POWER))(
        jax.random.split(jax.random.key(1), FRESH)
    )
    noise = NOISE**0.5 * np.random.default_rng(1).standard_normal((FRESH, count))
    fresh_measurements = np.matvec(np.asarray(maps.matrix), truths[:FRESH]) + noise

    def gaps(**settings: float) -> list[float]:
        return [case.gap(solved(case.y, **settings)) for case in cases]

    def timer(keep: Callable[[Any], Any], **settings: float) -> Callable[[], Timing]:
        def one(sensing: Any, y: jax.Array) -> Any:
            return keep(solve(sensing, y, **settings))

        alone, shared, fresh = (jax.jit(run) for run in (one, jax.vmap(one, (None, 0)), jax.vmap(one)))
        gap = np.median(gaps(**settings))
        return lambda: Timing(
            np.median([seconds(functools.partial(alone, sensing, case.y)) for case in cases]),
            seconds(functools.partial(shared, sensing, measurements)) / BATCH,
            seconds(functools.partial(fresh, maps, fresh_measurements)) / FRESH,
            gap,
        )

    tolerance = next(value for value in np.geomspace(1e-2, 1e-6, 13) if max(gaps(tolerance=value)) <= GAP)
    timers = {
        f"`{name}`": timer(lambda solution: solution.matrix),
        "the same, with its status read": timer(lambda solution: solution),
        "the same, status unread and tolerance tuned": timer(
            lambda solution: solution.matrix, tolerance=tolerance
        ),
    } | {peer: peer_timer(tune, cases) for peer, tune in peers.items()}
    # In turn, so that a busy spell on the host falls on all alike.
    rounds = [[time_it() for time_it in timers.values()] for _ in range(ROUNDS)]
    print_speeds(
        count, {label: Timing(*best) for label, best in zip(timers, np.min(rounds, axis=0), strict=True)}
    )


def print_speeds(count: int, timings: dict[str, Timing]) -> None:
    """In milliseconds, and as so many times the rate of the last row."""
    last = list(timings.values())[-1]
    heading(
        f"p = {count}: ms a solve (times as fast)", "alone", "sharing a map", "a map each", "objective gap"
    )
    for name, timing in timings.items():
        pairs = zip(timing[:3], last[:3], strict=True)
        row(name, *(f"{own * 1e3:.1f} ({theirs / own:.1f})" for own, theirs in pairs), f"{timing.gap:.0e}")


def speed() -> None:
    """Time per solve: alone, in a batch that shares the map, and in one with a fresh map for each trial."""
    peers = {"pyproximal, FISTA": fista, "pyproximal, ADMM": admm, "cvxpy, SCS": scs}
    for count in (COUNT, AMPLE):
        compare_speeds("nuclear_norm", count, {"noise": NOISE}, WEIGHT, peers)
    compare_speeds("gauss_newton", COUNT, {"rank": RANK}, 0.0, {"pymanopt, conjugate gradient": riemannian})


def accuracy() -> None:
    counts = {"nuclear_norm": [426, 468, AMPLE], "gauss_newton": [426, 468], "altmin": [468]}
    heading("Solver", "p", f"median NMSE of {TRIALS} trials, dB", "`ok`", "median steps")
    for name in counts:
        options = {"noise": NOISE} if name == "nuclear_norm" else {"noise": NOISE, "rank": RANK}
        solve = jax.jit(jax.vmap(functools.partial(getattr(solvers, name), **options), (None, 0)))
        for count in counts[name]:
            sensing, truths, measurements = draw(count, TRIALS)
            # Small batches, because each runs as long as its slowest trial.
            parts = [solve(sensing, batch) for batch in np.split(measurements, TRIALS // 25)]
            found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
            errors = np.asarray(found.matrix).mT.reshape(truths.shape) - truths
            median = 10 * np.log10(np.median(np.sum(errors**2, axis=1) / np.sum(truths**2, axis=1)))
            row(f"`{name}`", count, median, f"{found.ok.mean():.0%}", round(np.median(found.steps)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "jaxlr: ")  # the accuracy table counts the flags
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, speed, accuracy)
    for part in parser.parse_args().parts:
        part()


if __name__ == "__main__":
    main()
