"""Arrays of evenly spaced antennas, in a line or in a plane, and their responses to plane waves."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import Shape, as_count, check_choice
from jaxlr._linalg import divide, epsilon, matmul, squared

BY_ROWS, BY_COLUMNS = "by rows", "by columns"

Layout = tuple[Any, ...]  # (rows, columns), or (rows, columns, BY_COLUMNS)
Arrays = Sequence[int | Sequence[int | str]]


def as_layouts(name: str, arrays: Any, *, upright: bool = False) -> tuple[Layout, Layout]:
    """Those of the receiver and of the transmitter. A line is one row, unless it may stand `upright`."""

    def layout(array: Any) -> Layout:
        sides = tuple(array) if isinstance(array, tuple | list) else (1, array)
        if len(sides) != 2 and not (len(sides) == 3 and isinstance(sides[2], str)):
            raise ValueError(
                f"a planar array in {name} must be (rows, columns) or (rows, columns, {BY_COLUMNS!r}), "
                f"got {array!r}."
            )
        rows, columns = (as_count(f"each size in {name}", side, 1) for side in sides[:2])
        order = (*sides, BY_ROWS)[2]
        check_choice(f"the order of a planar array in {name}", order, (BY_ROWS, BY_COLUMNS))
        if min(rows, columns) == 1:
            return (rows, columns) if upright else (1, rows * columns)
        return (rows, columns) if order == BY_ROWS else (rows, columns, order)

    if not isinstance(arrays, tuple | list) or len(arrays) != 2:
        raise ValueError(
            f"{name} must be (receiver, transmitter), each a count or (rows, columns); got {arrays!r}."
        )
    return layout(arrays[0]), layout(arrays[1])


def shape_of(layouts: Sequence[Layout]) -> Shape:
    """That of the channel between two arrays."""
    receiver, sender = (math.prod(layout[:2]) for layout in layouts)
    return receiver, sender


def layouts_for(shape: Shape, arrays: Arrays | None) -> tuple[Layout, Layout]:
    """The layouts at the two ends of a channel of this shape: by default, lines."""
    layouts = as_layouts("arrays", shape if arrays is None else arrays)
    if shape_of(layouts) != shape:
        raise ValueError(f"arrays is {arrays}, but the channel has {shape} antennas; they must agree.")
    return layouts


def sides_of(layout: Layout) -> Shape:
    """The two sides, the one that is counted more slowly first."""
    return (layout[1], layout[0]) if BY_COLUMNS in layout else (layout[0], layout[1])


def places_of(layout: Layout) -> np.ndarray:
    """(2, antennas) the row and the column of each."""
    places = np.indices(sides_of(layout)).reshape(2, -1)
    return places[::-1] if BY_COLUMNS in layout else places


def steering(layout: Layout, up: Array, across: Array) -> Array:
    """(antennas, k) responses, half a wavelength apart, to k waves with these direction cosines."""
    rows, columns = (jnp.asarray(place, up.dtype) for place in places_of(layout))
    return jnp.exp(1j * math.pi * (jnp.outer(rows, up) + jnp.outer(columns, across)))


def grid_of(layout: Layout, finer: int) -> Shape:
    """The sides of a grid of directions with so many points to an antenna."""
    slow, fast = (size * finer if size > 1 else 1 for size in sides_of(layout))
    return slow, fast


def on_grid(layout: Layout, finer: int, columns: Array) -> Array:
    """(k, points) the inner products of each of k columns with the responses to all of a grid."""
    shaped = columns.T.reshape(-1, *sides_of(layout))
    return jnp.fft.fft2(shaped, grid_of(layout, finer)).reshape(len(shaped), -1)


def pair_powers(layouts: Sequence[Layout], finer: int, combiners: Array, precoders: Array) -> Array:
    """What these pairs of beams put in each pair of directions, from the grids of the two arrays."""
    received = squared(on_grid(layouts[0], finer, combiners))
    # The second FFT waits for the first: side by side on two cores, they can hang jax 0.11 for ever.
    return matmul(received.T, squared(on_grid(layouts[1], finer, precoders.conj() + 0 * received[0, 0])))


def pair_weights(powers: Array) -> Array:
    """One over the `pair_powers`, and zero where the beams are blind."""
    return divide(1.0, jnp.where(powers > epsilon(powers) ** 0.5 * jnp.mean(powers), powers, 0))


def pair_matches(layouts: Sequence[Layout], finer: int, matrix: Array) -> Array:
    """The inner products of a matrix with the channel of each pair of directions."""
    return on_grid(layouts[1], finer, on_grid(layouts[0], finer, matrix))
