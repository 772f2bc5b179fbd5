"""Check the water-filling design: search every A for the least MSE of the shrinkage estimator."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlr import design
from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_key, as_spectrum
from jaxlr._core.precision import at_precision
from jaxlr._linalg import squared
from jaxlr.design._allocation import with_power
from jaxlr.optimize._descent import Search, as_search, minimise, require_room, trimmed
from jaxlr.optimize._objective import trace_of_inverse
from jaxlr.optimize._problem import SubspaceProblem, as_problem
from jaxlr.optimize._verdict import Verification, weigh


class WaterFillingReport(Verification):
    """A `Verification` with the (r,) `powers` that the search gave Q's rows, and the `closed_form_powers`."""

    powers: Array
    closed_form_powers: Array


def verify_water_filling(
    key: Array,
    basis: ArrayLike,
    singular_values: ArrayLike,
    columns: int,
    power: Scalar,
    noise: Scalar,
    *,
    starts: int = 3,
    max_steps: int = 5000,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Scalar | None = None,
) -> WaterFillingReport:
    """Check `design.water_filling`, whose arguments these are; the options are those of `verify_design`.

    The search minimises tr((R^-1 + A^H A / sigma^2)^-1) over all (Nr, Nr) matrices A, diagonal or not.
    R is the prior covariance of vec(Q), with the variance lambda_k^2 / N in row k.
    """
    key, problem = as_key(key), as_problem(basis, columns, power, noise)
    claim = design.water_filling(basis, singular_values, columns=columns, power=power, noise=noise)
    search = as_search(starts, max_steps, optimizer, tolerance, problem.dtype)
    require_room(search, problem.count, problem.unknowns, problem.dtype)
    return trimmed(_verify(key, problem, as_spectrum(singular_values), search, claim))


@jax.jit
def _verify(
    key: Array, problem: SubspaceProblem, values: Array, search: Search, claim: design.WaterFilling
) -> WaterFillingReport:
    prior = jnp.tile(at_precision(values, problem.dtype) ** 2 / problem.columns, problem.columns)
    shape = (problem.count, problem.unknowns)

    def error(restricted: Array) -> Array:
        # As tr(R (I + R^1/2 A^H A R^1/2 / sigma^2)^-1), which allows singular values of zero.
        return trace_of_inverse(
            restricted * jnp.sqrt(prior / problem.noise)[None, :], prior, jnp.ones_like(prior)
        )

    def loss(matrix: Array) -> Array:
        return jnp.log(error(with_power(matrix, problem.power)) / problem.unit)

    found = minimise(loss, lambda start: random.normal(start, shape, problem.dtype), key, search)
    report = weigh(
        problem._replace(code=jnp.where(problem.code, problem.code, claim.code)),
        found,
        search.tolerance,
        claimed=claim.mse,
        optimized=problem.unit * jnp.exp(found.loss),
        witness=(error(claim.map._restrict(problem.basis)), claim.map.power),
    )
    spent = squared(with_power(found.parameters, problem.power)).reshape(-1, len(values))
    return WaterFillingReport(**vars(report), powers=spent.sum(axis=0), closed_form_powers=claim.powers)
