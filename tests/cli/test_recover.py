import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxlr import io
from tests.reference import low_rank, normal, relative_error, vec

TRUTH = low_rank(0, (15, 12), 2)
SEEN = np.random.default_rng(0).random(TRUTH.shape) < 0.8
ROWS, COLUMNS = tuple(f"=site{k}" for k in range(15)), tuple(f"day{k}" for k in range(12))


def save(values, seen=SEEN):
    io.write_matrix(
        "gaps.csv", np.where(seen, values, np.nan), like=io.Table(values, ROWS, COLUMNS), force=True
    )


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("solver", ["irls", "variable-projection"])
def test_another_solver_fills_the_gaps(jaxlr_command, solver):
    save(TRUTH)
    assert jaxlr_command(f"recover gaps.csv --rank 2 --solver {solver} --out full.csv --json")["ok"]
    assert relative_error(io.read_table("full.csv").values, TRUTH) < 1e-5


@pytest.mark.long
def test_gaps_are_filled_and_labels_kept(jaxlr_command):
    save(TRUTH)
    found = jaxlr_command("recover gaps.csv --rank 2 --out full.csv --json")
    assert (found["solver"], found["rank"], found["ok"], found["count"]) == (
        "gauss-newton",
        2,
        True,
        SEEN.sum(),
    )
    table = io.read_table("full.csv")
    assert (table.row_labels, table.column_labels) == (ROWS, COLUMNS)
    assert "\n=" not in Path("full.csv").read_text()
    assert relative_error(table.values, TRUTH) < 1e-5
    assert "--force" in jaxlr_command("recover gaps.csv --rank 2 --out full.csv", status=2)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["bayes", "nuclear-norm"])
def test_without_a_rank_the_weight_comes_from_the_data(jaxlr_command, solver):
    noisy = TRUTH + 0.05 * normal(1, TRUTH.shape)
    save(noisy)
    said = jaxlr_command(f"recover gaps.csv --solver {solver} --keep-observed --out full.npy")
    assert solver in said
    assert "column means" in said
    filled = np.load("full.npy")
    np.testing.assert_array_equal(filled[SEEN], noisy[SEEN])
    assert relative_error(filled[~SEEN], TRUTH[~SEEN]) < 0.2


@pytest.mark.long
@pytest.mark.parametrize("options", ["", "--rank 2"])
def test_data_with_no_low_rank_is_not_trusted_and_replaces_nothing(jaxlr_command, options):
    save(normal(2, TRUTH.shape))
    Path("earlier.npy").write_text("kept")
    assert not jaxlr_command(f"recover gaps.csv {options} --out earlier.npy --force --json", status=1)["ok"]
    assert Path("earlier.npy").read_text() == "kept"


@pytest.mark.long
def test_a_few_very_noisy_measurements_do_not_spoil_the_validation(jaxlr_command):
    variances = np.where(np.arange(SEEN.sum()) % 20 == 0, 1e3, 1e-4)
    noisy = TRUTH.copy()
    noisy[SEEN] += variances**0.5 * normal(1, len(variances))
    save(noisy)
    np.save("noise.npy", variances)
    assert (
        jaxlr_command("recover gaps.csv --rank 2 --noise noise.npy --out full.npy --json")["validation_db"]
        < -30
    )
    assert relative_error(np.load("full.npy"), TRUTH) < 0.02


def test_the_output_has_the_layout_of_the_input(jaxlr_command):
    cells = np.where(SEEN, np.char.replace(TRUTH.astype(str), ".", ","), "-999")
    cells[4], cells[0, ~SEEN[0]] = "", "n.d."
    lines = [["Harvest"], ["Region", "Code", *map(str, range(2001, 2013))]]
    lines += [[f"Zürich {k // 3}", f"=c{k}", *row] for k, row in enumerate(cells)]
    Path("in.csv").write_text("".join(";".join(line) + "\n" for line in lines), "utf-8")
    flags = "--header-rows 2 --missing -999 --missing n.d. --skip-empty"
    jaxlr_command(f"recover in.csv {flags} --out out.csv")
    written = list(csv.reader(Path("out.csv").read_text("utf-8-sig").splitlines(), delimiter=";"))
    assert written[:2] == lines[:2]
    assert [line[:2] for line in written[2:]] == [[line[0], "'" + line[1]] for line in lines[2:]]
    assert written[6][2:] == [""] * 12
    table = io.read_table("out.csv", header_rows=2)
    assert relative_error(np.delete(table.values, 4, 0), np.delete(TRUTH, 4, 0)) < 1e-6


