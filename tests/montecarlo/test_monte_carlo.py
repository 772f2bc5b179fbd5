import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax import lax
from jax.extend import core

from jaxlr import monte_carlo, nmse, simulate, synthetic, three_step
from jaxlr._core import memory
from jaxlr.montecarlo import _jaxprs, _program, _schedule, _summary
from jaxlr.montecarlo._trial import trace

KEY = jax.random.key(3)


def trial(key):
    draws = jax.random.normal(key, (3,))
    return {"vector": 1e8 + draws, "flag": draws[0] > 0, "complex": draws[1] + 1j * draws[2]}


def one_by_one(function, trials):
    return jax.vmap(lambda index: function(jax.random.fold_in(KEY, index)))(jnp.arange(trials))


@pytest.mark.parametrize("batch_size", [None, 1, 7])
def test_statistics_match_numpy_whatever_the_batch_size(batch_size):
    result = monte_carlo(trial, KEY, trials=1001, batch_size=batch_size)
    assert (result.trials, result.nonfinite, result.device) == (1001, 0, jax.devices()[0].device_kind)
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


def test_the_median_counts_infinities_and_leaves_out_nan():
    def mostly(key):
        draw = jax.random.uniform(key)
        reals = jnp.where(
            draw > jnp.array([0.2, 0.8, 0.2, 0.2]), jnp.array([1, 1, -1, np.nan]) * np.inf, draw
        )
        return reals, lax.complex(draw, reals[0])

    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        result = monte_carlo(mostly, KEY, 100)
    reals, pairs = result.values
    expected = [np.median(column[~np.isnan(column)]) for column in reals.T]
    assert np.isinf(expected).tolist() == [True, False, True, False]
    np.testing.assert_allclose(result.median[0], expected, rtol=1e-15)
    assert result.median[1] == complex(np.median(pairs.real), np.inf)


def jaxlrs_draw(key):
    return synthetic.low_rank(key, (6, 9), 2)[0, 0]


def test_default_trials_are_those_of_the_first_release():
    found = monte_carlo(jaxlrs_draw, jax.random.key(7), 3).values
    np.testing.assert_allclose(found, [0.014556192783079359, 0.4113863135328091, 0.4449831970058307], 1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("impl", "function"),
    [
        ("rbg", jaxlrs_draw),
        ("rbg", jax.random.uniform),
        ("unsafe_rbg", lambda key: jax.random.key_data(key)[0]),
        ("threefry2x32", lambda key: jax.random.uniform(jax.random.key(jax.random.bits(key), impl="rbg"))),
    ],
    ids=["jaxlr's draws", "jax's draws", "unsafe", "made in the trial"],
)
def test_xlas_keys_give_each_trial_its_own_draws(impl, function):
    key, alone = jax.random.key(7, impl=impl), jax.jit(lambda key, i: function(jax.random.fold_in(key, i)))
    found = monte_carlo(function, key, 20, batch_size=7).values
    assert len(np.unique(found)) == 20
    np.testing.assert_allclose(found, [alone(key, index) for index in range(20)], rtol=1e-12)


def test_memory_stays_flat_by_keeping_only_the_first_values(monkeypatch):
    monkeypatch.setattr(_summary, "_KEPT_BYTES", 41 * 300)
    with pytest.warns(RuntimeWarning, match="median .* first 300 of 1001 trials"):
        result = monte_carlo(trial, KEY, 1001)
    assert result.kept == 300
    expected = np.asarray(one_by_one(trial, 1001)["vector"])
    np.testing.assert_allclose(result.values["vector"], expected[:300], rtol=1e-13)
    np.testing.assert_allclose(result.mean["vector"], expected.mean(axis=0), rtol=1e-13)


def test_large_trials_get_small_batches():
    large = monte_carlo(
        lambda key: jax.random.uniform(key, (600, 600)).mean(), KEY, 8, devices=jax.devices("cpu")
    )
    assert large.batch_size == 1
    assert monte_carlo(trial, KEY, 1001).batch_size > 100


