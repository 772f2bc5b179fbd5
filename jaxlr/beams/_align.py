"""Beams that the hardware can make, and that between them see all of a subspace."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.basis import padded_basis
from jaxlr._core.hardware import PhaseShifters
from jaxlr._linalg import hermitian, matmul, real_dtype, solve_semidefinite

_SWEEPS, _ASCENTS = 2, 3
_BETTER = 1.01  # so that rounding decides no tie
_UNSEEN = 0.01  # of the gain that any beam has on a single antenna


def align(hardware: PhaseShifters, basis: Array, count: int, used: Array | int) -> Array:
    """`count` beams W, zero from number `used` on, that make det(U^H W W^H U) large.

    The columns of `basis` U are orthonormal or zero. Rounding each of them alone could give one beam twice.
    So each beam in turn is chosen for the directions that the others see least.
    """
    size, width = basis.shape
    if count == 0:
        return jnp.zeros((size, 0), hardware._dtype(basis.dtype))
    numbers, identity = jnp.arange(count), jnp.eye(width, dtype=basis.dtype)

    def choose(turn: Array, beams: Array) -> Array:
        is_other = (numbers != turn % count) & (numbers < jnp.minimum(turn, used))
        seen = matmul(hermitian(basis), jnp.where(is_other[None, :], beams, 0))
        emphasis = solve_semidefinite(
            matmul(seen, hermitian(seen)) + _UNSEEN / size * identity, identity, 0.0
        )

        def ascend(_: Array, pair: Array) -> Array:
            return hardware.round(matmul(basis, matmul(emphasis, matmul(hermitian(basis), pair))))

        # A beam that repeats another would never leave it, so one from the least seen direction competes.
        fresh = hardware.round(matmul(basis, matmul(emphasis, matmul(emphasis, generic[:, turn % count]))))
        pair = lax.fori_loop(0, _ASCENTS, ascend, jnp.stack([beams[:, turn % count], fresh], axis=1))
        own = matmul(hermitian(basis), pair)
        gains = jnp.sum(jnp.conj(own) * matmul(emphasis, own), axis=0).real
        return beams.at[:, turn % count].set(pair[:, (gains[1] > _BETTER * gains[0]).astype(int)])

    generic = _generic((width, count), basis.dtype)
    start = hardware.round(matmul(basis, generic))
    return jnp.where(numbers[None, :] < used, lax.fori_loop(0, _SWEEPS * count, choose, start), 0)


def aligned_combiners(hardware: PhaseShifters, basis: Array, rank: Array | int) -> Array:
    """Combiners for the first `rank` columns of an orthonormal `basis`, with one for every RF chain."""
    (size, width), used = basis.shape, hardware._filling(rank)
    count = hardware._filling(width)
    if hardware.noise_before_combiner and hardware.chains > 1:
        # A repeated beam would measure the same noise again, so the spare RF chains look elsewhere.
        numbers = jnp.arange(min(count, size))[None, :]
        padded = jnp.pad(basis, ((0, 0), (0, numbers.size - width)))
        basis = padded_basis(jnp.where(numbers < rank, padded, _generic(padded.shape, basis.dtype)), used)
    return align(hardware, basis, count, used)


def _generic(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Fixed numbers in general position, which do not depend on the shape."""
    rows, columns = np.indices(shape) + 1.0
    values = np.exp(1j * (rows**2 * columns + rows * columns**3 * 2**0.5))
    return jnp.asarray(values.real if dtype == real_dtype(dtype) else values, dtype)
