import itertools
import re
import warnings

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxlr.io import read_matrix, read_table, write_matrix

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
        (",0,1\n7,0.5,1.5\n2,2.5,3.5\n4,4.5,5.5\n", [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]]),
        (",a,b\n7,5,1\n2,2,8\n4,9,3\n", [[5, 1], [2, 8], [9, 3]]),
        (",0.7,0.2\n0.4,1.5,0.1\n0.9,0.3,2.5\n", [[nan, 0.7, 0.2], [0.4, 1.5, 0.1], [0.9, 0.3, 2.5]]),
        (",7,2\n7,,4\n2,4,\n", [[nan, 7, 2], [7, nan, 4], [2, 4, nan]]),
        ("0,0,0\n1.5,2.5,0.5\n3.5,0.1,0.2\n", [[0, 0, 0], [1.5, 2.5, 0.5], [3.5, 0.1, 0.2]]),
        ("0,1,2\n1,0,1\n2,1,0\n", [[0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        ("1,2,3,4\n2,,6,8\n3,6,,12\n", [[1, 2, 3, 4], [2, nan, 6, 8], [3, 6, nan, 12]]),
        ("s,n,a\nx,70,0.5\ny,12,1.5\nz,31,0.2\n", [[70, 0.5], [12, 1.5], [31, 0.2]]),
        ("s,a,b\n,m,kg\nx,,\ny,1,2\n", [[nan, nan], [1, 2]]),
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


BODIES = {
    "decimals": np.random.default_rng(0).normal(size=(6, 4)).round(3),
    "counts": np.random.default_rng(0).integers(0, 100, (6, 4)),
}
# Each is a list of levels, as pandas writes an index or the columns.
HEADERS = {
    "words": [["a", "b", "c", "d"]],
    "default": [[0, 1, 2, 3]],
    "shuffled": [[2, 0, 3, 1]],
    "years": [[2001, 2002, 2005, 2010]],
    "falling years": [[2020, 2019, 2018, 2017]],
    "wavenumbers": [[4000, 3996.5, 3993, 3989.5]],
    "words over numbers": [["t", "t", "p", "p"], [1, 2, 1, 2]],
    "years over words": [[2001, 2001, 2002, 2002], ["a", "b", "a", "b"]],
}
INDEXES = {
    "words": [list("uvwxyz")],
    "default": [range(6)],
    "shuffled": [[4, 2, 5, 0, 1, 3]],
    "filtered": [[1, 4, 5, 11, 20, 23]],
    "concatenated": [[0, 1, 2, 0, 1, 2]],
    "steps": [[0, 0.5, 1, 1.5, 2, 2.5]],
    "two of words": [list("nnnsss"), list("uvwxyz")],
    "words and numbers": [list("nnnsss"), [1, 2, 3, 1, 2, 3]],
    "two of numbers": [[2001] * 3 + [2002] * 3, [1, 2, 3, 1, 2, 3]],
}


def frame_text(body, header, index, is_named):
    names, unnamed = ["site", "key"][: len(index)], [""] * len(index)
    rows = [[*(names if is_named and len(header) == 1 else unnamed), *level] for level in header]
    if is_named and len(header) > 1:
        rows.append([*names, *[""] * body.shape[1]])
    rows += [[*labels, *row] for *labels, row in zip(*index, body.tolist(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def read_saying_labels(path):
    """Answers each question with the flag that it offers for labels."""
    options = {}
    for _ in range(2):
        try:
            return read_matrix(path, **options)
        except ValueError as error:
            flag, count = re.search(r"or data.*? Give --([\w-]+) (\d+) if", str(error)).groups()
            options[flag.replace("-", "_")] = int(count)
    return read_matrix(path, **options)


@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize("header", HEADERS)
def test_labels_that_are_numbers_are_read_right_or_asked_about(save, body, header):
    for index, is_named in itertools.product(INDEXES.values(), (False, True)):
        text = frame_text(BODIES[body], HEADERS[header], index, is_named)
        assert_array_equal(read_saying_labels(save(text)), BODIES[body], err_msg=text)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        (
            "Region,Code,2001,2002,2003\nNorth,N,1.5,1.6,1.8\nSouth,S,2.5,2.4,2.2\nWest,W,3.1,3.0,3.3\n",
            (3, 3),
        ),
        ("2001,2002,2003\n15,61,18\n25,24,42\n", (2, 3)),
        ("17,4,9\n1.5,6.1,1.8\n2.5,2.4,4.2\n", (2, 3)),
        ("0\n0.5\n1.5\n0.2\n", (3, 1)),
        (",NaN,1,2\n7,0.5,1.5,0.2\n2,2.5,3.5,0.1\n4,4.5,0.7,9.5\n", (3, 3)),
        (",17,4\n8,5,2\n3,9,7\n", (2, 2)),
        ("0,5,2\n1,9,7\n2,4,4\n3,8,1\n", (4, 2)),
        ("site,a,b\n70,0.5,1.5\n12,2.5,0.1\n31,0.2,0.7\n", (3, 2)),
        ("freq_hz,a\n0.5,0.7\n1.0,0.2\n1.5,0.9\n2.0,0.4\n", (4, 1)),
    ],
)
def test_numbers_that_may_be_labels_are_asked_about(save, text, shape):
    with pytest.raises(ValueError, match="or data"):
        read_matrix(save(text))
    assert read_saying_labels(save(text)).shape == shape


def test_a_doubt_in_what_write_matrix_could_have_written_is_a_warning(save):
    path = save("a,b\n0.5,0.7\n1.0,0.2\n1.5,0.9\n2.0,0.4\n")
    with pytest.warns(UserWarning, match="--label-columns 1"):
        assert read_matrix(path).shape == (4, 2)
    with warnings.catch_warnings(action="error"):
        table = read_table(path, label_columns=0)
        write_matrix(path, table.values, like=table, force=True)
        assert_array_equal(read_matrix(path), table.values)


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