@pytest.mark.parametrize("is_mended", [False, True])
def test_calls_side_by_side_keep_their_ffts_off_the_pool_where_that_could_hang(monkeypatch, is_mended):
    monkeypatch.setattr(_schedule.batching, "CAN_BATCH_LAPACK", is_mended)
    monkeypatch.setattr(_schedule, "cores", lambda: 4)

    def uses_the_pool(transform):
        traced = trace(lambda key: abs(transform(jax.random.uniform(key, (8,)))).sum(), KEY, (), None)
        chosen = _schedule.schedule(traced, 100, None, jax.devices("cpu"), 1)
        return chosen.compiler_options()["xla_cpu_multi_thread_eigen"]

    assert (uses_the_pool(jnp.fft.fft), uses_the_pool(jnp.sin)) == (is_mended, True)


def test_the_compilers_effort_follows_the_work_of_the_whole_run():
    def chosen(function, trials, cases=1, batch_size=None):
        found = _schedule.schedule(
            trace(function, KEY, (), None), trials, batch_size, jax.devices("cpu"), cases
        )
        return found.effort, found.is_vectorised

    def long_loop(key):
        return lax.fori_loop(0, 10_000, lambda _, x: jnp.sin(x), jax.random.uniform(key))

    def on_a_shared_matrix(key):
        return (np.ones((300, 300)) @ jax.random.uniform(key, (300,)))[0]

    assert [chosen(trial, trials) for trials in (100, 20_000, 10**6)] == [(0, False), (1, False), (2, True)]
    assert chosen(trial, 100, cases=10_000) == chosen(long_loop, 1000) == (2, True)
    assert chosen(trial, 100, batch_size=10) == (0, True)
    assert [chosen(on_a_shared_matrix, trials)[1] for trials in (10, 1000)] == [False, True]


@pytest.mark.parametrize(("length", "dtype"), [(2000, np.float32), (2**22, np.float32), (2**22, np.float64)])
def test_a_brief_run_keeps_the_digits_of_a_sum(length, dtype):
    def terms(key):
        return 1 + jax.random.bernoulli(key, shape=(length,)) * dtype(0.1)

    exact = np.asarray(terms(jax.random.fold_in(KEY, 0)), float).sum()
    found = monte_carlo(lambda key: terms(key).sum(), KEY, 1).values[0]
    assert found == pytest.approx(exact, rel=1e-5 if dtype == np.float32 else 1e-10)


@pytest.mark.long
def test_a_brief_run_gives_the_first_trials_of_a_long_one():
    def sense(key):
        truth = synthetic.low_rank(key, (8, 12), 2)
        return nmse(three_step(key, simulate(key, truth, 0.1), 2, pilots=4, power=192.0), truth)

    brief, long = (monte_carlo(sense, KEY, trials).values[:50] for trials in (50, 200_000))
    np.testing.assert_allclose(brief, long, rtol=1e-9)


def late_scan(key):
    def step(carry, _):  # the key reaches the second carry only at the second step
        return (carry[0] + jax.random.uniform(key), carry[0]), jnp.sort(carry[1] * jnp.ones(10_000))[0]

    return lax.scan(step, (0.0, 0.0), length=3)[1]


def uneven_while(key):
    stop = jax.random.uniform(key)
    return lax.while_loop(lambda x: x < stop, lambda x: jnp.sort(x + jnp.ones(10_000))[0], 0.0)


def uneven_cond(key):
    return lax.cond(jax.random.bernoulli(key), jnp.sum, jnp.max, jnp.ones(10_000))


def shared_scan(key):
    def step(carry, _):
        return (carry[0] + jax.random.uniform(key), jnp.sort(carry[1] * jnp.ones(10_000))[0]), None

    return lax.scan(step, (0.0, 0.0), length=3)[0]


