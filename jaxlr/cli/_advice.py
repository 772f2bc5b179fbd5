"""The commands that `inspect` and `compare` suggest at their end. Each runs as printed, within the budget."""

import argparse
import itertools
import math
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxlr._core.checks import Shape
from jaxlr._core.methods import PLANNED
from jaxlr._experiments.comparison import Row
from jaxlr.cli._flags import FILE_FLAGS, HARDWARE_FLAGS
from jaxlr.theory import degrees_of_freedom

Advice = dict[str, str]  # its `purpose` and its `command`


def as_lines(advice: list[Advice]) -> list[str]:
    return [line for each in advice for line in ("", f"{each['purpose']}:", f"  {each['command']}")]


def to_fill(options: argparse.Namespace, has_infinities: bool, has_empty_lines: bool) -> Advice:
    flags = _given(options, *FILE_FLAGS) | {"skip_empty": has_empty_lines}
    flags["missing"] = ["inf", "-inf"] if has_infinities else None
    return _advice(
        "To fill in the missing entries", "recover", options.file, **flags, out=_free("filled.csv")
    )


def to_compare(options: argparse.Namespace, shape: Shape, rank: int, budget: int) -> Advice:
    purpose, flags = f"To see how well {budget} measurements would sense it", _given(options, *FILE_FLAGS)
    if degrees_of_freedom(shape, rank) <= budget:
        return _advice(purpose, "compare", options.file, **flags, rank=rank, budget=budget)
    purpose += f" (they are too few for rank {rank}, and sense needs no rank)"
    return _advice(purpose, "compare", options.file, **flags, budget=budget, methods="sense")


def to_raise_the_rank(options: argparse.Namespace, settings: dict[str, Any], rank: int) -> list[Advice]:
    if degrees_of_freedom(settings["shape"], rank) > settings["budget"] or "hardware" in settings:
        return []
    flags = _given(options, *FILE_FLAGS, "snr", "power", "trials")
    flags |= {"rank": rank, "budget": settings["budget"], "methods": "sense,staircase"}
    purpose = f"To try the staircase, which fits rank {rank} in this budget"
    return [_advice(purpose, "compare", options.file, **flags)]


def to_sense(options: argparse.Namespace, settings: dict[str, Any], rows: list[Row]) -> list[Advice]:
    """The best method that needs no rank, after any better one that is told it and could be trusted."""
    rows = sorted((row for row in rows if not math.isnan(row["nmse_db"])), key=lambda row: row["nmse_db"])
    free = [row for row in rows if row["method"] in ("sense", "track")][:1]
    told = [row for row in rows if row["method"] in PLANNED and _is_trusted(row)][:1]
    if told and free and free[0]["nmse_db"] <= told[0]["nmse_db"]:
        told = []
    return [_to_run(options, settings, row) for row in told + free]


def to_try_sense(options: argparse.Namespace, settings: dict[str, Any]) -> Advice:
    flags = _given(options, *FILE_FLAGS, "past", "past_axis", "snr", "power", "trials", *HARDWARE_FLAGS)
    flags |= _arrays(options) | {"budget": settings["budget"], "methods": "sense"}
    return _advice("To try sense, which needs no rank", "compare", options.file, **flags)


def _is_trusted(row: Row) -> bool:
    return bool(row["flagged"] + row["overconfident"] <= row["trials"] / 10)


def _to_run(options: argparse.Namespace, settings: dict[str, Any], row: Row) -> Advice:
    method, own = row["method"], row["settings"]
    shape = "x".join(str(size) for size in (settings.get("subcarriers"), *settings["shape"]) if size)
    flags: dict[str, Any] = {"shape": shape, "method": method}
    purpose = f"To run {method} ({row['nmse_db']:.1f} dB here) on your own instrument"
    if method in PLANNED:  # in unknown noise, these take too low a rank for noise
        flags |= {"rank": settings["rank"], "noise": f"{settings['noise']:.4g}"}
        purpose += ", if this rank and this noise variance are yours"
    elif options.past and not options.stack:
        flags |= _given(options, "past", "past_axis", "variable")
    if "pilots" in own:
        flags |= {"pilots": own["pilots"], "split": f"{own['split']:.3g}"}
    else:
        flags["budget"] = settings["budget"]
    flags |= {"power": settings["power"]} | _given(options, *HARDWARE_FLAGS)
    if own.get("arrays"):
        flags |= _arrays(options)
    return _advice(purpose, "sense", _free(f"lab-{method}"), **flags)


def _arrays(options: argparse.Namespace) -> dict[str, Any]:
    if not options.arrays:
        return {}
    sizes = ("x".join(map(str, end[:2])) if isinstance(end, tuple) else end for end in options.arrays)
    return {"arrays": tuple(sizes)} | _given(options, "array_order")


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
