"""`jaxlr sense`, driven as a program that knows nothing of jaxlr would."""

import json
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.io

import jaxlr
import jaxlr.cli
from tests.beams.sounder import Sounder
from tests.processes import start_python
from tests.reference import low_rank, normal, relative_error

TRUTH = low_rank(0, (12, 16), 2, np.complex128)
THREE_STEP = "sense lab --shape 12x16 --method three-step --rank 2 --pilots 5 --noise 1e-4"


def measure(left, right, step):
    block = left.conj().T @ TRUTH @ right
    return block + 0.01 * normal(step, block.shape, np.complex128)


def answer(step, name="y.npy"):
    factors = scipy.io.loadmat(f"lab/map-{step}.mat")
    np.save(name, measure(factors["left"], factors["right"], step).ravel(order="F"))


@pytest.mark.long
def test_a_loop_of_separate_processes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        out, errors = start_python("-m", "jaxlr", *line.split(), "--json").communicate(timeout=200)
        assert out, errors
        return json.loads(out)

    state = call("sense lab --shape 12x16 --rank 2 --budget 62 --rounds 3 --noise 1e-4")
    run = jaxlr.start(
        jax.random.key(0), "staircase", (12, 16), 1e-4, rank=2, budget=62, rounds=3, power=384.0
    )
    while not state["done"]:
        factors = scipy.io.loadmat(f"lab/map-{state['step']}.mat")
        block = measure(factors["left"], factors["right"], state["step"])
        scipy.io.savemat("y.mat", {"Y": block})
        state, run = call("sense lab --readings y.mat"), run.tell(block.ravel(order="F"))
    found = scipy.io.loadmat("lab/estimate.mat")
    assert (state["ok"], state["rounds"]) == (True, 3)
    assert relative_error(found["matrix"], run.estimate().matrix) < 1e-10
    assert relative_error(found["left"] @ found["right"], TRUTH) < 0.01


@pytest.mark.long
def test_a_sounder_is_driven_by_files_of_beams(jaxlr_command):
    sounder = Sounder(TRUTH, jaxlr.beams.PhaseShifters(2, 4), 1e-4)
    line = "sense lab --shape 12x16 --rank 2 --pilots 5 --noise 1e-4 --phase-bits 2 --chains 4 --beams"
    state = jaxlr_command(f"{line} --json")
    assert "other settings" in jaxlr_command(line.replace("bits 2", "bits 3"), status=2)
    while not state["done"]:
        pairs = scipy.io.loadmat(f"lab/beams-{state['step']}.mat")
        np.save("y.npy", sounder(pairs["receive"], pairs["send"]))
        state = jaxlr_command("sense lab --readings y.npy --json")
    assert (state["ok"], state["uses"]) == (True, sounder.uses)
    assert relative_error(scipy.io.loadmat("lab/estimate.mat")["matrix"], TRUTH) < 0.01


def test_csv_files_and_a_dense_map(jaxlr_command):
    state = jaxlr_command(f"{THREE_STEP} --format csv --dense --json")
    while not state["done"]:
        left, right, dense = (jaxlr.io.read_matrix(name) for name in state["files"])
        assert relative_error(np.kron(right.T, left.conj().T), dense) < 1e-12
        jaxlr.io.write_matrix("y.csv", measure(left, right, state["step"]).ravel(order="F"), force=True)
        state = jaxlr_command("sense lab --readings y.csv --dense --json")
    assert relative_error(jaxlr.io.read_matrix("lab/estimate.csv"), TRUTH) < 0.01


def test_a_repeated_or_killed_call_loses_nothing(jaxlr_command):
    assert jaxlr_command(THREE_STEP) == jaxlr_command(THREE_STEP)
    answer(1)
    jaxlr_command("sense lab --readings y.npy")
    second = scipy.io.loadmat("lab/map-2.mat")
    Path("lab/map-2.mat").unlink()  # as if killed after saving the run
    again = jaxlr_command(f"{THREE_STEP} --readings y.npy --json")
    assert (again["step"], again["rounds"]) == (2, 1)
    assert "already holds these measurements" in again["notes"][-1]
    np.testing.assert_array_equal(scipy.io.loadmat("lab/map-2.mat")["left"], second["left"])
    for step in (2, 3):
        answer(step)
        last = jaxlr_command(f"sense lab --readings y.npy --step {step} --json")
    assert jaxlr_command("sense lab --readings y.npy --json")["predicted_mse"] == last["predicted_mse"]


def test_a_jump_in_the_gain_is_not_trusted(jaxlr_command):
    jaxlr_command(THREE_STEP)
    for step in (1, 2):
        answer(step)
        jaxlr_command("sense lab --readings y.npy")
    factors = scipy.io.loadmat("lab/map-3.mat")
    np.save("y.npy", 100 * measure(factors["left"], factors["right"], 3))
    assert "the rounds disagree" in jaxlr_command("sense lab --readings y.npy", status=1)


def test_the_factors_that_were_applied_are_recorded(jaxlr_command):
    jaxlr_command(THREE_STEP)
    factors = scipy.io.loadmat("lab/map-1.mat")
    left, right = 2 * factors["left"].toarray(), factors["right"].toarray()
    scipy.io.savemat("used.mat", {"W": left, "F": right})
    np.save("y.npy", measure(left, right, 1))
    jaxlr_command("sense lab --readings y.npy --applied used.mat:W used.mat:F")
    (first,) = jaxlr.io.load("lab/run.npz").rounds
    np.testing.assert_allclose(first.applied.to_dense(), 2 * first.asked.to_dense())
    assert (
        "already holds"
        in jaxlr_command("sense lab --readings y.npy --applied used.mat:W used.mat:F --json")["notes"][-1]
    )
    scipy.io.savemat("used.mat", {"W": 2 * left, "F": right})
    assert "not with this --applied" in jaxlr_command(
        "sense lab --readings y.npy --applied used.mat:W used.mat:F", status=2
    )


