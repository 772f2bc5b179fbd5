"""The wait for the command, with an empty compilation cache and a full one. Takes matrix files."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def waits(arguments: list[str], cache: str) -> tuple[float, float]:
    """The seconds until the first line of output, which comes with the first row, and until the end."""
    began, command = time.perf_counter(), [sys.executable, "-m", "jaxlr", *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | {"XDG_CACHE_HOME": cache}
    ) as process:
        times = [time.perf_counter() - began for _ in process.stdout]
    if process.returncode:
        raise SystemExit(process.returncode)
    return times[0], time.perf_counter() - began


def main() -> None:
    print("| Seconds | first row | all | cached: first row | all |\n|---|---|---|---|---|")
    for arguments in [["--help"], ["compare"], *(["compare", name] for name in sys.argv[1:])]:
        with tempfile.TemporaryDirectory() as cache:
            cells = " | ".join(f"{seconds:.1f}" for _ in range(2) for seconds in waits(arguments, cache))
        print(f"| `jaxlr {' '.join(Path(word).name for word in arguments)}` | {cells} |", flush=True)


if __name__ == "__main__":
    main()
