"""Derivatives of a solution, from the condition that it is stationary rather than from the iterations.

Every solver stops at a stationary point of the objective in `_factors`, so one rule serves them all.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import Factored, unknowns
from jaxlr._linalg import Operator, divide, epsilon, hermitian, magnitude, matmul
from jaxlr.solvers._factors import pack, unpack, values_of, vjp
from jaxlr.solvers._loop import conjugate_gradients
from jaxlr.solvers._problem import Problem

_MOST_STEPS = 5000


@jax.custom_jvp
def stationary(factors: Factored, problem: Problem, ridge: Array) -> Factored:
    """The balanced `factors`, with the derivatives that they have as the solution of `problem`."""
    return factors


def _gradient(factors: Factored, problem: Problem, ridge: Array) -> Array:
    return ridge * pack(factors) - vjp(problem.sensing, factors, problem.residual(factors))


def _gauge(at: Factored, change: Array) -> Array:
    """A curvature along (U X, -X V), which leaves U V alone and would make the Hessian singular."""
    moved = unpack(change, at)
    drift = matmul(hermitian(at.left), moved.left) - matmul(moved.right, hermitian(at.right))
    return pack(Factored(matmul(at.left, drift), -matmul(drift, at.right)))


@stationary.defjvp
def _stationary_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Factored, Factored]:
    _, problem, ridge = primals
    factors = stationary(*primals)
    _, force = jax.jvp(lambda *data: _gradient(factors, *data), primals[1:], tangents[1:])
    _, curvature = jax.linearize(lambda at: _gradient(at, problem, ridge), factors)

    # A component that has been shrunk to zero stays there.
    values = values_of(lax.stop_gradient(factors))[None, :]
    alive = values > 100 * epsilon(values) * magnitude(values)
    scales = divide(1.0, jnp.where(alive, values + lax.stop_gradient(ridge), 0))
    isolated = (ridge > 0) | (unknowns(factors.shape, alive.sum()) <= problem.sensing.count)

    def hessian(change: Array) -> Array:
        return curvature(unpack(change, factors)) + _gauge(factors, change)

    def solve(_: Operator, target: Array) -> Array:
        unit, tolerance = magnitude(target), epsilon(target) ** 0.7
        change, progress = conjugate_gradients(hessian, target / unit, scales, tolerance, _MOST_STEPS)
        return jnp.where(progress.converged & isolated, change * unit, jnp.nan)

    # The Hessian is symmetric under the real inner product, and JAX transposes without conjugating.
    change = lax.custom_linear_solve(
        hessian, -force, solve, transpose_solve=lambda _, target: jnp.conj(solve(_, jnp.conj(target)))
    )
    return factors, unpack(change, factors)
