"""Whether the entries that a map touches can determine a matrix of low rank."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.checks import Shape, is_concrete
from jaxlr._core.estimate import unknowns
from jaxlr._core.status import Status, first_fault
from jaxlr.maps._base import Map
from jaxlr.maps._bilinear import Bilinear
from jaxlr.maps._combined import Processed, Stack
from jaxlr.maps._entries import Entries
from jaxlr.solvers._loop import iterate, probe

_MOST_NAMED = 5


def _sources(sensing: Map) -> list[Map]:
    """The plain maps whose measurements this one stacks, weights or mixes."""
    if isinstance(sensing, Stack):
        return [source for part in sensing.maps for source in _sources(part)]
    return _sources(sensing.inner) if isinstance(sensing, Processed) else [sensing]


def name_lines(name: str, indices: np.ndarray, singular: str, plural: str) -> str:
    """Such as "row 3 has", or "rows 1, 2, 3, 5, 8 and 4 more have"."""
    listed = ", ".join(map(str, indices[:_MOST_NAMED]))
    more = f" and {indices.size - _MOST_NAMED} more" if indices.size > _MOST_NAMED else ""
    return f"{name} {listed} {singular}" if indices.size == 1 else f"{name}s {listed}{more} {plural}"


def check_observed(sensing: Map) -> None:
    """Raise if a concrete entry mask leaves a row or a column empty."""
    sources = _sources(sensing)
    masks = [(source.rows, source.columns) for source in sources if isinstance(source, Entries)]
    if len(masks) < len(sources) or not is_concrete(masks):
        return
    for axis, name in enumerate(("row", "column")):
        seen = np.concatenate([np.asarray(mask[axis]) for mask in masks])
        empty = np.flatnonzero(np.bincount(seen, minlength=sensing.shape[axis]) == 0)
        if empty.size:
            subject = name_lines(name, empty, "has", "have")
            raise ValueError(
                f"{subject} no observed entry (counting from 0), and no method can fill such a {name} in; "
                "observe it, or remove it."
            )


def _sorted_pairs(rows: Array, columns: Array) -> tuple[Array, Array]:
    rows, columns = lax.sort((rows, columns), num_keys=2, is_stable=False)
    return rows, columns


def _touched(sensing: Map) -> tuple[Array, Array, Array]:
    """Row and column indices, and a flag that is true once for each entry that a measurement depends on."""
    if sensing._is_mask:  # no M x N array: the matrix may be far larger than its measurements
        rows, columns, gains = sensing._entries()
        rows = jnp.where(gains != 0, rows, sensing.shape[0])
        is_sorted = jnp.all((jnp.diff(rows) > 0) | ((jnp.diff(rows) == 0) & (jnp.diff(columns) >= 0)))
        rows, columns = lax.cond(is_sorted, lambda *pair: pair, _sorted_pairs, rows, columns)
        first = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
        return rows, columns, first & (rows < sensing.shape[0])
    rows, columns = jnp.indices(sensing.shape, jnp.int32)
    touched = sensing._adjoint(probe((sensing.count,), sensing.dtype)) != 0
    return rows.ravel(), columns.ravel(), touched.ravel()


def _is_connected(rows: Array, columns: Array, touched: Array, shape: Shape) -> Array:
    """Whether every row is reached from the first, by way of shared columns."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, _ = state
        across = jnp.zeros(shape[1], bool).at[columns].max(reached[rows] & touched)
        further = reached.at[rows].max(across[columns] & touched)
        return further, jnp.all(further == reached) | jnp.all(further)

    start = jnp.arange(shape[0]) == 0, jnp.bool_(False)
    (reached, _), _ = iterate(start, spread, lambda state: state[1], min(shape))
    return reached.all()


def _has_blind_side(sensing: Map) -> bool:
    """Whether all the measurements see L through the same too few combinations of its rows or columns."""
    source, *others = _sources(sensing)
    return (
        not others
        and isinstance(source, Bilinear)
        and (source._left.size < source.shape[0] or source._right.size < source.shape[1])
    )


def coverage(sensing: Map, rank: int) -> Array:
    """The code of the first necessary condition for recovery at this rank that the map breaks, or OK."""
    if rank == 0:
        return first_fault()
    rows, columns, touched = _touched(sensing)
    counts = [
        jnp.zeros(size, jnp.int32).at[indices].add(touched.astype(jnp.int32))
        for size, indices in zip(sensing.shape, (rows, columns), strict=True)
    ]
    fewest = jnp.concatenate(counts).min()
    needed = unknowns(sensing.shape, rank)
    return first_fault(
        (fewest == 0, Status.UNOBSERVED),
        (sensing.count < needed or _has_blind_side(sensing), Status.UNDERDETERMINED),
        (~_is_connected(rows, columns, touched, sensing.shape), Status.DISCONNECTED),
        ((fewest < rank) | (touched.sum() < needed), Status.UNDERDETERMINED),
    )
