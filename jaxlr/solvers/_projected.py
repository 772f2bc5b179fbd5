"""`svp` and `niht`: gradient descent, projected onto the matrices of rank r, with two rules for its step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar
from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import either
from jaxlr._linalg import divide, epsilon, hermitian, matmul, qr, squared_norm
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import balance
from jaxlr.solvers._fixed_rank import has_settled, solve_at_rank
from jaxlr.solvers._loop import Limits, Progress, iterate, size
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._solution import Solution

_MEMORY = 0.97  # of past residuals: long steps pay off only if the residual may rise for a while

StepRule = Callable[[Factored, Array, Array], Array]
"""The step length, from the iterate, A^H(residual), and ||dL||^2 / ||A(dL)||^2 over the last step."""


def svp(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    max_steps: int = 3000,
    tolerance: Scalar = 1e-4,
) -> Solution:
    """Minimise ||y - A(L)|| at rank r by singular value projection: a gradient step, then truncation.

    The step length is 1 / (1 + delta) for the isometry constant delta that the last step met, which is
    Barzilai and Borwein's rule.

    Args:
        sensing: Any map A.
        y: (p,) measurements.
        rank: r.
        noise: The noise on `y`. It is whitened, and shows up a fit that has stalled.
        max_steps: The most gradient steps.
        tolerance: Stop once a step moves A(L) by less than this share of the residual or the noise.
    """
    return solve_at_rank(_by_secants, Request(sensing, y, noise, None, max_steps, tolerance), rank)


def _by_secants(problem: Problem, start: Factored, _: Array, limits: Limits) -> tuple[Factored, Progress]:
    return _project_gradients(problem, start, lambda at, gradient, secant: secant, limits)


def niht(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    max_steps: int = 3000,
    tolerance: Scalar = 1e-4,
) -> Solution:
    """Minimise ||y - A(L)|| at rank r by normalised iterative hard thresholding.

    It is `svp` with the step length that would be exact if L's column space stayed as it is.

    Args:
        sensing: Any map A.
        y: (p,) measurements.
        rank: r.
        noise: The noise on `y`. It is whitened, and shows up a fit that has stalled.
        max_steps: The most gradient steps.
        tolerance: Stop once a step moves A(L) by less than this share of the residual or the noise.
    """
    return solve_at_rank(_by_exact_lengths, Request(sensing, y, noise, None, max_steps, tolerance), rank)


def _by_exact_lengths(
    problem: Problem, start: Factored, _: Array, limits: Limits
) -> tuple[Factored, Progress]:
    def length(at: Factored, gradient: Array, _: Array) -> Array:
        inside = Factored(at.left, matmul(hermitian(at.left), gradient))
        curvature = squared_norm(problem.sensing._apply_factored(inside))
        # With no gradient inside the column space the rule says nothing, and the map's mean gain serves.
        return jnp.where(curvature > 0, divide(squared_norm(inside.right), curvature), 1)

    return _project_gradients(problem, start, length, limits)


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


def _project_gradients(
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
