"""Matrix factorisation by alternating minimisation, the paper's MF."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._checks import Scalar
from jaxlr._estimate import Factored
from jaxlr._linalg import divide, hermitian, matmul, qr
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import balance, stiffness, unpack
from jaxlr.solvers._fixed_rank import has_settled, solve_at_rank
from jaxlr.solvers._loop import Limits, Operator, Progress, iterate, size, solve_normal_equations
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._solution import Solution

_RELAXATION = 1.6  # any value below 2 still descends
_INNER_TOLERANCE = 0.1
_INNER_STEPS = 5


def altmin(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    max_steps: int = 500,
    tolerance: Scalar = 1e-3,
) -> Solution:
    """Minimise ||y - A(B R^H)|| by least squares in B (M, r) and R (N, r) in turn: the paper's MF.

    Each fit is exact for a small factor, and otherwise a few steps of conjugate gradients from the last
    one. It is over-relaxed, which halves the number of sweeps and keeps the fixed points.

    Args:
        sensing: Any map A.
        y: (p,) readings.
        rank: r.
        noise: The noise on `y`. It is whitened, and shows up a fit that has stalled.
        max_steps: The most sweeps over both factors.
        tolerance: Stop once a sweep moves A(L) by less than this share of the residual or the noise.
    """
    return solve_at_rank(_alternate, Request(sensing, y, noise, None, max_steps, tolerance), rank)


class _State(NamedTuple):
    factors: Factored  # the left one is orthonormal
    residual: Array
    settled: Array


def _refit(
    factor: Array, residual: Array, read: Operator, back: Operator, diagonal: Array
) -> tuple[Array, Array]:
    """Improve one factor, which `read` takes to readings, and return it with the new residual."""
    change = _RELAXATION * solve_normal_equations(
        lambda change: back(read(change)),
        back(residual),
        divide(1.0, diagonal),
        _INNER_TOLERANCE,
        _INNER_STEPS,
    )
    return factor + change, residual - read(change)


def _alternate(problem: Problem, start: Factored, _: Array, limits: Limits) -> tuple[Factored, Progress]:
    read, back = problem.sensing._apply_factored, problem.sensing._adjoint_factored

    def diagonal(at: Factored) -> Factored:
        return unpack(stiffness(problem.sensing, at), at)

    # The factor that is held is made orthonormal, so L's condition number does not slow the other's fit.
    def step(state: _State) -> _State:
        at = state.factors
        right, residual = _refit(
            at.right,
            state.residual,
            lambda right: read(Factored(at.left, right)),
            lambda r: back(r, at).right,
            diagonal(at).right,
        )
        basis, core = qr(hermitian(right))
        half = Factored(matmul(at.left, hermitian(core)), hermitian(basis))
        left, _ = _refit(
            half.left,
            residual,
            lambda left: read(Factored(left, half.right)),
            lambda r: back(r, half).left,
            diagonal(half).left,
        )
        basis, core = qr(left)
        factors = Factored(basis, matmul(core, half.right))
        residual = problem.residual(factors)
        return _State(
            factors,
            residual,
            has_settled(problem, size(residual - state.residual), residual, limits.tolerance),
        )

    first = _State(start, problem.residual(start), jnp.bool_(False))
    state, progress = iterate(first, step, lambda state: state.settled, limits.max_steps)
    return balance(state.factors)[0], progress
