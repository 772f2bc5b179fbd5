"""The map near a solution, where the matrices of its rank look like a linear space.

A direction in that space is a packed change of orthonormal factors, as in `_factors`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import Factored, unknowns
from jaxlr._core.pytree import Pytree
from jaxlr._linalg import divide, epsilon, hermitian, matmul, sqrt
from jaxlr.maps._base import Map
from jaxlr.solvers._factors import jacobi_diagonal, jvp, pack, unpack, values_of, vjp
from jaxlr.solvers._levels import highest_level
from jaxlr.solvers._linearised import Reduced, reduced
from jaxlr.solvers._loop import conjugate_gradients, iterate, probe, size
from jaxlr.solvers._problem import Problem

THOROUGH_STEPS, _THOROUGH_TOLERANCE = 500, 1e-3  # enough to reach the weakest directions
_RUNG = 5  # octaves
_PASS_MARGIN, _PASS_TOLERANCE, _PASS_STEPS, _MOST_PASSES = 0.05, 1e-5, 300, 8
_BRISK_STEPS = 8
_BEND = 0.92  # all of it would leave a component that is made of noise almost free to turn
_FAINT = 1e-10  # a curvature below this may be only the fit's own error, and exact solves would believe it
_VANISHED = 1e-3  # an unseen direction holds less of a random one once in a thousand times


class _Formed(Map):
    """`inner`, applied to whole matrices. Factors that are as wide as the matrix save nothing."""

    inner: Map

    @property
    def count(self) -> int:
        return self.inner.count

    @property
    def _is_mask(self) -> bool:
        return self.inner._is_mask

    def _apply(self, matrix: Array) -> Array:
        return self.inner._apply(matrix)

    def _adjoint(self, measurements: Array) -> Array:
        return self.inner._adjoint(measurements)


def _seen_by(sensing: Map, at: Factored) -> dict[str, Any]:
    suited = _Formed(sensing.shape, sensing) if at.left.shape[1] == min(sensing.shape) else sensing
    return {"sensing": suited, "system": reduced(suited, at, max(epsilon(at.dtype), _FAINT))}


class Tangent(Pytree):
    """The tangent space at the components `kept` of a solution.

    Attributes:
        at: Their singular vectors, and zeros in place of the others.
        values: (k,) the singular values.
        system: The curvature of a large mask, which all the undamped solves share.
    """

    sensing: Map
    at: Factored
    values: Array
    kept: Array
    system: Reduced | None

    def __init__(self, sensing: Map, balanced: Factored, kept: Array) -> None:
        values = values_of(balanced)
        scales = divide(1.0, jnp.where(kept, sqrt(values), 0))
        at = Factored(balanced.left * scales[None, :], balanced.right * scales[:, None])
        self._set(at=at, values=values, kept=kept, **_seen_by(sensing, at))

    def through(self, sensing: Map) -> "Tangent":
        """The same space, seen by another map."""
        return self if sensing is self.sensing else self._replace(**_seen_by(sensing, self.at))

    @property
    def dimension(self) -> Array:
        return unknowns(self.at.shape, jnp.sum(self.kept, dtype=self.values.dtype))

    def read(self, change: Array) -> Array:
        """What the change adds to the measurements."""
        return jvp(self.sensing, self.at, change)

    def back(self, measurements: Array) -> Array:
        """The adjoint of `read`."""
        return vjp(self.sensing, self.at, measurements)

    def _normal(self, change: Array) -> Array:
        return self.back(self.read(change)) if self.system is None else self.system.times(change)

    def plain(self, change: Array) -> Array:
        """The same change of L with the left factor moving only out of its span, so that norms agree."""
        moved = unpack(change * self.kept[None, :], self.at)
        inside = matmul(hermitian(self.at.left), moved.left)
        return pack(
            Factored(moved.left - matmul(self.at.left, inside), moved.right + matmul(inside, self.at.right))
        )

    def gains(self) -> Array:
        """(k,) how strongly the map sees each component. Its mean gain is 1."""
        if self.system is not None:
            return self.system.gains()

        def gain(pair: tuple[Array, Array]) -> Array:
            return size(self.sensing._apply_factored(Factored(pair[0][:, None], pair[1][None, :])))

        return lax.map(gain, (self.at.left.T, self.at.right))

    def _outside(self, change: Factored) -> Factored:
        left, right = self.at.left, self.at.right
        return Factored(
            change.left - matmul(left, matmul(hermitian(left), change.left)),
            change.right - matmul(change.right, hermitian(right), right),
        )

    def _bend(self, change: Array, ridge: Array | float, residual: Array) -> Array:
        """What the curving of the set of low rank takes off the curvature, times the singular values.

        At a stationary point A^H(residual) is ridge U V inside the spans. Taking it so keeps this definite.
        """
        moved, left, right = unpack(change, self.at), self.at.left, self.at.right
        outside = self._outside(self.sensing._adjoint_factored(residual, self._outside(moved)))
        inside = Factored(
            matmul(left, matmul(right, hermitian(moved.right))), matmul(hermitian(moved.left), left, right)
        )
        return pack(outside) + ridge * pack(inside)

    def _lines(self, residual: Array | None) -> Reduced | None:
        """The system that solves line by line, which has no room for a residual's bend."""
        return self.system if residual is None else None

    def solve(
        self,
        target: Array,
        tolerance: Array | float,
        max_steps: Array | int,
        ridge: Array | float = 0.0,
        residual: Array | None = None,
        start: Array | None = None,
    ) -> Array:
        """Invert the curvature: Gauss-Newton's, or with a `residual` and its ridge, nearly the true one."""
        inverses = divide(1.0, jnp.where(self.kept, self.values, 0))[None, :]
        # Rounding would otherwise grow without bound along changes that leave L alone.
        damping = ridge * inverses + epsilon(target)

        def curvature(change: Array) -> Array:
            plain = self._normal(change) + damping * change
            return (
                plain if residual is None else plain - _BEND * inverses * self._bend(change, ridge, residual)
            )

        left_over = target if start is None else target - curvature(start) + epsilon(target) * start
        if (system := self._lines(residual)) is not None:
            change = system.solve(left_over, tolerance, max_steps)
        else:
            scales = self.kept[None, :] / (jacobi_diagonal(self.sensing, self.at) + damping)
            change = conjugate_gradients(curvature, left_over, scales, tolerance, max_steps)[0]
        return change if start is None else start + change

    def is_determined(self, is_wanted: Array | bool = True) -> Array:
        """Whether the map sees every direction: a random one, less what it sees of it, is nothing."""

        def remove_seen(state: tuple[Array, Array]) -> tuple[Array, Array]:
            tolerance = jnp.maximum(_PASS_MARGIN * _VANISHED / state[1], _PASS_TOLERANCE)
            seen = self.solve(self._normal(state[0]), tolerance, _PASS_STEPS)
            rest = self.plain(state[0] - seen)
            return rest, size(rest)

        start = probe(pack(self.at).shape, self.at.dtype) * self.kept[None, :]
        passes = jnp.where(is_wanted, _MOST_PASSES, 0)
        _, progress = iterate((start, size(start)), remove_seen, lambda state: state[1] <= _VANISHED, passes)
        return progress.converged | ~jnp.asarray(is_wanted)

    def is_loosely_coupled(self, is_wanted: Array) -> Array:
        """`is_determined` of a large mask's shorter factor, within so few steps that no direction is weak."""
        assert self.system is not None
        basis = self.system.factors[0]
        start = probe(basis.shape, basis.dtype)
        tolerance, steps = _VANISHED / (2 * size(start)), jnp.where(is_wanted, _BRISK_STEPS, 0)
        rest = start - self.system.solve_shorter(self.system.times_shorter(start), tolerance, steps)
        return is_wanted & (size(rest - matmul(basis, matmul(hermitian(basis), rest))) <= _VANISHED)


