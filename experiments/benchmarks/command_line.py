"""The wall time of `jaxlr compare` with an empty compilation cache and a full one. Takes matrix files."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def main() -> None:
    print("| `jaxlr compare` | first run, s | cached, s |\n|---|---|---|")
    for files in [[], *([name] for name in sys.argv[1:])]:
        with tempfile.TemporaryDirectory() as cache:
            seconds = []
            for _ in range(2):
                began = time.perf_counter()
                command = [sys.executable, "-m", "jaxlr", "compare", *files]
                subprocess.run(
                    command, check=True, capture_output=True, env=os.environ | {"XDG_CACHE_HOME": cache}
                )
                seconds.append(time.perf_counter() - began)
        name = Path(files[0]).stem if files else "the paper's setting"
        print(f"| {name} | {seconds[0]:.1f} | {seconds[1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
