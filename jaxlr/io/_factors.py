"""Maps and estimates as their small factors, in files that any language reads."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from jaxlr._core.atomic import atomic_write
from jaxlr._core.memory import require_memory
from jaxlr.io._read import read_matrix, read_stack
from jaxlr.io._write import write_matrix
from jaxlr.maps import Beams, Bilinear, Dense, Map, Mixed, Stack, Weighted
from jaxlr.maps._frames import Frame, Selection

_ROUNDING = 1e-6


def bilinear_of(sensing: Map) -> Bilinear:
    """The map's block left^H L right, before any weights."""
    inner = sensing.inner if isinstance(sensing, Weighted | Mixed) else sensing
    if not isinstance(inner, Bilinear):
        raise ValueError("this method's map is not of the form left' * L * right; step it from Python.")
    return inner


def is_paired(sensing: Map) -> bool:
    """Whether each measurement has a pair of beams of its own, as checks do."""
    return isinstance(sensing, Beams) or (isinstance(sensing, Stack) and is_paired(sensing.maps[-1]))


def is_dense(sensing: Map) -> bool:
    """Whether some measurements have no beams, as those that test a prior."""
    return isinstance(sensing, Stack) and isinstance(sensing.maps[0], Dense)


def factors_of(sensing: Map) -> dict[str, Any]:
    """`left` and `right`, with any `weights` or `mixing` of the readings. A choice of lines is sparse."""
    if is_dense(sensing):
        return {"matrix": np.asarray(sensing.to_dense())}
    if is_paired(sensing):
        left, right = map(np.asarray, sensing.beams())
        return {"left": left, "right": right, "pairs": np.ones((1, 1))}
    inner = bilinear_of(sensing)
    factors = {"left": _columns(inner._left), "right": _columns(inner._right) * np.asarray(inner.gain).item()}
    for name in ("weights", "mixing"):
        if hasattr(sensing, name):
            factors[name] = np.asarray(getattr(sensing, name)).reshape(sensing.count, -1)
    return factors


def _columns(frame: Frame) -> Any:
    import scipy.sparse

    if type(frame) in (Frame, Selection):
        lines = np.asarray(frame.indices) if isinstance(frame, Selection) else np.arange(frame.length)
        places = lines, np.arange(frame.size)
        return scipy.sparse.csc_array((np.ones(frame.size), places), shape=(frame.length, frame.size))
    _require_room((frame.length, frame.size))
    return np.asarray(frame.columns(float))


def _require_room(shape: tuple[int, int]) -> None:
    require_memory(
        16 * shape[0] * shape[1],
        f"A factor of {shape[0]} x {shape[1]}",
        "Use staircase without mixing, and .mat files, which keep a choice of lines sparse.",
    )


def paths_of(stem: Path, suffix: str, names: list[str]) -> list[Path]:
    """One .mat file holds all the named arrays; other formats take a file for each."""
    if suffix == ".mat":
        return [stem.with_suffix(suffix)]
    return [stem.with_name(f"{stem.name}{'' if name == 'matrix' else '-' + name}{suffix}") for name in names]


def _holds(path: Path, name: str, array: Any) -> bool:
    """Whether the file has this array, to rounding."""
    import scipy.io

    layout = {"header_rows": 0, "label_columns": 0, "delimiter": ",", "decimal": "."}
    try:
        if path.suffix == ".mat":
            stored = scipy.io.loadmat(path, variable_names=[name])[name]
        elif array.ndim == 3:
            stored = read_stack(path)
        else:
            stored = read_matrix(path, **(layout if path.suffix == ".csv" else {}))
    except Exception:  # a foreign file fails in a dozen ways
        return False
    if stored.shape != array.shape:
        return False
    size = abs(array).max()
    if np.isnan(size):  # an estimate from bad input
        return bool(np.isnan(abs(stored).max()))
    return bool(abs(stored - array).max() <= _ROUNDING * size)


def write_missing(stem: Path, suffix: str, arrays: dict[str, Any]) -> list[Path]:
    """Write those of the arrays' files that are not there yet, and give them all. The others must agree."""
    paths = paths_of(stem, suffix, list(arrays))
    for path, name in zip(itertools.cycle(paths), arrays):
        if path.exists() and not _holds(path, name, arrays[name]):
            raise FileExistsError(
                f"{path} is not what this run gives. The run and its readings are saved: move that file "
                "away, and repeat the call."
            )
    try:
        _write_absent(paths, suffix, arrays)
    except FileExistsError:  # another call was quicker, so see that it wrote the same
        return write_missing(stem, suffix, arrays)
    return paths


def _write_absent(paths: list[Path], suffix: str, arrays: dict[str, Any]) -> None:
    if suffix == ".mat" and not paths[0].exists():
        import scipy.io

        with atomic_write(paths[0]) as file:
            scipy.io.savemat(file, arrays)
    # The first file comes last, so that whoever waits for it finds the others.
    for path, array in reversed(list(zip(paths, arrays.values(), strict=False))):
        if not path.exists() and array.ndim == 3:
            with atomic_write(path) as file:
                np.save(file, array)
        elif not path.exists():
            _require_room(array.shape)
            write_matrix(path, array.toarray() if hasattr(array, "toarray") else array)
