import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlr
from jaxlr import plan, theory
from tests.adaptive.instruments import KEY, Recorder
from tests.reference import decibels, low_rank

PAPER = {"shape": (20, 50), "rank": 6, "noise": 0.1, "power": 2000.0}


def test_counts_and_the_bound():
    assert theory.degrees_of_freedom((20, 50), 6) == theory.count((20, 50), 6, 6) == 384
    assert theory.count((20, 50), 6, 9, method="three-step") == theory.count((20, 50), 6, 15) == 510
    assert theory.floor((20, 50), 6, 2000.0, 0.1) == pytest.approx(384**2 * 0.1 / 2000)


def test_the_prediction_at_high_snr_is_the_inverse_wishart_formula():
    first, second = 1e-9 * 240 / 1000, 1e-9 * 228 / 1000
    for dtype, spare in ((float, 5), (complex, 6)):
        expected = 72 * first + 228 * second + 14 * first * 6 * (1 + 38 / spare)
        predict = jax.jit(
            lambda noise, dtype=dtype: theory.predicted_mse((20, 50), 6, 12, 2000.0, noise, dtype=dtype)
        )
        assert predict(1e-9) == pytest.approx(expected, rel=1e-4)


@given(st.integers(1, 40), st.integers(1, 40), st.data())
def test_a_plan_keeps_to_its_budget_and_above_the_bound(rows, columns, data):
    rank = data.draw(st.integers(1, min(rows, columns)))
    least = theory.degrees_of_freedom((rows, columns), rank)
    budget = data.draw(st.integers(least, 3 * least))
    found = plan((rows, columns), rank, noise=1e-4, power=100.0, budget=budget)
    assert found.count == theory.count((rows, columns), rank, found.pilots, method=found.method) <= budget
    assert found.predicted_nmse >= found.floor_nmse * (1 - 1e-9)


def test_a_target_gets_the_fewest_measurements_that_reach_it():
    found = plan(**PAPER, target_nmse=10**-2.3)
    assert (
        decibels(found.predicted_nmse) <= -23 < decibels(plan(**PAPER, budget=found.count - 1).predicted_nmse)
    )
    with pytest.raises(ValueError, match=r"-40\.0 dB is out of reach.*times the power"):
        plan(**PAPER, target_nmse=1e-4)


def test_a_budget_under_the_minimum_says_what_it_is():
    with pytest.raises(ValueError, match="minimum of 384"):
        plan(**PAPER, budget=383)
    with pytest.raises(ValueError, match="minimum of 468"):
        plan(**PAPER, budget=400, method="three-step")


def test_a_plan_runs_as_planned():
    found, recorder = plan((7, 10), 2, noise=0.01, power=140.0, pilots=4), Recorder(low_rank(0, (7, 10), 2))
    assert found.run(KEY, recorder.instrument(0.01)).count == recorder.count == found.count
    assert np.sum(recorder.matrices[0] ** 2) == pytest.approx(found.split * 140)


def test_the_default_split_follows_the_noise_once_the_signal_is_given():
    def pilot_share(noise):
        recorder = Recorder(low_rank(0, (7, 10), 2))
        jaxlr.three_step(KEY, recorder.instrument(noise), 2, pilots=4, power=140.0, signal=2.0)
        return np.sum(recorder.matrices[0] ** 2) / 140

    planned = plan((7, 10), 2, noise=1.0, power=140.0, pilots=4, method="three-step").split
    assert pilot_share(1e-4) < pilot_share(1.0) == pytest.approx(planned)


@pytest.mark.long
def test_more_rounds_admit_the_staircase_and_the_default_does_not():
    large = {"shape": (1000, 1000), "rank": 10, "noise": 0.1, "power": 2e6}
    assert plan(**large, budget=21_890).method == plan(**large, budget=21_890, rounds=3).method == "two-step"
    assert plan(**large, rounds=2).method == "two-step"
    few, many = (plan(**large, budget=21_890, rounds=rounds) for rounds in (4, 10))
    assert (few.method, few.rounds, many.method) == ("staircase", 4, "staircase")
    assert many.count <= 21_890
    assert many.floor_nmse < many.predicted_nmse < few.predicted_nmse
    assert decibels(many.predicted_nmse) < -53.2

    cheapest = plan(**large, target_nmse=10**-5.3, rounds=6)
    assert cheapest.count < many.count
    assert -53.2 < decibels(cheapest.predicted_nmse) <= -53
    with pytest.raises(ValueError, match="three-step needs 3 rounds"):
        plan(**large, method="three-step", rounds=2)


@pytest.mark.long
def test_a_staircase_plan_predicts_its_error():
    found = plan(**PAPER, budget=426, rounds=4)

    def trial(key):
        truth = jaxlr.synthetic.low_rank(key, (20, 50), 6)
        estimate = found.run(key, jaxlr.simulate(key, truth, 0.1))
        return jaxlr.nmse(estimate, truth), estimate.count

    error, count = jaxlr.monte_carlo(trial, KEY, 300, batch_size=1).mean
    assert count == found.count
    assert abs(decibels(error / found.predicted_nmse)) < 1
