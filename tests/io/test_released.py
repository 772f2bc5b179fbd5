"""Files as each release wrote them."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxlr import io
from tests.adaptive.instruments import TRUTH, device, finish
from tests.io import release
from tests.reference import relative_error

pytestmark = pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent / "released").iterdir()), ids=lambda folder: folder.name
)


@pytest.mark.long
@pytest.mark.parametrize("name", release.RUNS)
def test_a_half_finished_run_keeps_its_measurements_and_can_be_finished(folder, name):
    run, then = io.load(folder / f"{name}.npz"), io.load(folder / f"{name}.estimate.npz")
    assert len(run.rounds) == release.RUNS[name][3]
    for past, today in zip(run.rounds, release.half_finished(name).rounds, strict=True):
        assert relative_error(past.readings, device(past.step, past.applied or past.asked)) < 1e-14
        assert relative_error(past.asked.to_dense(), today.asked.to_dense()) < 1e-10
    found = finish(run).estimate()
    assert (found.status, found.count, found.rank) == (then.status, then.count, then.rank)
    # Only a method that ends in the weighted fit may improve.
    is_fitted = name.startswith("staircase") or name.endswith(("step-beams", "applied"))
    allowed = 0.3 * relative_error(then.matrix, TRUTH) if is_fitted else 1e-12
    assert relative_error(found.matrix, then.matrix) < allowed


def test_a_finished_run_gives_the_estimate_that_it_gave(folder):
    run = io.load(folder / "finished.npz")
    assert run.done
    jax.tree.map(np.testing.assert_array_equal, run.estimate(), io.load(folder / "staircase.estimate.npz"))
    assert relative_error(run.estimate().matrix, TRUTH) < 0.01


@pytest.mark.long
def test_maps_plans_solutions_and_summaries(folder):
    today = release.others()
    then = {name: io.load(folder / f"{name}.npz") for name in today}
    assert relative_error(then["map"].to_dense(), today["map"].to_dense()) < 1e-12
    assert then["plan"].keywords == today["plan"].keywords
    assert then["solution"].ok
    assert relative_error(then["solution"].matrix, TRUTH) < 1e-6
    np.testing.assert_array_equal(then["summary"].values, today["summary"].values)


@pytest.mark.parametrize("name", ["piloted", "stairs"])
def test_the_trials_of_a_killed_sweep_load(folder, name):
    part, whole = (io.load(folder / f"{name}.{kind}.npz") for kind in ("checkpoint", "sweep"))
    assert 0 < part.done.min() < part.done.max() == release.TRIALS
    is_whole = part.done == release.TRIALS
    np.testing.assert_allclose(part.mean[is_whole], whole.mean[is_whole], rtol=1e-12)


@pytest.mark.long
def test_a_killed_sweep_of_two_step_and_three_step_resumes(folder, tmp_path):
    path = shutil.copy(folder / "piloted.checkpoint.npz", tmp_path)
    resumed = release.sweep(["two_step", "three_step"], checkpoint=path)
    np.testing.assert_allclose(resumed.values, io.load(folder / "piloted.sweep.npz").values, rtol=1e-8)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_factors_of_a_filled_table(folder, suffix):
    left, right = (io.read_matrix(folder / f"factors.{suffix}", variable=name) for name in ("left", "right"))
    assert relative_error(left @ right, release.TABLE) < 1e-3
