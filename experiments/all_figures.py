"""Run every experiment, passing on --quick and --out."""

import runpy
import time
from pathlib import Path


def main() -> None:
    for script in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        if script.name != Path(__file__).name:
            began = time.monotonic()
            runpy.run_path(str(script), run_name="__main__")
            print(f"{script.name}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
