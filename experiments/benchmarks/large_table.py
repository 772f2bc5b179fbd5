"""`jaxlr recover` on 5000 x 5000 with 1% observed, as a user runs it: a new process, and nothing compiled."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _report import gigabytes, heading, row

SIDE, COUNT, RANK, ASKED = 5000, 250_000, 5, 20_000


def run(folder: Path, deviation: float) -> None:
    random = np.random.default_rng(0)
    left, right = random.normal(size=(2, SIDE, RANK))
    rows, columns = np.divmod(random.choice(SIDE**2, COUNT + ASKED, replace=False), SIDE)
    values = np.sum(left[rows] * right[columns], axis=1) + deviation * random.normal(size=len(rows))
    np.savetxt(folder / "in.csv", np.column_stack([rows, columns, values])[:COUNT], "%d,%d,%.17g")
    command = [sys.executable, "-m", "jaxlr", "recover", "in.csv", "--triples", "--out", "out.npy", "--json"]
    environment, began = os.environ | {"XDG_CACHE_HOME": str(folder)}, time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        said = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - began
    errors = np.load(folder / "out.npy", mmap_mode="r")[rows[COUNT:], columns[COUNT:]] - values[COUNT:]
    error = 10 * np.log10(np.sum(errors**2) / np.sum(values[COUNT:] ** 2))
    model = f"{said['solver']}, {said['rank']}"
    row(deviation, model, said["ok"], error, said["validation_db"], round(seconds), f"{gigabytes(usage):.2f}")


def main() -> None:
    heading("Noise deviation", "solver, rank", "`ok`", "error, dB", "`validation_db`", "s", "peak memory, GB")
    for deviation in (0.0, 0.2):
        with tempfile.TemporaryDirectory() as folder:
            run(Path(folder), deviation)


if __name__ == "__main__":
    main()
