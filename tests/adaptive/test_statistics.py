"""Mean errors against a separate NumPy implementation's figures, and against theory."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import theory, three_step, two_step
from jaxlr.adaptive import subspace_pursuit
from tests.adaptive.instruments import KEY, run_paper
from tests.reference import decibels

pytestmark = pytest.mark.long

NOISES = (1, 0.1, 0.01, 0.001)
FLOORS = dict(zip(NOISES, (-19.0, -29.0, -39.0, -49.0), strict=True))


@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("settings", "expected", "allowed"),
    [
        ({"rank": 6, "pilots": 6}, (-9.5, -14.2, -18.9, -23.8), 1),
        ({"rank": 6, "pilots": 9}, (-12.6, -21.9, -31.7, -41.7), 0.3),
        ({"rank": 6, "pilots": 15}, (-14.5, -24.5, -34.5, -44.5), 0.3),
        ({"pilots": 9, "rank_rule": "printed"}, (-6.7, -16.3, -30.2, -41.7), 0.3),
        ({"pilots": 9}, (-11.6, -21.7, -31.7, -41.7), 0.3),
    ],
)
def test_two_step_matches_the_reference(settings, expected, allowed):
    found = [
        decibels(run_paper(two_step, noise, trials=20_000 if allowed == 1 else 5000, **settings).mean["nmse"])
        for noise in NOISES
    ]
    np.testing.assert_allclose(found, expected, atol=allowed)


def test_three_step_is_near_the_bound_and_beats_the_plain_reference():
    split = jaxlr.plan((20, 50), 6, noise=0.06, power=2000.0, method="three-step", pilots=9).split
    found = {
        noise: decibels(run_paper(three_step, noise, split, rank=6, pilots=9).mean["nmse"])
        for noise in NOISES
    }
    assert found[1] < -16.8
    assert found[0.1] <= -27.9
    for noise in (0.01, 0.001):
        equal = decibels(run_paper(three_step, noise, split, equal=True, rank=6, pilots=9).mean["nmse"])
        assert FLOORS[noise] < min(found[noise], equal) <= max(found[noise], equal) < FLOORS[noise] + 1.3


def test_three_step_at_a_thousand_square():
    def trial(key):
        truth = jaxlr.synthetic.low_rank_factors(key, (1000, 1000), 10)
        instrument = jaxlr.simulate(key, truth, 0.1)
        estimates = (
            two_step(key, instrument, 10, pilots=25, power=2e6),
            three_step(key, instrument, 10, pilots=15, power=2e6),
        )
        return [(jaxlr.nmse(estimate, truth), estimate.count) for estimate in estimates]

    (two, two_count), (three, three_count) = jaxlr.monte_carlo(trial, KEY, 20).mean
    assert two_count == three_count == 34_750
    assert decibels(two) == pytest.approx(-37.4, abs=0.3)
    assert decibels(three) < min(-57.0 + 0.8, decibels(two) - 18)


@pytest.mark.parametrize(
    ("name", "method", "pilots"),
    [("two-step", two_step, 9), ("two-step", two_step, 15), ("three-step", three_step, 9)],
)
def test_predictions_are_within_a_decibel(name, method, pilots):
    for noise, split, equal in [
        (0.06, 0.5, False),
        (0.06, 0.15, False),
        (0.001, 0.3, False),
        (0.06, 0.5, True),
    ]:
        found = run_paper(method, noise, split, equal=equal, rank=6, pilots=pilots).mean
        spectrum = [1000**0.5] * 6 if equal else None
        predicted = theory.predicted_mse(
            (20, 50), 6, pilots, 2000.0, noise, method=name, split=split, singular_values=spectrum
        )
        assert abs(decibels(predicted / 6000 / found["nmse"])) < 1
        assert abs(decibels(found["predicted"] / found["nmse"])) < 1


@pytest.mark.parametrize(("name", "method"), [("two-step", two_step), ("three-step", three_step)])
def test_the_planned_split_is_as_good_as_the_best_on_a_grid(name, method):
    for noise in (0.3, 0.003):
        plan = jaxlr.plan((20, 50), 6, noise=noise, power=2000.0, method=name, pilots=9)
        splits = (plan.split, 0.1, 0.2, 0.3, 0.5, 0.7, 0.85)
        errors = [
            run_paper(method, noise, split, rank=6, pilots=plan.pilots).mean["nmse"] for split in splits
        ]
        assert decibels(errors[0] / min(errors)) < 0.1


def test_the_noise_and_rank_can_both_be_estimated():
    found = run_paper(two_step, 0.01, pilots=9, hide_noise=True)
    assert np.mean(found.values["rank"] == 6) > 0.95
    assert found.mean["ok"] > 0.95
    assert found.median["noise"] == pytest.approx(0.01, rel=0.05)
    assert decibels(found.mean["nmse"]) == pytest.approx(-31.7, abs=0.5)
    assert np.mean(run_paper(two_step, 1e12, pilots=9, hide_noise=True).values["rank"] == 0) > 0.95


@pytest.mark.parametrize("rank", [9, 12, 20])
def test_a_rank_beyond_the_pilots_is_not_passed_off_as_noise(rank):
    def trial(key, mask):
        factors = jaxlr.synthetic.low_rank_factors(key, (20, 50), 20)
        instrument = jaxlr.simulate(key, (factors.left * mask) @ factors.right, 0.01, hide_noise=True)
        return two_step(key, instrument, pilots=9, power=2000.0).ok

    assert jaxlr.monte_carlo(trial, KEY, 1000, args=(np.arange(20)[None] < rank,), batch_size=1).mean < 0.15


def test_the_right_rank_raises_no_warning():
    assert run_paper(two_step, 0.1, rank=6, pilots=9, trials=20_000).values["ok"].all()


@pytest.mark.parametrize("method", [two_step, three_step])
def test_a_direction_that_lives_in_one_column_is_flagged_if_it_is_lost(method):
    def trial(key):
        truth = jaxlr.synthetic.low_rank(key, (20, 50), 5).at[:, 7].add(7 * jax.random.normal(key, (20,)))
        found = method(key, jaxlr.simulate(key, truth, 1e-4), 6, pilots=9, power=2000.0)
        return found.code, ((found.matrix - truth) ** 2).sum() > 4 * found.predicted_mse

    codes, is_wrong = jaxlr.monte_carlo(trial, KEY, 500, batch_size=1).values
    assert is_wrong.mean() > 0.2
    assert np.mean(codes[is_wrong] == jaxlr.Status.PILOTS_MISSED) > 0.9
    assert np.mean(codes[~is_wrong] == jaxlr.Status.OK) > 0.8  # a missed direction may cost little, by luck


def test_pilots_that_leave_nothing_to_check_by_are_flagged():
    assert run_paper(two_step, 0.01, rank=6, pilots=6, hide_noise=True, trials=8).mean["ok"] == 0


def test_subspace_pursuit_matches_the_reference():
    found = run_paper(subspace_pursuit, 0.1, rank=6, pilots=7, rows=7)
    assert (found.mean["count"], found.mean["power"]) == (490, pytest.approx(2000))
    assert decibels(found.median["nmse"]) == pytest.approx(-10.7, abs=0.3)


def test_the_bounds_hold_on_every_trial():
    def trial(key, deviation):
        truth = jaxlr.synthetic.low_rank(key, (8, 12), 2, dtype=complex)
        pilot_noise, later_noise = (
            deviation * jax.random.normal(key, shape, complex) for shape in ((3, 8), (9, 2))
        )

        def measure(step, sensing):
            return sensing(truth) + sensing.gain * (pilot_noise, later_noise)[step - 1].ravel()

        instrument = jaxlr.Instrument(measure, (8, 12), 1.0, traceable=True)
        estimate = two_step(key, instrument, 2, pilots=[0, 1, 2], power=1.0)
        distance = jaxlr.metrics.subspace_distance(estimate.left, truth[:, :2])
        error = jax.numpy.linalg.norm(estimate.matrix - truth)
        wedin = theory.wedin_bound(truth[:, :3], pilot_noise.T, 2)
        return distance / wedin, error / theory.error_bound(
            truth, truth[:, :3], pilot_noise.T, later_noise.T, 2
        )

    (tight, error), (loose, _) = (
        jaxlr.monte_carlo(trial, KEY, 2000, args=(level,)).values for level in (0.02, 1.0)
    )
    assert 0.7 < max(tight.max(), loose.max()) <= 1
    assert 0.1 < error.max() <= 1
    assert (loose == 0).any()  # no gap, so no bound


@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("name", "count", "two", "three"),
    [
        ("hyperspectral_indian_pines", 17_316, -28.2, -29.3),
        ("wifi_csi_measured_4x4", 1554, -18.6, -20.3),
        ("mimo60_raytraced_lobby", 1638, -9.3, -10.3),
        ("traffic_hangzhou_metro", 17_310, -14.9, -17.6),
        ("latency_planetlab", 10_200, -12.3, -13.5),
    ],
)
def test_real_matrices_match_the_reference(data_folder, name, count, two, three):
    matrix = np.load(data_folder / f"{name}.npy")
    matrix = matrix.astype(np.result_type(matrix, float))

    def trial(key):
        instrument = jaxlr.simulate(key, matrix, jaxlr.noise.from_snr(matrix, 20))
        runs = ((two_step, 15), (three_step, 9))
        estimates = [
            method(key, instrument, 6, pilots=pilots, power=2.0 * matrix.size) for method, pilots in runs
        ]
        return [(jaxlr.nmse(estimate.matrix, matrix), estimate.count) for estimate in estimates]

    found = jaxlr.monte_carlo(trial, KEY, max(200, 10**7 // matrix.size)).mean
    assert found[0][1] == found[1][1] == count
    assert decibels(found[0][0]) == pytest.approx(two, abs=0.3)
    assert decibels(found[1][0]) < three + 0.2


@pytest.mark.parametrize(("hidden", "expected"), [(False, "OK"), (True, "RANK_UNCLEAR")])
def test_rounds_that_find_no_rank_cannot_contradict_each_other(hidden, expected):
    def run(key):
        instrument = jaxlr.simulate(key, np.zeros((20, 30)), 1.0, hide_noise=hidden)
        return jaxlr.three_step(key, instrument, pilots=8, power=600.0)

    found = jax.jit(jax.vmap(run))(jax.random.split(KEY, 64))
    codes = np.asarray(found.code)[found.rank == 0]
    assert len(codes) > 48
    assert (codes == jaxlr.Status[expected]).all()
