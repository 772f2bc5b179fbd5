"""The prior of the next frame, and which of its coefficients are worth reading.

If a covariance lasts, given or learned over many frames, the bases are its eigenvectors, and the coefficients
of the most variance are measured, as in a Kalman filter with sequential pilots (Noh, Zoltowski, Sung and
Love, 2014).

Otherwise the bases are the singular vectors of the last few frames. A variance cannot tell what a coefficient
would teach about later frames, so the reads then follow a pattern: the whole core, and in turn the
coefficients that cross it. That is one step of subspace iteration, spread over several frames.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg import divide, epsilon, hermitian, matmul, semidefinite_eigh, squared
from jaxlr.adaptive._tracking.memory import Memory, Table, moved

_CORE_SHARE = 0.6  # of the reads
_FLATTENING = 0.3  # the power of a direction's energy by which its coefficients are favoured
_STEEPER = (
    1.4  # a power on that, for the variances across: weak directions are measured for more than they hold
)
_TIES, _LEAST_TIE = 50, 1e-8  # rounding units, and in double precision a share of the energy
_OLDEST = 30  # frames
_TRUSTED = 0.3, 0.5  # the `trust` over which the given covariance lasts, and the long one
# How many times the unexplained energy the pattern is taken to hold: if a covariance lasts, and if not.
_OPTIMISM = 0.5, 5


class Forecast(NamedTuple):
    """Between the bases `left` and `right`, with each matrix flattened.

    Attributes:
        mean: It is the `level` that lasts for ever, plus rho times the `departure` of the last frame.
        matrix: The mean as it is, and not between the bases.
        carried: The variances of the last frame's error, as far as that lasts.
        pattern: What reading a coefficient is worth beyond its variance, for each unit of `unexplained`
            energy.
        unseen: A variance, over the noise, that no frames could tell from zero; so it is always allowed for.
            It is far more where the values change, and so cannot be averaged.
        checked: The memory's, but for the part that has already corrected the carried errors.
        is_settled: Whether a covariance lasts.
    """

    left: Array
    right: Array
    mean: Array
    matrix: Array
    level: Array
    departure: Array
    tables: Array
    carried: Array
    variances: Array
    pattern: Array
    unexplained: Array
    unseen: Array
    ages: Array
    checked: Array
    is_settled: Array

    def turned(self, matrix: Array) -> Array:
        return matmul(hermitian(self.left), matrix, self.right).ravel()

    def restored(self, coefficients: Array) -> Array:
        return matmul(self.left, coefficients.reshape(len(self.left), -1), hermitian(self.right))


def forecast_of(memory: Memory, reads: int) -> Forecast:
    """For so many reads. Derivatives see all but its means as constants."""
    known, shape = lax.stop_gradient(memory), memory.errors.shape
    width = max(min(math.isqrt(int(_CORE_SHARE * reads)), 3 + 3 * reads // sum(shape), *shape), 1)
    is_given = known.trust[0] > _TRUSTED[0]
    is_settled, weights = is_given | (known.trust[1] > _TRUSTED[1]), known.weights
    long = is_settled * divide(weights[Table.LONG], weights[Table.LONG : Table.FLOOR].sum())

    def basis(sides: Array, given: Array, last: Array) -> tuple[Array, Array, Array]:
        """With the variances along it of both sides, and the favour of each direction."""
        # Rounding would turn the directions that hold no energy at random. This keeps them as they were.
        ties = (_TIES * epsilon(long) + _LEAST_TIE) * jnp.linspace(1, 0, len(last), dtype=long.dtype)
        side = long * sides[0] + (1 - long) * sides[1] + matmul(last * ties[None, :], hermitian(last))
        found = semidefinite_eigh(side)[1]
        found = jnp.where(is_given | (known.frames == 0), given, found)
        along = jax.vmap(lambda side: jnp.sum(jnp.conj(found) * matmul(side, found), axis=0).real)(sides)
        along = jnp.maximum(along, epsilon(along))
        favour = (long * along[0] + (1 - long) * along[1]) ** _FLATTENING * (jnp.arange(len(found)) < width)
        return found, along, favour

    left, down, first = basis(known.rows, known.given_left, known.left)
    right, across, second = basis(known.columns, known.given_right, known.right)
    old, new = (known.left, known.right), (left, right)
    ages, core = jnp.minimum(moved(known.ages, old, new) + 1, _OLDEST), jnp.outer(first, second)

    def crossing(power: float) -> Array:
        table = (first[:, None] ** power + second[None, :] ** power) * ages * (core == 0)
        return divide(table, table.sum())

    tables = jnp.stack(
        [
            moved(known.given, (known.given_left, known.given_right), new),
            *jax.vmap(jnp.outer)(down, across),
            core**2,
            crossing(_STEEPER),
            jnp.ones_like(core),
        ]
    ).reshape(len(Table), -1)
    tables = divide(tables, tables.sum(axis=1, keepdims=True))
    carried = squared(known.correlation) * moved(known.errors, old, new).ravel()

    cross = crossing(1)
    pattern = (cross + ~is_settled * (core > 0) * (1 + core / core.max()) * cross.max()).ravel()
    unexplained = jnp.where(is_settled, weights[Table.RECENT :].sum() / weights.sum(), 1) * carried.sum()
    departure = memory.estimate - memory.mean / known.unit
    matrix = memory.estimate + (known.correlation - 1) * departure
    mean, level, departure = (
        matmul(hermitian(left), own, right).ravel() for own in (matrix, memory.mean / known.unit, departure)
    )
    return Forecast(
        left=left,
        right=right,
        mean=mean,
        matrix=matrix,
        level=level,
        departure=departure,
        tables=tables,
        carried=carried,
        variances=matmul(weights, tables) + carried,
        pattern=pattern * jnp.where(is_settled, *_OPTIMISM),
        unexplained=unexplained + weights[Table.CROSS :].sum(),
        unseen=(1 + sum(shape) * (1 - squared(known.correlation))) / math.prod(shape),
        ages=ages.ravel(),
        checked=(1 - squared(known.correlation)) * known.checked,
        is_settled=is_settled,
    )
