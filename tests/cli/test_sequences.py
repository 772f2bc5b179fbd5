"""`compare` on a sequence, and a tracker that is stepped from the shell."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxlr
from jaxlr import io
from tests.reference import decibels, normal, relative_error
from tests.tracking.sequences import AMPLE, KEY, SHAPE, paths

FRAMES = paths(0, 2, drift=0.01, frames=40) * np.geomspace(1, 1e-3, 40)[:, None, None]


def entries_alone(key, instrument, power):
    sensing = jaxlr.maps.Dense(np.eye(96)[:AMPLE] * (power / AMPLE) ** 0.5, SHAPE)
    return np.asarray(sensing.adjoint(instrument.measure(1, sensing))) * AMPLE / power


@pytest.mark.long
def test_a_tracker_beats_sensing_alone_and_reuse_falls_behind():
    methods = ["track", "sense", "reuse", entries_alone]
    found = jaxlr.compare(KEY, sequence=FRAMES, budget=AMPLE, methods=methods, trials=2)
    rows = {row["method"]: row for row in found.results}
    curves = {name: [own["nmse_db"] for own in found.frames if own["method"] == name] for name in rows}
    assert rows["track"]["nmse_db"] < rows["sense"]["nmse_db"] - 1 < -20
    assert curves["reuse"][0] < -20 < -10 < curves["reuse"][-1]
    assert max(row["count"] for row in rows.values()) == AMPLE

    energies = abs(FRAMES.transpose(0, 2, 1).reshape(40, -1)) ** 2
    unread = energies[:, AMPLE:].sum(axis=1) / energies.sum(axis=1)
    np.testing.assert_allclose(curves["entries_alone"], decibels(unread), atol=0.1)
    assert rows["entries_alone"]["nmse_db"] == pytest.approx(decibels(unread[20:].mean()), abs=0.1)
    lines = found.plot().axes[0].lines
    assert {line.get_label(): line.get_ydata().tolist() for line in lines} == curves
    assert "Run as plain Python" in repr(found)


def test_the_suggested_rank_fits_the_default_budget():
    found = jaxlr.compare(KEY, sequence=paths(0, 5, frames=4), methods=["two-step"], trials=2)
    assert found.settings["rank"] < 5
    assert found.results[0]["count"] <= found.settings["budget"] == 40


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sequence": FRAMES[0]}, r"as \(frames, M, N\)"),
        ({"sequence": FRAMES * (np.arange(40) != 7)[:, None, None]}, "frame 7 of the sequence"),
        ({"sequence": FRAMES, "snr_db": [0, 10]}, "one SNR"),
        ({"sequence": FRAMES, "matrix": FRAMES[0]}, "in place of the matrix"),
        ({"sequence": FRAMES, "budget": 8, "methods": ["reuse"]}, "under the 12 that reuse needs"),
        ({"matrix": FRAMES, "methods": ["two-step"]}, "for frames in time, give a sequence"),
        ({"methods": ["track"]}, "give a sequence"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jaxlr.compare(KEY, **arguments)


@pytest.mark.long
def test_the_command_writes_the_error_against_time(jaxlr_command, follow):
    scipy.io.savemat("frames.mat", {"H": np.moveaxis(FRAMES, 0, 2)})
    assert "use --sequence frames.mat" in jaxlr_command("compare frames.mat", status=2)
    line = "compare --sequence frames.mat --sequence-axis last --budget 10 --trials 2 --out found --json"
    found = jaxlr_command(line)
    assert (found["settings"]["shape"], found["settings"]["frames"]) == ([8, 12], 40)
    assert ([row["method"] for row in found["results"]], list(found["skipped"])) == (
        ["track", "sense"],
        ["reuse"],
    )
    with open("found/compare.csv", newline="") as file:
        written = [float(row["nmse_db"]) for row in csv.DictReader(file)]
    assert written == pytest.approx([row["nmse_db"] for row in found["frames"]])
    assert Path("found/compare.png").read_bytes().startswith(b"\x89PNG")
    (advice,) = found["advice"]
    assert "--shape 8x12 --method track --budget 10" in advice["command"]
    assert 0 < follow(advice)["count"] <= 10


@pytest.mark.long
def test_the_shell_goes_on_from_frame_to_frame(jaxlr_command):
    frames, errors = paths(0, 2, drift=0.002), []
    for frame in range(8):  # fewer can be correlated by chance
        first = f"--method track --shape 8x12 --budget {AMPLE} --noise 1e-4 --format npy"
        start = f"--after {frame - 1}" + "/tracker.npz --noise 1e-4 --format npy" * (frame == 7)
        line = f"sense {frame} {start if frame else first} --beams --json"
        state = jaxlr_command(line)
        assert jaxlr_command(line) == state
        assert "still waits" in jaxlr_command(f"sense other --after {frame}", status=2)
        while not state["done"]:
            receive, send = (
                np.load(f"{frame}/beams-{state['step']}-{end}.npy") for end in ("receive", "send")
            )
            clean = np.sum(receive.conj() * (frames[frame] @ send), axis=0)
            np.save("y.npy", clean + 0.01 * normal(10 * frame + state["step"], len(clean), complex))
            state = jaxlr_command(f"sense {frame} --readings y.npy --json")
        assert (state["frames"], state["ok"]) == (frame + 1, True)
        errors.append(relative_error(np.load(f"{frame}/estimate.npy"), frames[frame]))
    assert (state["rounds"], state["lasts"], io.load("7/tracker.npz").frames) == (2, "subspaces", 8)
    assert max(errors) < 0.03
    assert "sense NEXT --after 4" in jaxlr_command("sense 4")

    jaxlr_command("sense plain --shape 8x12 --budget 40")
    for line, cause in [
        ("sense other --after plain", "--method track"),
        ("sense other --after nowhere", "holds no tracker"),
        ("sense other --after 4 --budget 20", "leave out --budget"),
        ("sense 3 --after 4", "other settings"),
    ]:
        assert cause in jaxlr_command(line, status=2)
    assert not Path("other").exists()
