"""Run the example scripts that are named, each in a folder of its own and from JAX's defaults."""

import contextlib
import runpy
import sys
from pathlib import Path

import jax

if __name__ == "__main__":
    assert not jax.config.jax_enable_x64
    assert jax.config.jax_numpy_rank_promotion == "allow"
    defaults = dict(jax.config.values)
    for script in map(Path, sys.argv[1:]):
        with contextlib.chdir(script.parent):
            runpy.run_path(str(script), run_name="__main__")
        for name, value in defaults.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)