@pytest.mark.parametrize("function", [late_scan, uneven_while, uneven_cond, shared_scan])
def test_the_estimate_finds_the_arrays_that_vmap_batches(function):
    is_batched = "[5,10000]" in str(jax.make_jaxpr(jax.vmap(function))(jax.random.split(KEY, 5)))
    own, _ = _jaxprs.largest_arrays(_jaxprs.opened(jax.make_jaxpr(function)(KEY)))
    assert (own == 80_000) == is_batched == (function is not shared_scan)


@pytest.mark.long
def test_a_batch_shrinks_until_xla_says_that_it_fits_the_device(monkeypatch):
    monkeypatch.delenv("JAXLR_MEMORY_LIMIT", raising=False)
    monkeypatch.setattr(memory, "_device_memory", lambda device: device and 2 * 10**6)
    monkeypatch.setattr(_jaxprs, "largest_arrays", lambda jaxpr: (8, 0))  # an estimate that misses them
    monkeypatch.setattr(_schedule, "_WORTH_EFFORT", (0, 0))  # as in a long run, which is vectorised
    assert 1 <= monte_carlo(late_scan, KEY, 64).batch_size <= 10**6 // 80_000
    with pytest.raises(ValueError, match=r"A batch of 32 trials needs .* the device's memory"):
        monte_carlo(late_scan, KEY, 64, batch_size=32)


def test_a_sweep_over_loops_and_branches_compiles_once_but_is_never_stale():
    state = {"power": 1, "table": np.zeros(2)}

    def loops(key, gain):
        def step(total, _):
            added = jax.jit(lambda x: x + state["table"])(jax.nn.relu(gain) ** state["power"])
            return total + lax.cond(gain > 0, lambda: added[1], lambda: 0.0), None

        return lax.while_loop(lambda x: x < 1, lambda x: x + 1, lax.scan(step, 0.0, length=3)[0])

    def run(gain):
        return monte_carlo(loops, KEY, 1, args=(gain,)).mean

    _program._programs.clear()
    assert [run(gain) for gain in (1.0, 2.0, -1.0)] == [3, 6, 1]
    assert len(_program._programs) == 1
    state["table"] = np.ones(2)
    assert run(2.0) == 9
    state["power"] = 2
    assert run(2.0) == 15


def test_double_precision_inside_a_trial():
    def mixed(key, gain):
        single = gain * jax.random.uniform(key)
        with jax.enable_x64(True):
            return single, 1 + 1e-12 * jax.random.uniform(key, dtype=jnp.float64)

    with jax.enable_x64(False):
        single, double = monte_carlo(mixed, KEY, 4, args=(2.0,)).values
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(double, 1 + 1e-12 * one_by_one(jax.random.uniform, 4), rtol=1e-15)


def test_an_option_that_xla_no_longer_has_is_dropped(monkeypatch):
    options = {"xla_gone": 1, "xla_backend_optimization_level": 2, "xla_also_gone": True}
    monkeypatch.setattr(_schedule.Schedule, "compiler_options", lambda self: options)
    _program._programs.clear()
    assert monte_carlo(lambda key: 2.5, KEY, 1).mean == 2.5


@pytest.mark.skipif(
    getattr(core, "ClosedJaxpr", core.Jaxpr) is not core.Jaxpr, reason="this jax needs the accessor"
)
def test_the_legacy_jaxpr_accessor_is_not_used(monkeypatch):
    def for_jax_alone(self):
        assert not sys._getframe(1).f_globals["__name__"].startswith("jaxlr")
        return self

    monkeypatch.setattr(core.Jaxpr, "jaxpr", property(for_jax_alone), raising=False)
    assert monte_carlo(lambda key: lax.fori_loop(0, 2, lambda _, x: jax.nn.relu(x), 2.5), KEY, 1).mean == 2.5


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
    with threadpoolctl.threadpool_limits(2, "blas"):  # `make test` starts it with one
        before = threadpoolctl.threadpool_info()
        assert any(pool["num_threads"] == 2 for pool in before)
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
    with pytest.raises(ValueError, match="devices must include"):
        monte_carlo(trial, KEY, devices=[])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda key: monte_carlo(trial, key))(KEY)
