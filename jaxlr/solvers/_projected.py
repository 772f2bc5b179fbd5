"""Gradient descent, projected onto the matrices of rank r: the frame of `svp` and `niht`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr._estimate import Factored
from jaxlr._linalg import divide, epsilon, hermitian, matmul, qr, squared_norm
from jaxlr.solvers._factors import balance
from jaxlr.solvers._fixed_rank import has_settled
from jaxlr.solvers._loop import Limits, Progress, either, iterate, size
from jaxlr.solvers._problem import Problem

_MEMORY = 0.97  # of past residuals: long steps pay off only if the residual may rise for a while

StepRule = Callable[[Factored, Array, Array], Array]
"""The step length, from the iterate, A^H(residual), and ||dL||^2 / ||A(dL)||^2 over the last step."""


class _State(NamedTuple):
    factors: Factored  # the left one is orthonormal
    residual: Array
    secant: Array
    caution: Array  # halves with each step in a row that fails
    worst: Array  # the largest residual that a step may leave
    settled: Array


def _truncate(matrix: Array, basis: Array) -> Factored:
    """The best rank-r part of `matrix`, by a step of subspace iteration from the last column space.

    Its error is of third order in the step, so the fixed points are those of a full SVD.
    """
    rows = qr(matmul(hermitian(matrix), basis))[0]
    left = qr(matmul(matrix, rows))[0]
    return Factored(left, matmul(hermitian(left), matrix))


def project_gradients(
    problem: Problem, start: Factored, rule: StepRule, limits: Limits
) -> tuple[Factored, Progress]:
    """Repeat L <- best rank-r part of L + length A^H(y - A(L)), retrying a step that fails at half length."""

    def step(state: _State) -> _State:
        matrix, gradient = state.factors.matrix, problem.sensing._adjoint(state.residual)
        length = state.caution * rule(state.factors, gradient, state.secant)
        factors = _truncate(matrix + length * gradient, state.factors.left)
        residual = problem.residual(factors)
        moved, misfit = size(residual - state.residual), size(residual)
        taken = _State(
            factors,
            residual,
            divide(squared_norm(factors.matrix - matrix), moved**2),
            jnp.ones_like(state.caution),
            _MEMORY * state.worst + (1 - _MEMORY) * misfit,
            has_settled(problem, moved, residual, limits.tolerance),
        )
        refused = state._replace(caution=state.caution / 2)
        accept = ~(misfit > state.worst + 10 * epsilon(misfit))  # NaN is let through, to end the loop
        return either(accept, taken, refused)

    residual = problem.residual(start)
    one = jnp.ones_like(problem.unit)
    first = _State(start, residual, one, one, size(residual), jnp.bool_(False))
    state, progress = iterate(first, step, lambda state: state.settled, limits.max_steps)
    return balance(state.factors)[0], progress
