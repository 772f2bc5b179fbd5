"""An orthonormal basis that grows a few vectors at a time, held as Householder reflectors.

Every array of vectors here has one in each row.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._linalg import divide, hermitian, matmul, normal_for, sqrt, squared, squared_norm

_POWER_STEPS = 4


class Basis(NamedTuple):
    """The unitary Q = I - `partners`^T conj(`normals`), the WY form of Bischof and Van Loan (1987).

    Its first columns are the basis. The first k rows of both arrays give the Q of the first k vectors.
    """

    normals: Array
    partners: Array

    @classmethod
    def empty(cls, room: int, length: int, dtype: np.dtype) -> Self:
        return cls(jnp.zeros((room, length), dtype), jnp.zeros((room, length), dtype))

    def coordinates(self, vectors: Array, count: Any) -> Array:
        """Q^H of each, for the Q of so many vectors."""
        return _updated(vectors, self.partners, self.normals, count)

    def vectors(self, coordinates: Array, count: Any) -> Array:
        """Undo `coordinates`. Each may have a count of its own."""
        return _updated(coordinates, self.normals, self.partners, count)

    def extended(
        self,
        candidates: Array,
        votes: Array | np.ndarray,
        known: Array,
        measured: Array,
        ghosts: Array,
        spare: Array,
        least: Array,
    ) -> tuple[Self, Array, Array]:
        """The basis with a new vector for each ghost, and the `candidates` in its coordinates.

        They come in the coordinates of the `known` vectors. Each new vector is the principal direction of
        what is left of those that have `votes`, and its energy is returned too. One that is no more than its
        `ghosts`, or has under the `least` energy, shows that the Krylov space has closed. A random vector
        from the `spare` numbers is then mixed in, and the search starts again. It keeps to the coordinates
        that were `measured`, so that the next sweep's repeat is one.
        """
        places = jnp.arange(candidates.shape[1])

        def add(number: Array | int, state: tuple[Self, Array, Array]) -> tuple[Self, Array, Array]:
            (basis, candidates, energies), pivot = state, known + number
            is_free = places >= pivot
            chosen = _principal(jnp.where(is_free[None, :] & votes[:, None], candidates, 0))
            energy, ghost = squared_norm(chosen), 2 * ghosts[number]
            other = jnp.where(is_free, lax.dynamic_slice_in_dim(spare, pivot, len(places)), 0)
            jitter = sqrt(ghost / len(places)) * jnp.minimum(divide(ghost, energy), 1) * (places < measured)
            normal = normal_for(jnp.where(energy > least, chosen + jitter * other, other), pivot)[None]
            rows = normal, 2 * basis.vectors(normal, pivot)
            grown = (
                lax.dynamic_update_slice_in_dim(*pair, pivot, 0) for pair in zip(basis, rows, strict=True)
            )
            return type(self)(*grown), reflected(candidates, normal[0]), energies.at[number].set(energy)

        state, width = (self, candidates, jnp.zeros_like(ghosts)), len(ghosts)
        return add(0, state) if width == 1 else lax.fori_loop(0, width, add, state)


def reflected(vectors: Array, normal: Array) -> Array:
    return vectors - 2 * jnp.sum(vectors * jnp.conj(normal)[None, :], axis=1, keepdims=True) * normal[None, :]


def _updated(vectors: Array, first: Array, second: Array, count: Any) -> Array:
    is_used = jnp.arange(len(first))[None, :] < jnp.reshape(count, (-1, 1))
    return vectors - matmul(jnp.where(is_used, matmul(vectors, hermitian(first)), 0), second)


def _principal(rows: Array) -> Array:
    """Nearly the first right singular vector, with about its singular value as its length."""

    def improve(_: Array, vector: Array) -> Array:
        weights = matmul(vector, hermitian(rows))
        return matmul(weights * divide(1.0, jnp.sqrt(jnp.sum(squared(weights)) + tiny)), rows)

    if len(rows) == 1:
        return rows[0]
    tiny = jnp.finfo(rows.dtype).tiny ** 0.5
    return lax.fori_loop(0, _POWER_STEPS, improve, jnp.sum(rows, axis=0))
