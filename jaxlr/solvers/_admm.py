"""The nuclear-norm problem by over-relaxed ADMM, for a map whose least-squares step is cheap."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr._core.estimate import Factored
from jaxlr._linalg import divide, eigh, epsilon, hermitian, matmul, svd
from jaxlr.maps._base import Map
from jaxlr.maps._dense import Dense
from jaxlr.maps._entries import Entries
from jaxlr.maps._fast import Fast
from jaxlr.solvers._loop import Limits, Progress, iterate, size
from jaxlr.solvers._problem import Problem
from jaxlr.solvers._threshold import shrink
from jaxlr.solvers._whitening import Whitened

Correction = Callable[[Array, Array], Array]
"""Takes X and a ridge to (A^H A + ridge)^-1 A^H (y - A(X))."""

_MOST_FACTORED_MEASUREMENTS = 2048
_LARGEST_FORMED = 2**22  # entries of S
_RELAXATION = 1.75
_FIRST_THRESHOLD = 0.4  # of a typical singular value
_TUNING_STEPS = 50


def _is_diagonal(sensing: Whitened) -> bool:
    return isinstance(sensing.inner, Entries | Fast) and sensing.factor is None


def suits_admm(sensing: Whitened) -> bool:
    """Whether the map needs no factoring, or is small enough to factor."""
    entries = sensing.count * sensing.shape[0] * sensing.shape[1]
    can_form = isinstance(sensing.inner, Dense) or entries <= _LARGEST_FORMED
    return _is_diagonal(sensing) or (can_form and sensing.count <= _MOST_FACTORED_MEASUREMENTS)


def _correction(problem: Problem) -> Correction:
    sensing, y = problem.sensing, problem.y
    if _is_diagonal(sensing) and isinstance(sensing.inner, Entries):
        # A^H A is diagonal, even if entries repeat.
        visits = jnp.real(sensing._adjoint(sensing._apply(jnp.ones(sensing.shape, y.dtype))))
        return lambda matrix, ridge: divide(sensing._adjoint(y - sensing._apply(matrix)), visits + ridge)
    rows: Map
    if _is_diagonal(sensing):
        rows, energies = sensing, jnp.real(sensing._gram(jnp.ones_like(y)))
    else:
        # Turn the measurements so that the rows are orthogonal. Neither y nor the ridge enters the
        # factoring, so trials that share a map under `vmap` share this work too.
        dense = sensing._forward(sensing.inner.to_dense())
        energies, vectors = eigh(matmul(dense, hermitian(dense)))
        independent = energies > 10 * epsilon(energies) * energies[-1]
        turn = hermitian(vectors * independent[None, :])
        rows, y = Dense._unchecked(shape=sensing.shape, matrix=matmul(turn, dense)), matmul(turn, y)
    return lambda matrix, ridge: rows._adjoint(divide(y - rows._apply(matrix), energies + ridge))


class _State(NamedTuple):
    point: Array  # L + threshold * (a subgradient of the nuclear norm at L)
    matrix: Array  # L at the last step
    moved: Array  # how far `point` has moved since
    threshold: Array  # the weight over ADMM's penalty
    age: Array  # steps so far


def admm(
    problem: Problem, weight: Array, limits: Limits, start: Factored | None = None
) -> tuple[Factored, Progress]:
    """Alternate thresholding with a least-squares step, in Douglas and Rachford's one-variable form."""
    correct = _correction(problem)
    first = _FIRST_THRESHOLD / min(problem.sensing.shape) ** 0.5 + weight

    def step(state: _State) -> _State:
        matrix = shrink(state.point, state.threshold).matrix
        # ADMM is quickest when L and the subgradient take like shares of each move. A higher power of
        # their ratio would make the threshold swing. The tuning fades, so that it cannot prevent convergence.
        primal = matrix - state.matrix
        ratio = divide(size(primal), size(state.moved - primal))
        retune = jnp.clip(ratio, 0.25, 4) ** (0.25 / (1 + (state.age / _TUNING_STEPS) ** 2))
        retune = jnp.minimum(retune, 2 * first / state.threshold)  # or the subgradient would swamp L
        threshold, dual = retune * state.threshold, retune * (state.point - matrix)
        moved = _RELAXATION * (correct(matrix - dual, weight / threshold) - dual)
        return _State(matrix + dual + moved, matrix, moved, threshold, state.age + 1)

    def stop(state: _State) -> Array:
        return size(state.moved) <= _RELAXATION * limits.tolerance * size(state.point)

    zeros = jnp.zeros(problem.sensing.shape, problem.y.dtype)
    matrix, point = zeros, correct(zeros, weight / first)
    moved = point
    if start is not None:
        # If the start solved the problem at some weight, the adjoint of its residual is that times a
        # subgradient.
        matrix, downhill = start.matrix, problem.sensing._adjoint(problem.residual(start))
        point = matrix + first * divide(downhill, svd(downhill)[1][0]) * (weight > 0)
        moved = jnp.where(size(point) > 0, point, moved)  # a start of zero must not look settled
    state, progress = iterate(
        _State(point, matrix, moved, first, jnp.zeros_like(weight)), step, stop, limits.max_steps
    )
    return shrink(state.point, state.threshold), progress
