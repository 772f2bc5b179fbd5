"""Beams for a prior, one measurement at a time: each aims at what the earlier ones leave least known."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.hardware import PhaseShifters
from jaxlr._linalg import epsilon, hermitian, inner, matmul, squared, squared_norm
from jaxlr._prior.modes import diagonalised
from jaxlr._prior.prior import Prior
from jaxlr.maps._beams import Beams

_POWER_STEPS = 3


def greedy_beams(prior: Prior, hardware: PhaseShifters, uses: int, noise: Array) -> tuple[Beams, Array]:
    """Beams of unit gain, and the MSE that they leave in this noise.

    A pair starts from the eigenvectors of the sides with the most variance left. Power iteration on the
    posterior covariance then improves it, with rounding at each step. Derivatives see beams as constants.
    """
    prior, noise = lax.stop_gradient((prior, noise))
    sides, shape, chains, count = diagonalised(prior), prior.shape, hardware.chains, uses * hardware.chains
    dtype, least = (
        jnp.result_type(prior.dtype, hardware._dtype(noise.dtype)),
        30 * epsilon(noise) * prior.variance,
    )
    turned = sides.turned(prior.principal).reshape(-1, *shape[::-1])

    def add(
        state: tuple[Array, Array, Array], number: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        # The posterior covariance is the prior's, less the outer product of each of the `taken` matrices.
        (taken, variances, shared), is_first = state, number % chains == 0

        def spread(receive: Array, send: Array) -> Array:
            pair = jnp.outer(receive, jnp.conj(send)).astype(dtype)
            known = matmul(jnp.conj(matmul(taken, jnp.conj(pair).ravel())), taken)
            return prior._times(pair[None])[0] - known.reshape(shape)

        def improve(_: Array, beams: tuple[Array, Array]) -> tuple[Array, Array]:
            seen = spread(*beams)
            receive = hardware.round(matmul(seen, beams[1]))
            return receive, jnp.where(is_first, hardware.round(matmul(hermitian(seen), receive)), shared)

        weights = jnp.where(is_first, 1, squared(matmul(hermitian(sides.right), shared)))
        column = jnp.argmax(variances.max(axis=0))
        row = jnp.argmax(jnp.where(is_first, variances[:, column], matmul(variances, weights)))
        start = (
            hardware.round(sides.left[:, row]),
            jnp.where(is_first, hardware.round(sides.right[:, column]), shared),
        )
        receive, send = lax.fori_loop(0, _POWER_STEPS, improve, start)
        seen = spread(receive, send)
        gained = seen * lax.rsqrt(jnp.maximum(inner(receive, matmul(seen, send)), 0) + noise + least)
        variances -= squared(matmul(hermitian(sides.left), gained, sides.right))
        return (taken.at[number].set(gained.ravel()), variances, send), (receive, send)

    variances = sides.variances + jnp.sum(squared(turned), axis=0).T
    state = jnp.zeros((count, variances.size), dtype), variances, hardware.round(sides.right[:, 0])
    (taken, _, _), (receive, send) = lax.scan(add, state, jnp.arange(count))
    beams = Beams._unchecked(shape=shape, receive=receive.T, send=send.T, hardware=hardware)
    return beams, jnp.maximum(prior.variance - squared_norm(taken), least)
