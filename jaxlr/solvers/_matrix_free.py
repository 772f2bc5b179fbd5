"""The posterior mean and its MSE by conjugate gradients on the p x p covariance of the measurements."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._linalg import (
    Operator,
    divide,
    epsilon,
    hermitian,
    inner,
    magnitude,
    matmul,
    norm,
    semidefinite_eigh,
    squared,
    squared_norm,
    vec,
)
from jaxlr._prior.modes import diagonalised
from jaxlr._prior.posterior import Posterior
from jaxlr._prior.prior import Prior
from jaxlr.maps._bilinear import Bilinear
from jaxlr.solvers._whitening import Whitened

_MOST_STEPS = 2000
_FEWEST_DRAWS, _MOST_DRAWS, _ACCURACY = 4, 32, 0.01  # of the MSE


def by_conjugate_gradients(
    prior: Prior, sensing: Whitened, noises: Array, y: Array
) -> tuple[Posterior, Array]:
    """The posterior, and whether the iteration converged."""
    sides, real = diagonalised(lax.stop_gradient(prior)), noises.dtype

    def spread(weights: Array) -> Array:
        return prior._times(sensing._adjoint(weights)[None])[0]

    def kernel(weights: Array) -> Array:
        return sensing._apply(spread(weights)) + noises * weights

    precondition = _preconditioner(kernel, *lax.stop_gradient((prior, sensing, noises)), y.dtype)

    def solve(target: Array) -> Array:
        scale, tolerance = magnitude(target), epsilon(y) ** 0.7
        found = jax.scipy.sparse.linalg.cg(
            kernel, (target / scale).astype(y.dtype), tol=tolerance, maxiter=_MOST_STEPS, M=precondition
        )
        return scale * found[0]

    coloured, entries = prior._colouring(), sides.variances.size

    def squared_error(number: Array) -> Array:
        """Of one simulated matrix. Where all is diagonal, signs in the prior's axes make it exact."""
        signs = _signs(number, 2 * entries + len(prior.principal) + len(y), real)[None]
        own, others, weights, noise = jnp.split(signs, [entries, 2 * entries, signs.size - len(y)], axis=1)
        matrix = coloured(sides.restored(own), others.reshape(1, *prior.shape), weights)[0]
        targets = jnp.stack([sensing._apply(matrix), jnp.sqrt(noises) * noise[0]])
        of_matrix, of_noise = lax.map(lambda target: spread(solve(target)), targets)
        return squared_norm(matrix - of_matrix) + squared_norm(of_noise)

    def draw(errors: Array, count: Array) -> tuple[Array, None]:
        so_far, taken = lax.stop_gradient(errors), jnp.sum(errors > 0)
        mean = divide(so_far.sum(), taken.astype(real))
        scatter = norm(jnp.where(so_far > 0, so_far - mean, 0))
        is_enough = jnp.where(taken < _FEWEST_DRAWS, _ACCURACY**2, _ACCURACY) * taken * mean > scatter
        error = lax.cond(is_enough & (taken > 1), lambda _: jnp.zeros((), real), squared_error, count)
        return errors.at[count].set(error), None

    errors = lax.scan(draw, jnp.zeros(_MOST_DRAWS, real), jnp.arange(_MOST_DRAWS, dtype=jnp.uint32))[0]
    mse = jnp.where(sides.is_valid, errors.sum() / jnp.maximum(jnp.sum(errors > 0), 1).astype(real), jnp.nan)
    weights = solve(y)
    mean = spread(weights)
    converged = norm(sensing._apply(mean) + noises * weights - y) <= epsilon(y) ** 0.35 * norm(y)
    return Posterior(mean, mse, jnp.maximum(inner(y, weights), 0)), converged


def _signs(number: Array | int, size: int, dtype: np.dtype) -> Array:
    bits = random.threefry(random.fixed_key(), number, jnp.arange(size, dtype=jnp.uint32))[0]
    return jnp.where(bits % 2 == 0, 1, -1).astype(dtype)


def _preconditioner(
    kernel: Operator, prior: Prior, sensing: Whitened, noises: Array, dtype: np.dtype
) -> Operator:
    """The kernel's inverse if it is diagonal or a Kronecker product, and otherwise that of its row powers."""
    block, level = sensing.inner, prior.variance / prior.mean.size
    if isinstance(block, Bilinear) and sensing.factor is None and sensing.scales.size == 1:
        (first, left), (second, right) = (
            semidefinite_eigh(side.combine(side.analyse(covariance)))
            for side, covariance in ((block._left, prior.rows), (block._right, prior.columns))
        )
        variances = squared(block.gain * sensing.scales[0]) * jnp.outer(first, second)
        variances += jnp.mean(noises + prior.floor * sensing.row_powers)

        def inverse(values: Array) -> Array:
            turned = matmul(hermitian(left), block._block(values), right)
            return vec(matmul(left, turned / variances, hermitian(right)))

        return inverse

    signs = jnp.stack([_signs(_MOST_DRAWS + number, sensing.count, dtype) for number in range(2)])
    one, other = lax.stop_gradient(jnp.real(signs * lax.map(kernel, signs)))
    is_diagonal = jnp.mean(jnp.abs(one - other) < _ACCURACY * one, where=sensing.row_powers > 0) > 0.5
    diagonal = jnp.where(is_diagonal, jnp.maximum(one, noises), level * sensing.row_powers + noises)
    return lambda values: values / diagonal