def test_a_list_of_entries_is_recognised_and_gives_factors_and_wanted_entries(jaxlr_command):
    lines = [f"user{i},{10 * j},{TRUTH[i, j]}\n" for i, j in np.argwhere(SEEN)]
    Path("list.csv").write_text("user,item,rating\n" + "".join(lines))
    assert "--triples" in jaxlr_command("recover list.csv", status=2)
    Path("ask.csv").write_text("user,item\nuser14,0\nuser2,110\n")
    jaxlr_command("recover list.csv --triples --wanted ask.csv --out some.csv --factors factors.npz")
    _, *rows = csv.reader(Path("some.csv").read_text().splitlines())
    assert [row[:2] for row in rows] == [["user14", "0"], ["user2", "110"]]
    np.testing.assert_allclose([float(row[2]) for row in rows], TRUTH[[14, 2], [0, 11]], atol=1e-6)
    stored = np.load("factors.npz")
    assert relative_error(stored["left"] @ stored["right"], TRUTH) < 1e-6
    assert (stored["format_version"], stored["column_labels"][-1]) == (1, "110")
    Path("ask.csv").write_text("user2,110\nuser99,0\n")
    error = jaxlr_command("recover list.csv --triples --wanted ask.csv --out other.csv", status=2)
    assert "line 2 asks for row 'user99'" in error


@pytest.mark.long
@pytest.mark.parametrize("name", ["a.mtx", "a.npz", "a.mat"])
def test_a_sparse_file_is_never_made_dense(jaxlr_command, name):
    rows, columns = np.nonzero(SEEN)
    huge = scipy.sparse.coo_array((TRUTH[SEEN], (rows * 10_000, columns * 10_000)), (200_000, 200_000))
    writers = {"a.mtx": scipy.io.mmwrite, "a.npz": scipy.sparse.save_npz}
    writers.get(name, lambda path, matrix: scipy.io.savemat(path, {"A": matrix}))(name, huge)
    Path("ask.txt").write_text("10001 20001\n")
    jaxlr_command(f"recover {name} --absent missing --skip-empty --wanted ask.txt --out some.csv")
    assert float(Path("some.csv").read_text().split(",")[-1]) == pytest.approx(TRUTH[1, 2])


@pytest.mark.long
def test_a_real_map_and_complex_measurements_from_one_matlab_file(jaxlr_command):
    truth, matrix = low_rank(0, (4, 5), 1, np.complex128), normal(1, (16, 20))
    scipy.io.savemat("lab.mat", {"S": matrix, "y": matrix @ vec(truth)})
    jaxlr_command("recover --map lab.mat:S --readings lab.mat:y --shape 4x5 --rank 1 --noise 0 --out L.mat")
    assert relative_error(scipy.io.loadmat("L.mat")["matrix"], truth) < 1e-5
    assert "needs 25 columns" in jaxlr_command(
        "recover --map lab.mat:S --readings lab.mat:y --shape 5x5", status=2
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gaps.csv", "column 'day3' has no observed entry"),
        ("", "give FILE"),
        ("gaps.csv --solver svp", "needs --rank"),
        ("gaps.csv --rank 2 --weight 1", "--weight belongs"),
        ("gaps.csv --out full.xlsx", ".npy, .mat or .csv"),
        ("gaps.csv --factors f.csv", ".npz or .mat"),
        ("gaps.csv --factors f.mat --out f.mat", "the same file"),
        ("gaps.csv --wanted gaps.csv --out a.npy", "a .csv file as --out"),
        ("gaps.csv --min 2 --max 1", "in that order"),
        ("gaps.csv --centre rows --scale columns", "must be the same"),
    ],
)
def test_mistakes_are_named(jaxlr_command, line, message):
    save(TRUTH, SEEN & (np.arange(12) != 3))
    assert message in jaxlr_command(f"recover {line}", status=2)
