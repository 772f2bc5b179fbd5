import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxlr.io import read_matrix, read_table

MATRIX = [[1.5, -2.25, 1234.5], [0.125, 12000, 3], [7, 0.5, -8]]
BARE = "1.5,-2.25,1234.5\n0.125,12000,3\n7,0.5,-8\n"
LABELLED = "site,a,b,c d\nZürich,1.5,-2.25,1234.5\nBern,0.125,12000,3\nLa Paz,7,0.5,-8\n"

FORMS = {
    "plain": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", " | "),
    "spaces": lambda text: text.replace("c d", '"c d"').replace("La Paz", '"La Paz"').replace(",", "   "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands points": lambda text: FORMS["decimal commas"](text).replace("1234", "1.234"),
    "thousands commas": lambda text: text.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "spaces and decimal commas": lambda text: FORMS["spaces"](text).replace(".", ","),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "fortran": lambda text: text.replace("12000", "1.2D+04"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "title": lambda text: "Results for 2020\n\n" + text,
    "padded title": lambda text: "Results,,\n,,\n" + text,
    "comments": lambda text: "# run 7\n" + text + "# end\n",
    "declared delimiter": lambda text: "sep=:\n" + text.replace(",", ":"),
    "blank lines": lambda text: text.replace("\n", "\n\n"),
    "trailing delimiters": lambda text: text.replace("\n", ",\n") + ",,,\n",
    "footnote": lambda text: text + "\nSource: the 2020 survey\n",
}


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "matrix.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(save, form):
    assert_array_equal(read_matrix(save(FORMS[form](BARE))), MATRIX)
    table = read_table(save(FORMS[form](LABELLED)))
    assert_array_equal(table.values, MATRIX)
    assert table.row_labels == ("Zürich", "Bern", "La Paz")
    assert (table.corner, *table.column_labels) == ("site", "a", "b", "c d")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    table = read_table(save(LABELLED, encoding))
    assert_array_equal(table.values, MATRIX)
    assert (table.corner, table.row_labels[0]) == ("site", "Zürich")


def test_other_code_page_is_noted_and_can_be_named(save):
    path = save(LABELLED.replace("Zürich", "Київ"), "cp1251")
    assert "--encoding" in read_table(path).notes[0]
    assert read_table(path, encoding="cp1251").row_labels[0] == "Київ"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5", [[5]]),
        ("1,2,3", [[1, 2, 3]]),
        ("y\n1\n2\n3\n", [[1], [2], [3]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("1950,1.5\n1951,2.5\n1952,4\n", [[1950, 1.5], [1951, 2.5], [1952, 4]]),
        ("NaN,NaN\n,1\nNA,#N/A\n", [[nan, nan], [nan, 1], [nan, nan]]),
        ("1,,2\n3,,4\n", [[1, nan, 2], [3, nan, 4]]),
        ("s,a,b\nx,,\ny,1,2\nz,,\n", [[nan, nan], [1, 2], [nan, nan]]),
        ("1+2i,(3-4j)\n-2.5i,1e-3 + 1e+2i\n", [[1 + 2j, 3 - 4j], [-2.5j, 0.001 + 100j]]),
        ("1.5 + 2i   3 - 4i\n5 + 0i   6 + 1i\n", [[1.5 + 2j, 3 - 4j], [5, 6 + 1j]]),
        ("1,5+2,5i;3\n4;5\n", [[1.5 + 2.5j, 3], [4, 5]]),
        ("My data\n1 2 3\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("i,j\n5,2\n3,4\n", [[5, 2], [3, 4]]),
        ("a,b\n1,2\n2,4\n3,6\n", [[1, 2], [2, 4], [3, 6]]),
        ("A,1,2,3\nB,4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("s,a\n% change,1\n# of cars,2\n2020_01,3\n", [[1], [2], [3]]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4\n', [[1.5, 2], [3, 4]]),
        (",2001,2002\nx,1,2\ny,3,4\n", [[1, 2], [3, 4]]),
        ("Jahr;a\n1950;23.110\n1951;24.190\n1952;21.000\n", [[23.11], [24.19], [21]]),
        ("Time (s),a,b\n0.1,5,6\n0.25,7,8\n", [[5, 6], [7, 8]]),
        ("Rate,100,,\nsite,a,b,c\n,m,s,kg\nx,1,2,3\n", [[1, 2, 3]]),
        ("site,a,b\n,-,-\nx,1,2\ny,3,4\nTotal,4,6\n", [[1, 2], [3, 4]]),
        ("site,a,b\nx,1,2\ny,3,4\nTotal,9,1\n", [[1, 2], [3, 4], [9, 1]]),
        ("a,b,remark\n1,5,ok\n3,4,checked\n", [[1, 5], [3, 4]]),
    ],
)
def test_layouts(save, text, expected):
    assert_array_equal(read_matrix(save(text)), expected, strict=False)
    assert read_matrix(save(text)).shape == np.shape(expected)


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        ("site,2001,2002\nx,5,2\ny,3,4\n", "header_rows", 1, [[5, 2], [3, 4]]),
        ("site,2001,2002\nx,5,2\n", "header_rows", 0, [[2001, 2002], [5, 2]]),
        ("Title\n0,1\n1.5,2\n3.5,4\n", "header_rows", 2, [[1.5, 2], [3.5, 4]]),
        ("2 3\n1 2 3\n4 5 6\n", "header_rows", 1, [[1, 2, 3], [4, 5, 6]]),
        ("k,a\n1,5\n2,3\n3,9\n", "label_columns", 1, [[5], [3], [9]]),
        ("k,a\n1,5\n2,3\n3,9\n", "label_columns", 0, [[1, 5], [2, 3], [3, 9]]),
        ("id,a\n7,5\n2,3\n4,9\n", "label_columns", 1, [[5], [3], [9]]),
        ("5;1.234\n6;7\n", "decimal", ",", [[5, 1234], [6, 7]]),
        ("5\t1,234\n6\t7\n", "decimal", ".", [[5, 1234], [6, 7]]),
        ("1,05\n2,5\n", "decimal", ",", [[1.05], [2.5]]),
        ("y\n1,5\n2,5\n", "decimal", ",", [[1.5], [2.5]]),
        ("1,05\n2,5\n", "delimiter", ",", [[1, 5], [2, 5]]),
        ("1:2\n3:4\n", "delimiter", ":", [[1, 2], [3, 4]]),
        ("1,2\n,\n3,4\n,\n", "blank_rows", "missing", [[1, 2], [nan, nan], [3, 4], [nan, nan]]),
        ("1\n\n3\n", "blank_rows", "skip", [[1], [3]]),
    ],
)
def test_doubt_names_the_flag_that_settles_it(save, text, option, value, expected):
    path = save(text)
    with pytest.raises(ValueError, match="--" + option.replace("_", "-")):
        read_matrix(path)
    assert_array_equal(read_matrix(path, **{option: value}), expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2,3\n4,5,6\n7,8\n", {}, "line 3 has 2 cells"),
        ("1,2\n3,oops\n5,6\n", {}, "'oops' on line 2, column 2"),
        ("#DIV/0!,2\n3,4\n", {}, "line 1, column 1"),
        ("a,b\n5%,2\n3%,4\n", {}, "'5%' on line 2"),
        ("1.5;2.5\n3,5;4.5\n", {}, "'3,5' on line 2"),
        ("a,b\n", {}, "no numbers"),
        (" \n", {}, "no numbers"),
        (BARE, {"header_rows": 3}, "no numbers below"),
        (BARE, {"header_rows": -1}, "--header-rows is -1"),
        (BARE, {"label_columns": 3}, "every column"),
        (LABELLED, {"label_columns": 0}, "'Zürich' on line 2"),
        (LABELLED, {"encoding": "ascii"}, "not valid ascii"),
        (BARE, {"encoding": "klingon"}, "unknown"),
        (BARE, {"delimiter": "::"}, "one character"),
        (BARE, {"decimal": ";"}, "--decimal is"),
    ],
)
def test_mistakes(save, text, options, message):
    with pytest.raises(ValueError, match=f"matrix.csv: .*{message}"):
        read_matrix(save(text), **options)


def test_notes_say_what_was_left_out(save):
    notes = " ".join(read_table(save("My title\n" + LABELLED.replace("12000", ""))).notes)
    for part in ("'My title'", "Line 2 is a header", "Column 1 is labels", "Missing entries: 1 of 9"):
        assert part in notes


def test_transposing_swaps_the_labels(save):
    table = read_table(save(LABELLED), row_axes=1)
    assert_array_equal(table.values.T, MATRIX)
    assert table.row_labels == ("a", "b", "c d")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_numpy_savetxt(tmp_path, delimiter):
    matrix = np.random.default_rng(0).normal(size=(3, 80)).view(complex)
    for values in (matrix, matrix.real):
        np.savetxt(tmp_path / "matrix.txt", values, delimiter=delimiter, header="seed 0")
        assert_array_equal(read_matrix(tmp_path / "matrix.txt"), values, strict=True)


def test_elnino(data_folder):
    path = data_folder / "raw/elnino.csv"
    table = read_table(path)
    assert_array_equal(table.values, np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:])
    assert (table.values.shape, table.corner, table.row_labels[0]) == ((61, 12), "YEAR", "1950")
