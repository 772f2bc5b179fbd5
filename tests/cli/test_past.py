"""`--past`, on the three commands that take it."""

from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import scipy.io

import jaxlr
from tests.priors.dense import decaying
from tests.reference import normal, relative_error, vec

TRUE = jaxlr.Prior.kronecker(decaying(5, 0.98), decaying(7, 0.98))


@pytest.fixture
def stack(jaxlr_command):
    drawn = np.asarray(TRUE.sample(jax.random.key(0), 41))
    np.save("past.npy", drawn[1:])
    np.save("now.npy", drawn[0])
    scipy.io.savemat("past.mat", {"H": np.moveaxis(drawn[1:], 0, 2), "other": np.eye(2)})
    return drawn


def test_a_stack_reads_alike_from_every_format(stack):
    np.savez("past.npz", H=stack[1:])
    with h5py.File("past.h5", "w") as file:
        file["H"] = stack[1:]
    for name in ("past.npy", "past.npz", "past.h5"):
        np.testing.assert_array_equal(jaxlr.io.read_stack(name), stack[1:])
    np.testing.assert_array_equal(jaxlr.io.read_stack("past.mat", variable="H")[:, :, 3], stack[4])


def test_a_bad_past_is_refused_by_cause(jaxlr_command, stack):
    np.save("gap.npy", np.where(stack == stack[3, 1, 2], np.nan, stack))
    np.save("one.npy", stack[:1])
    for line, cause in [
        ("compare now.npy --past past.mat:H", "add --past-axis last"),
        ("sense lab --shape 5x7 --budget 20 --past past.mat:H", "add --past-axis last"),
        ("verify --past now.npy", "not a stack"),
        ("verify --past gap.npy", "gap.npy: past is NaN"),
        ("compare --past one.npy", "one matrix"),
        ("sense lab --budget 20 --past past.npy --beams", "not pairs of beams"),
        ("sense lab --rank 1 --budget 20 --past past.npy", "does not take --past"),
    ]:
        assert cause in jaxlr_command(line, status=2)
    assert not Path("lab").exists()


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("source", ["now.npy --past past.mat:H --past-axis last", "--past past.npy"])
def test_compare_has_rows_that_use_it(jaxlr_command, follow, stack, source):
    line = f"compare {source} --budget 16 --snr 0 --methods lmmse,least-squares,sense --trials 200 --json"
    found = jaxlr_command(line)
    rows = {row["method"]: row for row in found["results"]}
    assert {(row["count"], row["power"]) for row in rows.values()} == {(16, 70)}
    assert rows["lmmse"]["nmse_db"] < rows["least-squares"]["nmse_db"] - 2
    assert rows["sense"]["nmse_db"] < rows["lmmse"]["nmse_db"] + 3
    (advice,) = found["advice"]
    assert source.removeprefix("now.npy ") in advice["command"]
    assert 0 < follow(advice)["count"] <= 16


@pytest.mark.long
def test_verify_checks_its_design_and_certifies_a_map(jaxlr_command, stack):
    assert abs(jaxlr_command("verify --past past.npy --json")["gap"]) < 1e-8
    np.save("best.npy", jaxlr.design.for_prior(jaxlr.Prior.fit(stack[1:]), 6, 9.0, 0.1).map.to_dense())
    np.save("other.npy", normal(0, (6, 35)))
    assert jaxlr_command("verify --past past.npy --map best.npy --noise 0.1 --json")["certified"]
    assert not jaxlr_command("verify --past past.npy --map other.npy --noise 0.1 --json", status=1)[
        "certified"
    ]


@pytest.mark.long
def test_sense_steps_through_a_folder(jaxlr_command, stack):
    line = "sense lab --past past.npy --budget 24 --noise 1e-4 --json"
    state = jaxlr_command(line)
    assert jaxlr_command(line) == state
    assert "other settings" in jaxlr_command(line.replace("past.npy", "past.npy --seed 1"), status=2)
    while not state["done"]:
        matrix = scipy.io.loadmat(f"lab/map-{state['step']}.mat")["matrix"]
        np.save("y.npy", matrix @ vec(stack[0]) + 0.01 * normal(state["step"], len(matrix)))
        state = jaxlr_command("sense lab --readings y.npy --json")
    assert (state["ok"], state["explored"], state["rounds"]) == (True, False, 2)
    assert relative_error(scipy.io.loadmat("lab/estimate.mat")["matrix"], stack[0]) < 0.1
