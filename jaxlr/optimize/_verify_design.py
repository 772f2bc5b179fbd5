"""Search for the map of least MSE, and compare it with Lemmas 1 and 2, or with the design for a prior."""

import functools

import jax
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_count, as_key, as_positive, check_choice
from jaxlr._linalg import hermitian, matmul, norm, squared_norm
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.design._allocation import with_power
from jaxlr.maps import Dense, Map
from jaxlr.maps._base import check_map
from jaxlr.optimize._descent import Descent, Search, as_search, minimise, require_room, trimmed
from jaxlr.optimize._problem import (
    Assessment,
    DesignProblem,
    PriorProblem,
    SubspaceProblem,
    as_prior_problem,
    as_problem,
    assess,
)
from jaxlr.optimize._turning import minimise_with_turns
from jaxlr.optimize._verdict import Verification, weigh


class DesignReport(Verification):
    """A `Verification` of Lemmas 1 and 2, or of the design for a prior.

    Attributes:
        map: The best map found.
        kkt_residual: ||grad MSE + 2 mu S|| / ||2 mu S|| at that map: zero where it is stationary.
        power_residual: Its ||S||_F^2 / P - 1: zero where it is feasible and leaves no slack.
        multiplier: The mu that fits the KKT conditions best there: -dMSE/dP.
        closed_form_multiplier: The paper's mu = tr(D^1/2)^2 / P^2, or for a prior 1 / v^2.
        leakage: The share of its power outside the subspace, which Lemma 1 says is zero. For a prior it is
            zero, and A is S.
        distance: The relative distance between the two designs' A A^H, which the free rotation V_A leaves
            unchanged; in white noise, where U_A is free too, between their A^H A. It need not vanish if
            the noise has a tie at its (Nr)th quietest direction. None for a claim without a map.
    """

    map: Dense
    kkt_residual: Array
    power_residual: Array
    multiplier: Array
    closed_form_multiplier: Array
    leakage: Array
    distance: Array | None


def verify_design(
    key: Array,
    basis: ArrayLike,
    columns: int,
    power: Scalar,
    noise: ArrayLike,
    *,
    count: int | None = None,
    over: str = "A",
    claimed_mse: Scalar | None = None,
    claimed_map: Map | None = None,
    starts: int = 3,
    max_steps: int = 5000,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Scalar | None = None,
) -> DesignReport:
    """Minimise tr((A^H C^-1 A)^-1) at this power from random starts, and compare with `design.optimal_map`.

    Args:
        key: Draws the starts.
        basis: (M, r) column space F of the matrix. It sets the precision.
        columns: N.
        power: The budget P for ||S||_F^2.
        noise: C, as a variance, p variances or a (p, p) covariance.
        count: The number of measurements p >= Nr in white noise; by default Nr.
        over: "A" searches the (p, Nr) matrices A = S (I kron F), which checks Lemma 2. "S" searches all
            (p, MN) maps, which checks Lemma 1 too.
        claimed_mse: A least MSE to check in place of the closed form.
        claimed_map: A map to check in its place. It must attain `claimed_mse`, if that is given.
        starts: The number of random starts.
        max_steps: The most steps of one start.
        optimizer: Any optax optimiser; by default L-BFGS. It sees log MSE, and entries of order one.
        tolerance: The largest |gap| that passes; by default 1e-8 in float64 and 1e-3 in float32.

    Notes:
        With p > Nr, noise that is white to about seven digits leaves almost no slope, and the search can end
        `NOT_CONVERGED`.

    Examples:
        >>> import jax, jaxlr
        >>> key = jax.random.key(0)
        >>> basis, covariance = jax.random.normal(key, (4, 2)), jaxlr.noise.ar1(9, 0.9)
        >>> report = jaxlr.optimize.verify_design(key, basis, columns=3, power=30.0, noise=covariance)
        >>> print(report.verified)
        True
    """
    check_choice("over", over, ("A", "S"))
    key, problem = as_key(key), as_problem(basis, columns, power, noise, count)
    search = as_search(starts, max_steps, optimizer, tolerance, problem.dtype)
    return _verify(key, problem, search, over, claimed_mse, claimed_map)


