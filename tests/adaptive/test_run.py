"""Runs that are stepped by hand, interrupted, or told of another map."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Instrument, Status, adaptive, maps
from tests.adaptive.instruments import KEY, KEYWORDS, NOISE, SHAPE, TRUTH, Recorder, begin, device, finish
from tests.reference import normal, relative_error, vec


@pytest.mark.long
@pytest.mark.parametrize("method", KEYWORDS)
def test_stepping_by_hand_gives_what_the_function_gives(method):
    function = getattr(adaptive, method.replace("-", "_"))
    key = () if method == "reuse" else (KEY,)
    expected = function(*key, Instrument(device, SHAPE, NOISE), **KEYWORDS[method])
    first = begin(method)
    run = finish(first)
    assert (first.step, first.rounds, first.done) == (1, (), False), "a run is immutable"
    assert sum(past.asked.count for past in run.rounds) == expected.count
    assert expected.ok
    jax.tree.map(np.testing.assert_array_equal, run.estimate(), expected)
    with pytest.raises(ValueError, match="run is done"):
        run.ask()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize("method", ["three-step", "staircase"])
def test_the_estimate_so_far_says_how_far_it_is(method):
    run, statuses = begin(method), []
    assert run.estimate().status is Status.UNFINISHED
    while not run.done:
        run = run.tell(device(run.step, run.ask()))
        found = run.estimate()
        statuses.append(found.status)
        assert found.count == sum(len(past.readings) for past in run.rounds)
        assert 0.2 < found.predicted_mse / np.linalg.norm(found.matrix - TRUTH) ** 2 < 5
    assert statuses == [Status.UNFINISHED] * (len(statuses) - 2) + [Status.OK] * 2


@pytest.mark.parametrize("failure", [ConnectionError("cable out"), KeyboardInterrupt(), np.nan])
def test_a_failure_carries_the_run(failure):
    def failing(step, sensing):
        if step == 3 and isinstance(failure, BaseException):
            raise failure
        return device(step, sensing) * (failure if step == 3 else 1)

    with pytest.raises(type(failure) if isinstance(failure, BaseException) else ValueError) as caught:
        jaxlr.three_step(KEY, Instrument(failing, SHAPE, NOISE), **KEYWORDS["three-step"])
    run = caught.value.run
    assert (run.step, len(run.rounds)) == (3, 2)
    assert relative_error(run.estimate().matrix, TRUTH) < 0.02
    whole = run.finish(Instrument(device, SHAPE, NOISE))
    np.testing.assert_array_equal(whole.estimate().matrix, finish(begin("three-step")).estimate().matrix)


@pytest.mark.parametrize(
    ("method", "step", "gain"),
    [
        ("three-step", 3, 100),
        ("three-step", 3, 3),
        ("subspace-pursuit", 2, 1.2),
        ("staircase", 2, 100),
        ("staircase", 3, 1.2),
        ("staircase", 4, 0.01),
    ],
)
def test_a_jump_in_the_gain_is_flagged(method, step, gain):
    run = finish(begin(method), lambda now, sensing: device(now, sensing) * (gain if now == step else 1))
    with pytest.warns(UserWarning, match="the rounds disagree"):
        assert run.estimate().status is Status.CONTRADICTED


@pytest.mark.parametrize("method", ["two-step", "three-step"])
def test_a_second_step_with_the_signal_off_is_flagged(method):
    run = finish(begin(method), lambda step, sensing: device(step, sensing) - (step == 2) * sensing(TRUTH))
    with pytest.warns(UserWarning, match="the rounds disagree"):
        assert run.estimate().status is Status.CONTRADICTED


@pytest.mark.long
def test_a_step_that_reads_nothing_but_zeros_is_flagged():
    truth = jaxlr.synthetic.low_rank(KEY, (60, 80), 3)
    draws = 0.1 * normal(0, 2000)

    def measure(step, sensing):
        return (sensing(truth) + draws[: sensing.count]) * (step != 3)

    instrument = Instrument(measure, truth.shape, 0.01, traceable=True)
    found = jax.jit(lambda: jaxlr.three_step(KEY, instrument, 3, pilots=6, power=1e4))()
    assert found.status is Status.CONTRADICTED


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("method", ["three-step", "staircase", "reuse"])
def test_the_estimate_uses_the_map_that_was_applied(method):
    def distorted(step, asked):
        rows = np.asarray(asked.to_dense())
        errors = 1 + 0.2 * normal(step, rows.shape, rows.dtype)
        return maps.Dense(rows * errors * (3 if step == 2 else 1), SHAPE)

    told = untold = begin(method)
    while not told.done:
        applied = distorted(told.step, told.ask())
        told = told.tell(device(told.step, applied), applied=applied)
        untold = untold.tell(device(untold.step, distorted(untold.step, untold.ask())))
    found = told.estimate()
    error = np.linalg.norm(found.matrix - TRUTH) ** 2
    assert found.ok
    assert error < 3 * finish(begin(method)).estimate().predicted_mse
    assert 0.3 < found.predicted_mse / error < 3
    assert found.power == pytest.approx(sum(past.applied.power for past in told.rounds))
    assert np.linalg.norm(untold._estimate().matrix - TRUTH) ** 2 > 100 * error


@pytest.mark.long
def test_a_slight_departure_leaves_the_error_bar_as_it_was():
    start = jaxlr.start(KEY, "staircase", SHAPE, NOISE, rank=2, budget=62, power=384.0)
    applied = maps.Weighted(start.ask(), np.full(start.ask().count, 1.001))
    departed = finish(start.tell(device(1, applied), applied=applied))
    assert departed.estimate().predicted_mse == pytest.approx(
        finish(start).estimate().predicted_mse, rel=0.25
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize("noise", [NOISE, 0.0])
def test_an_applied_map_that_leaves_a_column_unmeasured_is_flagged(noise):
    def status(blind):
        run = jaxlr.start(KEY, "three-step", SHAPE, noise, **KEYWORDS["three-step"])
        while not run.done:
            rows = np.asarray(run.ask().to_dense()) * np.repeat(np.arange(SHAPE[1]) != blind, SHAPE[0])
            applied = maps.Dense(1.1 * rows, SHAPE)
            y = applied(TRUTH) + noise**0.5 * normal(run.step, applied.count, np.complex128)
            run = run.tell(y, applied=applied)
        return run.estimate().status

    unsampled = np.setdiff1d(np.arange(SHAPE[1]), begin("three-step").ask()._right.indices)
    assert (status(None), status(unsampled[0])) == (Status.OK, Status.UNOBSERVED)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
def test_a_wholly_different_map_is_fitted_and_a_row_that_is_hardly_seen_stays_small():
    def estimate(noise, change):
        run = jaxlr.start(KEY, "three-step", SHAPE, noise, **KEYWORDS["three-step"])
        while not run.done:
            applied = maps.Dense(change(run.step, np.asarray(run.ask().to_dense(), complex)), SHAPE)
            y = applied(TRUTH) + noise**0.5 * normal(run.step, applied.count, np.complex128)
            run = run.tell(y, applied=applied)
        return run.estimate()

    unrelated = estimate(0.0, lambda step, rows: normal(step, rows.shape, rows.dtype))
    assert unrelated.ok
    assert relative_error(unrelated.matrix, TRUTH) < 1e-6
    faint = estimate(0.01, lambda _, rows: rows * np.where(np.arange(rows.shape[1]) % SHAPE[0], 1, 1e-3))
    assert relative_error(faint.matrix, TRUTH) < 0.7
    assert not faint.ok or np.linalg.norm(faint.matrix - TRUTH) ** 2 < 4 * faint.predicted_mse


def with_gains(gains, is_known):
    """For 60 real matrices, the NMSE, its prediction and `ok`, when the device applies these gains."""

    def trial(key):
        truth = jaxlr.synthetic.low_rank(key, (14, 22), 3, dtype=np.float32)
        run = jaxlr.start(
            key, "three-step", (14, 22), 0.03 if is_known else None, rank=3, pilots=5, power=616.0
        )
        while not run.done:
            gain_key, noise_key = jax.random.split(jax.random.fold_in(key, run.step))
            applied = maps.Weighted(run.ask(), gains(gain_key, run.ask().count))
            noise = 0.03**0.5 * jax.random.normal(noise_key, (applied.count,))
            run = run.tell(applied(truth) + noise, applied=applied)
        found = run.estimate()
        return jaxlr.nmse(found, truth), found.predicted_mse / (truth**2).sum(), found.ok

    with jax.enable_x64(False):
        return jaxlr.monte_carlo(trial, KEY, 60).values


@pytest.mark.long
@pytest.mark.extra
def test_dropped_measurements_in_unknown_noise_give_no_runaway_that_is_ok():
    error, predicted, ok = with_gains(
        lambda key, count: jax.random.bernoulli(key, 0.97, (count,)) * 1.0, False
    )
    assert ok.mean() > 0.4
    assert error[ok].max() < 0.5
    assert np.median(error) < 0.03
    assert np.mean(error[ok] > 10 * predicted[ok]) < 0.05


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(("gain", "is_known"), [(1e3, True), (1e5, False)])
def test_one_measurement_of_a_far_higher_gain_does_no_harm(gain, is_known):
    error, predicted, ok = with_gains(lambda _, count: np.where(np.arange(count) == 3, gain, 1), is_known)
    floor = 99 * 99 * 0.03 / 616 / (3 * 14 * 22)  # dof^2 sigma^2 / P, over the energy
    assert ok.mean() > 0.95
    assert np.median(error) < 2 * floor
    assert 0.8 < np.median(error / predicted) < 1.25


def test_an_applied_map_that_is_the_one_asked_for_changes_nothing():
    run = begin("three-step")
    while not run.done:
        same = maps.Dense(run.ask().to_dense(), SHAPE)
        run = run.tell(device(run.step, run.ask()), applied=same)
    np.testing.assert_array_equal(run.estimate().matrix, finish(begin("three-step")).estimate().matrix)


def test_an_estimated_rank_sends_no_padding_and_a_traced_run_works():
    recorder = Recorder(TRUTH)
    run = finish(jaxlr.start(KEY, "two-step", SHAPE, NOISE, pilots=5, power=384.0), recorder)
    assert (run.estimate().rank, recorder.count) == (2, 5 * 12 + 2 * 11)

    def sense(truth):
        return finish(begin("two-step"), lambda _, sensing: sensing(truth)).estimate().matrix

    both = jax.jit(jax.vmap(sense))(np.stack([TRUTH, 2 * TRUTH]))
    assert relative_error(vec(both[1]), 2 * vec(TRUTH)) < 1e-10


def test_mistakes_are_named():
    run = begin("three-step")
    with pytest.raises(ValueError, match=r"step 1 has shape \(3,\).* 60 measurements"):
        run.tell(np.ones(3))
    with pytest.raises(ValueError, match="NaN"):
        run.tell(np.full(60, np.nan))
    with pytest.raises(ValueError, match=r"of shape \(3, 3\)"):
        run.tell(np.ones(9), applied=maps.Bilinear((3, 3)))
    with pytest.raises(ValueError, match="the instrument has"):
        run.finish(Instrument(device, (3, 3)))
    with pytest.raises(ValueError, match="method must be one of staircase"):
        jaxlr.start(KEY, "four-step", SHAPE)
    with pytest.raises(TypeError, match=r"'pilots'.* Its keywords are rank, budget"):
        jaxlr.start(KEY, "staircase", SHAPE, rank=2, budget=70, power=1.0, pilots=4)
    assert repr(run) == "Run(three-step, 12 x 16: 0 measurements in 0 rounds, step 1 asks for 60)"
