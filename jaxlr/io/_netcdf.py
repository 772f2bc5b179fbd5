"""netCDF-3 files, and the attributes by which they and HDF5 files mark missing entries and pack numbers."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr.io._arrays import Variable, as_floats, choose, decoding, named
from jaxlr.io._table import Table

_GAP_ATTRIBUTES = ("_FillValue", "missing_value")
_DEFAULT_FILLS = {"h": -32767, "i": -2147483647, "f": 9.969209968386869e36, "d": 9.969209968386869e36}


def read_netcdf(path: Path, variable: str | None) -> Table:
    """SciPy maps the file into memory, so only the chosen variable is loaded."""
    import scipy.io

    with decoding("netCDF"):
        warnings.simplefilter(
            "ignore", RuntimeWarning
        )  # that the mapping outlives the file, as it is meant to
        with scipy.io.netcdf_file(path, mmap=True) as file:
            found = file.variables
    name = choose({key: Variable.of(own.shape, own.data.dtype) for key, own in found.items()}, variable)
    stored = np.array(found[name].data)
    fill = stored.dtype.type(_DEFAULT_FILLS.get(stored.dtype.char, 0))
    return named(decode_dataset(stored, vars(found[name]), fill, True), name)


def decode_dataset(stored: np.ndarray, attributes: Mapping[str, Any], fill: Any, is_netcdf: bool) -> Table:
    """The numbers that a variable's stored values stand for. `fill` is in those that were never written."""
    notes, gaps = [], np.zeros(stored.shape, bool)
    for source, marker in _gap_markers(attributes, np.asarray(fill), is_netcdf):
        if (found := _equal_as_stored(stored, marker)).any():
            gaps |= found
            notes.append(f"Entries equal to {source}, {marker!s}, are missing.")
    if stored.dtype.kind in "iuf" and fill and (~gaps & (stored == fill)).any():
        notes.append(f"The fill value {fill!s} is read as data, since it is no _FillValue.")
    is_unsigned = np.asarray(attributes.get("_Unsigned", "")).astype(str).ravel().tolist() == ["true"]
    if is_unsigned and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    values = as_floats(stored)
    values[gaps] = np.nan

    scale, offset = _numbers(attributes, "scale_factor"), _numbers(attributes, "add_offset")
    if scale.size or offset.size:
        # Elsewhere the names may mean something else, as a cosmologist's scale factor does.
        if (is_netcdf or stored.dtype.kind in "iu") and max(scale.size, offset.size) == 1:
            values *= scale.prod()
            values += offset.sum()
            notes.append(f"Packed values are multiplied by {scale.prod():g}, and {offset.sum():g} is added.")
        else:
            notes.append("The attributes scale_factor and add_offset are not applied.")
    return Table(values, notes=tuple(notes))


def _gap_markers(attributes: Mapping[str, Any], fill: np.ndarray, is_netcdf: bool) -> list[tuple[str, Any]]:
    markers = [(name, marker) for name in _GAP_ATTRIBUTES for marker in _numbers(attributes, name)]
    # Bytes have no value to spare, and a fill value of zero is HDF5's way to say that there is none.
    if is_netcdf and "_FillValue" not in attributes and fill.dtype.itemsize > 1:
        markers += [("netCDF's default fill value", fill[()])] if fill.dtype.kind in "iuf" and fill else []
    return markers


def _equal_as_stored(stored: np.ndarray, marker: Any) -> np.ndarray:
    """A marker such as -999.9 was rounded if it, or the data, were stored in single precision."""
    if stored.dtype.kind == marker.dtype.kind == "f":
        coarser = min(stored.dtype, marker.dtype, key=lambda dtype: dtype.itemsize)
        with np.errstate(over="ignore"):
            stored, marker = stored.astype(coarser, copy=False), marker.astype(coarser)
    return np.asarray(stored == marker)


def _numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """The real numbers in an attribute, which some programs write as text."""
    values = np.ravel(attributes.get(name, ()))
    if values.dtype.kind in "SUO":
        with suppress(ValueError, TypeError):
            values = values.astype(float)
    return values if values.dtype.kind in "iuf" else np.empty(0)
