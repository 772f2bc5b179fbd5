import csv
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxlr import compare
from jaxlr._core.methods import DEFAULT_METHODS, METHODS, SOLVERS, WITH_A_PRIOR, methods_for
from jaxlr._experiments import truth
from jaxlr._experiments.contenders import SET_UP
from jaxlr._experiments.scene import set_scenes
from jaxlr._experiments.trial import sensed
from jaxlr.adaptive._start import POLICIES
from tests.processes import start_python
from tests.reference import low_rank, normal


def test_a_rank_that_was_lowered_for_the_budget_is_noted(jaxlr_command):
    np.save("a.npy", low_rank(0, (9, 14), 2))
    found = jaxlr_command("compare a.npy --methods two-step --budget 50 --trials 8 --json")
    assert found["settings"]["rank"] == 1
    assert "suggest rank 2" in found["notes"][-1]


def test_a_file_gives_a_table_a_record_and_a_picture(jaxlr_command):
    matrix = low_rank(0, (9, 14), 2) + 1e-3 * normal(1, (9, 14))
    np.savetxt("a.csv", matrix, delimiter=";")
    line = "compare a.csv --methods two-step --budget 65 --trials 8 --out results"
    text = jaxlr_command(line)
    assert "2 (default; --rank)" in text
    record = json.loads(Path("results/compare.json").read_text())
    assert (record["format_version"], record["seed"], record["device"]) == (
        1,
        0,
        jax.devices()[0].device_kind,
    )
    assert record["versions"]["jax"] == jax.__version__
    assert record["settings"]["noise"] == pytest.approx(np.mean(matrix**2) / 100)
    energies = np.linalg.svd(matrix, compute_uv=False) ** 2
    assert record["best_rank_db"] == pytest.approx(10 * np.log10(energies[2:].sum() / energies.sum()))
    (row,) = record["results"]
    assert (row["count"], row["power"]) == (5 * 9 + 2 * 9, 2 * 9 * 14)
    assert record["floor_db"] < row["nmse_db"] < row["high_db"] < -15
    assert f"{row['nmse_db']:.1f}" in text
    assert (
        float(next(csv.DictReader(Path("results/compare.csv").read_text().splitlines()))["nmse_db"])
        == row["nmse_db"]
    )
    assert Path("results/compare.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in jaxlr_command(line, status=2)
    assert jaxlr_command(line + " --force --json")["results"][0]["nmse_db"] == row["nmse_db"]


@pytest.mark.long
@pytest.mark.parametrize("grid", ["--budget 65", "--budget 65 --snr 10,20", "--budget 65,63"])
def test_each_row_is_printed_before_the_next_method_runs(jaxlr_command, monkeypatch, capsys, grid):
    np.save("a.npy", low_rank(0, (9, 14), 2))
    module, printed = sys.modules[compare.__module__], {}
    start = module._start

    def spy(name, *arguments):
        def run():
            printed[name] = printed.get(name, "") + capsys.readouterr().out
            return started()

        started = start(name, *arguments)
        return run

    monkeypatch.setattr(module, "_start", spy)
    rest = jaxlr_command(f"compare a.npy --rank 2 --methods two-step,three-step --trials 8 {grid}")
    assert printed["two-step"] == ""
    assert printed["three-step"].splitlines()[-1].startswith("two-step")
    rows = (printed["three-step"] + rest).split("\n\n")[1].splitlines()
    assert [row.split()[0].rstrip(",") for row in rows[1:]] == [
        "two-step",
        "three-step",
        "best",
        "Cramér-Rao",
    ]
    assert len(rows[1]) == len(rows[2])


@pytest.mark.long
def test_the_files_are_written_though_the_reader_has_gone(tmp_path):
    np.save(tmp_path / "a.npy", low_rank(0, (9, 14), 2))
    line = f"compare {tmp_path / 'a.npy'} --methods two-step --budget 65 --trials 8 --out {tmp_path}"
    with start_python("-m", "jaxlr", *line.split()) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(timeout=200)) == ("", 0)
    assert (tmp_path / "compare.png").exists()


