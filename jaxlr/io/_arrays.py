"""What the array formats share: choosing a variable, checking its size, and making it a matrix."""

import difflib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxlr._core.memory import require_memory
from jaxlr._core.printing import some_of
from jaxlr.io._table import Table
from jaxlr.maps._entries import RepeatedEntryError, is_sparse, known_entries

NUMERIC_KINDS = "biufc"
_MOST_NAMES = 20
_OBJECT = "a MATLAB "
_REPEATED = "an entry is listed more than once. With --absent missing, list each only once."


class Variable(NamedTuple):
    """What a file's header says of an array, known before the array is loaded."""

    shape: tuple[int, ...]
    kind: str
    numeric: bool
    itemsize: int = 8

    @classmethod
    def of(cls, shape: Sequence[int], dtype: np.dtype) -> "Variable":
        return cls(tuple(shape), dtype.name, dtype.kind in NUMERIC_KINDS, _float_type(dtype).itemsize)

    @classmethod
    def of_object(cls, matlab_class: str) -> "Variable":
        """A string, table, date or the like, whose shape and contents MATLAB stores elsewhere."""
        return cls((), f"{_OBJECT}{matlab_class}", numeric=False)

    def __str__(self) -> str:
        return self.kind if self.kind.startswith(_OBJECT) else f"{format_shape(self.shape)} {self.kind}"

    def require_loadable(self) -> None:
        if not self.numeric:
            raise ValueError(f"the array is {self}, not numbers. Save the matrix as a plain numeric array.")
        size = math.prod(map(int, self.shape)) * self.itemsize
        require_memory(size, f"the {self} array", "Save a smaller part of it, or use a larger machine.")


