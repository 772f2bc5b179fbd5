import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlr import io, monte_carlo
from jaxlr.beams import Efficiency
from jaxlr.montecarlo import _summary

KEY = jax.random.key(0)


def trial(key, scale):
    return scale * jax.random.uniform(key)


def run(path, key=KEY, trials=100, scale=1.0, function=trial):
    return monte_carlo(function, key, trials, args=(scale,), checkpoint=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "it has key"),
        ({"trials": 101}, "it has trials 100, not 101"),
        ({"scale": 1 + 1e-12}, "it has args"),
        ({"function": lambda key, scale: trial(key, scale) ** 2}, "has changed"),
        ({"function": lambda key, scale: [trial(key, scale)]}, "it has outputs"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(tmp_path, change, message):
    path = tmp_path / "run.npz"
    first, before = run(path), path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(path, **change)
    assert path.read_bytes() == before
    assert run(path).mean == first.mean


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "text"])
def test_a_damaged_file_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "run.npz"
    value, whole = run(path).values[50].tobytes(), path.read_bytes()
    damaged = {"cut": whole[:-40], "flipped": whole.replace(value, bytes(8)), "empty": b"", "text": b"notes"}[
        damage
    ]
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        run(path)
    assert path.read_bytes() == damaged


def write_format_1(path, values, version=1):
    """A checkpoint as the first release lays it out, from other library versions."""
    settings = {
        "key": ["key<fry>", 0, 0],
        "trials": 100,
        "args": "6c3c396ed6b5c36d",
        "outputs": [" float64[]"],
    }
    header = {
        "format": "jaxlr-checkpoint",
        "version": version,
        "settings": settings,
        "libraries": ["0.10.2", "old"],
    }
    header |= {"program": "traced differently", "done": len(values), "nonfinite": 0}
    moments = {"count_0": len(values), "mean_0": values.mean(), "scatter_0": len(values) * values.var()}
    np.savez(path, header=json.dumps(header), values_0=values, **moments)


def test_format_1_resumes_after_an_upgrade_if_its_trials_agree(tmp_path):
    path, whole = tmp_path / "run.npz", run(None)
    write_format_1(path, whole.values[:30])
    with pytest.raises(ValueError, match="first results differ"):
        run(path, function=lambda key, scale: 1.01 * trial(key, scale))
    resumed = run(path)
    assert (resumed.mean, resumed.stderr, resumed.median) == pytest.approx(
        (whole.mean, whole.stderr, whole.median)
    )
    write_format_1(path, whole.values[:30], version=2)
    with pytest.raises(ValueError, match="newer jaxlr"):
        run(path)


def test_the_trials_of_format_1_load_without_the_trial(tmp_path):
    values = np.random.default_rng(0).random(30)
    write_format_1(tmp_path / "run.npz", values)
    loaded = io.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.values, values)
    expected = 30, values.mean(), values.std(ddof=1) / 30**0.5, np.median(values)
    assert (loaded.trials, loaded.mean, loaded.stderr, loaded.median) == pytest.approx(expected)
    write_format_1(tmp_path / "run.npz", values, version=2)
    with pytest.raises(ValueError, match="Upgrade"):
        io.load(tmp_path / "run.npz")


def test_a_checkpoint_and_a_saved_summary_load_with_the_outputs_in_place(tmp_path):
    def nested(key):
        x = jax.random.normal(key, (2, 3), complex)
        return {
            "a'] [1": (x, [jnp.bfloat16(3), x[0, 0].real > 0]),
            "pair": Efficiency(1, x[0]),
            "z": {4: 2.0},
        }

    found = monte_carlo(nested, KEY, 5, checkpoint=tmp_path / "run.npz")
    io.save(tmp_path / "summary.npz", found)
    for loaded in map(io.load, (tmp_path / "run.npz", tmp_path / "summary.npz")):
        for name in ("mean", "stderr", "median", "values"):
            new, old = getattr(loaded, name), getattr(found, name)
            np.testing.assert_array_equal(new["a'] [1"][0], old["a'] [1"][0])
            np.testing.assert_array_equal(np.float64(new["a'] [1"][1]), np.float64(old["a'] [1"][1]))
            np.testing.assert_array_equal(new["pair"]["perfect"], old["pair"].perfect)
            np.testing.assert_array_equal(new["z"][4], old["z"][4])


