"""What the benchmarks share: Markdown tables, a choice of parts, and a process's peak memory."""

import argparse
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any


def row(*cells: Any) -> None:
    """A float gets one decimal."""
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|", flush=True)


def add_parts(parser: argparse.ArgumentParser, *parts: Callable[..., None]) -> None:
    """`--parts` gives a list of these functions, by their names, and by default all."""
    named = {part.__name__: part for part in parts}

    def part(name: str) -> Callable[..., None]:
        if name not in named:
            raise argparse.ArgumentTypeError(f"choose from {', '.join(named)}")
        return named[name]

    parser.add_argument("--parts", nargs="+", type=part, default=parts, help=", ".join(named))


def gigabytes(usage: Any = None) -> float:
    """The most memory that a process has held, Python and the compiler included. By default, this one."""
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_a_process(job: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """So that nothing is compiled beforehand, and the peak memory is the job's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments, **options).result()
