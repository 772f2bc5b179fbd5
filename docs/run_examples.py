"""Run the examples of the manual at JAX's defaults, each in a new folder under OUT.

Usage: python docs/run_examples.py OUT EXAMPLE...

An example is a page, whose Python blocks make one script; a script; or the word `docstrings`.
"""

import contextlib
import doctest
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import jax

import jaxlr


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_docstrings() -> None:
    names = [found.name for found in pkgutil.walk_packages(jaxlr.__path__, "jaxlr.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name]
    if any(result.failed for result in results) or not any(result.attempted for result in results):
        raise SystemExit("an example in a docstring failed")


def main() -> None:
    out, *examples = (Path(word).absolute() for word in sys.argv[1:])
    del sys.argv[1:]  # a tutorial would take them for its own
    for example in examples:
        assert not jax.config.jax_enable_x64
        assert jax.config.jax_numpy_rank_promotion == "allow"
        (out / example.name).mkdir(parents=True)
        with contextlib.chdir(out / example.name):
            if example.name == "docstrings":
                run_docstrings()
            else:
                parts = blocks(example, "python") if example.suffix == ".md" else [example.read_text("utf-8")]
                exec(compile("\n".join(parts), example, "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    main()
