"""The error of a solution, predicted from the measurements alone."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import as_count
from jaxlr._core.covariance import as_noise, colour
from jaxlr._core.estimate import Estimate, frobenius_norm
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, nan_on_error
from jaxlr._linalg import inner, norm, ritz_values, squared, squared_norm
from jaxlr.maps._base import Map, as_measurements, check_map
from jaxlr.maps._dense import Dense
from jaxlr.solvers._factors import values_of
from jaxlr.solvers._least_squares import in_subspace
from jaxlr.solvers._loop import typical
from jaxlr.solvers._problem import Problem, normalise
from jaxlr.solvers._solution import Solution
from jaxlr.solvers._tangent import THOROUGH_STEPS, Tangent, fit_by_levels

_PROBES, _HALVINGS, _LANCZOS_STEPS = 16, 24, 8
_LARGEST_FORMED = 2**16  # entries under a mask
_LEAST_FREEDOM = 0.05  # near a saddle, the probes can find less than none


def error_bar(
    sensing: Map, y: ArrayLike, solution: Estimate, *, noise: ArrayLike | None = None, probes: int = _PROBES
) -> Array:
    """Predict ||L_hat - L||_F^2 for the result of any solver, with no ground truth.

    It passes a few draws of noise through the solver's linearisation, and adds the bias of its shrinkage. It
    holds for a solution that is `ok`, and is infinite where the measurements leave L open. It has no
    derivative.

    Args:
        sensing: The map that the solver was given.
        y: The measurements that the solver was given.
        solution: What the solver returned.
        noise: The noise that the solver was given. None estimates it from the residual.
        probes: The number of draws, each of which costs a linear solve.

    Notes:
        It is the largest of the linearised error, generalised cross-validation and the error without
        shrinkage. It allows for repeated rows, except in a mask on over 65,536 entries. Rows that nearly
        repeat often make it infinite.
    """
    check_map(sensing)
    if type(solution) not in (Estimate, Solution):
        raise TypeError(
            f"solution must be the result of a solver, got {type(solution).__name__}; "
            "an adaptive method's estimate has its own predicted_mse."
        )
    if solution.left.ndim != 2 or solution.shape != sensing.shape:
        raise ValueError(
            f"solution has factors {solution.left.shape} and {solution.right.shape}, but the map takes one "
            f"{sensing.shape} matrix; give the solver's own map, and batch with vmap."
        )
    y, checked = (
        as_measurements("y", y, sensing.count),
        as_noise(0.0 if noise is None else noise, sensing.count),
    )
    predict = _of_solution if isinstance(solution, Solution) else _of_least_squares
    arguments = lax.stop_gradient((sensing, y, solution, checked))
    return predict(*arguments, noise is not None, as_count("probes", probes, 1))


def _draws(problem: Problem, probes: int) -> Array:
    return random.normal(random.fixed_key(), (probes, len(problem.y)), problem.y.dtype)


def _is_open(estimate: Estimate) -> Array:
    return (estimate.code >= Status.UNDERDETERMINED.value) & (estimate.code <= Status.DISCONNECTED.value)


def _left_out(problem: Problem, residual: Array, draws: Array, freedom: Array, variance: Array) -> Array:
    """The error that each measurement would show if left out of the fit: generalised cross-validation."""
    powers, variances = problem.sensing.row_powers, jnp.mean(squared(draws), axis=0)
    leverage = _leverage(powers, variances, freedom)
    return squared_norm(residual * (1 + leverage * powers)) - variance * jnp.sum(variances)


def _left_out_with_twins(
    problem: Problem, residual: Array, draws: Array, freedom: Array, variance: Array
) -> Array:
    """A measurement that has a twin is never really left out, so leave out eigenvectors of S S^H instead.

    That gives the error along a direction that no measurement sees. One that is seen keeps a share of it, and
    takes up noise.
    """
    sensing, entries = problem.sensing, float(math.prod(problem.sensing.shape))
    powers, variances = lax.map(lambda draw: ritz_values(sensing._gram, draw, _LANCZOS_STEPS), draws)
    powers, variances = jnp.maximum(powers, 0), variances / len(draws)
    usual = jnp.sum(variances * powers**2) / jnp.sum(variances * powers)
    leverage = jnp.minimum(_leverage(powers, variances, freedom), 1 / (_LEAST_FREEDOM * usual))
    unseen = squared_norm(residual + leverage * sensing._gram(residual)) - variance * jnp.sum(variances)
    kept = 1 / (1 + leverage * powers)
    removed = jnp.sum(variances * (1 - kept**2)) / jnp.sum(variances) * (sensing.count / entries)
    return unseen * (1 - removed) + variance * jnp.sum(variances * powers * (leverage * kept) ** 2)


def _leverage(powers: Array, variances: Array, freedom: Array) -> Array:
    """The t at which rows of power g, each keeping 1 / (1 + t g) of its noise, keep `freedom` in all."""
    strongest, freedom = jnp.max(powers), jnp.maximum(freedom, _LEAST_FREEDOM * jnp.sum(variances))

    def halve(_: Array, bounds: Array) -> Array:
        middle = jnp.mean(bounds)
        is_low = jnp.sum(variances / (1 + jnp.exp2(middle) * (powers / strongest))) > freedom
        return jnp.where(is_low, bounds.at[0].set(middle), bounds.at[1].set(middle))

    bounds = lax.fori_loop(0, _HALVINGS, halve, jnp.array([-30, 50], powers.dtype))
    return jnp.exp2(jnp.mean(bounds)) / strongest


@functools.partial(jax.jit, static_argnames="probes")
def _of_solution(
    sensing: Map, y: Array, solution: Solution, noise: Array, knows_noise: Array, probes: int
) -> Array:
    problem = normalise(sensing, y, noise).at_level(jnp.asarray(solution._level))
    found, ridge = problem.inward(solution), problem.weight_or(solution.weight, problem.unit)
    values, residual = values_of(found), problem.residual(found)
    draws = _draws(problem, probes) * jnp.where(knows_noise, problem.shares, 1)[None, :]
    # The noise sets how far the linear solves go.
    problem = problem._replace(deviation=jnp.where(knows_noise, problem.deviation, typical(residual)))

    def linearised(kept: Array, ridge: Array, bend: Array, steps: Array | int) -> tuple[Array, ...]:
        """A unit noise's error, the parts of it that the fit leaves, and the bias that the residual shows."""
        tangent = Tangent(problem.sensing, found, kept)

        def respond(measurements: Array) -> tuple[Array, Array, Array]:
            change = fit_by_levels(problem, tangent, measurements, steps, ridge, bend)
            rest = measurements - tangent.read(change)
            return squared_norm(tangent.plain(change)), inner(measurements, rest), squared_norm(rest)

        sides = jnp.concatenate([residual[None, :], draws])
        # Only a dense map gains from taking them together; any other would just need more memory.
        together = isinstance(sensing, Dense)
        errors, freedoms, rests = jax.vmap(respond)(sides) if together else lax.map(respond, sides)
        return errors[1:].mean(), freedoms[1:].mean(), rests[1:].mean(), errors[0]

    is_alive = values > jnp.maximum(1e-6 * jnp.max(values, initial=0), ridge / 100)
    variance_factor, freedom, rest, bias = linearised(is_alive, ridge, residual, THOROUGH_STEPS)
    variance = jnp.where(knows_noise, problem.deviation**2, squared_norm(residual) / rest)
    error = variance * variance_factor + bias
    # Cross-validation also sees the components that the fit left out.
    error = jnp.maximum(error, _left_out(problem, residual, draws, freedom, variance))
    if not sensing._is_mask or math.prod(sensing.shape) <= _LARGEST_FORMED:
        error = jnp.maximum(error, _left_out_with_twins(problem, residual, draws, freedom, variance))
    # Shrinkage hides how little a mask says of a spike, or a blur of detail: the plain fit counts too.
    steps = jnp.where(ridge > 0, THOROUGH_STEPS, 0)
    variance_factor, _, _, bias = linearised(is_alive & (values > 2 * ridge), 0 * ridge, 0 * residual, steps)
    error = jnp.maximum(error, variance * variance_factor + bias)
    # An error beyond all the energy that the measurements show is too large for a linearisation to tell.
    is_unbounded = _is_open(solution) | (error > 1)
    return nan_on_error(
        solution.code, jnp.where(is_unbounded, jnp.inf, error * (problem.unit / problem.gain) ** 2)
    )


@functools.partial(jax.jit, static_argnames="probes")
def _of_least_squares(
    sensing: Map, y: Array, estimate: Estimate, noise: Array, knows_noise: Array, probes: int
) -> Array:
    """That of the unbiased fit, which a prior can only lower."""
    problem = normalise(sensing, y.astype(jnp.result_type(y, estimate.dtype)), noise, packs=False)
    noise = jnp.where(knows_noise, at_precision(noise, problem.y.dtype), 1)

    def respond(measurements: Array) -> tuple[Array, Array, Array]:
        fitted = in_subspace(sensing, measurements, estimate.left, noise, None, False)
        return (
            frobenius_norm(fitted) ** 2,
            norm(measurements - sensing._apply_factored(fitted)) ** 2,
            _is_open(fitted),
        )

    draws = jax.vmap(functools.partial(colour, noise))(_draws(problem, probes))
    errors, rests, is_open = jax.vmap(respond)(draws)
    variance = jnp.where(knows_noise, 1, norm(y - sensing._apply_factored(estimate)) ** 2 / rests.mean())
    is_blind = ~knows_noise & (sensing.count <= estimate.right.size)
    return nan_on_error(estimate.code, jnp.where(is_open.any() | is_blind, jnp.inf, variance * errors.mean()))
