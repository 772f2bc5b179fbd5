import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxlr.io import Table, read_matrix, read_table, write_matrix, write_rows
from jaxlr.io._records import json_text, write_json

MATRIX = np.array([[1.5, -2], [0.1, 4], [5, 6e-300]])


def cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".csv"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(4, 3), (1, 4), (4, 1)])
def test_values_read_back_exactly(tmp_path, suffix, dtype, shape):
    real, imag = np.random.default_rng(0).normal(size=(2, *shape))
    values = (real + 1j * imag if "c" in dtype else real).astype(dtype)
    values.flat[1:3] = np.nan, -np.inf
    write_matrix(tmp_path / f"a{suffix}", values)
    assert_array_equal(read_matrix(tmp_path / f"a{suffix}"), values, strict=suffix != ".csv")


@pytest.mark.parametrize("suffix", [".mat", ".csv"])
@pytest.mark.parametrize(
    "labels",
    [
        (("Zürich", 'a "b", c', "'s-Hertogenbosch"), ("x;y", "two\nlines"), "site"),
        (("1950", "1951", "1952"), ("JAN", "FEB"), "YEAR"),
        (("7", "3", "5"), ("400", "410"), "k"),
        (("=1+1", "@x", "'=y"), ("+a", "-b"), "=c"),
        (("NA", "", "Total"), (), ""),
        ((), ("1", "time"), ""),
    ],
)
def test_labels_read_back(tmp_path, suffix, labels):
    write_matrix(tmp_path / f"a{suffix}", MATRIX, like=Table(0 * MATRIX, *labels))
    table = read_table(tmp_path / f"a{suffix}")
    assert_array_equal(table.values, MATRIX)
    assert (table.row_labels, table.column_labels, table.corner) == labels


def test_other_programs_read_the_output(tmp_path):
    like = Table(MATRIX, ("=1+1", "b", "@c"), ("-x", "y"), "site")
    for name in ("a.csv", "a.mat", "a.npy"):
        write_matrix(tmp_path / name, MATRIX, like=like)
    assert cells(tmp_path / "a.csv")[:2] == [["site", "'-x", "y"], ["'=1+1", "1.5", "-2.0"]]
    assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["matrix"], MATRIX)
    assert_array_equal(np.load(tmp_path / "a.npy"), MATRIX)


def test_masked_entries_are_written_as_missing(tmp_path):
    write_matrix(tmp_path / "a.csv", np.ma.masked_equal([1, 2], 2))
    assert cells(tmp_path / "a.csv") == [["1.0"], ["NaN"]]


@pytest.mark.parametrize(
    ("name", "values", "like", "message"),
    [
        ("a.xlsx", MATRIX, None, "End the name"),
        ("a.csv", np.ones((2, 2, 2)), None, "2 x 2 x 2"),
        ("a.csv", [["a"]], None, "numeric matrix"),
        ("a.csv", MATRIX, Table(MATRIX, ("a",)), "do not fit"),
    ],
)
def test_mistakes_write_nothing(tmp_path, name, values, like, message):
    with pytest.raises(ValueError, match=message):
        write_matrix(tmp_path / name, values, like=like)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("write", "content"), [(write_matrix, [[1]]), (write_rows, [{"a": 1}]), (write_json, {})]
)
def test_only_force_replaces(tmp_path, write, content):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(FileExistsError, match="--force"):
        write(path, content)
    write(path, content, force=True)
    assert path.read_text() != "old"


def test_rows(tmp_path):
    write_rows(tmp_path / "a.csv", [{"method": "=x", "db": np.float64(-0.1)}, {"method": "y", "count": 3}])
    assert cells(tmp_path / "a.csv") == [["method", "db", "count"], ["'=x", "-0.1", ""], ["y", "", "3"]]


def test_json_is_strict():
    record = {"a": np.array([1, np.nan]), "b": (np.int8(2), -np.inf, np.True_), "c": 1j, "d": Path("x")}
    expected = {"a": [1, None], "b": [2, None, True], "c": {"real": 0, "imag": 1}, "d": "x"}
    assert json.loads(json_text(record)) == expected
