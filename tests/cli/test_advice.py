"""What `inspect` and `compare` say to run next does run, as printed and within the budget."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxlr.cli import main
from tests.reference import low_rank


@pytest.fixture
def follow(capsys):
    def run(advice, *more):
        program, *words = shlex.split(advice["command"])
        status, (out, err) = main([*words, *more, "--json"]), capsys.readouterr()
        assert (program, status) == ("jaxlr", 0), err
        return json.loads(out)

    return run


def test_plan_marks_a_rank_that_was_not_given(jaxlr_command):
    assert "6 (default; --rank)" in jaxlr_command("plan --shape 30x40")
    assert "--rank" not in jaxlr_command("plan --shape 30x40 --rank=6")
    assert "only a default" in jaxlr_command("plan --json")["notes"][-1]


@pytest.mark.parametrize(("budget", "rank"), [(None, 3), (60, 3), (59, 2), (22, 1), (21, None)])
def test_inspect_advises_the_highest_rank_that_the_budget_covers(jaxlr_command, budget, rank):
    np.save("a.npy", low_rank(0, (9, 14), 3))  # ranks 1, 2 and 3 have 22, 42 and 60 degrees of freedom
    line = "inspect a.npy" + (f" --budget {budget}" if budget else "")
    found = jaxlr_command(f"{line} --json")
    (advice,) = found["advice"]
    assert jaxlr_command(line).endswith(f"  {advice['command']}\n")
    words = shlex.split(advice["command"])
    flags = dict(zip(words[3::2], words[4::2], strict=True))
    assert (flags.get("--rank"), flags["--budget"]) == (
        rank and str(rank),
        str(budget or found["suggested_budget"]),
    )


@pytest.mark.long
def test_a_file_leads_from_inspect_through_compare_to_a_run(jaxlr_command, follow):
    scipy.io.savemat("it's $a.mat", {"H": low_rank(0, (9, 14), 3), "other": np.ones((2, 2))})
    Path("lab").mkdir()
    inspect = shlex.join(["jaxlr", "inspect", "it's $a.mat", "--variable", "H", "--budget", "50"])
    compared = follow(follow({"command": inspect})["advice"][0], "--trials", "8")
    assert (compared["settings"]["rank"], compared["skipped"]) == (2, {})
    assert [row["count"] <= 50 for row in compared["results"]] == [True, True]
    assert "--method sense" in compared["advice"][-1]["command"]
    assert follow(compared["advice"][0])["step"] == 1
    assert Path("lab-2/run.npz").exists()


def test_a_higher_rank_is_advised_only_if_it_fits(jaxlr_command):
    np.save("a.npy", low_rank(0, (9, 14), 3))
    line = "compare a.npy --methods two-step --trials 8 --json --budget"
    assert "--rank 2 --budget 50" in jaxlr_command(f"{line} 50")["advice"][0]["command"]
    assert [each["command"].split()[1] for each in jaxlr_command(f"{line} 41")["advice"]] == ["sense"]


def test_the_advised_run_has_the_settings_that_were_compared(jaxlr_command, follow):
    np.save("a.npy", low_rank(0, (9, 14), 2))
    found = jaxlr_command("compare a.npy --methods two-step --budget 65 --trials 8 --power 300.5 --json")
    (advice,) = found["advice"]
    assert advice["command"].endswith("9x14 --method two-step --rank 2 --pilots 5 --split 0.5 --power 300.5")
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
