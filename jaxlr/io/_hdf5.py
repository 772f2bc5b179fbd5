"""HDF5 files, through h5py: those of MATLAB 7.3, Octave and netCDF-4, and plain ones."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxlr.io._arrays import Variable, as_floats, choose, decoding, named
from jaxlr.io._matlab import NUMERIC_CLASSES
from jaxlr.io._netcdf import decode_dataset
from jaxlr.io._table import Table

_OPAQUE_OBJECT = 3  # as MATLAB_object_decode marks a string, table or date
_OCTAVE = "OCTAVE_NEW_FORMAT"  # marks a variable: a group that holds its `type` and its `value`


def read_hdf5(path: Path, variable: str | None) -> Table:
    import h5py

    variables, places = {}, {}

    def visit(place: str, node: Any) -> None:
        is_array = isinstance(node, h5py.Dataset) or _is_composite(node)
        is_part = place.startswith("#") or _is_composite(node.parent)  # cells keep their parts under #refs#
        if is_array and not is_part and (place.endswith("/value") or not _is_octaves(node)):
            name = place.replace("/value/", "/").removesuffix("/value") if _is_octaves(node) else place
            name = place if place == variable else name
            variables[name], places[name] = _describe(node), place

    with decoding("HDF5"), h5py.File(path, "r") as file:
        file.visititems(visit)
    name = choose(variables, variable)
    with decoding("HDF5"), h5py.File(path, "r") as file:
        node = file[places[name]]
        values = _load(node, variables[name])
        table = _decoded(values, node) if isinstance(values, np.ndarray) else Table(values)
    return named(table, name)


def _is_octaves(node: Any) -> bool:
    return _OCTAVE in node.parent.attrs or _OCTAVE in node.parent.parent.attrs


def _class_of(node: Any) -> str:
    """What MATLAB or Octave calls this node's variable, if either wrote it."""
    name = node.parent["type"][()] if _OCTAVE in node.parent.attrs else node.attrs.get("MATLAB_class", "")
    return str(np.asarray(name).astype(str).item())


def _is_sparse(node: Any) -> bool:
    is_octaves = node.name.endswith("/value") and _class_of(node).startswith("sparse")
    return is_octaves or "MATLAB_sparse" in node.attrs


def _is_composite(node: Any) -> bool:
    """A sparse array or an object, which is one variable even if it is a group of datasets."""
    return _is_sparse(node) or node.attrs.get("MATLAB_object_decode") == _OPAQUE_OBJECT


def _describe(node: Any) -> Variable:
    kind = _class_of(node)
    if "MATLAB_sparse" in node.attrs:
        return Variable((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), "sparse", numeric=True)
    if _is_sparse(node):
        return Variable((int(node["nr"][()]), int(node["nc"][()])), "sparse", numeric=True)
    if _is_composite(node):
        return Variable.of_object(kind)
    if node.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in node.parent.attrs or node.shape is None:
        return Variable((0, 0), kind, numeric=False)  # the dataset holds only the dimensions
    stored = Variable.of(node.shape, _join_parts(np.empty(0, node.dtype)).dtype)
    if not kind:
        return stored
    # Both programs store columns first, so HDF5 sees the axes reversed.
    is_numeric = kind in NUMERIC_CLASSES or kind.endswith(("matrix", "scalar"))
    return Variable(stored.shape[::-1], kind, stored.numeric and is_numeric, stored.itemsize)


def _load(node: Any, variable: Variable) -> Any:
    if variable.kind != "sparse":
        values = _join_parts(np.asarray(node[()]))
        return values.T if _class_of(node) else values

    import scipy.sparse

    if "data" not in node:  # all zeros
        return scipy.sparse.csc_array(variable.shape)
    parts = ("ir", "jc") if "jc" in node else ("ridx", "cidx")
    rows, starts = (node[part][()].ravel().astype(np.int64) for part in parts)
    return scipy.sparse.csc_array((_join_parts(node["data"][()].ravel()), rows, starts), shape=variable.shape)


def _decoded(stored: np.ndarray, dataset: Any) -> Table:
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    return decode_dataset(stored, dataset.attrs, dataset.fillvalue, is_netcdf)


def _join_parts(values: np.ndarray) -> np.ndarray:
    """Make complex numbers of (real, imag) records."""
    if values.dtype.names != ("real", "imag"):
        return values
    joined = values["real"].astype(np.result_type(as_floats(values["real"]), np.complex64))
    joined.imag = values["imag"]
    return joined
