"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxlr.io._arrays import Variable, choose, decoding, named
from jaxlr.io._table import Table


def read_npy(path: Path) -> Table:
    with decoding(".npy"), path.open("rb") as file:
        header = _read_header(file)
    header.require_loadable()
    with decoding(".npy"):
        return Table(np.load(path, allow_pickle=False))


def read_npz(path: Path, variable: str | None) -> Table:
    variables = {}
    with decoding("zip"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    variables[member.removesuffix(".npy")] = _read_header(file)
    if not variables:
        raise ValueError(
            "this is a zip archive with no NumPy array in it. "
            "Unpack it; if it is a workbook, save it as .xlsx or as CSV."
        )
    if variable is None and {"format", "shape", "data"} <= variables.keys():
        return _read_sparse(path, variables)
    name = choose(variables, variable)
    with decoding(".npz"), np.load(path, allow_pickle=False) as arrays:
        return named(Table(arrays[name]), name)


def _read_sparse(path: Path, parts: dict[str, Variable]) -> Table:
    """What `scipy.sparse.save_npz` writes."""
    import scipy.sparse

    for part in parts.values():
        part._replace(numeric=True).require_loadable()
    with decoding("sparse .npz"):
        return Table(scipy.sparse.load_npz(path))


def _read_header(file: IO[bytes]) -> Variable:
    major, _ = npy.read_magic(file)
    shape, _, dtype = npy.read_array_header_1_0(file) if major == 1 else npy.read_array_header_2_0(file)
    return Variable.of(shape, dtype)
