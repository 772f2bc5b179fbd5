"""Results as a few lines of text: shapes for arrays, values for numbers, and codes in words."""

import collections
import dataclasses
import enum
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

MOST_LINES, _WIDTH = 12, 100
_MOST_PARTS = 6  # of a tuple or a dictionary


def describe(name: str, fields: Mapping[str, str]) -> str:
    """`name(field=text, ...)`, on one line if it fits, and on a dozen at most."""
    parts = [_clipped(f"{field}={text}", 2 * _WIDTH) for field, text in fields.items()]
    if len(line := f"{name}({', '.join(parts)})") <= _WIDTH:
        return line
    lines: list[str] = []
    for part in parts:
        if lines and len(lines[-1]) + len(part) + 2 <= _WIDTH:
            lines[-1] += f" {part},"
        else:
            lines.append(f"  {part},")
    if len(lines) > MOST_LINES - 2:
        lines[MOST_LINES - 3 :] = ["  ..."]
    return "\n".join([f"{name}(", *lines, ")"])


def public_fields(record: Any) -> dict[str, str]:
    """Each field of a dataclass in brief, but for the private ones."""
    names = (field.name for field in dataclasses.fields(record) if not field.name.startswith("_"))
    return {name: brief(getattr(record, name, None)) for name in names}


def brief(value: Any) -> str:
    """One line for a value. It may be traced, or any placeholder that JAX puts in a pytree."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        shown = public_fields(value) if len(dataclasses.fields(value)) <= _MOST_PARTS else {}
        parts = [f"{name}={text}" for name, text in shown.items()] or ["..."]
        return _clipped(f"{type(value).__name__}({', '.join(parts)})", _WIDTH)
    if isinstance(value, Mapping):
        return "{" + some_of([f"{name!r}: {brief(part)}" for name, part in value.items()]) + "}"
    if isinstance(value, tuple | list):
        return f"({some_of([brief(part) for part in value])})"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        if _is_known(value) and value.shape == ():
            return brief(np.asarray(value).item())
        kind = "traced " if isinstance(value, jax.core.Tracer) else ""
        return f"{kind}{value.dtype}[{','.join(map(str, value.shape))}]"
    if isinstance(value, float | complex):
        return f"{value:.0f}" if isinstance(value, float) and 1e3 <= abs(value) < 1e6 else f"{value:.4g}"
    return _clipped(" ".join(repr(value).split()), _WIDTH)


def in_words(kind: type[enum.IntEnum], code: Any) -> str:
    """What a code of this enumeration says. For a batch, how many there are of each."""
    if not (isinstance(code, int) or _is_known(code)):
        return brief(code)
    names = {member.value: member for member in kind}
    counts = collections.Counter(np.ravel(code).tolist())
    if not counts.keys() <= names.keys():  # such as a mean of codes
        return brief(code)
    if np.ndim(code) == 0:
        return repr(str(names[int(code)]))
    return f"[{some_of([f'{count} {names[each].name}' for each, count in counts.most_common()])}]"


def table(rows: Sequence[Sequence[Any]], right: Iterable[int] = (), least: Sequence[int] = ()) -> list[str]:
    """Aligned lines, with the columns numbered in `right` set flush right, and none narrower than `least`."""
    cells, flush_right = [[str(cell) for cell in row] for row in rows], set(right)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    widths = list(map(max, itertools.zip_longest(widths, least, fillvalue=0)))
    return [
        "  ".join(
            (str.rjust if k in flush_right else str.ljust)(cell, widths[k]) for k, cell in enumerate(row)
        ).rstrip()
        for row in cells
    ]


def some_of(parts: Sequence[str], most: int = _MOST_PARTS) -> str:
    """The parts with commas between; of too many, the first few and the last."""
    if len(parts) > most:
        parts = [*parts[: most - 2], f"... {len(parts) - most + 1} more", parts[-1]]
    return ", ".join(parts)


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    if seconds < 1e-3:
        return f"{seconds * 1e6:.0f} us"
    return f"{seconds * 1e3:.1f} ms" if seconds < 1 else f"{seconds:.1f} s"


def _is_known(value: Any) -> bool:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    is_numbers = is_array and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return is_numbers and not isinstance(value, jax.core.Tracer)


def _clipped(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."
