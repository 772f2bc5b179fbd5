"""The damped least-squares problem in a change of both factors, which every second-order step solves.

On a mask, each line of a factor meets only its own entries. So the longer factor is eliminated exactly, by
one small system a line, and what is left is a system in the shorter one alone.
"""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import Pytree
from jaxlr._linalg import Operator, diagonals, inner, invert_stack, matmul, squared
from jaxlr.maps._base import Map
from jaxlr.maps._entries import MANY_ENTRIES
from jaxlr.solvers._factors import jacobi_diagonal, jvp, vjp
from jaxlr.solvers._loop import conjugate_gradients, solve_normal_equations
from jaxlr.solvers._packing import Lines, Packed
from jaxlr.solvers._problem import Problem
from jaxlr.solvers._whitening import Whitened

T = TypeVar("T")

_WIDEST = 32  # beyond this rank, a line's system costs more to form and to store than it saves


def is_tall(sensing: Map) -> bool:
    """Whether the shorter factor is the right one."""
    return sensing.shape[0] > sensing.shape[1]


def shorter_first(sensing: Map, on_rows: T, on_columns: T) -> tuple[T, T]:
    """The pair with that of the shorter side first. It is its own inverse."""
    return (on_columns, on_rows) if is_tall(sensing) else (on_rows, on_columns)


def shorter_rows(sensing: Map) -> slice:
    """Where the shorter factor lies in a packed change."""
    return shorter_first(sensing, slice(sensing.shape[0]), slice(sensing.shape[0], None))[0]


def times_each(matrices: Array, vectors: Array) -> Array:
    """(n, k) each of n matrices times its own vector."""
    return matmul(matrices, vectors[:, :, None])[:, :, 0]


class Side(Pytree):
    """The rows of a mask, or its columns. Its `own` factor and the `other` one both have one row a line.

    Attributes:
        power: What the powers of all the entries have in common.
        shares: What is left of each one's, laid out in blocks; None if they are all alike.
    """

    lines: Lines
    power: Array | float
    shares: Array | None

    def _read(self, own: Array, other: Array) -> Array:
        """The entries of A^H A(own other^T), in blocks."""
        dots = self.lines.dots(self.power * own, other)
        return dots if self.shares is None else self.shares * dots

    def lay_measurements(self, problem: Problem) -> Array:
        """The entries of A^H(y), in blocks."""
        return self.lines.lay(jnp.conj(problem.sensing._forward(_packing(problem.sensing).gains)) * problem.y)

    def vjp(self, laid_measurements: Array, own: Array, other: Array) -> Array:
        """(size, k) the VJP of the residual for this side's factor."""
        return self.lines.sums(laid_measurements - self._read(own, other), jnp.conj(other))

    def grams(self, other: Array) -> Array:
        """(size, k, k) the curvature in each line of this side's factor."""
        return self.lines.grams(self.shares, self.power**0.5 * other)

    def coupling(self, own: Array, other: Array, moved: Array) -> Array:
        """(size, k) the VJP for this side's factor of what moving the other one adds to the measurements."""
        return self.lines.sums(self._read(own, moved), jnp.conj(other))


def has_sides(sensing: Map, rank: int) -> bool:
    """Whether this is a packed mask, at a rank that suits one system a line."""
    is_packed = isinstance(sensing, Whitened) and isinstance(sensing.inner, Packed)
    return is_packed and 0 < rank <= _WIDEST


def _packing(sensing: Whitened) -> Packed:
    assert isinstance(sensing.inner, Packed)
    return sensing.inner


def sides_of(sensing: Whitened) -> tuple[Side, Side]:
    """The rows and the columns of a whitened mask that has been packed."""
    mask = _packing(sensing)
    powers = squared(sensing._forward(mask.gains))
    rows, columns = (
        Side(lines, powers[0], None) if len(powers) == 1 else Side(lines, 1.0, lines.lay(powers))
        for lines in (mask.by_row, mask.by_column)
    )
    return rows, columns


