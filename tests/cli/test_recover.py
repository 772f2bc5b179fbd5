from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxlr import io
from tests.reference import low_rank, normal, relative_error, vec

TRUTH = low_rank(0, (15, 12), 2)
SEEN = np.random.default_rng(0).random(TRUTH.shape) < 0.8
ROWS, COLUMNS = tuple(f"=site{k}" for k in range(15)), tuple(f"day{k}" for k in range(12))


def save(values, seen=SEEN):
    io.write_matrix(
        "gaps.csv", np.where(seen, values, np.nan), like=io.Table(values, ROWS, COLUMNS), force=True
    )


@pytest.mark.parametrize("solver", ["irls", "variable-projection"])
def test_another_solver_fills_the_gaps(jaxlr_command, solver):
    save(TRUTH)
    assert jaxlr_command(f"recover gaps.csv --rank 2 --solver {solver} --out full.csv --json")["ok"]
    assert relative_error(io.read_table("full.csv").values, TRUTH) < 1e-5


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


def test_with_no_options_the_weight_comes_from_the_data(jaxlr_command):
    noisy = TRUTH + 0.05 * normal(1, TRUTH.shape)
    save(noisy)
    assert "nuclear-norm" in jaxlr_command("recover gaps.csv --keep-observed --out full.npy")
    filled = np.load("full.npy")
    np.testing.assert_array_equal(filled[SEEN], noisy[SEEN])
    assert relative_error(filled[~SEEN], TRUTH[~SEEN]) < 0.2


@pytest.mark.parametrize("options", ["", "--rank 2"])
def test_data_with_no_low_rank_is_not_trusted_and_replaces_nothing(jaxlr_command, options):
    save(normal(2, TRUTH.shape))
    Path("earlier.npy").write_text("kept")
    assert not jaxlr_command(f"recover gaps.csv {options} --out earlier.npy --force --json", status=1)["ok"]
    assert Path("earlier.npy").read_text() == "kept"


def test_a_few_very_noisy_readings_do_not_spoil_the_validation(jaxlr_command):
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


def test_a_real_map_and_complex_readings_from_one_matlab_file(jaxlr_command):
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
    ],
)
def test_mistakes_are_named(jaxlr_command, line, message):
    save(TRUTH, SEEN & (np.arange(12) != 3))
    assert message in jaxlr_command(f"recover {line}", status=2)
