import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from jaxlr import monte_carlo
from jaxlr.montecarlo import _program, _summary

KEY = jax.random.key(3)


def trial(key):
    draws = jax.random.normal(key, (3,))
    return {"vector": 1e8 + draws, "flag": draws[0] > 0, "complex": draws[1] + 1j * draws[2]}


def one_by_one(function, trials):
    return jax.vmap(lambda index: function(jax.random.fold_in(KEY, index)))(jnp.arange(trials))


@pytest.mark.parametrize("batch_size", [None, 1, 7])
def test_statistics_match_numpy_whatever_the_batch_size(batch_size):
    result = monte_carlo(trial, KEY, trials=1001, batch_size=batch_size)
    assert (result.trials, result.nonfinite, result.device) == (1001, 0, "cpu")
    for name, values in jax.device_get(one_by_one(trial, 1001)).items():
        np.testing.assert_allclose(result.values[name], values, rtol=1e-13)
        np.testing.assert_allclose(result.mean[name], values.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(result.stderr[name], values.std(axis=0, ddof=1) / 1001**0.5, rtol=1e-6)
        np.testing.assert_allclose(result.median[name].real, np.median(values.real * 1.0, axis=0), rtol=1e-12)


def test_trials_that_are_not_finite_are_counted_and_announced():
    def root(key):
        return jnp.sqrt(jax.random.normal(key)), jnp.inf

    roots = np.asarray(one_by_one(root, 100)[0])
    with pytest.warns(RuntimeWarning, match="100 of 100 trials"):
        result = monte_carlo(root, KEY, 100)
    assert (result.mean[0], result.median[0]) == pytest.approx((np.nanmean(roots), np.nanmedian(roots)))
    assert np.isnan(result.mean[1])
    with pytest.warns(RuntimeWarning):
        assert monte_carlo(lambda key: root(key)[0], KEY, 100).nonfinite == np.isnan(roots).sum()


def test_memory_stays_flat_by_keeping_only_the_first_values(monkeypatch):
    monkeypatch.setattr(_summary, "_KEPT_BYTES", 41 * 300)
    result = monte_carlo(trial, KEY, 1001)
    expected = np.asarray(one_by_one(trial, 1001)["vector"])
    np.testing.assert_allclose(result.values["vector"], expected[:300], rtol=1e-13)
    np.testing.assert_allclose(result.mean["vector"], expected.mean(axis=0), rtol=1e-13)


def test_large_trials_get_small_batches():
    assert monte_carlo(lambda key: jax.random.uniform(key, (600, 600)).mean(), KEY, 8).batch_size == 1
    assert monte_carlo(trial, KEY, 1001).batch_size > 100


def test_a_program_is_reused_but_never_stale():
    state = {"scale": 1.0, "offset": np.zeros(2)}

    def reads_state(key, gain):
        return gain * state["scale"] + state["offset"]

    def run(gain):
        return monte_carlo(reads_state, KEY, 1, args=(gain,)).mean.tolist()

    _program._programs.clear()
    assert run(1.0) == [1, 1]
    state["offset"] = np.array([0.0, 5.0])
    assert run(2.0) == [2, 7]
    assert len(_program._programs) == 1
    state["scale"] = 3.0
    assert run(2.0) == [6, 11]


def test_blas_gets_its_threads_back():
    before = threadpoolctl.threadpool_info()
    monte_carlo(trial, KEY, 1001)
    assert threadpoolctl.threadpool_info() == before


def test_the_progress_bar_goes_to_standard_error(capsys):
    monte_carlo(trial, KEY, 1001, progress=True)
    out, err = capsys.readouterr()
    assert "/1001" in err
    assert not out


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="trials must be from 1"):
        monte_carlo(trial, KEY, 0)
    with pytest.raises(TypeError, match="must return numbers"):
        monte_carlo(lambda key: None, KEY)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda key: monte_carlo(trial, key))(KEY)
