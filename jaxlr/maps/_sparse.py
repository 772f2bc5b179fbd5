"""A map that is held as the nonzero entries of S."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import Shape, as_array
from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import static
from jaxlr._linalg import squared
from jaxlr.maps._base import Map, require_dense
from jaxlr.maps._combined import Processed, Weighted
from jaxlr.maps._entries import Entries


class Sparse(Processed):
    """Entry k of `inner`, times `values[k]`, is added to measurement `owners[k]`. The owners are sorted."""

    inner: Entries
    values: Array
    owners: Array
    readings: int = static()

    @property
    def count(self) -> int:
        return self.readings

    @property
    def row_powers(self) -> Array:
        return self._summed(squared(self.values))

    def to_dense(self) -> Array:
        require_dense(self.shape, self.count, self.dtype)
        blocks = jnp.zeros((self.count, *self.shape[::-1]), self.dtype)
        return (
            blocks.at[self.owners, self.inner.columns, self.inner.rows]
            .add(self.values)
            .reshape(self.count, -1)
        )

    def _restrict(self, basis: Array) -> Array:
        terms = self.values[:, None] * jnp.take(basis, self.inner.rows, axis=0, mode="clip")
        blocks = jnp.zeros((self.count, self.shape[1], basis.shape[1]), terms.dtype)
        return blocks.at[self.owners, self.inner.columns].add(terms).reshape(self.count, -1)

    def _summed(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.owners, self.count, indices_are_sorted=True)

    def _forward(self, measurements: Array) -> Array:
        return self._summed(self.values * measurements)

    def _backward(self, measurements: Array) -> Array:
        return jnp.conj(self.values) * jnp.take(measurements, self.owners, mode="clip")

    @property
    def _route(self) -> Any:
        """Where S has more entries than L, it is cheaper to form L than to gather from its factors."""
        return Map if self.inner.count > self.shape[0] * self.shape[1] else Processed

    def _apply_factored(self, matrix: Factored) -> Array:
        return self._route._apply_factored(self, matrix)

    def _adjoint_factored(self, measurements: Array, at: Factored) -> Factored:
        return self._route._adjoint_factored(self, measurements, at)


def from_scipy(matrix: Any, shape: Shape, order: Any) -> Map:
    """The map of a (p, MN) sparse matrix, whose columns follow L's entries in this order."""
    by_rows = matrix.tocsr(copy=True)
    by_rows.sum_duplicates()
    by_rows.eliminate_zeros()
    if not by_rows.nnz:
        raise ValueError("the sparse matrix is all zeros, so it measures nothing.")
    count, lengths = by_rows.shape[0], np.diff(by_rows.indptr)
    values, places = (
        as_array("the sparse matrix's data", by_rows.data),
        np.unravel_index(by_rows.indices, shape, order),
    )
    if lengths.max() == 1:
        own = np.minimum(by_rows.indptr[:-1], by_rows.nnz - 1)  # an empty row borrows an entry, at no gain
        return mask_with_gains(
            places[0][own], places[1][own], np.asarray(by_rows.data)[own] * lengths.astype(bool), shape
        )
    entries = Entries(places[0], places[1], shape, gain=jnp.ones((), values.real.dtype))
    return Sparse(shape, entries, values, jnp.asarray(np.repeat(np.arange(count), lengths), jnp.int32), count)


def mask_with_gains(rows: np.ndarray, columns: np.ndarray, gains: np.ndarray, shape: Shape) -> Map:
    """A map whose measurements are one entry each. Solvers are faster on it, and know what it covers."""
    if (gains == gains[0]).all():
        return Entries(rows, columns, shape, gain=gains[0])
    weights = as_array("the gains", gains)
    return Weighted(Entries(rows, columns, shape, gain=jnp.ones((), weights.real.dtype)), weights)
