"""Arguments that several commands share."""

import argparse
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlr._core.atomic import check_writable
from jaxlr._core.checks import Shape, as_count
from jaxlr.beams import PhaseShifters
from jaxlr.io import Table, read_table


def shape(text: str) -> Shape:
    """Parse 20x50 or 20,50."""
    if not (match := re.fullmatch(r"\s*(\d+)\s*[x,X]\s*(\d+)\s*", text)):
        raise argparse.ArgumentTypeError(f"expected rows and columns, such as 20x50, got {text!r}")
    return int(match[1]), int(match[2])


def axes(text: str) -> list[int]:
    """Parse 0,1."""
    return [int(part) for part in text.split(",")]


_FILE_FLAGS: dict[str, dict[str, Any]] = {
    "variable": {"metavar": "NAME", "help": "the array or sheet to take from a file with several"},
    "row_axes": {
        "type": axes,
        "metavar": "0,1",
        "help": "the axes of a 3-D or larger array that form the rows",
    },
    "absent": {"choices": ["zero", "missing"], "help": "what a sparse file's unlisted entries are"},
    "delimiter": {"metavar": "CHAR", "help": "a character, tab or space"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal point or comma"},
    "encoding": {"metavar": "CODEC", "help": "such as cp1251"},
    "header_rows": {"type": int, "metavar": "N", "help": "rows above the data"},
    "label_columns": {"type": int, "metavar": "N", "help": "columns to the left of the data"},
    "blank_rows": {"choices": ["skip", "missing"], "help": "what an empty row is"},
}


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that settle how a file is read."""
    group = parser.add_argument_group(
        "reading files (.npy, .npz, .mat, .mtx, .xlsx, text); needed only where in doubt"
    )
    for name, settings in _FILE_FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


HARDWARE_FLAGS = ("phase_bits", "chains", "noise_before_combiner")


def add_hardware(parser: argparse.ArgumentParser) -> Any:
    """The flags that describe phase shifters, and their group."""

    def bits(text: str) -> int | str:
        return text if text == "any" else int(text)

    group = parser.add_argument_group("phase shifters: any of these keeps to the beams of analog arrays")
    group.add_argument("--phase-bits", type=bits, metavar="B", help="of each phase, or any (default any)")
    group.add_argument("--chains", type=int, metavar="K", help="readings in a channel use (default 1)")
    group.add_argument(
        "--noise-before-combiner",
        action="store_true",
        default=None,
        help="the noise enters at the antennas, and only the sender's power counts",
    )
    return group


def hardware_of(options: argparse.Namespace) -> PhaseShifters | None:
    bits, chains, before = given = [getattr(options, name) for name in HARDWARE_FLAGS]
    if all(value is None for value in given):
        return None
    return PhaseShifters(
        None if bits == "any" else bits, 1 if chains is None else chains, noise_before_combiner=bool(before)
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="for the random numbers (default 0)")


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output files")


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
        self.flags = {name: value for name in _FILE_FLAGS if (value := getattr(options, name)) is not None}
        self.notes: list[str] = []

    def table(self, name: str, read: Callable[..., Table] = read_table) -> Table:
        """Read FILE, or FILE:VARIABLE."""
        match = re.fullmatch(r"(.+\.(?:mat|npz|h5|hdf5|he5|nc4?|xlsx)):(.+)", name, re.IGNORECASE)
        flags: dict[str, Any] = self.flags | {"variable": match[2]} if match else self.flags
        table = read(match[1] if match else name, **flags)
        self.notes += [f"{name}: {note}" for note in table.notes]
        return table

    def complete(self, name: str) -> np.ndarray:
        """A matrix with no gaps, in double precision."""
        values = self.table(name).values
        bad = np.argwhere(~np.isfinite(values))
        if len(bad):
            raise ValueError(
                f"{name} has {len(bad)} missing or infinite entries, first at row {bad[0, 0] + 1}, column "
                f"{bad[0, 1] + 1} of the data. Every entry is needed here; `jaxlr recover` fills gaps."
            )
        return widened(values)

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


def widened(values: np.ndarray) -> np.ndarray:
    """The command line computes in double precision, whatever a file was stored in."""
    return values.astype(np.result_type(values, np.float64), copy=False)
