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
        print(*(f"note: {note}" for note in report.notes), *report.lines, sep="\n", flush=True)


def share_of_entries(count: int, shape: Sequence[int]) -> str:
    """A count, with its share of the matrix."""
    return f"{count} ({count / math.prod(shape):.1%} of the entries)"
