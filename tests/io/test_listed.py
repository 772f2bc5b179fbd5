"""Workbooks, and lists of entries."""

import datetime

import numpy as np
import openpyxl
import pytest

from jaxlr import io


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_reads_as_its_csv_would(tmp_path):
    days = [datetime.datetime(2024, 5, day) for day in (1, 2)]
    rows = [
        [None, "Levels"],
        [None, "date", "a", "b"],
        [None, days[0], 0.1, "#N/A"],
        [None, days[1], None, 1e-9],
    ]
    table = io.read_table(workbook(tmp_path / "misnamed.xls", levels=rows))
    np.testing.assert_array_equal(table.values, [[0.1, np.nan], [np.nan, 1e-9]])
    assert (table.row_labels, table.column_labels) == (("2024-05-01", "2024-05-02"), ("a", "b"))


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", first=[[1.5, 2.5]], second=[[3.5, 4.5]])
    with pytest.raises(ValueError, match=r"--variable one of: .*first, second"):
        io.read_table(path)
    assert io.read_matrix(path, variable="second").tolist() == [[3.5, 4.5]]


def test_a_formula_with_no_result_is_not_taken_for_a_gap(tmp_path):
    with pytest.raises(ValueError, match="line 2, column 1, has no stored result"):
        io.read_table(workbook(tmp_path / "a.xlsx", data=[[1.5, 2.5], ["=A1*2", 4.5]]))


@pytest.mark.parametrize(
    "text",
    [
        "10 2 1.5\n9 2 0\n9 3 -4\n",
        "i;j;value;time\n10;2;1,5;7\n9;2;0;8\n9;3;-4;9\n10;3;;9\n",
        "1.000e+01,2.0,1.5\n9.000e+00,2.0,0\n9.000e+00,3.0,-4\n",
    ],
)
def test_a_list_keeps_its_zeros_and_sorts_its_numbers(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    table = io.read_entries(tmp_path / "a.txt", triples=True)
    assert (table.row_labels, table.column_labels, table.values.nnz) == (("9", "10"), ("2", "3"), 3)
    assert table.values.toarray().tolist() == [[0, -4], [1.5, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,x,1\nb,x,2\na,x,3\n", "lines 1 and 3"), ("a,x,1\nb,y,12%\n", "line 2 is not"), ("1,2\n", "2 cells")],
)
def test_a_bad_list_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        io.read_entries(tmp_path / "a.csv", triples=True, delimiter=",")
