"""`compare` on a stack or with arrays, and a stack that is sensed from the shell."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxlr
from jaxlr import beams, io
from tests.reference import decibels, normal
from tests.wideband.channels import DEPTH, KEY, by_columns, plane_waves

pytestmark = pytest.mark.long

STACK = by_columns(plane_waves(0, 2, sides=((1, 8), (3, 4))), (3, 4))


def every_entry(key, instrument, power):
    sensing = jaxlr.maps.Dense(np.eye(96) * (power / 96) ** 0.5, instrument.shape[1:])
    return sensing.adjoint(instrument.measure(1, sensing)) * 96 / power


def test_your_own_method_is_metered_and_scored_on_a_stack():
    curves = jaxlr.compare(
        KEY,
        lambda key: STACK * jaxlr.synthetic.cdl(key, "D", (1, 1), 1),
        budget=96,
        snr_db=[0, 10],
        methods=[every_entry],
    )
    assert [row["count"] for row in curves.results] == [96, 96]
    np.testing.assert_allclose([row["nmse_db"] for row in curves.results], [-3, -13], atol=1)
    assert curves.plot().axes[0].get_legend_handles_labels()[1] == ["every_entry"]
    assert "floor" not in repr(curves)


def test_omp_stands_beside_a_method_that_needs_any_map():
    found = jaxlr.compare(KEY, rank=1, arrays=(8, 12), budget=60, methods=["staircase", "omp"], trials=4)
    assert [row["method"] for row in found.results if row["count"] <= 60] == ["staircase", "matching-pursuit"]
    assert all(row["nmse_db"] < -20 and row["power"] == pytest.approx(192) for row in found.results)
    with pytest.raises(ValueError, match="staircase does not work on phase shifters"):
        jaxlr.compare(KEY, hardware=beams.PhaseShifters(), methods=["staircase", "omp"])


def test_the_command_compares_on_a_stack(jaxlr_command, follow):
    scipy.io.savemat("wide.mat", {"H": np.moveaxis(STACK, 0, 2)})
    assert "use --stack wide.mat" in jaxlr_command("compare wide.mat", status=2)
    assert "add --stack-axis last" in jaxlr_command("compare --stack wide.mat --arrays 8,3x4", status=2)
    line = "compare --stack wide.mat --stack-axis last --arrays 8,3x4 --array-order columns --chains 2"
    text = jaxlr_command(f"{line} --noise-before-combiner --budget 60 --trials 2 --out found")
    assert f"{DEPTH} subcarriers" in text
    assert "a plane of 3 x 4, numbered by columns" in text
    scores = {row.split()[0]: float(row.split()[3]) for row in text.splitlines() if " 30 " in row}
    assert (
        scores["sense"] < scores["matching-pursuit"] < -15 < scores["lmmse"] < scores["least-squares"] + 0.1
    )
    assert Path("found/compare.png").stat().st_size
    command = text.splitlines()[-1]
    assert command.endswith("--chains 2 --noise-before-combiner --arrays 8,3x4 --array-order columns")
    assert 0 < follow({"command": command})["count"] <= 60


@pytest.mark.parametrize(("suffix", "flags"), [("npy", "--arrays 8,3x4 --array-order columns"), ("csv", "")])
def test_a_stack_is_sensed_through_a_folder(jaxlr_command, suffix, flags):
    start = (
        f"sense lab --shape {DEPTH}x8x12 --budget 60 --noise 1e-3 --chains 2 --format {suffix} {flags} --json"
    )
    state = jaxlr_command(start)
    while not state["done"]:
        left, right = (io.read_matrix(f"lab/map-{state['step']}-{end}.{suffix}") for end in ("left", "right"))
        values = np.einsum("mp,kmn,np->kp", left.conj(), STACK, right)
        np.save("y.npy", values + 1e-3**0.5 * normal(state["step"], values.shape, complex))
        if values.shape[1] != DEPTH:
            np.save("turned.npy", values.T)
            assert "a row for each subcarrier" in jaxlr_command("sense lab --readings turned.npy", status=2)
        state = jaxlr_command(f"{start} --readings y.npy")
    found = np.load("lab/estimate.npy") if suffix == "npy" else io.read_matrix("lab/estimate.csv")
    error = decibels(jaxlr.nmse(found.reshape(STACK.shape), STACK))
    assert error < -28
    assert state["predicted_nmse_db"] == pytest.approx(error, abs=7)
    assert ("plane waves" in jaxlr_command("sense lab")) == bool(flags)


def test_flags_that_do_not_go_together_are_named(jaxlr_command):
    assert "sense alone" in jaxlr_command("sense a --shape 4x8x12 --budget 60 --rank 2", status=2)
    assert "not take --arrays" in jaxlr_command(
        "sense a --shape 8x12 --budget 60 --rank 2 --arrays 8,12", status=2
    )
    assert not Path("a").exists()
