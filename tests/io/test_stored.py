"""`save` and `load`."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import io, maps
from tests.adaptive.instruments import KEY, KEYWORDS, NOISE, SHAPE, TRUTH, begin, device, finish
from tests.reference import covariance, normal, relative_error


def step(run):
    return run.tell(device(run.step, run.ask()))


@pytest.mark.long
@pytest.mark.parametrize("method", KEYWORDS)
def test_a_run_saved_after_every_round_ends_the_same(method, tmp_path):
    path, run = tmp_path / "run.npz", begin(method)
    io.save(path, run)
    while not (run := io.load(path)).done:
        io.save(path, step(run))
    expected = finish(begin(method))
    jax.tree.map(
        np.testing.assert_array_equal, (run.estimate(), run.rounds), (expected.estimate(), expected.rounds)
    )
    with np.load(path, allow_pickle=False) as archive:
        assert archive["format_version"] == 1
        assert all(array.dtype != object for array in archive.values())


@pytest.mark.long
def test_coloured_noise_mixing_and_a_map_of_ones_own_are_kept(tmp_path):
    class Doubled(maps.Weighted):
        def _forward(self, readings):
            return 2 * readings

        _backward = _forward

    noise = NOISE * covariance(0, 102)
    run = step(jaxlr.start(KEY, "three-step", SHAPE, noise, **KEYWORDS["three-step"], mixed=True))
    applied = Doubled.__new__(Doubled)._replace(
        shape=SHAPE, inner=run.ask(), weights=np.full(22, 2.0), rows=None
    )
    run = run.tell(device(2, applied), applied=applied)
    io.save(tmp_path / "run.npz", run)
    loaded = io.load(tmp_path / "run.npz")
    np.testing.assert_allclose(loaded.rounds[1].applied.to_dense(), 2 * run.rounds[1].asked.to_dense())
    np.testing.assert_array_equal(loaded.ask().to_dense(), run.ask().to_dense())


@pytest.mark.parametrize("method", ["three-step", "staircase"])
def test_a_file_of_format_1_still_opens(method, tmp_path):
    """Each holds a run before its last round, and what it then asked for and gave."""
    stored = json.loads((Path(__file__).parent / "format_1" / f"{method}.json").read_text())
    arrays = {
        name: np.frombuffer(bytes.fromhex(data), kind).reshape(shape)
        for name, (kind, shape, data) in stored["arrays"].items()
    }
    expected = arrays.pop("estimate")
    np.savez(tmp_path / "old.npz", manifest=json.dumps(stored["manifest"]), **arrays)
    run = io.load(tmp_path / "old.npz")
    # Only three-step's digits are promised. The staircase's error here is 2e-3, and its fit may change.
    assert relative_error(step(run).estimate().matrix, expected) < (1e-9 if method == "three-step" else 1e-5)


@pytest.mark.long
def test_a_run_whose_method_would_now_ask_otherwise_keeps_to_the_stored_maps(tmp_path):
    run = step(begin("three-step"))
    turned = maps.Weighted(run.ask(), np.exp(1j * normal(0, run.ask().count)))
    io.save(tmp_path / "run.npz", run._replace(_asked=turned))
    loaded = io.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.ask().to_dense(), turned.to_dense())
    found = finish(loaded).estimate()
    assert found.ok
    assert relative_error(found.matrix, TRUTH) < 0.005


def test_single_precision_rounds_nothing_in_the_file(tmp_path):
    run = step(begin("two-step"))
    io.save(tmp_path / "run.npz", run)
    with jax.enable_x64(False):
        io.save(tmp_path / "run.npz", io.load(tmp_path / "run.npz"))
    np.testing.assert_array_equal(io.load(tmp_path / "run.npz").rounds[0].readings, run.rounds[0].readings)


def test_estimates_maps_and_plans(tmp_path):
    entries = maps.entries(KEY, SHAPE, 30)
    values = (
        finish(begin("two-step")).estimate(),
        maps.Stack(
            [entries, maps.fast(KEY, SHAPE, 9), maps.Bilinear(SHAPE, columns=[1, 4], right=np.eye(2))]
        ),
        jaxlr.plan(SHAPE, 2, noise=0.1, power=384.0, budget=60, rounds=4),
    )
    for value in values:
        io.save(tmp_path / "value.npz", value, force=True)
        jax.tree.map(np.testing.assert_array_equal, io.load(tmp_path / "value.npz"), value)


def test_a_saved_estimate_is_reused_as_the_original_is(tmp_path):
    estimate, instrument = finish(begin("two-step")).estimate(), jaxlr.simulate(KEY, TRUTH, NOISE)
    io.save(tmp_path / "monday.npz", estimate)
    new, old = (
        jaxlr.reuse(instrument, each, power=100.0) for each in (io.load(tmp_path / "monday.npz"), estimate)
    )
    jax.tree.map(np.testing.assert_array_equal, new, old)


def test_nothing_is_overwritten_that_holds_more(tmp_path):
    path, first = tmp_path / "run.npz", begin("two-step")
    io.save(path, step(first))
    before = path.read_bytes()
    for other in (first, first.tell(np.ones(60)), step(begin("three-step")), first.ask()):
        with pytest.raises(FileExistsError):
            io.save(path, other)
    assert path.read_bytes() == before


def test_mistakes_are_named(tmp_path):
    path = tmp_path / "run.npz"
    with pytest.raises(TypeError, match="write_matrix"):
        io.save(path, np.eye(2))
    with pytest.raises(ValueError, match=r"End the name with \.npz"):
        io.save(tmp_path / "run.mat", begin("two-step"))
    io.save(path, begin("two-step"))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        io.load(path)
    np.savez(path, manifest=json.dumps({"format": "jaxlr", "format_version": 2, "value": None}))
    with pytest.raises(ValueError, match=r"version 2.* Upgrade"):
        io.load(path)
