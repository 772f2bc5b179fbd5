"""A stack as a few matrices: its principal components along frequency, found from its measurements."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._linalg import divide, hermitian, matmul, squared, svd

_MOST_COMPONENTS, _MOST_BANDS = 128, 16


class Components(NamedTuple):
    """Measurement i of component j is `receive[:, i]^H X_j send[:, i]`, in white noise.

    Attributes:
        receive: (M, p), and zero for a measurement that is left out.
        values: (p, J), the strongest component first.
        basis: (J, K) orthonormal rows, so that matrix k of the stack is the sum of basis[j, k] X_j.
        used: The number of measurements that are not left out.
    """

    combiners: Array
    precoders: Array
    values: Array
    basis: Array
    noise: Array
    used: Array

    @classmethod
    def of(cls, combiners: Array, precoders: Array, values: Array, noise: Array, is_used: Array) -> Self:
        """From (p, K) values."""
        values = values * is_used[:, None]
        basis = svd(values)[2][:_MOST_COMPONENTS]
        used = jnp.sum(is_used, dtype=noise.dtype)
        return cls(
            combiners * is_used[None, :], precoders, matmul(values, hermitian(basis)), basis, noise, used
        )

    @property
    def bands(self) -> np.ndarray:
        """(bands, J) which components share their variances: the strong ones none, the weakest many."""
        total, count = len(self.basis), min(len(self.basis), _MOST_BANDS)
        numbers = np.arange(count + 1)
        ends = numbers + np.floor((total - count) * (numbers / count) ** (count / 2))
        return (ends[:-1, None] <= np.arange(total)) & (np.arange(total) < ends[1:, None])

    def by_band(self, each: Array) -> Array:
        """The mean of the last axis in each band."""
        return matmul(each, jnp.asarray(self.bands.T / self.bands.sum(axis=1), each.dtype))

    def excess(self, values: Array) -> Array:
        """(J,) the energy of each column beyond what the strongest component of noise alone would have."""
        edge = self.noise * (jnp.sqrt(self.used) + (self.basis.shape[1] - 1) ** 0.5) ** 2
        return jnp.maximum(jnp.sum(squared(values), axis=0) - edge, 0)

    def purity(self, fitted: Array) -> Array:
        """(J,) the share of each row of the basis that is signal, given the `fitted` values."""
        energies, spare = jnp.sum(squared(fitted), axis=0), self.basis.shape[1] - 1
        return divide(energies, energies + spare * self.noise)


def measured(combiners: Array, precoders: Array, matrices: Array) -> Array:
    """(p, J) what these pairs of beams measure of (J, M, N) matrices."""
    return jnp.sum(jnp.conj(combiners)[None] * matmul(matrices, precoders), axis=1).T


def spread(combiners: Array, precoders: Array, values: Array) -> Array:
    """The adjoint of `measured`."""
    return matmul(combiners[None] * values.T[:, None, :], hermitian(precoders))


def covariances(matrices: Array) -> tuple[Array, Array]:
    """The sums of X X^H and of X^H X."""
    _, rows, columns = matrices.shape
    wide, tall = jnp.moveaxis(matrices, 1, 0).reshape(rows, -1), matrices.reshape(-1, columns)
    return matmul(wide, hermitian(wide)), matmul(hermitian(tall), tall)
