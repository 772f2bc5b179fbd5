"""`compare` with the user's own methods, truths and lists."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr import beams, maps
from jaxlr.montecarlo import _program
from tests.reference import low_rank

KEY, SHAPE, RANK = jax.random.key(0), (6, 9), 2
MATRIX, ENTRIES = low_rank(0, SHAPE, RANK), 54
compare = functools.partial(jaxlr.compare, KEY, rank=RANK, trials=8)


def every_entry(gain):
    return maps.Entries(*np.indices(SHAPE).reshape(2, -1), SHAPE, gain=gain)


def read_all(key, instrument, power):
    """Its error is the noise alone: MN sigma^2 / (power / MN)."""
    gain = (power / ENTRIES) ** 0.5
    return instrument.measure(1, every_entry(gain)).reshape(SHAPE) / gain


def read_all_in_numpy(key, instrument, power):
    return np.array(read_all(key, instrument, power))


def scores(row):
    return row["count"], row["power"], pytest.approx(row["nmse_db"]), row["flagged"]


@pytest.mark.long
def test_a_method_of_ones_own_sees_the_same_trials_as_ours():
    mine = functools.partial(jaxlr.two_step, pilots=4)
    found = compare(MATRIX, budget=34, methods=["two-step", mine])
    assert [row["method"] for row in found.results] == ["two-step", "your two_step"]
    assert scores(found.results[0]) == scores(found.results[1])


@pytest.mark.long
def test_curves_meet_theory_and_compile_once(monkeypatch):
    compilations, compile_program = [], _program._compile
    monkeypatch.setattr(
        _program, "_compile", lambda *given: compilations.append(1) or compile_program(*given)
    )
    _program._programs.clear()
    snrs = np.array([20, 0, 35])
    found = compare(
        MATRIX, snr_db=snrs, budget=ENTRIES, methods=["three-step", {"all": read_all}], trials=400
    )
    assert len(compilations) == 2
    rows = [row for row in found.results if row["method"] == "all"]
    np.testing.assert_allclose([row["nmse_db"] for row in rows], -snrs - 10 * np.log10(2), atol=0.15)
    alone = compare(MATRIX, snr_db=0, budget=ENTRIES, methods=["three-step"], trials=400)
    assert scores(alone.results[0]) == scores(found.points[1].results[0])
    assert len({point.results[0]["settings"]["split"] for point in found.points[:2]}) == 2
    line = found.plot().axes[0].containers[1].lines[0]
    np.testing.assert_allclose(line.get_xydata(), sorted((row["snr_db"], row["nmse_db"]) for row in rows))
    assert all(f"{row['nmse_db']:.1f}" in str(found) for row in found.results)


@pytest.mark.long
def test_a_method_is_left_out_of_the_budgets_that_it_cannot_fit():
    found = compare(MATRIX, budget=[20, 26, 34], methods=["two-step", "sp"])
    expected = [("two-step", 26), ("two-step", 34), ("subspace-pursuit", 34)]
    assert [(row["method"], row["budget"]) for row in found.results] == expected
    assert "subspace-pursuit was skipped: a budget of 26" in str(found)
    assert len(found.plot().axes[0].containers) == 2


def test_numpy_and_jitted_methods_give_the_same_numbers():
    methods = {"plain": read_all, "numpy": read_all_in_numpy, "jit": functools.partial(jax.jit(read_all))}
    found = compare(MATRIX, budget=ENTRIES, methods=methods)
    assert scores(found.results[0]) == scores(found.results[1]) == scores(found.results[2])
    assert "more slowly: numpy." in str(found)
    np.testing.assert_allclose(found.example("numpy")[1], found.example("plain")[1])


def test_a_second_call_gets_fresh_noise_whatever_its_step():
    def halves(key, instrument):
        rows, columns = np.indices(SHAPE).reshape(2, 2, -1)
        return jnp.stack(
            [instrument.measure(1, maps.Entries(*half, SHAPE)) for half in zip(rows, columns, strict=True)]
        ).reshape(SHAPE)

    truth, estimate = compare(MATRIX, budget=ENTRIES, methods=[halves]).example("halves")
    assert abs(np.corrcoef(np.reshape(estimate - truth, (2, -1)))[0, 1]) < 0.7


def test_numpys_random_numbers_are_drawn_anew_in_each_trial():
    generator, drawn = np.random.default_rng(0), []

    def with_own_map(key, instrument):
        drawn.append(generator.normal(size=(ENTRIES, ENTRIES)) / 10)
        return (np.linalg.inv(drawn[-1]) @ instrument.measure(1, maps.Dense(drawn[-1], SHAPE))).reshape(SHAPE)

    (row,) = compare(MATRIX, budget=ENTRIES, methods=[with_own_map]).results
    assert len(drawn) >= row["trials"]


def test_curves_show_counts_that_vary_and_trials_that_are_flagged():
    def thrifty(key, instrument):
        is_read = jnp.arange(ENTRIES) < jnp.where(instrument.noise > 0.1, 20, ENTRIES)
        y = instrument.measure(1, maps.Weighted(every_entry(1.0), is_read))
        return jaxlr.Estimate(jnp.eye(6), y.reshape(SHAPE), 6, 0, 0, jnp.where(is_read.all(), 0, 7))

    found = compare(MATRIX, budget=ENTRIES, snr_db=[0, 40, np.inf], methods=[thrifty])
    assert re.search(r"thrifty +\(20\) -?[\d.]+\* +-\d", str(found))
    labels = [text.get_text() for text in found.plot().axes[0].get_legend().texts]
    assert sorted(labels) == [
        "Cramér-Rao bound (unbiased)",
        "thrifty (8 of 24 flagged, zero at 1 of its points)",
    ]


def not_linear(key, instrument):
    gain = 100 + jax.random.uniform(key)
    return instrument.measure(1, maps.linear(lambda matrix: gain * jnp.tanh(matrix), SHAPE)).reshape(SHAPE)


def in_a_loop(key, instrument):
    return jax.lax.map(lambda gain: instrument.measure(1, every_entry(gain)), jnp.ones(9))[0].reshape(SHAPE)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "budget", "message"),
    [
        (read_all, 53, "took 54 measurements, but of the budget of 53"),
        (functools.partial(jaxlr.two_step, pilots=4, power=108.0), 33, "held to 30"),
        (not_linear, 54, "power is NaN"),
        (functools.partial(read_all, power=109.0), 54, "power of 109, but the limit is 108"),
        (lambda key, instrument: instrument.measure(1, every_entry(1j)), 54, "complex map"),
        (lambda key, instrument: jnp.zeros(SHAPE), 54, "never called"),
        (in_a_loop, 54, "cannot be counted"),
        (lambda key, instrument, pilots: None, 54, "functools.partial"),
        (lambda key, instrument: instrument.measure(1, every_entry(1.0)), 54, "must be a matrix"),
    ],
)
def test_a_method_that_breaks_the_terms_is_refused(method, budget, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(MATRIX, budget=budget, methods=[method])


@pytest.mark.long
def test_on_phase_shifters_only_their_beams_are_allowed():
    hardware = beams.PhaseShifters(2, 2, noise_before_combiner=True)

    def sound(change, key, instrument, budget, power, hardware):
        receive, send = beams.random(key, SHAPE, budget // 2, power, hardware).beams()
        sensing = change(receive, send)
        return sensing.adjoint(instrument.measure(1, sensing))

    def run(change):
        return compare(MATRIX + 0j, budget=20, hardware=hardware, methods=[functools.partial(sound, change)])

    (row,) = run(functools.partial(maps.Beams, hardware=hardware)).results
    assert (row["uses"], row["power"]) == (10, 108)
    idle = np.arange(20)[None, :] % 2
    (row,) = run(lambda receive, send: maps.Beams(idle * receive, send, hardware=hardware)).results
    assert row["uses"] == 10
    with pytest.raises(ValueError, match="name the same hardware"):
        run(maps.Beams)
    for left, right in ((0.5, 2), (1, np.exp(0.3j)), (1, (-1) ** np.arange(20)[None, :])):
        with pytest.raises(ValueError, match="cannot form"):
            run(lambda receive, send, a=left, b=right: maps.Beams(a * receive, b * send, hardware=hardware))


def draw_in_numpy(key):
    return 5 * low_rank(int(jax.random.key_data(key)[1]), SHAPE, RANK)


@pytest.mark.long
@pytest.mark.parametrize(
    "draw",
    [
        lambda key: 5 * jaxlr.synthetic.low_rank(key, SHAPE, RANK),
        lambda key: jaxlr.Factored(
            5 * jax.random.normal(key, (6, 2)), jnp.asarray(MATRIX[:2] / np.std(MATRIX[:2]))
        ),
        draw_in_numpy,
    ],
    ids=["array", "factors", "numpy"],
)
def test_a_function_draws_the_truth_of_each_trial(draw):
    found = jaxlr.compare(KEY, draw, snr_db=10, budget=ENTRIES, methods=[read_all], trials=8)
    drawn = np.array([draw(key) for key in jax.random.split(jax.random.key(1), 300)])
    assert found.settings["rank"] == RANK
    assert found.settings["noise"] == pytest.approx(np.mean(drawn**2) / 10, rel=0.1)
    assert found.best_rank_db < -250
    assert found.results[0]["low_db"] < found.results[0]["high_db"] < -5


def test_a_draw_that_ignores_its_key_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(ValueError, match="two different matrices from one key"):
        compare(lambda key: generator.normal(size=SHAPE))


def test_names_must_be_distinct_and_lists_must_hold_numbers():
    for options, message in (
        (
            {"methods": [lambda key, instrument: 0, lambda key, instrument: 1]},
            "two methods are called 'yours'",
        ),
        ({"methods": read_all}, "must be a list"),
        ({"snr_db": []}, "list of one or more"),
        ({"budget": [30.5, 40]}, "must be an integer"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            compare(MATRIX, **options)


@pytest.mark.long
def test_a_method_that_takes_no_rank_meets_budgets_under_dof():
    def zero(key, instrument, budget, power):
        sensing = jaxlr.maps.fast(key, instrument.shape, budget, power)
        return 0 * sensing.adjoint(instrument.measure(1, sensing))

    truth = np.asarray(jaxlr.synthetic.low_rank(jax.random.key(0), (12, 16), 3))
    methods = ["sense", zero, "two-step"]
    rows = jaxlr.compare(jax.random.key(0), truth, budget=[40, 150], methods=methods, trials=20).results
    scores = {(row["method"], row["budget"]): row["nmse_db"] for row in rows}
    assert set(scores) == {(name, 150) for name in ("sense", "zero", "two-step")} | {
        ("sense", 40),
        ("zero", 40),
    }
    assert scores["sense", 150] < -20 < scores["sense", 40] < scores["zero", 40] == 0
    assert all(row["count"] <= row["budget"] for row in rows)
