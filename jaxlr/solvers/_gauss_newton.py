"""Gauss-Newton on the factors, with an annealed ridge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar
from jaxlr._core.estimate import Factored
from jaxlr._linalg import divide, epsilon, inner, squared
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import balance, best_length, jvp, pack, unpack, vjp
from jaxlr.solvers._fixed_rank import has_settled, noise_ridge, solve_at_rank, solve_checked
from jaxlr.solvers._linearised import solve_linearised
from jaxlr.solvers._loop import Limits, Progress, in_turn, iterate, size, typical
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._solution import Solution

_WARMTH = 1.2  # the largest ridge, over the spectral norm of A^H(residual) if that were noise
_SLOWEST, _FASTEST = 0.85, 0.35  # falls of the ridge in one step; faster cooling ends in more local minima
_HASTE = 0.15  # how much the fall speeds up once the residual no longer follows it
_RELEASE = 3.0  # a component this many times the ridge is shrunk by half of it
_SEED = 0.1  # the least component while annealing, as a share of the ridge; from zero it could not grow
_BESIDE_RESIDUAL, _BESIDE_VALUES = 0.025, 0.01  # shares below which a ridge no longer steers the fit
_INNER_TOLERANCE = 0.2
_ANNEALING_STEPS, _FINAL_STEPS = 10, 40  # of conjugate gradients, in one step


def gauss_newton(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    weight: Scalar | None = None,
    max_steps: int = 200,
    tolerance: Scalar = 1e-2,
) -> Solution:
    """Minimise 1/2 ||y - A(U V)||^2 + weight/2 (||U||^2 + ||V||^2) over U (M, r) and V (r, N).

    Each step linearises U V, solves the damped least-squares problem and rebalances the factors. The
    ridge starts high and falls to `weight`, so that components enter from the strongest down. This is the
    solver to try first when the rank is known, above all when p is near r (M + N - r).

    Args:
        sensing: Any map A.
        y: (p,) measurements.
        rank: r.
        noise: The noise on `y`. It is whitened, sets the ridge, and shows up a fit that has stalled.
        weight: The final ridge. By default it follows from `noise`, and is zero without.
        max_steps: The most linearisations.
        tolerance: Stop once a step moves A(L) by less than this share of the residual or the noise.

    Examples:
        >>> import jax, jaxlr
        >>> truth = jaxlr.synthetic.low_rank(jax.random.key(0), (8, 10), rank=2)
        >>> sensing = jaxlr.maps.gaussian(jax.random.key(1), (8, 10), count=60)
        >>> y = jaxlr.simulate(jax.random.key(2), truth, noise=0.01).measure(1, sensing)
        >>> solution = jaxlr.solvers.gauss_newton(sensing, y, rank=2, noise=0.01)
        >>> print(solution.status, jaxlr.nmse(solution, truth) < 0.05)
        ok True
    """
    return solve_at_rank(
        _descend_apart, Request(sensing, y, noise, weight, max_steps, tolerance), rank, noise_ridge
    )


def polish(sensing: Map, y: Array, start: Factored, noise: Array | None) -> Solution:
    """`gauss_newton` from a `start` near the answer, with no warning."""
    request = Request(sensing, y, noise, None, max_steps=1000, tolerance=1e-3)
    return solve_checked(request, _descend_apart, start.left.shape[1], noise_ridge, start)


class _State(NamedTuple):
    factors: Factored  # balanced
    values: Array  # their singular values
    residual: Array
    ridge: Array
    settled: Array


def descend(problem: Problem, start: Factored, final: Array, limits: Limits) -> tuple[Factored, Progress]:
    sensing = problem.sensing

    def ceiling(residual: Array) -> Array:
        return _WARMTH * problem.spectral_norm(typical(residual))

    def cool(ridge: Array, values: Array, residual: Array) -> Array:
        highest = ceiling(residual)
        fall = _SLOWEST * jnp.minimum(divide(ridge, highest), 1) ** _HASTE
        cooler = jnp.minimum(fall * ridge, jnp.maximum(highest, _FASTEST * ridge))
        idle = _BESIDE_RESIDUAL * highest + _BESIDE_VALUES * values[-1] + epsilon(ridge)
        return jnp.where(cooler > idle, jnp.maximum(cooler, final), final)

    def step(state: _State) -> _State:
        at, values, residual, ridge, _ = state
        annealed = ridge <= final
        # Shrinking the strong components would leave a residual in which the weak ones are lost.
        ridges = (final + (ridge - final) * divide(_RELEASE * ridge, _RELEASE * ridge + values))[None, :]
        change = solve_linearised(
            sensing,
            at,
            vjp(sensing, at, residual) - ridges * pack(at),
            ridges + epsilon(ridge),
            _INNER_TOLERANCE,
            jnp.where(annealed, _FINAL_STEPS, _ANNEALING_STEPS),
        )
        linear, quadratic = jvp(sensing, at, change), sensing._apply_factored(unpack(change, at))
        slope = inner(residual, linear) - inner(ridges * pack(at), change)
        length, _ = best_length(residual, linear, quadratic, slope, inner(change, ridges * change))
        factors, values = balance(unpack(pack(at) + length * change, at), _SEED * (ridge - final))
        residual = problem.residual(factors)
        settled = annealed & has_settled(problem, size(linear), residual, limits.tolerance)
        return _State(factors, values, residual, cool(ridge, values, residual), settled)

    # The start's left factor is orthonormal and its right one has orthogonal rows, so scaling balances it.
    values = jnp.sqrt(jnp.sum(squared(start.right), axis=1))
    roots, residual = jnp.sqrt(values), problem.residual(start)
    balanced = Factored(start.left * roots[None, :], divide(start.right, roots[:, None]))
    first = _State(balanced, values, residual, jnp.maximum(final, ceiling(residual)), jnp.bool_(False))
    state, progress = iterate(first, step, lambda state: state.settled, limits.max_steps)
    return state.factors, progress


_descend_apart = in_turn(descend)
