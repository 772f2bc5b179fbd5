"""Maps made from other maps."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import as_array, as_indices
from jaxlr._core.estimate import Factored
from jaxlr._linalg import hermitian, inner, matmul, squared
from jaxlr.maps._base import Map, as_measurements, check_map
from jaxlr.maps._frames import Frame


class Stack(Map):
    """The measurements of several `maps` on the same matrix, one after another."""

    maps: tuple[Map, ...]

    def __init__(self, maps: Sequence[Map]) -> None:
        for part in maps:
            check_map(part, finite=False)
        shapes = sorted({part.shape for part in maps})
        if len(shapes) != 1:
            raise ValueError(f"a stack needs at least one map, all on one shape, got shapes {shapes}.")
        self._set(shape=shapes[0], maps=tuple(maps))

    @property
    def count(self) -> int:
        return sum(part.count for part in self.maps)

    @property
    def row_powers(self) -> Array:
        return jnp.concatenate([part.row_powers for part in self.maps])

    @property
    def _is_mask(self) -> bool:
        return all(part._is_mask for part in self.maps)

    def _entries(self) -> tuple[Array, Array, Array]:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(part._entries() for part in self.maps))

    def _beams(self) -> tuple[Array, Array]:
        return jax.tree.map(lambda *parts: jnp.hstack(parts), *(part._beams() for part in self.maps))

    def _apply(self, matrix: Array) -> Array:
        return jnp.concatenate([part._apply(matrix) for part in self.maps])

    def _apply_factored(self, matrix: Factored) -> Array:
        return jnp.concatenate([part._apply_factored(matrix) for part in self.maps])

    def _adjoint(self, measurements: Array) -> Array:
        ends = list(itertools.accumulate(part.count for part in self.maps))
        pieces = zip(self.maps, jnp.split(measurements, ends[:-1]), strict=True)
        first, *rest = (part._adjoint(piece) for part, piece in pieces)
        return sum(rest, first)


class Processed(Map):
    """W S: a map `inner` whose measurements pass through a linear `_forward`, with adjoint `_backward`."""

    inner: Map

    def _forward(self, measurements: Array) -> Array:
        raise NotImplementedError

    def _backward(self, measurements: Array) -> Array:
        raise NotImplementedError

    def _apply(self, matrix: Array) -> Array:
        return self._forward(self.inner._apply(matrix))

    def _apply_factored(self, matrix: Factored) -> Array:
        return self._forward(self.inner._apply_factored(matrix))

    def _adjoint(self, measurements: Array) -> Array:
        return self.inner._adjoint(self._backward(measurements))

    def _adjoint_factored(self, measurements: Array, at: Factored) -> Factored:
        return self.inner._adjoint_factored(self._backward(measurements), at)

    def _gram(self, measurements: Array) -> Array:
        return self._forward(self.inner._gram(self._backward(measurements)))


class Weighted(Processed):
    """Measurement i is `weights[i]` times measurement `rows[i]` of the map `inner`; by default, i."""

    weights: Array
    rows: Array | None

    def __init__(self, inner: Map, weights: ArrayLike, rows: ArrayLike | None = None) -> None:
        check_map(inner, finite=False)
        indices = None if rows is None else as_indices("rows", rows, inner.count)
        weights = as_measurements("weights", weights, inner.count if indices is None else len(indices))
        self._set(shape=inner.shape, inner=inner, weights=weights, rows=indices)

    @property
    def count(self) -> int:
        return self.weights.shape[-1]

    @property
    def row_powers(self) -> Array:
        return squared(self.weights) * self._pick(self.inner.row_powers)

    @property
    def _is_mask(self) -> bool:
        return self.inner._is_mask

    def _entries(self) -> tuple[Array, Array, Array]:
        *places, gains = self.inner._entries()
        rows, columns = (
            places if self.rows is None else (jnp.take(at, self.rows, mode="clip") for at in places)
        )
        return rows, columns, self._forward(gains)

    def _beams(self) -> tuple[Array, Array]:
        combiners, precoders = self.inner._beams() if self.rows is None else self.inner._beams_at(self.rows)
        return combiners, precoders * self.weights[None, :]

    def _pick(self, measurements: Array) -> Array:
        return measurements if self.rows is None else jnp.take(measurements, self.rows, fill_value=jnp.nan)

    def _forward(self, measurements: Array) -> Array:
        return self.weights * self._pick(measurements)

    def _backward(self, measurements: Array) -> Array:
        weighted = jnp.conj(self.weights) * measurements
        if self.rows is None:
            return weighted
        return jnp.zeros(self.inner.count, weighted.dtype).at[self.rows].add(weighted)


class Mixed(Processed):
    """Combinations of the q measurements of the map `inner`, by the rows of a (p, q) matrix `mixing`."""

    mixing: Array

    def __init__(self, inner: Map, mixing: ArrayLike) -> None:
        check_map(inner, finite=False)
        mixing = as_array("mixing", mixing, 2)
        if mixing.shape[1] != inner.count:
            raise ValueError(
                f"mixing has shape {mixing.shape}; it needs {inner.count} columns, one a measurement."
            )
        self._set(shape=inner.shape, inner=inner, mixing=mixing)

    @property
    def count(self) -> int:
        return self.mixing.shape[-2]

    @property
    def row_powers(self) -> Array:
        return jax.vmap(lambda row: inner(row, self.inner._gram(row)))(jnp.conj(self.mixing))

    def _forward(self, measurements: Array) -> Array:
        return matmul(self.mixing, measurements)

    def _backward(self, measurements: Array) -> Array:
        return matmul(hermitian(self.mixing), measurements)


class OnColumns(Map):
    """A map `inner` applied to L F alone, for an orthonormal `frame` F."""

    inner: Map
    frame: Frame

    @property
    def count(self) -> int:
        return self.inner.count

    @property
    def row_powers(self) -> Array:
        return self.inner.row_powers

    def _beams(self) -> tuple[Array, Array]:
        combiners, precoders = self.inner._beams()
        return combiners, self.frame.synthesise(precoders)

    def _apply(self, matrix: Array) -> Array:
        return self.inner._apply(self.frame.combine(matrix))

    def _adjoint(self, measurements: Array) -> Array:
        return self.frame.spread(self.inner._adjoint(measurements))