class Reduced(Pytree):
    """The system that is left in the shorter factor. Each pair has the shorter side first.

    The `extra` operator that a solve takes adds to the curvature in the shorter factor.
    """

    sensing: Whitened
    sides: tuple[Side, Side]
    factors: tuple[Array, Array]
    grams: tuple[Array, Array]
    damping: Array  # of the shorter side
    inverses: tuple[Array, Array]

    def __init__(self, sensing: Whitened, at: Factored, dampings: tuple[Array, Array]) -> None:
        sides, factors = (
            shorter_first(sensing, *sides_of(sensing)),
            shorter_first(sensing, at.left, at.right.T),
        )
        grams = sides[0].grams(factors[1]), sides[1].grams(factors[0])
        inverses = invert_stack(grams[0], dampings[0]), invert_stack(grams[1], dampings[1])
        self._set(
            sensing=sensing, sides=sides, factors=factors, grams=grams, damping=dampings[0], inverses=inverses
        )

    def times(self, change: Array) -> Array:
        """J^H J times a packed change, with no damping."""
        moved = _halves(self.sensing, change)
        on_short = times_each(self.grams[0], moved[0]) + self.sides[0].coupling(*self.factors, moved[1])
        on_long = times_each(self.grams[1], moved[1]) + self.sides[1].coupling(*self.factors[::-1], moved[0])
        return jnp.concatenate(shorter_first(self.sensing, on_short, on_long))

    def gains(self) -> Array:
        """(k,) the norm of each component's measurements."""
        curvatures = diagonals(self.grams[0])
        return jnp.sqrt(jnp.sum(curvatures * squared(self.factors[0]), axis=0))

    def _answer(self, change: Array) -> Array:
        """How far the longer factor moves back for this change of the shorter."""
        return times_each(self.inverses[1], self.sides[1].coupling(*self.factors[::-1], change))

    def times_shorter(self, change: Array) -> Array:
        """The curvature in the shorter factor, when the longer one answers."""
        plain = times_each(self.grams[0], change) + self.damping * change
        return plain - self.sides[0].coupling(*self.factors, self._answer(change))

    def line_by_line(self, target: Array) -> Array:
        """The packed change if each line moved as though the others stood still."""
        changes = map(times_each, self.inverses, _halves(self.sensing, target))
        return jnp.concatenate(shorter_first(self.sensing, *changes))

    def solve_shorter(
        self,
        target: Array,
        tolerance: Array | float,
        max_steps: Array | int,
        extra: Operator | None = None,
        solved: Array | float = 0.0,
    ) -> Array:
        """The change of the shorter factor, by conjugate gradients."""

        def curvature(change: Array) -> Array:
            plain = self.times_shorter(change)
            return plain if extra is None else plain + extra(change)

        def precondition(residual: Array) -> Array:
            return times_each(self.inverses[0], residual)

        return conjugate_gradients(curvature, target, precondition, tolerance, max_steps, solved)[0]

    def solve(
        self, target: Array, tolerance: Array | float, max_steps: Array | int, extra: Operator | None = None
    ) -> Array:
        """The packed change of both factors."""
        on_short, on_long = _halves(self.sensing, target)
        alone = times_each(self.inverses[1], on_long)
        on_short -= self.sides[0].coupling(*self.factors, alone)
        change = self.solve_shorter(on_short, tolerance, max_steps, extra, inner(on_long, alone))
        return jnp.concatenate(shorter_first(self.sensing, change, alone - self._answer(change)))


def _halves(sensing: Map, packed: Array) -> tuple[Array, Array]:
    return shorter_first(sensing, packed[: sensing.shape[0]], packed[sensing.shape[0] :])


def reduced(sensing: Map, at: Factored, damping: Array | float) -> Reduced | None:
    """The reduced system, where it is quicker than the whole one. `damping` broadcasts to a packed change."""
    rank = at.left.shape[1]
    if not (isinstance(sensing, Whitened) and has_sides(sensing, rank) and sensing.count >= MANY_ENTRIES):
        return None
    return Reduced(sensing, at, _halves(sensing, jnp.broadcast_to(damping, (sum(sensing.shape), rank))))


def solve_linearised(
    sensing: Map,
    at: Factored,
    target: Array,
    damping: Array,
    tolerance: Array | float,
    max_steps: Array | int,
    extra: Operator | None = None,
) -> Array:
    """Solve (J^H J + damping) change = target, for the Jacobian J of A(U V); see `Reduced` for `extra`."""
    if (system := reduced(sensing, at, damping)) is not None:
        return system.solve(target, tolerance, max_steps, extra)
    shorter = shorter_rows(sensing)

    def curvature(change: Array) -> Array:
        plain = vjp(sensing, at, jvp(sensing, at, change)) + damping * change
        return plain if extra is None else plain.at[shorter].add(extra(change[shorter]))

    scales = 1 / (jacobi_diagonal(sensing, at) + damping)  # so L's condition number costs nothing
    return solve_normal_equations(curvature, target, scales, tolerance, max_steps)
