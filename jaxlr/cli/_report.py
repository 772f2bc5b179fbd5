"""What a command prints: lines for people, or one JSON record."""

import argparse
import dataclasses
import math
import platform
from collections.abc import Sequence
from typing import Any

from jaxlr._core.environment import describe_devices, version_of
from jaxlr.io._records import json_text

_FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Report:
    """`settings` has every default filled in, `findings` is for programs, and `lines` for people."""

    settings: dict[str, Any]
    findings: dict[str, Any]
    lines: list[str]
    notes: Sequence[str] = ()
    trusted: bool = True
    device: str = dataclasses.field(default_factory=describe_devices)
    notes_are_shown: bool = False


def record(report: Report, options: argparse.Namespace) -> dict[str, Any]:
    """The report with all that is needed to repeat it."""
    versions = {name: version_of(name) for name in ("jaxlr", "jax", "jaxlib", "optax", "numpy", "scipy")}
    return {
        "format_version": _FORMAT_VERSION,
        "command": options.command,
        "settings": report.settings,
        "seed": getattr(options, "seed", None),
        "device": report.device,
        "versions": versions | {"python": platform.python_version()},
        "notes": list(report.notes),
        **report.findings,
    }


def show(report: Report, options: argparse.Namespace) -> None:
    """Print the report."""
    if options.json:
        print(json_text(record(report, options)).rstrip(), flush=True)
    else:
        notes = () if report.notes_are_shown else report.notes
        print(*note_lines(notes), *report.lines, sep="\n", flush=True)


def note_lines(notes: Sequence[str]) -> list[str]:
    return [f"note: {note}" for note in notes]


class Printer:
    """Prints a table as it grows. One that `outlasts_reader` lets the work go on when the pipe closes."""

    def __init__(self, *, is_on: bool, outlasts_reader: bool) -> None:
        self.is_on, self.outlasts_reader = is_on, outlasts_reader
        self.printed: list[list[str]] = []

    def add(self, lines: list[str]) -> None:
        """Print those that are new, whatever their spacing."""
        fresh = [line for line in lines if line.split() not in self.printed]
        self.printed += [line.split() for line in fresh]
        if self.is_on and fresh:
            try:
                print(*fresh, sep="\n", flush=True)
            except BrokenPipeError:
                if not self.outlasts_reader:
                    raise


def if_default(options: argparse.Namespace, flag: str, *others: str) -> str:
    """A mark for a setting, unless its flag or one of the `others` was given."""
    return "" if options.given & {flag, *others} else f" (default; {flag})"


def share_of_entries(count: int, shape: Sequence[int]) -> str:
    """A count, with its share of the matrix."""
    return f"{count} ({count / math.prod(shape):.1%} of the entries)"
