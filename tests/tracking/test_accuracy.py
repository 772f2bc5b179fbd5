"""How well a `Tracker` does, beside a Kalman filter, `sense` and its own prediction."""

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import jaxlr
from jaxlr import Status
from jaxlr.beams import PhaseShifters
from tests.reference import decibels, normal
from tests.tracking.sequences import (
    AMPLE,
    FRAMES,
    KEY,
    POWER,
    SCARCE,
    SHAPE,
    gauss_markov,
    kalman,
    miss_of,
    nmse_of,
    paths,
    scanned,
    tracked,
    turning,
)

IS_LATE = (np.arange(FRAMES) >= 60)[:, None, None]


@jax.jit
def _alone(frames):
    def error(key, frame):
        found = jaxlr.sense(
            key, jaxlr.simulate(jax.random.split(key)[0], frame, 0.01), budget=AMPLE, power=POWER
        )
        return (abs(found.matrix - frame) ** 2).sum()

    return jax.vmap(error)(jax.random.split(KEY, len(frames)), frames)


def alone(frames):
    return decibels(_alone(frames).sum() / np.sum(abs(frames) ** 2))


@pytest.mark.long
@pytest.mark.parametrize(
    ("sides", "correlation", "budget", "noise"),
    [((0.9, 0.8), 0.95, SCARCE, 0.01), ((0.5, 0.95), 0.99, SCARCE, 0.1), ((0.95, 0.95), 0.6, AMPLE, 0.01)],
)
def test_with_the_true_prior_it_is_within_1_db_of_a_kalman_filter(sides, correlation, budget, noise):
    frames, prior = gauss_markov(0, sides, correlation)
    tracker, scores = tracked(frames, budget, noise, prior)
    with threadpool_limits(1):
        best = kalman(1, frames[30:], prior, correlation, budget, noise)[30:]
    assert abs(decibels(scores["error"][60:].sum() / best.sum())) < 1
    assert abs(miss_of(scores)) < 1.5
    assert tracker.correlation == pytest.approx(correlation, abs=0.1)


@pytest.mark.parametrize(
    ("frames", "lasts", "gain"),
    [
        (gauss_markov(0, (0.8, 0.8), 0.995)[0], "values", 8),
        (paths(0, 3, drift=0.002), "subspaces", 6),
        (normal(0, (FRAMES, 8, 1), complex) * normal(1, (FRAMES, 1, 12), complex), "nothing", -1.5),
    ],
    ids=["values", "subspaces", "nothing"],
)
def test_from_cold_it_learns_what_lasts_and_gains_over_sensing_alone(frames, lasts, gain):
    tracker, scores = tracked(frames, AMPLE)
    assert (tracker.lasts, tracker.frames) == (lasts, FRAMES)
    assert nmse_of(scores) < alone(frames) - gain
    assert scores["ok"].mean() > 0.95
    assert -2 < miss_of(scores) < 4
    assert scores["changed"].mean() < 0.2
    assert scores["count"].max() <= AMPLE
    assert scores["power"].max() <= POWER * 1.0001


