"""Workbooks, and lists of entries."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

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


@pytest.mark.parametrize("formula", ["=A1+B1", '=IF(A1>0,A1,"")'])
@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_what_a_writer_put_for_a_formula_is_not_its_result(tmp_path, formula, mode):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.set_calc_mode(mode)
        book.add_worksheet().write_row(0, 0, [0, 2.5, formula])
    for path in tmp_path / "a.xlsx", workbook(tmp_path / "b.xlsx", data=[[0, 2.5, formula]]):
        with pytest.raises(ValueError, match="formula on line 1, column 3"):
            io.read_matrix(path)


def test_results_that_a_spreadsheet_stored_are_read_even_if_zero_or_blank(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, [1.5, 0.5, 3.5, 0])
        sheet.write_row(1, 0, [2.5, "=A1-A1", "=A1", 4.5])
        sheet.write_formula("C2", '=IF(A1>9,A1,"")', None, " ")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b'fullCalcOnLoad="1"', b"").replace(b"<v> </v>", b"<v></v>")
            )
    np.testing.assert_array_equal(
        io.read_matrix(tmp_path / "b.xlsx"), [[1.5, 0.5, 3.5, 0], [2.5, 0, np.nan, 4.5]]
    )


RANDOM = np.random.default_rng(0)
USERS, ITEMS = np.nonzero(RANDOM.random((30, 20)) < 0.4)
RATINGS = pd.DataFrame({"user": USERS + 1, "item": ITEMS + 1, "stars": RANDOM.integers(1, 6, len(USERS))})
RATINGS = RATINGS.assign(when=880_000_000 + 977 * np.arange(len(USERS)), n=np.arange(len(USERS)))
SAVERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "bare.tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False, header=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.npy": lambda frame, path: np.save(path, frame.to_numpy()),
}


def assert_ratings(table):
    assert (table.values.shape, table.values.nnz) == ((30, 20), len(USERS))
    np.testing.assert_array_equal(table.values.toarray()[USERS, ITEMS], RATINGS.stars)


@pytest.mark.filterwarnings("ignore:the values are taken")
@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(
    "order",
    [
        "user item stars",
        "user item stars when",
        "user item when stars",
        "n user item stars",
        "when stars user item",
    ],
)
def test_a_list_is_no_table_and_its_columns_are_right_or_asked_for(tmp_path, name, order):
    order = order.split()
    SAVERS[name](RATINGS[order], path := tmp_path / name)
    with pytest.raises(ValueError, match="Give --triples --columns"):
        io.read_entries(path)
    if order[:3] == ["user", "item", "stars"]:
        assert_ratings(io.read_entries(path, triples=True))
    else:
        with pytest.raises(ValueError, match="--columns"):
            io.read_entries(path, triples=True)
    places = [order.index(part) + 1 for part in ("user", "item", "stars")]
    assert_ratings(table := io.read_entries(path, columns=places))
    assert f"the values are in column {places[2]}" in " ".join(table.notes)


def test_columns_go_by_their_headings(tmp_path):
    frame = RATINGS[["stars", "item", "user"]]
    frame.to_csv(tmp_path / "pandas.csv")
    frame.to_csv(tmp_path / "r.txt", sep=" ", index_label=False)
    for name in "pandas.csv", "r.txt":
        assert_ratings(io.read_entries(tmp_path / name, columns="User, item,stars"))
    for columns, message in (
        ("user,item,star", "'star'.*headings are"),
        ("1,2,2", "different"),
        ("2,3,9", "cells"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_entries(tmp_path / "pandas.csv", columns=columns)


def test_another_column_that_could_be_the_value_is_warned_of(tmp_path):
    RATINGS[["user", "item", "stars"]].assign(weight=0.5).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match=r"from column 3 \('stars'\), but column 4 \('weight'\)"):
        assert_ratings(io.read_entries(tmp_path / "a.csv", triples=True))


def test_a_header_tells_even_a_short_list(tmp_path):
    (tmp_path / "a.csv").write_text("value,row,col\n0.5,1,2\n1.5,2,1\n2.5,2,2\n")
    for triples in None, True:
        with pytest.raises(ValueError, match="--columns"):
            io.read_entries(tmp_path / "a.csv", triples=triples)


@pytest.mark.parametrize("seed", range(8))
def test_narrow_tables_are_not_taken_for_lists(tmp_path, seed):
    random = np.random.default_rng(seed)
    counts = pd.DataFrame(random.poisson(3 + 4 * seed, (15 * (seed + 1), 5)), columns=list("abcde"))
    units = pd.DataFrame(
        random.normal(size=(40, 3)), pd.MultiIndex.from_product([list("wxyz"), range(2001, 2011)])
    )
    for frame, labels in (counts, 0), (units.mask(random.random(units.shape) < 0.2), 2):
        frame.to_csv(tmp_path / "a.csv", index=bool(labels))
        assert (
            io.read_entries(tmp_path / "a.csv", header_rows=1, label_columns=labels).values.shape
            == frame.shape
        )


@pytest.mark.parametrize("twin", ["zo\u00eb", "Zoe\u0308", "Zo\u00eb.", "\uff3ao\u00eb"])
def test_a_name_that_is_spelled_two_ways_is_warned_of(tmp_path, twin):
    (tmp_path / "a.csv").write_text(f"Zo\u00eb,x,1\nAnn,x,2\n{twin},y,3\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="are taken for two rows"):
        assert io.read_entries(tmp_path / "a.csv", triples=True).values.shape == (3, 2)


def test_an_array_formula_needs_all_its_results(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        (sheet := book.add_worksheet()).write_column(0, 0, [1.5, 2.5])
        sheet.write_array_formula("B1:B2", "{=2*A1:A2}", None, 3)
    with pytest.raises(ValueError, match="formula on line 1, column 2"):
        io.read_matrix(tmp_path / "a.xlsx")
