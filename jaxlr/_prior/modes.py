"""The strongest eigenmatrices of a prior's covariance.

Between the eigenvectors of its two sides, the Kronecker part and the floor are diagonal. So without principal
matrices each eigenmatrix is a pair of beams. With them it comes from a Rayleigh-Ritz step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import all_finite
from jaxlr._core.covariance import is_covariance
from jaxlr._core.memory import require_device_memory
from jaxlr._linalg import (
    divide,
    epsilon,
    hermitian,
    left_singular,
    matmul,
    qr,
    semidefinite_eigh,
    sqrt,
    square_root,
    squared,
    vec,
)
from jaxlr._prior.prior import Prior, between
from jaxlr.maps._bilinear import between as bilinear
from jaxlr.maps._combined import Weighted
from jaxlr.maps._dense import Dense
from jaxlr.maps._frames import Vectors

_DEGREE = 6  # of the Krylov space; each degree gains about 15 dB, or the variances are too even to matter


class Diagonalised(NamedTuple):
    """The (M, N) `variances` of left^H L right, leaving out the principal matrices.

    `priorities` are in the same order. Where variances are zero, they favour a row or a column that has some.
    """

    left: Array
    right: Array
    variances: Array
    priorities: Array
    is_valid: Array

    def turned(self, matrices: Array) -> Array:
        """(p, MN): a stack in these coordinates, each as its stacked columns."""
        turned = between(hermitian(self.left), matrices, self.right)
        return turned.mT.reshape(len(matrices), self.variances.size)

    def restored(self, vectors: Array) -> Array:
        """Undo `turned`."""
        stack = vectors.reshape(len(vectors), *self.variances.shape[::-1]).mT
        return between(self.left, stack, hermitian(self.right))


class Modes(NamedTuple):
    """The orthonormal rows of `map` measure eigenmatrices of these `variances`, largest first.

    `rest` is the variance of all the others together.
    """

    map: Weighted | Dense
    variances: Array
    rest: Array
    is_valid: Array

    def picked(self, picks: Array, gains: Array) -> Weighted | Dense:
        """The map that measures these modes at these gains."""
        if isinstance(self.map, Dense):
            return self.map._replace(matrix=self.map.matrix[picks] * gains[:, None])
        assert self.map.rows is not None
        return self.map._replace(rows=self.map.rows[picks], weights=gains)


def diagonalised(prior: Prior) -> Diagonalised:
    (first, left), (second, right) = semidefinite_eigh(prior.rows), semidefinite_eigh(prior.columns)
    is_valid = is_covariance(prior.rows, first) & is_covariance(prior.columns, second)
    is_valid &= all_finite(prior) & (prior.floor >= 0)
    down, across = (values + epsilon(values) * values[0] * (values == 0) for values in (first, second))
    priorities = lax.stop_gradient(jnp.outer(down, across))
    variances = jnp.outer(first, second)
    return Diagonalised(
        left, right, variances + prior.floor, jnp.where(variances > 0, priorities, -1 / priorities), is_valid
    )


def require_modes(prior: Prior, count: int) -> None:
    """Refuse so many eigenmatrices if they would not fit in memory."""
    if len(prior.principal):
        entries = math.prod(prior.shape)
        size = min(2 * count + _DEGREE * len(prior.principal), entries)
        require_device_memory(
            (4 * size**2 + (3 * min(count, entries) + 3 * _DEGREE * len(prior.principal)) * entries)
            * prior.dtype.itemsize,
            f"A design of {count} measurements for a prior with principal matrices",
            "Lower the budget, or use Prior.fit(past, principal=0).",
        )


def modes_of(prior: Prior, count: int) -> Modes:
    """So many, up to MN."""
    sides = diagonalised(prior)
    variances, shape = vec(sides.variances), prior.shape
    head = count if not len(prior.principal) else 2 * count
    if head + _DEGREE * len(prior.principal) >= len(variances) and len(prior.principal):
        head = len(variances)
    places = lax.top_k(vec(sides.priorities), head)[1]
    others = variances.at[places].set(0)
    if not len(prior.principal):
        one = jnp.ones((), variances.dtype)
        every = bilinear(Vectors(shape[0], sides.left), Vectors(shape[1], sides.right), one)
        pairs = Weighted._unchecked(shape=shape, inner=every, weights=jnp.full(count, one), rows=places)
        return Modes(pairs, variances[places], others.sum(), sides.is_valid)

    principal = sides.turned(prior.principal).T
    tail = _krylov_space(others, principal, places) if head < len(variances) else principal[:, :0]
    inside = matmul(hermitian(tail), others[:, None] * tail)
    seen = jnp.concatenate([principal[places], matmul(hermitian(tail), principal)])
    # The SVD of a square root resolves weak modes that the covariance itself would round away.
    root = jnp.diag(sqrt(variances[places]))
    root = jax.scipy.linalg.block_diag(root, square_root(inside)) if len(inside) else root
    vectors, deviations = left_singular(jnp.concatenate([root, seen], axis=1))
    values = deviations**2
    modes = matmul(tail, vectors[head:, :count]).at[places].add(vectors[:head, :count])
    beyond = jnp.sum(others * jnp.maximum(1 - jnp.sum(squared(tail), axis=1), 0))
    rows = jnp.conj(sides.restored(modes.T)).mT.reshape(count, -1)
    unit = Dense._unchecked(shape=shape, matrix=rows)
    return Modes(unit, values[:count], values[count:].sum() + beyond, sides.is_valid)


def _krylov_space(variances: Array, principal: Array, places: Array) -> Array:
    """An orthonormal basis for what the eigenvectors have outside these places.

    There one of eigenvalue l is (l - variances)^-1 times a mixture of the principal matrices, and l is above
    all those variances. So a few polynomials in them come close.
    """
    is_outside = jnp.ones(len(variances), bool).at[places].set(False)
    outside = jnp.nonzero(is_outside, size=len(variances) - len(places))[0]
    scaled = 2 * divide(variances, variances.max())[outside, None] - 1
    chebyshev = [principal[outside], scaled * principal[outside]]
    while len(chebyshev) < _DEGREE:
        chebyshev.append(2 * scaled * chebyshev[-1] - chebyshev[-2])
    basis = qr(jnp.concatenate(chebyshev, axis=1))[0]
    return jnp.zeros((len(variances), basis.shape[1]), basis.dtype).at[outside].set(basis)
