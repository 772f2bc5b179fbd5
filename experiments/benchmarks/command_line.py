"""The wait for the command, with an empty compilation cache and a full one. Takes matrix files."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _report import heading, row

STARTS = 9  # the first row comes too soon for one timing to say much


def wait(arguments: list[str], cache: str, *, to_the_end: bool) -> float:
    """The seconds until the end, or until the first line of output, which comes with the first row."""
    began, command = time.perf_counter(), [sys.executable, "-m", "jaxlr", *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | {"XDG_CACHE_HOME": cache}
    ) as process:
        for _ in process.stdout:
            if not to_the_end:
                process.kill()
                return time.perf_counter() - began
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - began


def cold_and_cached(arguments: list[str], *, to_the_end: bool) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [wait(arguments, cache, to_the_end=to_the_end) for _ in range(2)]


def main() -> None:
    heading("Seconds until", "the first row: median (range)", "from the cache", "the end", "from the cache")
    for arguments in [["--help"], ["compare"], *(["compare", name] for name in sys.argv[1:])]:
        starts = zip(*(cold_and_cached(arguments, to_the_end=False) for _ in range(STARTS)), strict=True)
        cells = [f"{statistics.median(each):.1f} ({min(each):.1f} to {max(each):.1f})" for each in starts]
        cells += [f"{seconds:.1f}" for seconds in cold_and_cached(arguments, to_the_end=True)]
        row(f"`jaxlr {' '.join(Path(word).name for word in arguments)}`", *cells)


if __name__ == "__main__":
    main()
