"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxlr.io._arrays import Variable, choose, decoding, densify, named
from jaxlr.io._table import Table


def read_npy(path: Path) -> Table:
    with decoding(".npy"), path.open("rb") as file:
        header = _read_header(file)
    header.require_loadable()
    with decoding(".npy"):
        return Table(np.load(path, allow_pickle=False))


def read_npz(path: Path, variable: str | None, absent: str | None) -> Table:
    variables = {}
    with decoding("zip"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    variables[member.removesuffix(".npy")] = _read_header(file)
    if not variables:
        raise ValueError(
            "this is a workbook or another zip archive with no NumPy array in it. "
            "Export the sheet as CSV, or unpack the archive."
        )
    if variable is None and {"format", "shape", "data"} <= variables.keys():
        return _read_sparse(path, variables, absent)
    name = choose(variables, variable)
    with decoding(".npz"), np.load(path, allow_pickle=False) as arrays:
        return named(Table(arrays[name]), name)


def _read_sparse(path: Path, parts: dict[str, Variable], absent: str | None) -> Table:
    """What `scipy.sparse.save_npz` writes."""
    import scipy.sparse

    for part in parts.values():
        part._replace(numeric=True).require_loadable()
    with decoding("sparse .npz"):
        sparse = scipy.sparse.load_npz(path)
    return densify(sparse, absent)


def _read_header(file: IO[bytes]) -> Variable:
    major, _ = npy.read_magic(file)
    shape, _, dtype = npy.read_array_header_1_0(file) if major == 1 else npy.read_array_header_2_0(file)
    return Variable.of(shape, dtype)