def edit_header(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | changes)})


def pretend_upgrade(path):
    edit_header(path, libraries=["0.10.2", "old"], program="traced differently", batch_size=None)


HOST = {}


def callback(draws):
    return np.asarray(HOST["function"](np.asarray(draws)), np.float32)


def calls_host(key):
    draws = jax.random.uniform(key, (2,), np.float32)
    return jax.pure_callback(callback, draws, draws, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (np.ones_like, lambda x: 1.001 * np.ones_like(x)),
        (lambda x: x * [100, 1], lambda x: x * [100, 1.05]),
        (lambda x: 1000 + x, lambda x: 1001 - x),
        (lambda x: x > 1, lambda x: x > 0.99),
        (lambda x: x > 0.99, lambda x: x > 1),
    ],
    ids=["constant", "small entry", "large offset", "new rare event", "lost rare event"],
)
def test_a_changed_callback_is_refused_and_the_file_is_kept(tmp_path, before, after):
    path = tmp_path / "run.npz"

    def run_with(function):
        HOST["function"] = function
        return monte_carlo(calls_host, KEY, 400, batch_size=2, checkpoint=path)

    first, saved = run_with(before), path.read_bytes()
    with pytest.raises(ValueError, match="first results differ"):
        run_with(after)
    assert path.read_bytes() == saved
    np.testing.assert_array_equal(run_with(before).values, first.values)


def test_a_changed_jax_setting_is_refused(tmp_path):
    run(tmp_path / "run.npz")
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="first results differ"):
        run(tmp_path / "run.npz")


def test_results_that_never_change_are_all_confirmed_after_an_upgrade(tmp_path):
    path = tmp_path / "run.npz"

    def beyond(level):
        def flag(key):
            return jax.random.uniform(key) > level, jnp.bfloat16(3)

        return monte_carlo(flag, KEY, 100, batch_size=2, checkpoint=path)

    level = np.sort(run(None).values)[-2:].mean()
    assert run(None).values.argmax() > 8
    assert beyond(np.array([1.0])).mean == beyond(np.array([1.0])).mean == (0, 3)
    pretend_upgrade(path)
    with pytest.raises(ValueError, match="first results differ"):
        beyond(np.array([level]))
    assert beyond(np.array([1.0])).mean == (0, 3)


@pytest.mark.filterwarnings("ignore:the median")
def test_a_run_that_keeps_few_trials_resumes_unless_they_tell_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(_summary, "_KEPT_BYTES", 16)
    first = run(tmp_path / "varied.npz")
    pretend_upgrade(tmp_path / "varied.npz")
    assert (first.kept, run(tmp_path / "varied.npz").mean) == (2, first.mean)

    rare = {"path": tmp_path / "rare.npz", "function": lambda key, scale: 1.0 * (trial(key, scale) > 0.97)}
    assert run(**rare).mean == run(**rare).mean > 0
    pretend_upgrade(rare["path"])
    with pytest.raises(ValueError, match="too alike"):
        run(**rare)


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_another_batch_size_resumes_even_if_the_output_is_only_rounding(tmp_path, is_upgraded):
    matrix = np.random.default_rng(0).normal(size=(64, 64))

    def residual(key):
        return jnp.sum((np.linalg.inv(matrix) @ (matrix @ (x := jax.random.uniform(key, (64,)))) - x) ** 2)

    first = monte_carlo(residual, KEY, 16, batch_size=1, checkpoint=tmp_path / "run.npz")
    if is_upgraded:
        pretend_upgrade(tmp_path / "run.npz")
    assert monte_carlo(residual, KEY, 16, batch_size=16, checkpoint=tmp_path / "run.npz").mean == first.mean


def test_a_path_that_cannot_be_written_fails_before_the_run(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        run(tmp_path / "missing" / "run.npz")
