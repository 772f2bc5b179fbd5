"""Run the benchmarks that the page of measurements names, and write their output into it.

The page asks for one with the lines `<!-- record: sense.py $DATA/*.npy -->` and `<!-- end -->`. All that lies
between them is replaced. A command that uses $DATA is left as it is unless that variable is set.
"""

import argparse
import os
import platform
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
BLOCK = re.compile(r"^<!-- record: (?P<command>.+?) -->\n(?P<body>(?s:.*?))^<!-- end -->$", re.MULTILINE)


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", info)
    vectors = " with AVX-512" if "avx512f" in info else " with AVX2" if "avx2" in info else ""
    # In a process of its own, or this one would hold a GPU's memory.
    asking = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"]
    device = subprocess.check_output(asking, text=True).strip()
    host = f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}{vectors}"
    return host if device == "cpu" else f"{device} and {host}"


def measured(command: str) -> str:
    """The command's output, and then how it was obtained."""
    line = f"{shlex.quote(sys.executable)} {shlex.quote(str(HERE))}/{command}"
    output = subprocess.check_output(line, shell=True, encoding="utf-8").strip()
    flags = f", `XLA_FLAGS={os.environ['XLA_FLAGS']}`" if os.environ.get("XLA_FLAGS") else ""
    return (
        f"\n{output}\n\n<small>From `python experiments/benchmarks/{command}`, "
        f"on {machine()}; Python {platform.python_version()}, jax {version('jax')}{flags}.</small>\n\n"
    )


def record(page: Path, command: str) -> None:
    body = measured(command)
    text = page.read_text(encoding="utf-8")  # only now, so that edits made meanwhile are kept
    block = next(block for block in BLOCK.finditer(text) if block["command"] == command)
    page.write_text(text[: block.start("body")] + body + text[block.end("body") :], encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="only the commands that match one, such as `^sense`")
    parser.add_argument("--page", type=Path, default=HERE.parents[1] / "docs" / "measurements.md")
    options = parser.parse_args()
    commands = [block["command"] for block in BLOCK.finditer(options.page.read_text(encoding="utf-8"))]
    chosen = [command for command in commands if re.search("|".join(options.patterns), command)]
    if not chosen:
        parser.error(f"no command matches; the page has {'; '.join(commands)}")
    for command in chosen:
        if "$DATA" in command and not os.environ.get("DATA"):
            print(f"skipped, since DATA is not set: {command}", flush=True)
        else:
            print(command, flush=True)
            record(options.page, command)


if __name__ == "__main__":
    main()