def format_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file, from `zlib.error` to `KeyError`, into `ValueError`."""
    try:
        with warnings.catch_warnings():
            # SciPy announces a new sparse return type; either one will do here.
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).strip(". \n") or type(error).__name__
        raise ValueError(
            f"this {kind} file is damaged or cut short ({cause}). Copy or save it again."
        ) from error


def offer(descriptions: Mapping[str, str], wanted: str | None) -> str:
    """The descriptions of some names to choose from. Those that are like the `wanted` one come first."""
    names = dict.fromkeys([*difflib.get_close_matches(wanted or "", descriptions), *descriptions])
    return some_of([descriptions[name] for name in names], _MOST_NAMES) or "nothing"


def choose(variables: Mapping[str, Variable], name: str | None) -> str:
    """The variable asked for or else the only numeric one, once it is known to fit in memory."""
    keys = sorted(variables, key=lambda key: not variables[key].numeric)
    listing = offer({key: f"{key} ({variables[key]})" for key in keys}, name)
    if name is None:
        numeric = [key for key, variable in variables.items() if variable.numeric]
        if not numeric:
            raise ValueError(f"no numeric array among {listing}. Save the matrix as a variable of its own.")
        if len(numeric) > 1:
            raise ValueError(f"there are several variables: {listing}. Pick one with --variable.")
        name = numeric[0]
    if name not in variables:
        raise ValueError(f"there is no variable {name!r}. Give --variable one of: {listing}.")
    if variables[name].kind != "sparse":  # which is measured if it is made dense
        variables[name].require_loadable()
    return name


def named(table: Table, name: str) -> Table:
    return replace(table, notes=(f"The variable is {name!r}.", *table.notes))


def _listed(sparse: Any) -> Any:
    with decoding("sparse matrix"):
        if hasattr(sparse, "check_format"):
            sparse.check_format(full_check=True)  # conversion trusts the indices
        return sparse.tocoo()


def as_entries(table: Table) -> Table:
    """With the values that are not missing in a sparse array."""
    import scipy.sparse

    try:
        rows, columns, values = known_entries(
            _listed(table.values) if is_sparse(table.values) else table.values
        )
    except RepeatedEntryError:
        raise ValueError(_REPEATED) from None
    return replace(
        table, values=scipy.sparse.coo_array((as_floats(values), (rows, columns)), table.values.shape)
    )


def densify(table: Table, absent: str | None) -> Table:
    """A SciPy sparse matrix with the entries that it does not list as zeros, or as NaN."""
    Variable.of(table.values.shape, table.values.dtype).require_loadable()
    entries = _listed(table.values)
    values = np.zeros(entries.shape, _float_type(entries.dtype))
    np.add.at(values, entries.coords, entries.data)
    listed = np.zeros(entries.shape, bool)
    listed[entries.coords] = True
    notes = []
    if np.count_nonzero(listed) < entries.nnz:
        if absent == "missing":
            raise ValueError(_REPEATED)
        notes.append("Entries that are listed more than once are summed.")
    if unlisted := listed.size - np.count_nonzero(listed):
        if absent == "missing":
            values[~listed] = np.nan
        meaning = "missing" if absent == "missing" else "zeros (--absent missing makes them missing)"
        notes.append(f"Entries that are not listed, {unlisted} in all, are {meaning}.")
    return replace(table, values=values, notes=(*table.notes, *notes))


def as_floats(values: np.ndarray) -> np.ndarray:
    """Single precision stays; every other number becomes float64 or complex128."""
    return np.asarray(values, _float_type(values.dtype), order="C")


def with_two_axes(table: Table, row_axes: int | Sequence[int] | None) -> Table:
    """Fold an array of any number of axes into rows and columns."""
    if is_sparse(table.values):
        axes = [0] if row_axes is None else _checked_axes(row_axes, table.values.shape)
        if axes == [1]:
            return Table(table.values.T, table.column_labels, table.row_labels, notes=table.notes)
        if axes != [0] or table.values.ndim != 2:
            raise ValueError("a sparse array must have two axes, and one of them as its rows.")
        return table
    values = as_floats(table.values)
    if values.size == 0:
        raise ValueError(f"the array is empty ({format_shape(values.shape)}). Check the step that saved it.")
    rows = _default_row_axes(values.shape) if row_axes is None else _checked_axes(row_axes, values.shape)
    columns = [axis for axis in range(values.ndim) if axis not in rows]
    height = math.prod(values.shape[axis] for axis in rows)
    matrix = np.ascontiguousarray(values.transpose(rows + columns).reshape(height, -1))
    if values.ndim == 2 and rows == [0]:
        return replace(table, values=matrix)
    note = f"The {format_shape(values.shape)} array is read as {format_shape(matrix.shape)}"
    note += f", with axes {rows} as rows."
    if values.ndim < 2:
        note = f"The list of {values.size} is read as one {'column' if rows else 'row'}."
    notes = (*table.notes, note)
    if values.ndim == 2 and rows == [1]:
        return Table(matrix, table.column_labels, table.row_labels, notes=notes)
    return Table(matrix, notes=notes)


def _default_row_axes(shape: tuple[int, ...]) -> list[int]:
    if len(shape) == 2:
        return [0]  # a matrix of one row stays a row
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    if len(long_axes) > 2:
        raise ValueError(
            f"the array is {format_shape(shape)}, not a matrix. Name the axes that form the rows, counting "
            "from 0, with --row-axes (such as --row-axes 0 or --row-axes 0,1). The rest form the columns."
            + " If it is a stack of matrices, `jaxlr compare` takes it as --past, --sequence or --stack."
            * (len(shape) == 3)
        )
    return long_axes[:1]


def _checked_axes(row_axes: int | Sequence[int], shape: tuple[int, ...]) -> list[int]:
    axes = np.atleast_1d(row_axes).tolist()
    if all(isinstance(axis, int) and -len(shape) <= axis < len(shape) for axis in axes):
        rows = [axis % len(shape) for axis in axes]
        if len(set(rows)) == len(rows):
            return rows
    raise ValueError(
        f"--row-axes {','.join(map(str, axes))} does not fit a {format_shape(shape)} array. "
        f"Give different axes from 0 to {len(shape) - 1}."
    )


def _float_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)
