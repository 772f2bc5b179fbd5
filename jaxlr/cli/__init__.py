"""The `jaxlr` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax

from jaxlr._core.environment import version_of
from jaxlr.cli import _compare, _inspect, _plan, _recover, _sense, _verify
from jaxlr.cli._report import show

__all__ = ["main"]

_COMMANDS = {
    "compare": _compare,
    "plan": _plan,
    "inspect": _inspect,
    "recover": _recover,
    "verify": _verify,
    "sense": _sense,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 for a result that is not to be trusted, and 2 for bad input."""
    options = _parser().parse_args(_with_signed_lists(sys.argv[1:] if arguments is None else arguments))
    try:
        _configure_jax()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            report = _COMMANDS[options.command].run(options)
        show(report, options)
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"jaxlr {options.command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0 if report.trusted else 1


def _with_signed_lists(arguments: Sequence[str]) -> list[str]:
    """argparse would take the list in `--snr -10,0,10` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--snr"] and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxlr", description="Low-rank matrix recovery and measurement design."
    )
    parser.add_argument("--version", action="version", version=f"jaxlr {version_of('jaxlr')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        # No abbreviations: a flag added later must not change what an existing script means.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
    return parser


def _configure_jax() -> None:
    try:
        backend = jax.default_backend()
    except (RuntimeError, AssertionError) as error:
        platforms = os.environ.get("JAX_PLATFORMS", "")
        raise ValueError(
            f"JAX cannot start with JAX_PLATFORMS={platforms!r}; install that backend, or unset it. {error}"
        ) from error
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", backend != "tpu")
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        with suppress(OSError, RuntimeError):  # no home, or a read-only one: compile afresh
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlr"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
