"""An entry mask, sorted by row and by column into blocks of one width.

A long line takes several blocks, so the shapes do not depend on the mask, and a few crowded lines cost no
more than their entries do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import picked, picked_dots, picked_sums, take
from jaxlr.maps._base import Map
from jaxlr.maps._entries import MANY_ENTRIES, Entries

_GRAM_COLUMNS = 16  # at a time, so that their table stays in the cache


class Lines(Pytree):
    """The entries of each of `size` rows, or columns, in B blocks of w.

    Attributes:
        owners: (B,) the line that a block belongs to.
        others: (B, w) where along it each entry lies. Padding lies one past the end, where factors are zero.
        measurements: (B, w) which measurement each entry is, and p for padding.
    """

    owners: Array
    others: Array
    measurements: Array
    size: int = static()

    def lay(self, values: Array) -> Array:
        """(B, w) one value a measurement, in blocks."""
        return picked(jnp.pad(values, (0, 1)), self.measurements)

    def dots(self, own: Array, other: Array) -> Array:
        """(B, w) the entries of own other^T, for factors with one row a line."""
        return picked_dots(own, _extended(other), self.owners, self.others)

    def sums(self, laid: Array | None, other: Array) -> Array:
        """(size, k) the sparse matrix with these entries, or with ones, times `other`."""
        return picked_sums(laid, _extended(other), self.owners, self.others, self.size)

    def grams(self, weights: Array | None, other: Array) -> Array:
        """(size, k, k) for each line, the weighted Gram matrix of the rows of `other` that it meets."""
        width = other.shape[1]
        upper = np.triu_indices(width)
        group = min(_GRAM_COLUMNS, len(upper[0]))
        pairs = np.pad(upper, ((0, 0), (0, -len(upper[0]) % group))).reshape(2, -1, group).astype(np.int32)

        def of_group(pair: tuple[Array, ...]) -> Array:
            return self.sums(weights, jnp.conj(jnp.take(other, pair[0], 1)) * jnp.take(other, pair[1], 1))

        sums = lax.map(of_group, tuple(pairs))
        place = np.zeros((width, width), np.int32)
        place[upper] = np.arange(len(upper[0]))
        grams = sums.swapaxes(0, 1).reshape(self.size, -1)[:, np.maximum(place, place.T)]
        return jnp.where(np.tri(width, dtype=bool)[None], jnp.conj(grams), grams)


def _extended(factor: Array) -> Array:
    return jnp.pad(factor, ((0, 1), (0, 0)))


def _block_width(count: int, size: int) -> int:
    """Wide blocks run faster, but a line wastes up to one of them, and they take longer to compile."""
    if count < MANY_ENTRIES:
        return 2
    return next((width for width in (32, 16, 8) if count >= width**2 * size / 6), 4)


def _order(lines: Array, size: int) -> Array:
    """A stable argsort. Sorting one array is several times quicker, where a word can hold both numbers."""
    count, word = len(lines), jax.dtypes.canonicalize_dtype(np.uint64)

    def sort() -> Array:
        if size * count > np.iinfo(word).max:
            return jnp.argsort(lines).astype(jnp.int32)
        keys = lines.astype(word) * word.type(count) + jnp.arange(count, dtype=word)
        return (jnp.sort(keys, stable=False) % word.type(count)).astype(jnp.int32)

    return lax.cond(jnp.all(lines[1:] >= lines[:-1]), lambda: jnp.arange(count, dtype=jnp.int32), sort)


def _lines(lines: Array, others: Array, size: int, length: int) -> Lines:
    count, width = len(lines), _block_width(len(lines), size)
    lengths = jnp.zeros(size, jnp.int32).at[lines].add(1)
    blocks = -(-lengths // width)
    most = (count + min(size, count) * (width - 1)) // width
    owners = jnp.repeat(jnp.arange(size, dtype=jnp.int32), blocks, total_repeat_length=most)
    ends, first_blocks = jnp.cumsum(lengths), jnp.cumsum(blocks) - blocks
    starts = (ends - lengths - width * first_blocks)[owners] + width * jnp.arange(most, dtype=jnp.int32)
    places = starts[:, None] + jnp.arange(width, dtype=jnp.int32)[None, :]
    measurements = take(_order(lines, size), jnp.minimum(places, count - 1))
    measurements = jnp.where(places < ends[owners, None], measurements, count)
    return Lines(
        owners, picked(jnp.pad(others, (0, 1), constant_values=length), measurements), measurements, size
    )


class Packed(Map):
    """The mask `inner`, with its entries in blocks.

    Attributes:
        gains: That of each measurement, or one for all.
        slots: Where each measurement lies in `by_row`.
    """

    inner: Map
    gains: Array
    by_row: Lines
    by_column: Lines
    slots: Array

    @property
    def count(self) -> int:
        return self.inner.count

    @property
    def row_powers(self) -> Array:
        return self.inner.row_powers

    @property
    def _is_mask(self) -> bool:
        return True

    def _entries(self) -> tuple[Array, Array, Array]:
        return self.inner._entries()

    def _apply(self, matrix: Array) -> Array:
        return self.inner._apply(matrix)

    def _apply_factored(self, matrix: Factored) -> Array:
        if self.count < MANY_ENTRIES or matrix.left.shape[1] == 0:
            return self.inner._apply_factored(matrix)
        return self.gains * take(self.by_row.dots(matrix.left, matrix.right.T).ravel(), self.slots)

    def _adjoint(self, measurements: Array) -> Array:
        return self.inner._adjoint(measurements)

    def _adjoint_factored(self, measurements: Array, at: Factored) -> Factored:
        if self.count < MANY_ENTRIES:
            return self.inner._adjoint_factored(measurements, at)
        values = jnp.conj(self.gains) * measurements
        return Factored(
            self.by_row.sums(self.by_row.lay(values), jnp.conj(at.right.T)),
            self.by_column.sums(self.by_column.lay(values), jnp.conj(at.left)).T,
        )


def packed(mask: Map) -> Packed:
    """Any mask, however it was stacked or weighted."""
    (rows, columns, gains), (height, width) = mask._entries(), mask.shape
    by_row = _lines(rows, columns, height, width)
    places = jnp.arange(by_row.measurements.size, dtype=jnp.int32)
    slots = jnp.zeros(mask.count, jnp.int32).at[by_row.measurements.ravel()].set(places, mode="drop")
    gains = mask.gain if isinstance(mask, Entries) else gains
    return Packed(mask.shape, mask, gains, by_row, _lines(columns, rows, width, height), slots)