def test_lists_give_curves_of_the_same_numbers(jaxlr_command):
    np.save("a.npy", low_rank(0, (9, 14), 2))
    line = "compare a.npy --methods two-step --trials 8"
    single = jaxlr_command(f"{line} --budget 65 --snr 10 --json")["results"][0]
    text = jaxlr_command(f"{line} --budget 65 --snr -10,10,inf --out curves")
    assert "-10.0, 10.0, inf dB" in text
    assert f"{single['nmse_db']:.1f}" in text
    rows = list(csv.DictReader(Path("curves/compare.csv").read_text().splitlines()))
    assert [float(row["snr_db"]) for row in rows] == [-10, 10, np.inf]
    assert float(rows[1]["nmse_db"]) == single["nmse_db"]
    assert json.loads(Path("curves/compare.json").read_text())["settings"]["snr_db"] == [-10, 10, None]
    assert Path("curves/compare.png").read_bytes().startswith(b"\x89PNG")
    by_budget = jaxlr_command(f"{line} --budget 63,65 --snr 10 --json")["results"]
    assert [(row["budget"], row["nmse_db"]) for row in by_budget] == [
        (b, single["nmse_db"]) for b in (63, 65)
    ]


@pytest.mark.long
def test_every_method_is_set_up_for_equal_count_and_power():
    scene = set_scenes(truth.of_the_paper(None))[0][0]
    assert (scene.count, scene.power, scene.noise) == (510, 2000, 0.1)
    assert (
        set(DEFAULT_METHODS)
        < set(METHODS)
        == set(SET_UP)
        == {*SOLVERS, *POLICIES, *WITH_A_PRIOR, "matching-pursuit"} - {"reuse", "track"}
    )
    key = jax.random.key(0)
    for name in methods_for(on_hardware=False):

        def cost(key, prepare=SET_UP[name]):
            contender = prepare(scene, key)
            estimate = sensed(scene, contender, key, scene.noise, contender.tune(scene))[1]
            return estimate.count, estimate.power

        assert jax.jit(cost)(key) == (510, pytest.approx(2000)), name


@pytest.mark.long
def test_phase_shifters_get_equal_uses_and_power(jaxlr_command, follow):
    line = "compare --phase-bits 2 --chains 2 --noise-before-combiner --arrays 6,2x4 --rank 1 --trials 4"
    record = jaxlr_command(f"{line} --budget 49 --methods three-step,omp,nuclear-norm --json")
    assert record["settings"]["hardware"] == {"bits": 2, "chains": 2, "noise_before_combiner": True}
    assert [(row["uses"], row["power"]) for row in record["results"]] == [(23, 96), (24, 96), (24, 96)]
    assert all(record["floor_db"] - 3 < row["median_db"] < -10 for row in record["results"])
    (advice,) = record["advice"]
    assert advice["command"].endswith("--phase-bits 2 --chains 2 --noise-before-combiner")
    assert 0 < follow(advice)["count"] <= 49


def test_the_defaults_ignore_zero_rows_and_stay_within_the_entries():
    assert set_scenes(truth.of_a_matrix(low_rank(0, (12, 10), 8)))[0][0].budget == 120
    matrix = normal(0, (12, 30))
    for form in (matrix, np.pad(matrix, 2)):
        assert set_scenes(truth.of_a_matrix(form))[0][0].rank == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--budget 383", "minimum of 384"),
        ("--budget 400 --methods three-step", "minimum of 468"),
        ("--rank 21", "from 0 to 20"),
        ("--methods magic", "two-step"),
        ("--phase-bits 2 --methods staircase", "does not work on phase shifters"),
        ("--chains 33", "only 32 antennas"),
        ("--chains 4 --budget 700 --methods three-step", "minimum of 752"),
        ("--trials 0", "at least 1"),
        ("--snr nan", "finite"),
        ("--snr 0,nan", "finite"),
        ("--snr 10,10", "repeats a value"),
        ("--budget 300,383", "minimum of 384"),
        ("--budget 400,450 --methods three-step", "minimum of 468"),
        ("--seed -1", "--seed"),
        ("absent.npy", "absent.npy"),
        ("gaps.npy", "row 1, column 2"),
        ("zeros.npy", "all zeros"),
        ("--out gaps.npy", "is a file"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(jaxlr_command, line, message):
    np.save("gaps.npy", [[1, np.nan], [3, 4]])
    np.save("zeros.npy", np.zeros((3, 3)))
    assert message in jaxlr_command(f"compare {line}", status=2)


def test_the_platform_variable_is_respected():
    process = start_python("-m", "jaxlr", "plan", JAX_PLATFORMS="nonesuch")
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 2
    assert "JAX_PLATFORMS='nonesuch'" in errors
    assert "Traceback" not in errors