def verify_prior_design(
    key: Array,
    prior: Prior,
    budget: int,
    power: Scalar,
    noise: ArrayLike,
    *,
    claimed_mse: Scalar | None = None,
    claimed_map: Map | None = None,
    starts: int = 3,
    max_steps: int = 5000,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Scalar | None = None,
) -> DesignReport:
    """Minimise the LMMSE estimate's MSE over all (budget, MN) maps, and compare with `design.for_prior`.

    The search starts at random, and sees no eigenvector of the prior or of the noise. The arguments are
    those of `for_prior`, and the options those of `verify_design`.
    """
    problem = as_prior_problem(as_prior(prior), power, noise, as_count("budget", budget, 1))
    search = as_search(starts, max_steps, optimizer, tolerance, problem.dtype)
    return _verify(as_key(key), problem, search, "S", claimed_mse, claimed_map)


def _verify(
    key: Array,
    problem: DesignProblem,
    search: Search,
    over: str,
    claimed_mse: Scalar | None,
    claimed_map: Map | None,
) -> DesignReport:
    require_room(search, problem.count, problem.unknowns if over == "A" else problem.entries, problem.dtype)
    claimed, witness = _claim(problem, claimed_mse, claimed_map)
    found, sensing = _search(key, problem, search, over)
    best = assess(sensing, problem)
    return trimmed(_report(problem, found, search.tolerance, sensing, best, claimed, witness))


def _claim(
    problem: DesignProblem, error: Scalar | None, sensing: Map | None
) -> tuple[Array, Assessment | None]:
    """The MSE to check, and what the map that comes with it achieves."""
    if sensing is not None:
        check_map(sensing)
        witness = assess(sensing, problem)
        return witness.mse if error is None else _as_error(error, problem), witness
    if error is not None:
        return _as_error(error, problem), None
    best = problem.closed_form()
    return _as_error(best.mse, problem), assess(best.map, problem)


def _as_error(error: Scalar, problem: DesignProblem) -> Array:
    return as_positive("claimed_mse", error).astype(problem.power.dtype)


@functools.partial(jax.jit, static_argnames="over")
def _search(key: Array, problem: DesignProblem, search: Search, over: str) -> tuple[Descent, Dense]:
    shape = (problem.count, problem.unknowns if over == "A" else problem.entries)

    def loss(matrix: Array) -> Array:
        restricted = matrix if over == "A" else problem.restrict(problem.as_map(matrix))
        return problem.log_error(restricted, squared_norm(matrix))

    if isinstance(problem, PriorProblem) and problem.noise.ndim:
        found = minimise_with_turns(loss, shape, problem.dtype, key, search)
    else:
        found = minimise(loss, lambda start: random.normal(start, shape, problem.dtype), key, search)
    matrix = with_power(found.parameters, problem.power)
    if over == "A":  # S = A (I kron F)^H
        assert isinstance(problem, SubspaceProblem)
        matrix = matmul(matrix.reshape(problem.count, problem.columns, -1), hermitian(problem.basis))
    return found._replace(parameters=None), problem.as_map(matrix.reshape(problem.count, -1))


@jax.jit
def _report(
    problem: DesignProblem,
    found: Descent,
    tolerance: Array,
    sensing: Dense,
    best: Assessment,
    claimed: Array,
    witness: Assessment | None,
) -> DesignReport:
    attained = None if witness is None else (witness.mse, witness.power)
    verification = weigh(problem, found, tolerance, claimed=claimed, optimized=best.mse, witness=attained)
    decay = problem.decay(best.restricted, best.power)
    claimed_decay = decay if witness is None else problem.decay(witness.restricted, witness.power)
    return DesignReport(
        **vars(verification),
        map=sensing,
        kkt_residual=found.slope / 2 / decay,
        power_residual=best.power / problem.power - 1,
        multiplier=decay * verification.optimized_mse / problem.power,
        closed_form_multiplier=claimed_decay * verification.closed_form_mse / problem.power,
        leakage=best.leakage,
        distance=None if witness is None else _distance(best.restricted, witness.restricted, problem),
    )


def _distance(found: Array, claimed: Array, problem: DesignProblem) -> Array:
    def gram(matrix: Array) -> Array:
        matrix = matrix if problem.noise.ndim else hermitian(matrix)
        return matmul(matrix, hermitian(matrix))

    return norm(gram(found) - gram(claimed)) / norm(gram(claimed))
