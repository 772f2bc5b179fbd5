"""The `jaxlr` command. `_parse` reads it, and each subcommand is a module with a `run`."""

import atexit
import gc
import importlib
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxlr.cli._parse import parse

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status.

    That is 1 for a result that is not to be trusted, 2 for bad input or too little memory, and 3 for a crash.
    """
    options = parse(arguments)
    atexit.register(gc.freeze)  # or Python spends a second on the way out, searching the traced programs
    try:
        from jaxlr.cli._report import show  # only now, since JAX is slow to import

        _configure_jax()
        command = importlib.import_module(f"jaxlr.cli._{options.command}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            report = command.run(options)
        show(report, options)
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        return _fail(options.command, error)
    except KeyboardInterrupt:
        return 130
    return 0 if report.trusted else 1


def _fail(command: str, error: Exception) -> int:
    """Say why, and give the exit status. Python's own would be 1, on which a script carries on."""
    cause = str(error)
    if isinstance(error, MemoryError) or cause.startswith("RESOURCE_EXHAUSTED"):
        cause = f"out of memory. Take a smaller problem, or a larger machine. {cause}"
    elif not isinstance(error, ValueError | TypeError | OSError):
        traceback.print_exception(error)
        return 3
    print(f"jaxlr {command}: error: {cause}", file=sys.stderr)
    return 2


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """JAX leaves a half-written program in its cache and warns of it for ever, so that is deleted here."""
    if fault := re.match(
        r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'", str(message)
    ):
        import jax

        with suppress(OSError):
            for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{fault[2]}-*cache"):
                entry.unlink()
            if fault[1] == "reading":  # it is compiled and stored afresh
                return
    print(f"warning: {message}", file=sys.stderr)


def _configure_jax() -> None:
    import jax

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
