"""The text of one flag as its value."""

import argparse
import re
from collections.abc import Callable
from typing import Any


def axes(text: str) -> list[int]:
    """Parse 0,1."""
    return [int(part) for part in text.split(",")]


def shape(text: str) -> tuple[int, int]:
    """Parse 20x50 or 20,50."""
    if not (match := re.fullmatch(r"\s*(\d+)\s*[x,X]\s*(\d+)\s*", text)):
        raise argparse.ArgumentTypeError(f"expected rows and columns, such as 20x50, got {text!r}")
    return int(match[1]), int(match[2])


def stack_shape(text: str) -> tuple[int, ...]:
    """Parse 20x50 or 64x20x50."""
    match = re.fullmatch(r"\s*(\d+)\s*[x,X](.+[x,X].+)", text)
    return (int(match[1]), *shape(match[2])) if match else shape(text)


def methods(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",")]


def one_or_more(kind: type, may_skip: bool = False) -> Callable[[str], Any]:
    """A parser of 0, or of 0,1,5. If a list `may_skip`, 0,,5 has None in the middle."""

    def parse(text: str) -> Any:
        try:
            if "," not in text:
                return kind(text)
            return [None if may_skip and not part.strip() else kind(part) for part in text.split(",")]
        except ValueError:
            what = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(
                f"expected {what}, or several with commas, got {text!r}"
            ) from None

    return parse


def arrays(text: str) -> list[int | tuple[int, int]]:
    parts = text.split(",")
    if len(parts) != 2:
        raise argparse.ArgumentTypeError(
            f"expected a receiver and a transmitter, such as 16,8x8, got {text!r}"
        )
    return [int(part) if part.strip().isdigit() else shape(part) for part in parts]
