"""Beams for a prior, one measurement at a time: each aligns with what the earlier ones leave least known."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.hardware import PhaseShifters
from jaxlr._linalg import epsilon, hermitian, inner, matmul, squared, squared_norm
from jaxlr._prior.modes import Diagonalised
from jaxlr.maps._beams import Beams

_POWER_STEPS = 3


def greedy_beams(
    sides: Diagonalised, principal: Array, hardware: PhaseShifters, uses: int, noise: Array
) -> tuple[Beams, Array]:
    """Beams of unit gain for a prior of these two parts, and the MSE that they leave in this noise.

    A pair starts from the eigenvectors of the sides with the most variance left. Power iteration on the
    posterior covariance then improves it, with rounding at each step. Derivatives see beams as constants.
    """
    sides, principal, noise = lax.stop_gradient((sides, principal, noise))
    shape, chains, count = sides.variances.shape, hardware.chains, uses * hardware.chains
    dtype = jnp.result_type(sides.left, sides.right, principal, hardware._dtype(noise.dtype))
    total, flat = sides.variances.sum() + squared_norm(principal), principal.reshape(-1, math.prod(shape))
    least, turned = 30 * epsilon(noise) * total, sides.turned(principal).reshape(-1, *shape[::-1])

    def add(
        state: tuple[Array, Array, Array], number: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        # The posterior covariance is the prior's, less the outer product of each of the `taken` matrices.
        (taken, variances, shared), is_first = state, number % chains == 0

        def spread(combiners: Array, precoders: Array) -> Array:
            pair = jnp.outer(jnp.conj(combiners), precoders).ravel()
            along, known = (matmul(jnp.conj(matmul(stack, pair)), stack) for stack in (flat, taken))
            coefficients = jnp.outer(
                matmul(hermitian(sides.left), combiners), matmul(jnp.conj(precoders), sides.right)
            )
            own = matmul(sides.left, sides.variances * coefficients, hermitian(sides.right))
            return own + (along - known).reshape(shape)

        def improve(_: Array, beams: tuple[Array, Array]) -> tuple[Array, Array]:
            seen = spread(*beams)
            combiners = hardware.round(matmul(seen, beams[1]))
            return combiners, jnp.where(is_first, hardware.round(matmul(hermitian(seen), combiners)), shared)

        weights = jnp.where(is_first, 1, squared(matmul(hermitian(sides.right), shared)))
        column = jnp.argmax(variances.max(axis=0))
        row = jnp.argmax(jnp.where(is_first, variances[:, column], matmul(variances, weights)))
        start = (
            hardware.round(sides.left[:, row]),
            jnp.where(is_first, hardware.round(sides.right[:, column]), shared),
        )
        combiners, precoders = lax.fori_loop(0, _POWER_STEPS, improve, start)
        seen = spread(combiners, precoders)
        gained = seen * lax.rsqrt(jnp.maximum(inner(combiners, matmul(seen, precoders)), 0) + noise + least)
        variances -= squared(matmul(hermitian(sides.left), gained, sides.right))
        return (taken.at[number].set(gained.ravel()), variances, precoders), (combiners, precoders)

    variances = sides.variances + jnp.sum(squared(turned), axis=0).T
    state = jnp.zeros((count, variances.size), dtype), variances, hardware.round(sides.right[:, 0])
    (taken, _, _), (combiners, precoders) = lax.scan(add, state, jnp.arange(count))
    beams = Beams._unchecked(shape=shape, receive=combiners.T, send=precoders.T, hardware=hardware)
    return beams, jnp.maximum(total - squared_norm(taken), least)
