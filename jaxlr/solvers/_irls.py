"""Reweighted least squares on a smoothed log-determinant (Kümmerle and Mayrink Verdun, ICML 2021).

The iterate X is low rank plus A^H(residual). With U, s and V its singular vectors and values above the
smoothing e, the next one is the likeliest matrix that fits the measurements, for a normal prior whose rows
have the covariance e + V (s - e) V^H, and its columns e + U (s - e) U^H. That is a damped fit of U dV + dU V.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar
from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import either
from jaxlr._linalg import divide, epsilon, hermitian, matmul, squared
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import leading, pack, truncated, unpack, vjp
from jaxlr.solvers._fixed_rank import has_settled, noise_ridge, solve_at_rank
from jaxlr.solvers._gauss_newton import descend
from jaxlr.solvers._linearised import shorter_rows, solve_linearised
from jaxlr.solvers._loop import Limits, Progress, in_turn, iterate, probe, size
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._solution import Solution

_SPARE_VECTORS = 5  # components beyond the rank, through which the iterate leaves a local minimum
_POWER_STEPS = 4
_INNER_TOLERANCE, _INNER_STEPS = 0.03, 50
_RELEASE = 50.0  # times the smoothing; a stronger component's shrinkage would only hide the weak ones
_SPIKE = 10.0  # times its mean square, from which an entry of a singular vector is damped further
_COOLING, _WARMING = 0.97, 1.05  # the smoothing over the (r + 1)th value, and its greatest rise in a step
_PATIENCE = 0.1  # of the tolerance: progress can be slow on the way past a saddle
_WINDOW = 16  # steps over which the mean progress is taken


def irls(
    sensing: Map,
    y: ArrayLike,
    rank: int,
    *,
    noise: ArrayLike | None = None,
    weight: Scalar | None = None,
    max_steps: int = 600,
    tolerance: Scalar = 1e-2,
) -> Solution:
    """Find L by minimising its smoothed log-determinant, and finish on `gauss_newton`'s objective.

    It needs the fewest measurements of all the solvers, above all on an entry mask or an ill-conditioned
    matrix, and takes more steps than `gauss_newton`. For a mask it forms nothing of size M x N.

    Args:
        sensing: Any map A.
        y: (p,) measurements.
        rank: r.
        noise: The noise on `y`. It is whitened, sets the ridge, and shows up a fit that has stalled.
        weight: The final ridge. By default it follows from `noise`, and is zero without.
        max_steps: The most linear solves. A third of them are kept for the finish.
        tolerance: Stop once a step moves A(L) by less than this share of the residual or the noise.

    Notes:
        It is MatrixIRLS (Kümmerle and Mayrink Verdun, ICML 2021) with three changes. Spikes in a singular
        vector are damped further, since they are the usual wrong minimum. Strong components are shrunk less,
        or their bias would hide the weak ones. And the smoothing may slowly rise again. It takes A A^H for a
        multiple of the identity, which is exact for a plain mask and for `maps.fast`.
    """
    request = Request(sensing, y, noise, weight, max_steps, tolerance)
    return solve_at_rank(_reweight, request, rank, noise_ridge)


class _State(NamedTuple):
    vectors: Factored  # the iterate's leading singular vectors
    values: Array
    smoothing: Array
    residual: Array  # of its low-rank part
    settled: Array
    earlier: Array  # the residual, `age` steps ago
    age: Array


def _refit(problem: Problem, state: _State, power: Array) -> Factored:
    """The low-rank part of the next iterate, solved for as a change from U (s - e) V."""
    sensing, (vectors, values, smoothing, *_) = problem.sensing, state
    excess = jnp.where(values > 1.001 * smoothing, values - smoothing, 0)[None, :]
    at = Factored(vectors.left * (excess > 0), vectors.right * (excess > 0).T)
    ratio = divide(smoothing, excess)
    damping = jnp.where(excess > 0, power * ratio * jnp.minimum(_RELEASE * ratio, 1) + epsilon(values), 1)
    # Few measurements can be fitted by a spike where none looks, and the log-determinant alone would keep it.
    lengths = jnp.concatenate([jnp.full((side, 1), side, values.dtype) for side in sensing.shape])
    spikes = damping * jnp.maximum(lengths * squared(pack(at)) / _SPIKE - 1, 0)

    shorter = shorter_rows(sensing)
    span = pack(at)[shorter]

    def relief(change: Array) -> Array:
        """The prior is wider inside both spans than inside one."""
        return -damping * matmul(span * divide(excess, values[None, :]), matmul(hermitian(span), change))

    low, held = Factored(at.left * excess, at.right), span * excess
    target = vjp(sensing, at, problem.residual(low)) - spikes * pack(at) * excess
    target = target.at[shorter].add(-damping * held - relief(held))
    change = solve_linearised(sensing, at, target, damping + spikes, _INNER_TOLERANCE, _INNER_STEPS, relief)
    moved = unpack(change, at)
    return Factored(
        jnp.concatenate([low.left + moved.left, at.left], axis=1), jnp.concatenate([at.right, moved.right])
    )


def _approach(problem: Problem, rank: int, limits: Limits) -> tuple[Factored, Array]:
    """The leading part U (s V) of the iterate at which the reweighting settles, and the steps taken."""
    sensing, y = problem.sensing, problem.y
    # A A^H is taken for this multiple of the identity, which it is for a mask and for `maps.fast`.
    power = jnp.mean(sensing.row_powers)

    def step(state: _State) -> _State:
        fit = _refit(problem, state, power)
        residual = problem.residual(fit)
        vectors, values = leading(sensing, residual / power, state.vectors.right, _POWER_STEPS, fit)
        smoothing = jnp.minimum(_WARMING * state.smoothing, _COOLING * values[rank])
        # Components of noise can cross the smoothing to and fro for ever, which is no progress.
        age = state.age + 1
        moved = jnp.minimum(size(residual - state.residual), size(residual - state.earlier) / age)
        settled = has_settled(problem, moved, residual, _PATIENCE * limits.tolerance)
        earlier = jnp.where(age == _WINDOW, residual, state.earlier)
        return _State(vectors, values, smoothing, residual, settled, earlier, age % _WINDOW)

    right = probe((min(rank + _SPARE_VECTORS, *sensing.shape), sensing.shape[1]), y.dtype)
    vectors, values = leading(sensing, y / power, right, 4 * _POWER_STEPS)
    first = _State(vectors, values, _COOLING * values[rank], y, jnp.bool_(False), y, jnp.int32(0))
    last, progress = iterate(first, step, lambda state: state.settled, limits.max_steps)
    return truncated(last.vectors, last.values, rank), progress.steps


@in_turn
def _reweight(problem: Problem, start: Factored, final: Array, limits: Limits) -> tuple[Factored, Progress]:
    rank, steps = start.left.shape[1], jnp.int32(0)
    if rank < min(problem.sensing.shape):
        most = jnp.where(limits.is_resumed, 0, limits.max_steps // 3 * 2)
        near, steps = _approach(problem, rank, limits._replace(max_steps=most))
        start = either(limits.is_resumed, start, near)
    found, finish = descend(problem, start, final, limits._replace(max_steps=limits.max_steps - steps))
    return found, finish._replace(steps=steps + finish.steps)