@pytest.mark.long
@pytest.mark.parametrize("correlation", [0.5, 0.8, 0.95, 0.99])
def test_subspaces_that_turn_fast_are_searched_afresh(correlation):
    for seed in range(3):
        frames = turning(seed, correlation)
        assert nmse_of(tracked(frames, AMPLE)[1]) < alone(frames[FRAMES // 2 :]) + 2


@pytest.mark.long
@pytest.mark.extra
def test_a_search_afresh_that_did_badly_is_tried_again_in_the_end():
    late = slice(-200, None)
    for seed in range(16):
        frames = turning(seed, 0.95, 1000)
        unspoiled = nmse_of(tracked(frames, 34, 1e-4)[1], late)
        frames[:20] = gauss_markov(seed, (0.1, 0.1), 0.98, 20)[0]  # of full rank, which no search can find
        assert nmse_of(tracked(frames, 34, 1e-4)[1], late) < min(unspoiled + 3, -40)


@pytest.mark.long
def test_matrices_that_take_turns_are_predicted_by_the_checks_of_many_frames():
    is_odd, runs = (np.arange(FRAMES) % 2)[:, None, None], []
    for seed in range(8):
        one, two = (
            normal(seed + n, (8, n), complex) @ normal(seed + 9 * n, (n, 12), complex) for n in (1, 2)
        )
        runs.append(tracked(np.where(is_odd, two / 2**0.5, one), SCARCE)[1])
    assert abs(np.mean([miss_of(own) for own in runs])) < 3
    assert np.mean([own["ok"] & (own["error"] > 10 * own["predicted_mse"]) for own in runs]) < 0.04


@pytest.mark.long
def test_a_glitch_in_one_check_is_soon_forgotten():
    def step(tracker, inputs):
        key, frame, glitch = inputs

        def measure(number, sensing):
            noise = 0.1 * jax.random.normal(jax.random.fold_in(key, number), (sensing.count,), frame.dtype)
            return (sensing(frame) + noise).at[-1].add(glitch * (number == 2))

        tracker, found = tracker.step(key, jaxlr.Instrument(measure, SHAPE, noise=0.01, traceable=True))
        return tracker, (found.ok, found.predicted_mse)

    with jax.enable_x64(False):
        frames, glitches = paths(0, 1, drift=0.001).astype("F"), np.float32(1e4) * (np.arange(FRAMES) == 50)
        inputs = jax.random.split(KEY, FRAMES), frames, glitches
        ok, predicted = map(np.asarray, jax.lax.scan(step, jaxlr.Tracker(SHAPE, 16, POWER), inputs)[1])
    assert predicted[50] > 96
    assert ok[60:].all()
    assert decibels(predicted[100:].mean() / predicted[30:50].mean()) < 6


@pytest.mark.long
def test_a_search_whose_error_underflows_does_not_stop_the_learning():
    assert tracked(1e-18 * paths(0, 1, drift=0.002), AMPLE, 0)[0].frames == FRAMES


def test_a_budget_far_under_a_row_and_a_column_finds_and_holds_a_drifting_path():
    scores = tracked(paths(0, 1, drift=0.002), SCARCE)[1]
    assert nmse_of(scores) < -20
    assert abs(miss_of(scores)) < 3


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_that_stays_is_known_better_and_better(seed):
    scores = tracked(np.tile(normal(seed, SHAPE, complex), (FRAMES, 1, 1)), SCARCE)[1]
    assert nmse_of(scores, slice(100, None)) < min(nmse_of(scores, slice(20, 40)), -27)
    assert not np.any(scores["ok"] & (scores["error"] > 10 * scores["predicted_mse"]))


@pytest.mark.long
def test_the_first_frames_do_not_forget_paths_that_lie_under_the_noise():
    frames = (paths(1, 2, drift=0.001) + 30 * paths(2, 1, drift=0.001))[:16]
    runs = [tracked(frames, AMPLE, 9.0, key=jax.random.key(seed))[1] for seed in range(200)]
    assert all(scores["ok"].all() for scores in runs)
    assert sum(np.any(scores["error"] > 10 * scores["predicted_mse"]) for scores in runs) <= 4


@pytest.mark.long
@pytest.mark.parametrize("is_fresh", [True, False])
@pytest.mark.parametrize("event", ["fade", "rise", "lost line of sight", "new site"])
def test_an_abrupt_change_is_noticed_and_mended_in_a_few_frames(event, is_fresh):
    weak, other = (paths(seed, count, is_fresh=is_fresh, drift=0.001) for seed, count in ((1, 2), (2, 1)))
    frames = {
        "fade": weak * np.where(IS_LATE, 0.01, 1),
        "rise": weak * np.where(IS_LATE, 100, 1),
        "lost line of sight": weak + 30 * other * ~IS_LATE,
        "new site": np.where(IS_LATE, weak, other),
    }[event]
    noises = 0.01 * np.mean(abs(frames) ** 2, axis=(1, 2))
    runs = [tracked(frames, AMPLE, noises, key=jax.random.key(seed))[1] for seed in range(5)]
    for scores in runs:
        assert scores["changed"][60]
        assert np.sum(scores["changed"]) < 6
        assert not np.any(scores["ok"] & (scores["error"] > 10 * scores["predicted_mse"]))
    total = jax.tree.map(lambda *each: np.sum(each, axis=0), *runs)
    assert nmse_of(total, slice(62, 70)) < alone(weak) + 2
    assert nmse_of(total, slice(70, 80)) < nmse_of(total, slice(90, None)) + 3


@pytest.mark.long
def test_a_prior_that_goes_stale_is_left_behind():
    frames = paths(3, 2, drift=0.003)
    left, _, right = np.linalg.svd(frames[0])
    prior = jaxlr.Prior.subspace(left[:, :2], right[:2].conj().T, energy=96.0)
    cold, given, wrong = (tracked(own, AMPLE, prior=each)[1] for own, each in (
        (frames, None), (frames, prior), (paths(4, 2, drift=0.003), prior)
    ))  # fmt: skip
    assert nmse_of(given, slice(1)) < nmse_of(cold, slice(1)) - 5
    assert nmse_of(given, slice(20, None)) < nmse_of(cold, slice(20, None)) + 2
    assert nmse_of(wrong, slice(20, None)) < -25


@pytest.mark.long
def test_one_frame_shows_no_correlation():
    frames, prior = gauss_markov(0, (0.9, 0.9), 0.99)
    for seed in range(8):
        mean = normal(seed, SHAPE, complex)
        own = jaxlr.Prior.kronecker((1 + seed) * prior.rows, prior.columns, mean)
        tracker = tracked(frames[:1] + mean, SCARCE, prior=own)[0]
        assert (tracker.correlation, tracker.lasts) == (0, "subspaces")


@pytest.mark.long
def test_a_wrong_mean_is_dropped():
    frames, prior = paths(3, 2), jaxlr.Prior.kronecker(np.eye(8), np.eye(12), 10 * normal(0, SHAPE, complex))
    tracker, scores = tracked(frames, AMPLE, prior=prior)
    assert tracker.lasts == "subspaces"
    assert nmse_of(scores) < nmse_of(tracked(frames, AMPLE)[1]) + 4


@pytest.mark.long
@pytest.mark.parametrize(("budget", "count"), [(SCARCE, 1), (AMPLE, 1), (AMPLE, 2)])
def test_a_prior_that_names_no_direction_is_left_behind(budget, count):
    frames, prior = paths(3, count, drift=0.002), jaxlr.Prior.kronecker(np.eye(8, dtype=complex), np.eye(12))
    late = slice(90, None)
    assert nmse_of(tracked(frames, budget, prior=prior)[1], late) < nmse_of(tracked(frames, budget)[1]) + 3


@pytest.mark.long
def test_a_fresh_gain_on_one_path_is_no_change_and_never_loses_it():
    for seed in range(16):
        scores = tracked(paths(seed, 1, drift=0.002), SCARCE, key=jax.random.key(seed))[1]
        assert nmse_of(scores) < -35
        assert scores["changed"].sum() < 6


@pytest.mark.long
@pytest.mark.parametrize("noise", [0, 1e-10, 1e-4])
@pytest.mark.parametrize("budget", [SCARCE, AMPLE])
def test_a_matrix_that_stays_in_next_to_no_noise_is_finite_and_honest(budget, noise):
    runs = [
        tracked(
            np.tile(paths(seed, 1 + seed % 3)[0], (FRAMES, 1, 1)), budget, noise, key=jax.random.key(seed)
        )
        for seed in range(12)
    ]
    assert all(np.isfinite(own["error"]).all() and own["ok"][60:].all() for _, own in runs)
    assert np.mean([own["ok"] & (own["error"] > 10 * own["predicted_mse"]) for _, own in runs]) < 0.01


@pytest.mark.long
@pytest.mark.parametrize("is_fresh", [True, False])
def test_each_measurement_counts_by_its_own_stated_noise(is_fresh):
    for seed in range(4):
        frames, variances = paths(seed, 2, is_fresh=is_fresh, drift=0.002), 10 ** normal(seed, (1, AMPLE))
        scores = tracked(frames, AMPLE, 0.01 * variances / variances.mean())[1]
        assert abs(miss_of(scores)) < 3
        assert nmse_of(scores) < nmse_of(tracked(frames, AMPLE)[1]) - 2


@pytest.mark.long
def test_a_real_matrix_that_stays_at_100_db_never_locks_the_tracker_in_nan():
    for seed in range(30):
        frames = np.tile(normal(seed, (20, 3)) @ normal(seed + 30, (3, 28)), (60, 1, 1))
        scores = tracked(frames, 120, 3e-10, key=jax.random.key(seed))[1]
        assert not np.any(scores["code"] == Status.NOT_FINITE)


@pytest.mark.long
@pytest.mark.parametrize("size", [1e4, 1e5, 1e6])
def test_rounding_on_a_huge_mean_is_in_the_prediction(size):
    (frames, prior), mean = gauss_markov(0, (0.9, 0.9), 0.999), size * normal(1, SHAPE, complex)
    scores = tracked(frames + mean, SCARCE, prior=jaxlr.Prior.kronecker(prior.rows, prior.columns, mean))[1]
    assert nmse_of(scores) < -90
    assert not np.any(scores["error"] > 10 * scores["predicted_mse"])


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.01, 1, 10, 1000])
@pytest.mark.parametrize("budget", [SCARCE, AMPLE])
def test_the_prediction_does_not_collapse_where_a_path_fades_into_the_noise(budget, noise):
    runs = [
        tracked(paths(seed, 1) * normal(seed, (FRAMES, 1, 1), complex), budget, noise)[1] for seed in range(4)
    ]
    assert np.mean([own["ok"] & (own["error"] > 10 * own["predicted_mse"]) for own in runs]) < 0.01
    assert noise > 1 or np.mean([own["ok"] for own in runs]) > 0.6


