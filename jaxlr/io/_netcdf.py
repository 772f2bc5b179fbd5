"""The attributes by which netCDF, and other HDF5 files after it, mark gaps and pack numbers."""

from contextlib import suppress
from typing import Any

import numpy as np

from jaxlr.io._arrays import as_floats
from jaxlr.io._table import Table

_GAP_ATTRIBUTES = ("_FillValue", "missing_value")


def decode_dataset(stored: np.ndarray, dataset: Any) -> Table:
    """The numbers that an HDF5 dataset's stored values stand for."""
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    notes, gaps = [], np.zeros(stored.shape, bool)
    for source, marker in _gap_markers(dataset, is_netcdf):
        if (found := _equal_as_stored(stored, marker)).any():
            gaps |= found
            notes.append(f"Entries equal to {source}, {marker!s}, are missing.")
    if dataset.dtype.kind in "iuf" and dataset.fillvalue and (~gaps & (stored == dataset.fillvalue)).any():
        notes.append(f"The fill value {dataset.fillvalue!s} is read as data, since it is no _FillValue.")
    is_unsigned = np.asarray(dataset.attrs.get("_Unsigned", "")).astype(str).ravel().tolist() == ["true"]
    if is_unsigned and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    values = as_floats(stored)
    values[gaps] = np.nan

    scale, offset = _numbers(dataset, "scale_factor"), _numbers(dataset, "add_offset")
    if scale.size or offset.size:
        # Elsewhere the names may mean something else, as a cosmologist's scale factor does.
        if (is_netcdf or stored.dtype.kind in "iu") and max(scale.size, offset.size) == 1:
            values *= scale.prod()
            values += offset.sum()
            notes.append(f"Packed values are multiplied by {scale.prod():g}, and {offset.sum():g} is added.")
        else:
            notes.append("The attributes scale_factor and add_offset are not applied.")
    return Table(values, notes=tuple(notes))


def _gap_markers(dataset: Any, is_netcdf: bool) -> list[tuple[str, Any]]:
    markers = [(name, marker) for name in _GAP_ATTRIBUTES for marker in _numbers(dataset, name)]
    # Bytes have no value to spare, and a fill value of zero is HDF5's way to say that there is none.
    if is_netcdf and "_FillValue" not in dataset.attrs and dataset.dtype.itemsize > 1:
        fill = np.asarray(dataset.fillvalue)
        markers += [("netCDF's default fill value", fill[()])] if fill.dtype.kind in "iuf" and fill else []
    return markers


def _equal_as_stored(stored: np.ndarray, marker: Any) -> np.ndarray:
    """A marker such as -999.9 was rounded when it was stored in single precision."""
    with np.errstate(over="ignore"):
        return np.asarray(stored == (marker.astype(stored.dtype) if stored.dtype.kind == "f" else marker))


def _numbers(dataset: Any, attribute: str) -> np.ndarray:
    """The real numbers in an attribute, which some programs write as text."""
    values = np.ravel(dataset.attrs.get(attribute, ()))
    if values.dtype.kind in "SUO":
        with suppress(ValueError, TypeError):
            values = values.astype(float)
    return values if values.dtype.kind in "iuf" else np.empty(0)
