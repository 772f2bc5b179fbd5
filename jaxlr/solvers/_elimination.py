"""Two ways to eliminate the longer factor of a masked matrix, for variable projection.

Both take factors with one row a line, and (1, r) `ridges` on the longer one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import Factored
from jaxlr._linalg import (
    Operator,
    cholesky,
    cholesky_solve,
    divide,
    epsilon,
    in_runs,
    invert_stack,
    matmul,
    squared,
)
from jaxlr.solvers._linearised import Reduced, is_tall, shorter_first, sides_of, times_each
from jaxlr.solvers._problem import Problem

_MOST_UNKNOWNS, _MOST_NUMBERS = 800, 2**23  # in the shorter factor, and in the bases of all the lines
_MOST_WORK = 2e4  # times p r; beyond it, conjugate gradients are quicker than forming the system
_RUN = 2**17  # numbers that are worked on at a time
_INNER_TOLERANCE, _INNER_STEPS = 0.03, 100


class Fit(NamedTuple):
    """The best longer factor for a `short` one, and the direction `downhill` from that."""

    short: Array
    long: Array
    residual: Array
    downhill: Array
    bases: Array  # (n, r, m) what each line can fit; only `Direct` has any


def factors_of(problem: Problem, short: Array, long: Array) -> Factored:
    """The two as a matrix of the problem's shape."""
    left, right = shorter_first(problem.sensing, short, long)
    return Factored(left, right.T)


class Direct:
    """By an orthonormal basis for what each line can fit. Normal equations would lose too much in float32."""

    def __init__(self, problem: Problem) -> None:
        rows, columns, _ = problem.sensing._entries()
        powers = jnp.zeros(problem.sensing.shape, problem.unit.dtype)
        both = powers.at[rows, columns].add(problem.sensing.row_powers), problem.sensing._adjoint(problem.y)
        powers, measurements = both if is_tall(problem.sensing) else (table.T for table in both)
        self.gains = jnp.sqrt(powers)
        self.measurements = divide(measurements, self.gains)

    def fit(self, short: Array, ridges: Array) -> Fit:
        (lines, height), rank = self.gains.shape, short.shape[1]
        # Each vector holds its measurements, then the ridge's, then the coefficients that give it.
        identity = jnp.broadcast_to(jnp.eye(rank, dtype=short.dtype), (lines, rank, rank))
        vectors = jnp.concatenate(
            [self.gains[:, None] * short.T[None], jnp.sqrt(ridges)[None] * identity, identity], 2
        )
        vectors = _orthonormalise(vectors, height + rank)
        bases = vectors[:, :, :height]
        shares = times_each(jnp.conj(bases), self.measurements)
        fitted = times_each(vectors.mT, shares)
        long, residual = fitted[:, -rank:], self.measurements - fitted[:, :height]
        return Fit(short, long, residual, matmul((self.gains * residual).T, jnp.conj(long)), bases)

    def solve(self, fit: Fit, ridges: Array, target: Array, damping: Array, extra: Operator) -> Array:
        """The Gauss-Newton step. It is NaN if rounding has left the system indefinite."""
        height, rank = target.shape
        identity = jnp.eye(height, dtype=self.gains.dtype)

        def add(total: Array, run: tuple[Array, ...]) -> tuple[Array, None]:
            gains, bases, long = run
            seen = gains[:, None] * bases
            unfitted = (gains**2)[:, None] * identity[None] - matmul(seen.mT, jnp.conj(seen))
            pairs = jnp.conj(long)[:, :, None] * long[:, None]
            return total + matmul(pairs.reshape(len(long), -1).T, unfitted.reshape(len(long), -1)), None

        runs = tuple(in_runs(array, _RUN // height**2) for array in (self.gains, fit.bases, fit.long))
        system = lax.scan(add, jnp.zeros((rank**2, height**2), target.dtype), runs)[0]
        system = system.reshape(rank, rank, height, height).transpose(2, 0, 3, 1).reshape(target.size, -1)
        units = jnp.eye(target.size, dtype=target.dtype).reshape(-1, height, rank)
        system += jax.vmap(lambda unit: (damping * unit + extra(unit)).ravel())(units).T
        return cholesky_solve(cholesky(system), target.ravel()).reshape(target.shape)


def _orthonormalise(vectors: Array, counted: int) -> Array:
    """Gram-Schmidt on n sets of r vectors, by their first `counted` entries. Dependent ones vanish."""

    def length(vector: Array) -> Array:
        return jnp.sqrt(jnp.sum(squared(vector[:, :counted]), axis=1, keepdims=True))

    def add(index: Array, done: Array) -> Array:
        vector = given = vectors[:, index]
        for _ in range(2):
            vector -= times_each(done.mT, times_each(jnp.conj(done[:, :, :counted]), vector[:, :counted]))
        is_new = length(vector) > 10 * epsilon(vector) * length(given)
        return done.at[:, index].set(divide(vector, jnp.where(is_new, length(vector), 0)))

    return lax.fori_loop(0, vectors.shape[1], add, jnp.zeros_like(vectors))


class MatrixFree:
    """By one small system a line, and conjugate gradients."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sides = shorter_first(problem.sensing, *sides_of(problem.sensing))
        self.measurements = [side.lay_measurements(problem) for side in self.sides]

    def fit(self, short: Array, ridges: Array) -> Fit:
        inverses = invert_stack(self.sides[1].grams(short), ridges)

        def refine(_: Array, long: Array) -> Array:
            return long + times_each(
                inverses, self.sides[1].vjp(self.measurements[1], long, short) - ridges * long
            )

        # The second pass regains the digits that the normal equations lose.
        long = lax.fori_loop(0, 2, refine, jnp.zeros(inverses.shape[:2], short.dtype))
        residual = self.problem.residual(factors_of(self.problem, short, long))
        return Fit(short, long, residual, self.sides[0].vjp(self.measurements[0], short, long), jnp.zeros(0))

    def solve(self, fit: Fit, ridges: Array, target: Array, damping: Array, extra: Operator) -> Array:
        """The Gauss-Newton step, roughly."""
        system = Reduced(
            self.problem.sensing, factors_of(self.problem, fit.short, fit.long), (damping, ridges)
        )
        return system.solve_shorter(target, _INNER_TOLERANCE, _INNER_STEPS, extra)


def elimination_for(problem: Problem, rank: int) -> Direct | MatrixFree:
    """The direct one while the shorter factor is small."""
    short, long = sorted(problem.sensing.shape)
    is_small = short * rank <= _MOST_UNKNOWNS and long * short * rank <= _MOST_NUMBERS
    is_cheap = long * short**2 * rank <= _MOST_WORK * problem.sensing.count
    return Direct(problem) if is_small and is_cheap else MatrixFree(problem)
