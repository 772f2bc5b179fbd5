"""The posterior mean and its MSE, from p explicit measurements.

`beams` is a (p, M, N) stack, and measurement i is tr(beams[i]^H L) in noise of variance `noises[i]`. The
prior's mean has been taken out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg import (
    cholesky,
    epsilon,
    hermitian,
    matmul,
    qr,
    solve_triangular,
    sqrt,
    squared,
    squared_norm,
    vec,
)
from jaxlr._prior.modes import diagonalised
from jaxlr._prior.prior import Prior


class Posterior(NamedTuple):
    """`surprise` is y^H cov(y)^-1 y, whose mean is the number of measurements."""

    mean: Array
    mse: Array
    surprise: Array


def as_beams(matrix: Array, prior: Prior) -> Array:
    """The rows of S."""
    return jnp.conj(matrix).reshape(len(matrix), *prior.shape[::-1]).mT


def by_covariances(prior: Prior, beams: Array, noises: Array, y: Array) -> Posterior:
    """The textbook formula. It takes no eigenvector, and is smooth in everything."""
    spread = prior._times(beams).reshape(len(beams), -1)
    kernel = matmul(jnp.conj(beams).reshape(len(beams), -1), spread.T)
    rounding = epsilon(kernel) * len(beams) ** 0.5 * lax.stop_gradient(jnp.max(jnp.abs(kernel)))
    factor = cholesky(kernel + jnp.diag(jnp.maximum(noises, 4 * rounding)))
    gains, white = (
        solve_triangular(factor, jnp.conj(spread), lower=True),
        solve_triangular(factor, y, lower=True),
    )
    mean = matmul(white, jnp.conj(gains)).reshape(prior.shape)
    return Posterior(mean, prior.variance - squared_norm(gains), squared_norm(white))


@jax.custom_jvp
def by_square_roots(prior: Prior, beams: Array, noises: Array, y: Array) -> Posterior:
    """The same with twice the digits, which single precision needs once the MSE is 40 dB under the prior's.

    L is F z for a white z. The QR of [F^H S^H; noise] spans what the measurements tell of z and the noise.
    """
    sides, count = diagonalised(prior), len(beams)
    deviations, principal, turned = (
        sqrt(vec(sides.variances)),
        sides.turned(prior.principal),
        sides.turned(beams),
    )
    entries, seen = len(deviations), matmul(jnp.conj(principal), turned.T)
    basis, triangle = qr(jnp.concatenate([deviations[:, None] * turned.T, seen, jnp.diag(jnp.sqrt(noises))]))
    gains = deviations[:, None] * basis[:entries] + matmul(principal.T, basis[entries:-count])
    white = solve_triangular(hermitian(triangle), y, lower=True)

    # A difference loses the digits of a coordinate that is measured well, and at most p of them are.
    before = deviations**2 + jnp.sum(squared(principal), axis=0)
    strong = lax.top_k(before, min(count, entries))[1]
    left = -matmul(gains[strong], hermitian(basis))
    left = left.at[jnp.arange(len(strong)), strong].add(deviations[strong])
    left = left.at[:, entries:-count].add(principal.T[strong])
    after = (
        jnp.maximum(before - jnp.sum(squared(gains), axis=1), 0)
        .at[strong]
        .set(jnp.sum(squared(left), axis=1))
    )
    mse = jnp.where(sides.is_valid, after.sum(), jnp.nan)
    return Posterior(sides.restored(matmul(gains, white)[None])[0], mse, squared_norm(white))


@by_square_roots.defjvp
def _by_square_roots_jvp(primals: tuple, tangents: tuple) -> tuple[Posterior, Posterior]:
    # A square root has no derivative at a singular covariance, though the posterior has.
    return by_square_roots(*primals), jax.jvp(by_covariances, primals, tangents)[1]
