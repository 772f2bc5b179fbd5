"""What `inspect` and `compare` say to run next does run, as printed and within the budget."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.reference import low_rank, normal


def test_plan_marks_a_rank_that_was_not_given(jaxlr_command):
    assert "6 (default; --rank)" in jaxlr_command("plan --shape 30x40")
    assert "--rank" not in jaxlr_command("plan --shape 30x40 --rank=6")
    assert "6 (default; --signal)" in jaxlr_command("plan --shape 30x40 --noise 0.1")
    assert "--signal" not in jaxlr_command("plan --shape 30x40 --noise 0.1 --signal 6")
    assert "only a default" in jaxlr_command("plan --json")["notes"][-1]
    assert "only a default" in jaxlr_command("plan --shape 12x20 --budget 120", status=2)


@pytest.mark.parametrize(
    ("budget", "flags"),
    [
        ("", "--rank 3 --budget 96"),
        ("--budget 60", "--rank 3 --budget 60"),
        ("--budget 59", "--methods sense"),
    ],
)
def test_inspect_advises_a_rank_only_if_the_budget_covers_it(jaxlr_command, budget, flags):
    np.save("a.npy", low_rank(0, (9, 14), 3))  # 60 degrees of freedom
    (advice,) = jaxlr_command(f"inspect a.npy {budget} --json")["advice"]
    assert advice["command"].endswith(flags)
    assert jaxlr_command(f"inspect a.npy {budget}").endswith(f"  {advice['command']}\n")


@pytest.mark.long
def test_a_file_leads_from_inspect_through_compare_to_a_run(jaxlr_command, follow):
    scipy.io.savemat("it's $a.mat", {"H": low_rank(0, (9, 14), 3), "other": np.ones((2, 2))})
    Path("lab-sense").mkdir()
    inspect = shlex.join(["jaxlr", "inspect", "it's $a.mat", "--variable", "H", "--budget", "50"])
    compared = follow(follow({"command": inspect})["advice"][0], "--trials", "8")
    assert [row["settings"]["budget"] for row in compared["results"]] == [50]
    (advice,) = compared["advice"]
    assert "--method sense --budget 50" in advice["command"]
    assert follow(advice)["step"] == 1
    assert Path("lab-sense-2/run.npz").exists()


def test_a_rank_that_is_too_low_is_never_advised_and_the_right_one_only_if_it_fits(jaxlr_command):
    np.save("a.npy", low_rank(0, (9, 14), 3))
    line = "compare a.npy --methods two-step --trials 8 --json --budget"
    (advice,) = jaxlr_command(f"{line} 60")["advice"]
    assert "compare a.npy --trials 8 --rank 3 --budget 60" in advice["command"]
    for rank in ("", "--rank 2"):
        (advice,) = jaxlr_command(f"{line} 59 {rank}")["advice"]
        assert advice["command"] == "jaxlr compare a.npy --trials 8 --budget 59 --methods sense"


@pytest.mark.parametrize(("tail", "snr", "overconfident"), [(0.18, 60, 8), (0, 60, 0), (0, "inf", 0)])
def test_a_method_that_is_ok_and_wrong_is_named_and_not_advised(jaxlr_command, tail, snr, overconfident):
    """With as many pilots as the rank, two-step has no measurement to spare."""
    left, _, right = np.linalg.svd(normal(0, (9, 14)), full_matrices=False)
    np.save("a.npy", left * [10, 8, *[tail] * 7] @ right)
    line = f"compare a.npy --methods two-step --rank 2 --budget 42 --trials 8 --snr {snr}"
    (row,), text = jaxlr_command(f"{line} --json")["results"], jaxlr_command(line)
    assert (row["flagged"], row["overconfident"]) == (0, overconfident)
    assert ("8 of 8 trials: ok, but" in text) == ("--method two-step" not in text) == bool(overconfident)


@pytest.mark.parametrize(("rank", "budget", "is_told"), [(9, 126, True), (9, 125, False), (2, 126, False)])
def test_measuring_every_entry_is_named_where_it_fits_and_wins(jaxlr_command, rank, budget, is_told):
    np.save("a.npy", low_rank(0, (9, 14), rank))
    text = jaxlr_command(f"compare a.npy --methods three-step --rank 2 --budget {budget} --trials 8")
    assert ("each once would give -23.0 dB" in text) == is_told  # 20 dB, and a power of 2 for each entry


def test_the_advised_run_has_the_settings_that_were_compared(jaxlr_command, follow):
    matrix = low_rank(0, (9, 14), 2)
    np.save("a.npy", matrix)
    found = jaxlr_command("compare a.npy --methods two-step --budget 65 --trials 8 --power 300.5 --json")
    (advice,) = found["advice"]
    noise = f"{np.mean(matrix**2) / 100:.4g}"
    assert advice["command"].endswith(f"--rank 2 --noise {noise} --pilots 5 --split 0.5 --power 300.5")
    assert follow(advice)["count"] == 5 * 9


def test_inspect_sends_a_table_with_missing_entries_to_recover(jaxlr_command, follow):
    table = low_rank(0, (20, 15), 2)
    holed = np.where(np.random.default_rng(0).random(table.shape) < 0.1, np.nan, table)
    holed[3], holed[0, 0], holed[1, 1] = np.nan, np.inf, -np.inf
    np.save("a.npy", holed)
    Path("filled.csv").write_text("mine")
    follow(jaxlr_command("inspect a.npy --json")["advice"][0], "--solver", "bayes")
    assert Path("filled.csv").read_text() == "mine"
    filled = np.genfromtxt("filled-2.csv", delimiter=",")
    np.testing.assert_allclose(np.delete(filled, 3, 0), np.delete(table, 3, 0), atol=1e-2)
