"""Measure a matrix in a known column space: aligned combiners, against the whole transmit codebook."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._linalg import divide, epsilon, hermitian, matmul, solve_semidefinite, squared_norm
from jaxlr.adaptive._phased.sweeps import Codebooks, Sweep, sweep
from jaxlr.adaptive._steps.query import Decoded
from jaxlr.beams._align import aligned_combiners
from jaxlr.maps._frames import Frame


@functools.partial(jax.jit, static_argnames="columns")
def design_in(hardware: PhaseShifters, basis: Array, rank: Array, columns: int, power: Array) -> Sweep:
    """`basis` is orthonormal, and zero beyond `rank`."""
    codebooks = Codebooks.draw(None, hardware, (len(basis), columns), basis.dtype)
    return sweep(
        hardware, aligned_combiners(hardware, basis, rank), codebooks.precoders, power, Frame(columns)
    )


def unmixing(basis: Array, combiners: Array, ridge: Array | float = 0.0) -> Array:
    """The least-squares map from what these beams measure to the coefficients in the basis."""
    seen = matmul(hermitian(basis), combiners)
    gram = matmul(seen, hermitian(seen)) + jnp.diag(jnp.broadcast_to(ridge, len(seen)))
    return solve_semidefinite(gram, seen, 4 * epsilon(seen))


def leakage(undo: Array, combiners: Array, rank: Array) -> Array:
    """The share of any energy outside the basis that these beams, and their `unmixing`, let in."""
    gain = squared_norm(matmul(undo, hermitian(combiners)))
    return jnp.maximum(gain - rank, 0) / jnp.maximum(len(combiners) - rank, 1)


@jax.jit
def coefficients_in(
    hardware: PhaseShifters, basis: Array, rank: Array, combiners: Array, block: Decoded
) -> tuple[Decoded, Array]:
    """The block as coefficients, and their `leakage`."""
    codebooks = Codebooks.draw(None, hardware, (len(basis), block.values.shape[1]), basis.dtype)
    undo, unprecode = unmixing(basis, combiners), codebooks.unprecode
    inflation = divide(block.inflation * squared_norm(undo) * squared_norm(unprecode), block.count)
    leak = leakage(undo, combiners, rank)
    values, inflation, leak = (
        at_precision(part, block.values.dtype)
        for part in (matmul(undo, block.values, unprecode), inflation, leak)
    )
    return block._replace(values=values, inflation=inflation), leak
