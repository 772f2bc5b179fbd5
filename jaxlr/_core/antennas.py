"""Arrays of antennas half a wavelength apart: a line, or a plane that is numbered row by row."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import Shape, as_count

Layout = tuple[int, int]
Arrays = Sequence[int | Sequence[int]]


def as_layouts(name: str, arrays: Any) -> tuple[Layout, Layout]:
    """The (rows, columns) of the receiver and of the sender. A line is one row."""

    def layout(array: Any) -> Layout:
        sides = tuple(array) if isinstance(array, tuple | list) else (1, array)
        if len(sides) != 2:
            raise ValueError(f"a planar array in {name} must be (rows, columns), got {array!r}.")
        rows, columns = (as_count(f"each size in {name}", side, 1) for side in sides)
        return (1, rows) if columns == 1 else (rows, columns)

    if not isinstance(arrays, tuple | list) or len(arrays) != 2:
        raise ValueError(
            f"{name} must be (receiver, sender), each a count or (rows, columns); got {arrays!r}."
        )
    return layout(arrays[0]), layout(arrays[1])


def layouts_for(shape: Shape, arrays: Arrays | None) -> tuple[Layout, Layout]:
    """The layouts at the two ends of a channel of this shape: by default, lines."""
    layouts = as_layouts("arrays", shape if arrays is None else arrays)
    if tuple(map(math.prod, layouts)) != shape:
        raise ValueError(f"arrays is {arrays}, but the channel has {shape} antennas; they must agree.")
    return layouts


def steering(layout: Layout, up: Array, across: Array) -> Array:
    """(antennas, k) responses of unit modulus, to k waves with these direction cosines."""
    rows, columns = (place.astype(up.dtype) for place in jnp.divmod(jnp.arange(math.prod(layout)), layout[1]))
    return jnp.exp(1j * math.pi * (jnp.outer(rows, up) + jnp.outer(columns, across)))
