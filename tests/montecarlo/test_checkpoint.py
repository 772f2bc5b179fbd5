import json

import jax
import numpy as np
import pytest

from jaxlr import monte_carlo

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
    write_format_1(path, np.zeros(100))
    with pytest.raises(ValueError, match="too alike"):
        run(path, function=lambda key, scale: 1.0 * (trial(key, scale) > 0.999))
    write_format_1(path, whole.values[:30], version=2)
    with pytest.raises(ValueError, match="newer jaxlr"):
        run(path)


def test_a_path_that_cannot_be_written_fails_before_the_run(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        run(tmp_path / "missing" / "run.npz")
