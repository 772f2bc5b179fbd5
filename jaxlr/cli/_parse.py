"""Parse a command line. Nothing here imports JAX or NumPy, so `--help` and a slip are answered at once."""

import argparse
import difflib
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from jaxlr._core.environment import version_of
from jaxlr._core.methods import METHODS
from jaxlr.cli._flags import COMMANDS


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options, with the `command` and the flags `given`. It exits after `--help`, or on a mistake."""
    parser = argparse.ArgumentParser(
        prog="jaxlr", description="Low-rank matrix recovery and measurement design."
    )
    parser.add_argument("--version", action="version", version=f"jaxlr {version_of('jaxlr')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_flags in COMMANDS:
        name, purpose = add_flags.__name__.lstrip("_"), add_flags.__doc__
        # No abbreviations: a flag added later must not change what an existing script means.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
    words = _with_signed_lists(sys.argv[1:] if arguments is None else arguments)
    options, unknown = parser.parse_known_args(words)
    options.given = {word.split("=")[0] for word in words if word.startswith("--")}
    command = commands.choices[options.command]
    if getattr(options, "methods", None):
        strays = [word for word in (options.file, *unknown) if word in METHODS and not Path(word).is_file()]
        if strays:
            command.error(f"join the methods with commas: --methods {','.join(options.methods + strays)}")
    for stack in ("past", "stack", "sequence"):
        if getattr(options, f"{stack}_axis", None) and not getattr(options, stack):
            command.error(f"--{stack}-axis describes the file of --{stack}; give that too")
    if getattr(options, "array_order", None):
        if not options.arrays:
            command.error("--array-order describes the planes of --arrays; give those too")
        order = f"by {options.array_order}"
        options.arrays = [own if isinstance(own, int) else (*own, order) for own in options.arrays]
    if unknown:
        flags = re.findall(r"--[\w-]+", command.format_usage())
        near = difflib.get_close_matches(unknown[0].split("=")[0], flags, n=1)
        command.error(
            f"unrecognized arguments: {' '.join(unknown)}"
            + "".join(f"; did you mean {flag}?" for flag in near)
        )
    return options


def _with_signed_lists(arguments: Sequence[str]) -> list[str]:
    """argparse would take the list in `--snr -10,0,10` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] in (["--snr"], ["--min"], ["--max"]) and re.match(r"-([\d.]|inf)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
