"""plan, inspect and verify."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxlr
from jaxlr.cli import main
from tests import reference


def test_plan(jaxlr_command):
    found = jaxlr_command("plan --shape 20x50 --rank 6 --noise 0.1 --budget 426 --json")
    assert (found["method"], found["pilots"], found["count"]) == ("two-step", 9, 426)
    assert found["floor_db"] == pytest.approx(-29.1, abs=0.05)
    assert "three-step" in jaxlr_command("plan --target -28")
    assert "minimum of 384" in jaxlr_command("plan --budget 100", status=2)


def test_plan_says_what_more_rounds_would_gain_and_the_flag_delivers_it(jaxlr_command):
    command = "plan --shape 200x500 --rank 6 --noise 0.1 --budget 4580"
    default = jaxlr_command(f"{command} --json")
    offer = default["more_rounds"]
    assert default["method"] == "two-step"
    assert offer["predicted_nmse_db"] < default["predicted_nmse_db"] - 10
    assert f"(--rounds {offer['rounds']})" in jaxlr_command(command)

    taken = jaxlr_command(f"{command} --rounds {offer['rounds']} --json")
    assert (taken["method"], taken["rounds"], taken["more_rounds"]) == ("staircase", offer["rounds"], None)
    assert taken["predicted_nmse_db"] == pytest.approx(offer["predicted_nmse_db"], abs=0.1)
    assert "rounds" in jaxlr_command(f"{command} --rounds 0", status=2)


def test_inspect(jaxlr_command):
    matrix = reference.with_spectrum(0, (12, 30), [5, 4, 0.3])
    scipy.io.savemat("two.mat", {"H": matrix, "other": np.ones((2, 2))})
    assert "12 x 30" in jaxlr_command("inspect two.mat", status=2)
    found = jaxlr_command("inspect two.mat --variable H --out values.svg --json")
    np.testing.assert_allclose(found["singular_values"][:3], [5, 4, 0.3])
    assert (found["suggested_rank"], found["minimum_budget"], found["missing"]) == (3, 117, 0)
    assert "<svg" in Path("values.svg").read_text()
    matrix[:, 4] = np.nan
    np.save("gaps.npy", matrix)
    assert jaxlr_command("inspect gaps.npy --json")["empty_columns"] == [4]
    for values in (np.zeros((3, 3)), np.ones((1, 5)), np.ones((5, 1), np.uint8)):
        np.save("edge.npy", values)
        assert f"suggested rank    {values.max():.0f}" in jaxlr_command("inspect edge.npy")


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_zero_lines_do_not_change_the_suggested_rank(jaxlr_command, gaps):
    matrix = reference.with_spectrum(0, (24, 30), 0.5 ** np.arange(24) + 0.01) + 0.02
    matrix[np.random.default_rng(0).random(matrix.shape) < gaps] = np.nan
    forms = [matrix, np.insert(matrix, [3, 9], 0, axis=0), np.pad(matrix, 40), np.pad(matrix.T, 2).T]
    forms.append(np.pad(matrix, 9, constant_values=np.nan))
    ranks = []
    for form in forms:
        np.save("a.npy", form)
        ranks.append(jaxlr_command("inspect a.npy --json")["suggested_rank"])
    assert ranks == ranks[:1] * len(forms)
    assert 3 <= ranks[0] <= 6


def test_a_few_copied_rows_are_no_cliff(jaxlr_command):
    matrix = reference.normal(0, (24, 30))
    for rows, rank in (([*range(24), 0, 1], 6), ([0, 1, 2] * 8, 3)):
        np.save("a.npy", matrix[rows])
        assert jaxlr_command("inspect a.npy --json")["suggested_rank"] == rank


def test_no_suggested_budget_exceeds_the_entries(jaxlr_command):
    for shape, rank, budget in (((6, 4), 1, 24), ((12, 10), 8, 120), ((12, 30), 3, 171)):
        np.save("a.npy", reference.with_spectrum(0, shape, [1] * rank))
        found = jaxlr_command("inspect a.npy --json")
        assert (found["suggested_rank"], found["suggested_budget"]) == (rank, budget)
    line = "plan --shape 12x10 --rank 8"
    assert jaxlr_command(f"{line} --json")["count"] <= 120
    assert jaxlr_command(f"{line} --budget 200 --method three-step --json")["count"] > 120
    assert "120 entries. Allow that with --budget" in jaxlr_command(f"{line} --method three-step", status=2)


def test_verify_a_closed_form(jaxlr_command):
    np.save("C.npy", reference.covariance(0, 7))
    line = "verify --covariance C.npy --rows 3 --rank 2 --starts 1"
    found = jaxlr_command(line + " --json --out run.png")
    least = np.sqrt(np.linalg.eigvalsh(np.load("C.npy"))[:6]).sum() ** 2 / 9
    assert found["verified"]
    assert found["optimized_mse"] == pytest.approx(least, rel=1e-8)
    assert Path("run.png").stat().st_size > 1000
    assert "fewer than" in jaxlr_command(line + " --columns 4", status=2)


def test_verify_fails_on_a_wrong_closed_form(jaxlr_command, monkeypatch):
    right = jaxlr.design.optimal_map
    monkeypatch.setattr(
        jaxlr.design, "optimal_map", lambda *a, **k: right(*a, **k)._replace(mse=2 * right(*a, **k).mse)
    )
    line = "verify --rows 3 --rank 2 --columns 3 --count 7 --starts 1"
    assert "beaten" in jaxlr_command(line, status=1)
    assert jaxlr_command(line + " --tolerance 0.6 --json")["verified"]


def test_certify_a_map_from_files(jaxlr_command):
    basis = reference.orthonormal(0, (3, 2))
    np.savez("lab.npz", F=basis, best=np.kron(np.eye(3), basis.T), random=reference.normal(1, (6, 9)))
    assert jaxlr_command("verify --map lab.npz:best --basis lab.npz:F --json")["certified"]
    assert "budget" in jaxlr_command("verify --map lab.npz:best --basis lab.npz:F --power 5", status=1)
    assert jaxlr_command("verify --map lab.npz:random --basis lab.npz:F --json", status=1)["excess_db"] > 1


def test_a_map_saved_to_five_digits_is_certified_unless_the_tolerance_is_tight(jaxlr_command):
    basis = reference.orthonormal(0, (3, 2))
    best = reference.orthonormal(1, (6, 6)) @ np.kron(np.eye(3), basis.T)
    uneven = best * np.sqrt([1.05, 0.95, 1, 1, 1, 1])[:, None]  # its MSE is 8.4e-4 too high
    for name, matrix in {"F": basis, "best": best, "uneven": uneven}.items():
        np.savetxt(f"{name}.csv", matrix, "%.5g", ",")
    line = "verify --basis F.csv --power 6 --map "
    assert jaxlr_command(line + "best.csv --json")["settings"]["tolerance"] == 1e-4
    assert not jaxlr_command(line + "best.csv --tolerance 1e-10 --json", status=1)["certified"]
    assert not jaxlr_command(line + "uneven.csv --json", status=1)["certified"]
    assert jaxlr_command(line + "uneven.csv --tolerance 1e-3 --json")["certified"]
    assert "--tolerance must be positive" in jaxlr_command(line + "best.csv --tolerance 0", status=2)


@pytest.mark.parametrize("file", [[], ["channel.mat"]])
def test_methods_with_spaces_between_them_get_the_line_that_was_meant(file, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["compare", *file, "--methods", "two-step", "three-step", "svp"])
    assert "--methods two-step,three-step,svp" in capsys.readouterr().err


def test_a_mistyped_flag_gets_its_commands_usage_and_a_guess(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["compare", "--metods", "two-step"])
    message = capsys.readouterr().err
    assert "usage: jaxlr compare" in message
    assert "did you mean --methods?" in message
