import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxlr import Estimate, Status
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


@pytest.mark.parametrize("suffix", [".csv", ".mat"])
def test_a_data_frame_keeps_its_labels_and_gaps(tmp_path, suffix):
    days = pd.date_range("2020-01-01", periods=3, name="day")
    frame = pd.DataFrame({400: [1.5, 2.5, None], 410: pd.array([1, None, 3], "Int64")}, days)
    write_matrix(tmp_path / f"a{suffix}", frame)
    write_matrix(tmp_path / f"b{suffix}", frame[400].to_numpy(), like=frame[[400]])
    write_matrix(tmp_path / f"c{suffix}", frame[400])
    assert all(read_table(tmp_path / f"{name}{suffix}").row_labels[0] == "2020-01-01" for name in "bc")
    table = read_table(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(table.values, [[1.5, 1], [2.5, np.nan], [np.nan, 3]])
    assert table.column_labels == ("400", "410")
    assert table.row_labels == ("2020-01-01", "2020-01-02", "2020-01-03")


def test_a_frame_without_labels_gets_none_and_one_with_text_is_refused(tmp_path):
    write_matrix(tmp_path / "a.csv", pd.DataFrame(np.eye(2)))
    assert (tmp_path / "a.csv").read_text().split() == ["1.0,0.0", "0.0,1.0"]
    with pytest.raises(TypeError, match=r"column 'name' holds .* set_index"):
        write_matrix(tmp_path / "b.csv", pd.DataFrame({"name": ["x"], "value": [1.0]}))


def test_an_estimate_is_written_as_its_matrix_with_a_warning_unless_it_is_ok(tmp_path):
    left, right = np.arange(3.0)[:, None], np.arange(4.0)[None, :]
    with warnings.catch_warnings(action="error"):
        write_matrix(tmp_path / "a.npy", Estimate(left, right, 1, 6, 1.0, np.int32(Status.OK)))
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), left @ right)
    with pytest.warns(UserWarning, match="not to be trusted: the iteration stalled"):
        write_matrix(tmp_path / "b.npy", Estimate(left, right, 1, 6, 1.0, np.int32(Status.STALLED)))


def test_complex_cells_are_spelled_for_other_languages_and_the_old_spelling_still_reads(tmp_path):
    write_matrix(tmp_path / "a.csv", np.array([[0.35, -1 - 2e-7j]]))
    assert (tmp_path / "a.csv").read_text() == "0.35+0.0i,-1.0-2e-07i\n"
    (tmp_path / "old.csv").write_text("".join(f"({k}.0+0.0j),({k * k % 5}.5-1.0j)\n" for k in range(4)))
    with pytest.warns(UserWarning, match="orderly"):
        assert read_table(tmp_path / "old.csv").values[3].tolist() == [3, 4.5 - 1j]


def test_a_kept_layout_marks_labels_that_only_python_takes_for_numbers(tmp_path):
    labels = ["-inf", "+nan", "-1D+3", "-5", "+2.5e3"]
    (tmp_path / "in.csv").write_text("site,a\n" + "".join(f"{label},1.5\n" for label in labels))
    table = read_table(tmp_path / "in.csv", header_rows=1, label_columns=1)
    write_matrix(tmp_path / "out.csv", table.values, like=table, keep_layout=True)
    lines = (tmp_path / "out.csv").read_text().splitlines()[1:]
    assert [line.startswith("'") for line in lines] == [True, True, True, False, False]
    assert read_table(tmp_path / "out.csv", header_rows=1, label_columns=1).row_labels == tuple(labels)