def _tolerance(problem: Problem, tangent: Tangent, residual: Array | None) -> Array | float:
    """Low enough to reach a direction whose gain is as small as the noise, as in a blur or a thin line."""
    if tangent._lines(residual) is not None:  # which reaches a thin line at once
        return _THOROUGH_TOLERANCE
    needed = divide(problem.deviation, sqrt(tangent.dimension))
    return jnp.where(
        needed > 0, jnp.clip(needed, epsilon(needed) ** 0.7, _THOROUGH_TOLERANCE), _THOROUGH_TOLERANCE
    )


def fit_by_levels(
    problem: Problem,
    tangent: Tangent,
    measurements: Array,
    steps: Array | int,
    ridge: Array | float = 0.0,
    residual: Array | None = None,
) -> Array:
    """A thorough linearised fit. It climbs the levels, or it would miss what only the weak rows see."""
    if problem.is_even:
        tolerance = _tolerance(problem, tangent, residual)
        return tangent.solve(tangent.back(measurements), tolerance, steps, ridge, residual)
    top = highest_level(problem.sensing.row_powers)

    def climb(rung: Array, change: Array) -> Array:
        lower = problem.at_level(top - _RUNG * (top // _RUNG - rung))
        gain, seen = lower.gain / problem.gain, tangent.through(lower.sensing)
        bend = None if residual is None else jnp.where(rung == top // _RUNG, residual, 0)
        target = seen.back(measurements * lower.shares / gain)
        return seen.solve(target, _tolerance(lower, tangent, residual), steps, ridge / gain**2, bend, change)

    return lax.fori_loop(0, top // _RUNG + 1, climb, jnp.zeros_like(pack(tangent.at)))