@pytest.mark.long
def test_it_comes_back_from_a_long_outage():
    frames = paths(0, 1).astype(np.complex64)
    tracker, noises = tracked(frames, SCARCE)[0], np.full(FRAMES, 0.01, np.float32)
    with jax.enable_x64(False):
        for stretch in range(5):
            tracker, dark = scanned(tracker, jax.random.key(stretch), 0 * frames, noises, False)
        scores = jax.tree.map(np.asarray, scanned(tracker, KEY, frames, noises, False)[1])
    assert np.mean(np.asarray(dark["ok"])) < 0.05
    assert np.isfinite(scores["error"]).all()
    assert decibels(scores["error"][60:].mean() / 96) < -25


def test_a_matrix_that_the_budget_cannot_hold_is_flagged():
    scores = tracked(normal(0, (FRAMES, *SHAPE), complex), SCARCE)[1]
    assert np.mean(scores["code"] == Status.LOST) > 0.9


@pytest.mark.long
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_does_not_matter(scale):
    frames = paths(0, 2, drift=0.002)
    plain, scaled = (tracked(frames * own, AMPLE, 0.01 * own**2)[1] for own in (1, scale))
    assert nmse_of(scaled) == pytest.approx(nmse_of(plain), abs=1.5)


@pytest.mark.long
@pytest.mark.extra
def test_over_ten_thousand_frames_in_single_precision_nothing_creeps_or_grows():
    for frames in (paths(0, 1, drift=0.002, frames=10_000), gauss_markov(0, (0.9, 0.9), 0.99, 10_000)[0]):
        tracker, scores = tracked(frames, SCARCE)
        early, late = (scores["error"][part].mean() for part in (slice(500, 2500), slice(8000, None)))
        assert decibels(late / early) < 0.5
        assert abs(miss_of(scores)) < 2
        assert scores["ok"].mean() > 0.99
        with jax.enable_x64(False):
            new = jaxlr.Tracker(SHAPE, SCARCE, POWER)
        assert [leaf.nbytes for leaf in jax.tree.leaves(tracker)] == [
            leaf.nbytes for leaf in jax.tree.leaves(new)
        ]


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    "options",
    [
        {"hide_noise": True},
        {"hardware": PhaseShifters(2)},
        {"hardware": PhaseShifters(None, 2, noise_before_combiner=True), "hide_noise": True},
    ],
    ids=["unknown noise", "two bits", "two chains"],
)
def test_unknown_noise_and_phase_shifters_cost_little(options):
    frames = paths(0, 2, drift=0.002)
    scores = tracked(frames, AMPLE, **options)[1]
    assert nmse_of(scores) < nmse_of(tracked(frames, AMPLE)[1]) + 4
    assert abs(miss_of(scores)) < 3
    assert scores["ok"].mean() > 0.95


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("name", "budget", "goal"),
    [
        ("mimo60_walk", 120, -29.8),
        ("mimo60_walk", 32, -13),
        ("mimo60_lroom", 120, -15.5),
        ("mimo28_parking", 120, -13.8),
        ("latency_seattle", 420, -8.7),
        ("climate_north_america", 196, -42.5),
    ],
)
def test_real_sequences(data_folder, name, budget, goal):
    frames = np.load(data_folder / "stacks" / f"seq_{name}.npy")
    noise = np.mean(abs(frames[len(frames) // 2 :]) ** 2) / 100
    runs = [tracked(frames, budget, noise, key=jax.random.key(seed))[1] for seed in range(8)]
    assert max(map(nmse_of, runs)) < goal
    # The prediction is of a mean, and rounding alone sends any one run another way.
    assert abs(miss_of(jax.tree.map(lambda *scores: sum(scores), *runs))) < 2
