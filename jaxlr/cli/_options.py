"""What several commands make of their flags: a key, hardware, and the contents of files."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr._core.antennas import BY_ROWS, Layout
from jaxlr._core.atomic import check_writable
from jaxlr._core.checks import Shape, as_count
from jaxlr._prior.prior import Prior
from jaxlr.beams import PhaseShifters
from jaxlr.cli._flags import FILE_FLAGS, HARDWARE_FLAGS
from jaxlr.io import Table, read_stack, read_table
from jaxlr.io._arrays import format_shape
from jaxlr.io._read import naming


def hardware_of(options: argparse.Namespace) -> PhaseShifters | None:
    bits, chains, before = given = [getattr(options, name) for name in HARDWARE_FLAGS]
    if all(value is None for value in given):
        return None
    return PhaseShifters(
        None if bits == "any" else bits, 1 if chains is None else chains, noise_before_combiner=bool(before)
    )


def describe_arrays(layouts: Sequence[Layout]) -> str:
    def describe(rows: int, columns: int, order: str = BY_ROWS) -> str:
        return f"a line of {columns}" if rows == 1 else f"a plane of {rows} x {columns}, numbered {order},"

    return " receives from ".join(describe(*layout) for layout in layouts).rstrip(",")


def seed_of(options: argparse.Namespace) -> int:
    return as_count("--seed", options.seed, 0, 2**32 - 1)


def key_of(options: argparse.Namespace) -> Array:
    return jax.random.key(np.uint32(seed_of(options)))


def check_picture(path: str | None, force: bool) -> None:
    """Fail before the work if the picture could not be written."""
    if path is not None:
        from jaxlr import plot  # Matplotlib is slow to import

        plot.check_suffix(path)
        check_writable(path, force=force)


class Files:
    """Reads a command's files with its flags, and collects the notes on how each was read."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.flags = {name: value for name in FILE_FLAGS if (value := getattr(options, name)) is not None}
        self.notes: list[str] = []

    def table(self, name: str, read: Callable[..., Table] = read_table) -> Table:
        """Read FILE, or FILE:VARIABLE."""
        path, variable = _with_variable(name)
        table = read(path, **self.flags | variable)
        self.notes += [f"{name}: {note}" for note in table.notes]
        return table

    def complete(self, name: str) -> np.ndarray:
        """A whole matrix, in double precision."""
        values = self.table(name).values
        bad = np.argwhere(~np.isfinite(values))
        if len(bad):
            raise ValueError(
                f"{name} has {len(bad)} missing or infinite entries, first at row {bad[0, 0] + 1}, column "
                f"{bad[0, 1] + 1} of the data. Every entry is needed here; `jaxlr recover` fills them."
            )
        return widened(values)

    def stack(
        self, name: str, axis: str | None, shape: Shape | None = None, flag: str = "past"
    ) -> np.ndarray:
        """A (count, M, N) stack, of matrices of this shape if it is known."""
        path, variable = _with_variable(name)
        stored = widened(read_stack(path, variable=(self.flags | variable).get("variable")))
        stacks = {"first": stored, "last": np.moveaxis(stored, 2, 0)}
        stack, size = stacks[axis or "first"], format_shape(stored.shape)
        if shape not in (None, stack.shape[1:]):
            fits = [end for end, other in stacks.items() if other.shape[1:] == shape]
            remedy = f" Its {fits[0]} axis counts them, so add --{flag}-axis {fits[0]}." if fits else ""
            raise ValueError(f"{name} is {size}, but the matrices are {format_shape(shape)}.{remedy}")
        if axis is None and (shape is None or len(set(stored.shape)) == 1):
            self.notes.append(
                f"{name} is read as {len(stack)} matrices of {format_shape(stack.shape[1:])}. If its last "
                f"axis counts them, as in MATLAB, add --{flag}-axis last."
            )
        return stack

    def vector(self, name: str) -> np.ndarray:
        """A single row or column."""
        values = self.complete(name)
        if min(values.shape) > 1:
            raise ValueError(
                f"{name} holds a {values.shape[0]} x {values.shape[1]} matrix; give one row or column."
            )
        return values.ravel()

    def noise(self, text: str) -> Any:
        """A variance, or the name of a file of variances or of a covariance."""
        try:
            return float(text)
        except ValueError:
            return self.complete(text).squeeze()


def _with_variable(name: str) -> tuple[str, dict[str, Any]]:
    match = re.fullmatch(r"(.+\.(?:mat|npz|h5|hdf5|he5|nc4?|xlsx)):(.+)", name, re.IGNORECASE)
    return (match[1], {"variable": match[2]}) if match else (name, {})


def prior_of(name: str, past: np.ndarray) -> Prior:
    with naming(name):
        return Prior.fit(past)


def widened(values: np.ndarray) -> np.ndarray:
    """The command line computes in double precision, whatever a file was stored in."""
    return values.astype(np.result_type(values, np.float64), copy=False)