def test_a_map_file_with_nan_does_not_pass_for_the_runs_own(jaxlr_command):
    name = jaxlr_command(f"{THREE_STEP} --format npy --json")["files"][0]
    np.save(name, np.full_like(np.load(name), np.nan))
    assert f"{name} is not what this run gives" in jaxlr_command("sense lab", status=2)


@pytest.mark.parametrize("suffix", ["mat", "csv", "npy"])
def test_files_from_before_a_restored_run_do_not_pass_for_its_own(jaxlr_command, suffix):
    jaxlr_command(f"{THREE_STEP} --format {suffix}")
    backup = Path("lab/run.npz").read_bytes()
    np.save("y.npy", normal(0, 60, np.complex128))
    stale = jaxlr_command("sense lab --readings y.npy --json")["files"]
    assert jaxlr_command("sense lab --json")["files"] == stale

    Path("lab/run.npz").write_bytes(backup)
    before = Path(stale[0]).read_bytes()
    np.save("y.npy", normal(1, 60, np.complex128))
    assert f"{stale[0]} is not what this run gives" in jaxlr_command("sense lab --readings y.npy", status=2)
    assert Path(stale[0]).read_bytes() == before
    Path(stale[0]).unlink()
    assert jaxlr_command("sense lab --readings y.npy --json")["step"] == 2


@pytest.mark.parametrize(
    ("line", "readings", "message"),
    [
        ("sense lab --readings y.npy", np.ones(59), "holds 59 x 1 measurements, but map 1 makes 60"),
        ("sense lab --readings y.npy", np.ones((5, 12)), "the 12 x 5 block"),
        ("sense lab --readings y.npy", np.append(np.ones(59), np.nan), "reading 60 is missing"),
        ("sense lab --readings y.npy --step 2", np.ones(60), "waits for the measurements of map 1"),
        (f"{THREE_STEP} --seed 1", np.ones(60), "other settings"),
        ("sense other --readings y.npy", np.ones(60), "holds no run"),
        ("sense other --shape 12x16 --rank 2", np.ones(60), "staircase needs --budget"),
        ("sense other --shape 12x16 --rank 2 --budget 9", np.ones(60), "minimum of 52"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(jaxlr_command, line, readings, message):
    jaxlr_command(THREE_STEP)
    before = Path("lab/run.npz").read_bytes()
    np.save("y.npy", readings)
    assert message in jaxlr_command(line, status=2)
    assert Path("lab/run.npz").read_bytes() == before
    assert not Path("other").exists()


@pytest.mark.long
def test_a_budget_and_no_rank_is_enough(jaxlr_command):
    state, steps = jaxlr_command("sense lab --shape 12x16 --budget 150 --rounds 6 --json"), []
    assert state["settings"]["method"] == "sense"
    while not state["done"]:
        steps.append((state["step"], state.get("pairs", False)))
        factors = scipy.io.loadmat(f"lab/map-{state['step']}.mat")
        assert ("pairs" in factors) == steps[-1][1]
        block = measure(factors["left"], factors["right"], state["step"])
        np.save("y.npy", np.diag(block) if "pairs" in factors else block)
        state = jaxlr_command("sense lab --readings y.npy --json")
    assert steps == [(step, step == len(steps)) for step in range(1, len(steps) + 1)]
    assert (state["ok"], state["rank"], state["count"] <= 150, len(steps) <= 6) == (True, 2, True, True)
    error = relative_error(scipy.io.loadmat("lab/estimate.mat")["matrix"], TRUTH)
    assert abs(20 * np.log10(error) - state["predicted_nmse_db"]) < 6
    np.save("whole.npy", block)
    assert "already holds" in str(jaxlr_command("sense lab --readings whole.npy --json")["notes"])
    assert "sense does not take --mixed" in jaxlr_command("sense b --shape 4x4 --budget 9 --mixed", status=2)


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 GB"), 2, "out of memory"),
        (MemoryError(), 2, "out of memory"),
        (KeyError("a bug"), 3, "Traceback"),
    ],
)
def test_a_crash_is_not_taken_for_an_untrusted_result(monkeypatch, capsys, error, status, message):
    monkeypatch.setattr("jaxlr.cli._sense.run", mock.Mock(side_effect=error))
    assert jaxlr.cli.main(["sense", "lab"]) == status
    assert message in capsys.readouterr().err


def test_the_loser_of_a_race_keeps_the_winners_measurements(jaxlr_command, monkeypatch):
    jaxlr_command(THREE_STEP)
    answer(1)
    np.save("other.npy", 2 * np.load("y.npy"))
    earlier = jaxlr.io.load("lab/run.npz")
    jaxlr_command("sense lab --readings y.npy")
    won = Path("lab/run.npz").read_bytes()
    monkeypatch.setattr(jaxlr.io, "load", lambda _: earlier)
    message = jaxlr_command("sense lab --readings other.npy", status=2)
    assert "another call" in message
    assert "force" not in message
    assert Path("lab/run.npz").read_bytes() == won


@pytest.mark.long
def test_half_written_programs_leave_the_compile_cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(folder):
        line = THREE_STEP.replace("lab", folder).split()
        process = start_python("-m", "jaxlr", *line, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"))
        assert (process.communicate(timeout=200)[1], process.returncode) == ("", 0)
        return list((tmp_path / "cache").glob("*-cache"))

    for entry in call("first"):
        entry.write_bytes(entry.read_bytes()[:50])
    assert min(entry.stat().st_size for entry in call("second")) > 50
