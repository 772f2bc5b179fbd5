"""The commands that `inspect` and `compare` suggest at their end. Each runs as printed, within the budget."""

import argparse
import bisect
import itertools
import math
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxlr._core.checks import Shape
from jaxlr._core.methods import PLANNED
from jaxlr.cli._flags import FILE_FLAGS, HARDWARE_FLAGS
from jaxlr.theory import degrees_of_freedom

Advice = dict[str, str]  # its `purpose` and its `command`


def as_lines(advice: list[Advice]) -> list[str]:
    return [line for each in advice for line in ("", f"{each['purpose']}:", f"  {each['command']}")]


def highest_rank(shape: Shape, wanted: int, budget: int) -> int:
    """The highest, up to the one `wanted`, whose degrees of freedom the budget covers. It may be zero."""
    return bisect.bisect(range(1, wanted + 1), budget, key=lambda rank: degrees_of_freedom(shape, rank))


def to_fill(options: argparse.Namespace, has_infinities: bool, has_empty_lines: bool) -> Advice:
    flags = _given(options, *FILE_FLAGS) | {"skip_empty": has_empty_lines}
    flags["missing"] = ["inf", "-inf"] if has_infinities else None
    return _advice(
        "To fill in the missing entries", "recover", options.file, **flags, out=_free("filled.csv")
    )


def to_compare(options: argparse.Namespace, shape: Shape, suggested: int, budget: int) -> Advice:
    """With the methods that need no more than the degrees of freedom, if the others would not fit."""
    rank = highest_rank(shape, suggested, budget)
    purpose, methods = f"To see how well {budget} measurements would sense it", None
    if rank < suggested:
        purpose += f" (they cover rank {rank} at most)" if rank else " (they are too few for any rank)"
        methods = "sense,staircase" if rank else "sense"
    flags = _given(options, *FILE_FLAGS)
    return _advice(
        purpose, "compare", options.file, **flags, rank=rank or None, budget=budget, methods=methods
    )


def to_raise_the_rank(options: argparse.Namespace, settings: dict[str, Any], suggested: int) -> list[Advice]:
    rank = highest_rank(settings["shape"], suggested, settings["budget"])
    if rank <= settings["rank"] or "hardware" in settings:
        return []
    flags = _given(options, *FILE_FLAGS, "snr", "power", "trials")
    flags |= {"rank": rank, "budget": settings["budget"], "methods": "sense,staircase"}
    return [
        _advice(
            f"To try the staircase, which fits rank {rank} in this budget", "compare", options.file, **flags
        )
    ]


def to_sense(
    options: argparse.Namespace, settings: dict[str, Any], rows: list[dict[str, Any]]
) -> list[Advice]:
    """The best of the methods that `jaxlr sense` drives; and `sense` too, if that one is told the rank."""
    driven = [row for row in rows if row["method"] in ("sense", "track", *PLANNED)]
    ranked = sorted((row for row in driven if not math.isnan(row["nmse_db"])), key=lambda row: row["nmse_db"])
    chosen = ranked[:1] + [
        row for row in ranked[1:] if row["method"] == "sense" and ranked[0]["method"] in PLANNED
    ]
    shape = "x".join(str(size) for size in (settings.get("subcarriers"), *settings["shape"]) if size)
    advice = []
    for row in chosen:
        method, own = row["method"], row["settings"]
        flags = {"shape": shape, "method": method, "rank": settings["rank"] if method in PLANNED else None}
        if "pilots" in own:
            flags |= {"pilots": own["pilots"], "split": f"{own['split']:.3g}"}
        else:
            flags["budget"] = own.get("budget", settings["budget"])
        flags |= {"power": settings["power"]} | _given(options, *HARDWARE_FLAGS)
        if own.get("arrays"):
            sizes = ("x".join(map(str, end[:2])) if isinstance(end, tuple) else end for end in options.arrays)
            flags |= {"arrays": tuple(sizes)} | _given(options, "array_order")
        if options.past and method not in PLANNED and not options.stack:
            flags |= _given(options, "past", "past_axis", "variable")
        knows = f"if you know that the rank is {settings['rank']}" if method in PLANNED else "with no rank"
        purpose = f"To run {method} ({row['nmse_db']:.1f} dB here) on your own instrument, {knows}"
        advice.append(_advice(purpose, "sense", _free("lab"), **flags))
    return advice


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in names}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def _free(name: str) -> str:
    """This name, or a numbered one if it is taken."""
    numbered = (str(Path(name).with_stem(f"{Path(name).stem}-{number}")) for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if not os.path.lexists(each))


def _advice(purpose: str, command: str, target: str, **flags: Any) -> Advice:
    words = ["jaxlr", command, f"./{target}" if target.startswith("-") else target, *_words(flags)]
    return {"purpose": purpose, "command": shlex.join(words)}


def _words(flags: dict[str, Any]) -> Iterator[str]:
    """A list repeats its flag, and a tuple is joined by commas."""
    for name, values in flags.items():
        flag = "--" + name.replace("_", "-")
        for value in values if isinstance(values, list) else [values]:
            if value is True:
                yield flag
            elif value is not None and value is not False:
                parts = value if isinstance(value, tuple) else [value]
                text = ",".join(f"{part:.12g}" if isinstance(part, float) else str(part) for part in parts)
                yield from [f"{flag}={text}"] if text.startswith("-") else [flag, text]
