"""`sense` with a prior: what it gains from a good one, and what a stale one costs."""

import functools

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Instrument, Prior, Status, design, maps, sense, simulate
from jaxlr.beams import PhaseShifters
from jaxlr.noise import ar1
from tests.adaptive.instruments import KEY, Recorder, finish
from tests.beams.sounder import Sounder
from tests.priors.dense import decaying
from tests.reference import decibels, low_rank, normal, relative_error

SHAPE, BUDGET, POWER = (12, 16), 130, 384.0
SMOOTH = Prior.kronecker(decaying(12, 0.95), decaying(16, 0.95))
WITH_MEAN = Prior.kronecker(0.01 * decaying(12, 0.99), decaying(16, 0.99), 3 * normal(0, SHAPE))
CASES = {
    "good": (SMOOTH, np.asarray(SMOOTH.sample(KEY))),
    "stale": (SMOOTH, low_rank(0, SHAPE, 2)),
    "changed": (WITH_MEAN, np.asarray(WITH_MEAN.sample(KEY)) + low_rank(1, SHAPE, 1)),
}


@functools.cache
def compiled(budget, hide_noise):
    def trial(key, truth, noise, prior):
        noise_key, method_key = jax.random.split(key)
        instrument = simulate(noise_key, truth, noise, hide_noise=hide_noise)
        found = sense(method_key, instrument, budget=budget, power=2.0 * truth.size, prior=prior)
        scores = {
            name: getattr(found, name, True) for name in ("ok", "explored", "predicted_mse", "mse_bound")
        }
        return scores | {"error": (abs(found.matrix - truth) ** 2).sum(), "noise": found.noise / noise}

    return jax.jit(jax.vmap(trial, (0, 0, None, None)))


def trials(truths, prior, noise, budget=BUDGET, hide_noise=False):
    return compiled(budget, hide_noise)(jax.random.split(KEY, len(truths)), truths, noise, prior)


def low_ranks(rank):
    return np.array([low_rank(seed, SHAPE, rank) for seed in range(300)])


def miss_of(scores):
    return decibels(scores["predicted_mse"].mean() / scores["error"].mean())


@pytest.mark.parametrize("case", CASES)
def test_a_lab_gets_the_budget_the_power_and_a_true_prediction(case):
    prior, truth = CASES[case]
    recorder = Recorder(truth, 0.03 * normal(0, BUDGET))
    found = sense(KEY, recorder.instrument(9e-4), budget=BUDGET, power=POWER, prior=prior)
    assert (found.ok, found.explored, found.rank == 12) == (True, case != "good", case != "stale")
    assert recorder.steps == list(range(1, len(recorder.steps) + 1))
    assert (len(recorder.steps) == 2) == (case == "good")
    assert found.count == recorder.count <= BUDGET
    np.testing.assert_allclose([found.power, recorder.power], POWER)
    assert relative_error(found.matrix, truth) < 0.08
    assert 0.2 < found.predicted_mse / np.sum((found.matrix - truth) ** 2) < 5


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("case", CASES)
def test_compiled_stepped_saved_and_traced_runs_agree(case, tmp_path):
    prior, truth = CASES[case]
    instrument, options = simulate(KEY, truth, 1e-3), {"budget": BUDGET, "power": POWER, "prior": prior}
    run = jaxlr.start(KEY, "sense", SHAPE, 1e-3, **options)
    jaxlr.io.save(tmp_path / "run.npz", run.tell(instrument.measure(1, run.ask())))
    run = finish(jaxlr.io.load(tmp_path / "run.npz"), instrument.measure)
    jaxlr.io.save(tmp_path / "run.npz", run)
    stepped, whole = jaxlr.io.load(tmp_path / "run.npz").estimate(), sense(KEY, instrument, **options)
    assert relative_error(stepped.matrix, whole.matrix) < 1e-9
    for name in ("explored", "count", "power", "predicted_mse", "mse_bound"):
        np.testing.assert_allclose(getattr(stepped, name), getattr(whole, name), rtol=1e-7)

    def spent(truth):
        powers = []

        def measure(step, sensing):
            powers.append(sensing.power)
            return sensing(truth)

        return sense(KEY, Instrument(measure, SHAPE, 1e-3, traceable=True), rounds=7, **options), sum(powers)

    traced, power = jax.jit(spent)(truth)
    plain = sense(KEY, Recorder(truth).instrument(1e-3), rounds=7, **options)
    assert relative_error(traced.matrix, plain.matrix) < 1e-8
    np.testing.assert_allclose(power, POWER)


@pytest.mark.long
@pytest.mark.extra(after=2)
@pytest.mark.parametrize("hide_noise", [False, True])
@pytest.mark.parametrize(("noise", "scale"), [(1.0, 1), (1e-2, 1), (1e-2, 1e3), (1e-2, 1e-3)])
def test_a_true_prior_comes_near_its_design_at_any_scale(noise, scale, hide_noise):
    scores = trials(scale * SMOOTH.sample(KEY, 300), SMOOTH, noise * scale**2, hide_noise=hide_noise)
    best = design.for_prior(SMOOTH, BUDGET - 24, POWER, noise).mse * scale**2
    assert decibels(scores["error"].mean() / best) < 1.2
    assert abs(miss_of(scores)) < 1.5
    assert scores["ok"].mean() > 0.98
    assert scores["explored"].mean() < 0.1
    assert np.mean(scores["error"] < scores["mse_bound"]) > 0.95
    assert abs(decibels(scores["noise"].mean())) < 1.5


@pytest.mark.long
@pytest.mark.parametrize("prior", [SMOOTH, WITH_MEAN, Prior.kronecker(np.eye(12), np.eye(16))])
def test_a_stale_or_empty_prior_costs_little(prior):
    scores, alone = (trials(low_ranks(2), each, 0.02) for each in (prior, None))
    assert decibels(np.median(scores["error"]) / np.median(alone["error"])) < 1
    assert scores["explored"].mean() > 0.96
    assert np.mean(scores["ok"] & (scores["error"] > 10 * scores["predicted_mse"])) < 0.02


@pytest.mark.long
@pytest.mark.parametrize("size", [0.1, 30])
def test_a_deep_fade_takes_the_mean_with_it_in_single_precision(size):
    prior = SMOOTH._replace(mean=size * normal(0, SHAPE))._at_precision(np.float32)
    for scale in np.float32([1, 1e-6]):
        scores = trials(scale * prior.sample(KEY, 100), prior, 1e-2 * scale**2)
        assert np.median(scores["error"]) < 2 * design.for_prior(prior, BUDGET, POWER, 1e-2).mse * scale**2
        assert np.mean(scores["error"] > 10 * scores["predicted_mse"]) == 0


@pytest.mark.long
def test_what_still_holds_of_a_prior_is_kept():
    usual = np.asarray(WITH_MEAN.sample(KEY, 300))
    for truths, most in [(usual + low_ranks(1), 0.003), (usual / 2, 1e-4)]:
        scores = trials(truths, WITH_MEAN, 0.01)
        assert np.median(scores["error"]) < most * np.mean(truths**2) * usual[0].size
        misses = decibels(scores["predicted_mse"] / scores["error"])
        assert abs(np.median(misses)) < 2
        assert np.mean(misses < -10) < 0.01


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("mimo60_walk", -20.2),
        ("mimo60_lroom", -15.5),
        ("mimo28_parking", -13.8),
        ("latency_seattle", -5.3),
        ("climate_north_america", -56.1),
    ],
)
def test_real_sequences_come_near_the_best_of_a_fixed_design_and_none(data_folder, name, best):
    stack = np.load(data_folder / "stacks" / f"seq_{name}.npy")
    past, future = stack[: len(stack) // 2], stack[len(stack) // 2 :]
    future, energy = np.resize(future, (3 * len(future), *stack.shape[1:])), np.mean(abs(future) ** 2)
    scores = trials(future, Prior.fit(past), energy / 100, 2 * sum(stack.shape[1:]) + 24)
    assert decibels(scores["error"].mean() / energy / stack[0].size) < best + 2
    assert abs(miss_of(scores)) < 2


@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (lambda step, y: y + 1e3 * (step == 2) * (np.arange(len(y)) == 90), Status.OUTLIER),
        (lambda step, y: y * (1 + step), Status.NOT_REPEATABLE),
    ],
)
def test_faults_of_the_instrument_are_flagged(fault, status):
    recorder = Recorder(CASES["good"][1], 0.03 * normal(0, BUDGET))
    instrument = Instrument(lambda step, sensing: fault(step, recorder(step, sensing)), SHAPE, 9e-4)
    assert sense(KEY, instrument, budget=BUDGET, power=POWER, prior=SMOOTH).status is status


@pytest.mark.long
def test_maps_that_were_applied_in_place_of_those_asked_for():
    prior, truth = CASES["good"]
    run = jaxlr.start(KEY, "sense", SHAPE, 1e-6, budget=BUDGET, power=POWER, prior=prior)
    while not run.done:
        asked = np.asarray(run.ask().to_dense())
        applied = maps.Dense(asked * (1 + 0.05 * normal(run.step, asked.shape)), SHAPE)
        run = run.tell(applied(truth), applied=applied)
    assert (
        np.sum((run.estimate().matrix - truth) ** 2)
        < 2 * design.for_prior(prior, BUDGET - 24, POWER, 1e-6).mse
    )


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("shape", "budget", "noise", "options"),
    [
        ((1, 1), 8, 0.01, {}),
        ((1, 9), 30, 0.0, {"checks": 0}),
        ((3, 4), 60, np.linspace(0.01, 0.02, 60), {"rounds": 3}),
        ((9, 7), 8, 0.01, {"rounds": 2}),
    ],
)
def test_small_matrices_and_budgets(shape, budget, noise, options):
    prior = Prior.kronecker(*(decaying(length, 0.99) for length in shape))
    truth = prior.sample(KEY, dtype=complex)
    found = sense(KEY, simulate(KEY, truth, noise), budget=budget, power=100.0, prior=prior, **options)
    assert (found.ok, found.count <= budget) == (True, True)
    assert relative_error(found.matrix, truth) < (0.3 if budget == 8 else 0.1 if np.any(noise) else 1e-6)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("case", ["good", "stale"])
def test_gradients_are_those_of_the_way_taken(case):
    def error(scale, power):
        truth, prior = scale * CASES[case][1], SMOOTH._rescaled(scale)
        found = sense(KEY, simulate(KEY, truth, 0.01), budget=BUDGET, power=power, prior=prior)
        return ((found.matrix - truth) ** 2).sum()

    slopes, error = jax.jit(jax.grad(error, (0, 1)))(1.0, POWER), jax.jit(error)
    steps = (
        error(1 + 1e-6, POWER) - error(1 - 1e-6, POWER),
        error(1.0, POWER + 1e-6) - error(1.0, POWER - 1e-6),
    )
    np.testing.assert_allclose(slopes, np.array(steps) / 2e-6, rtol=1e-3)


def test_what_it_cannot_do_is_refused():
    begin = functools.partial(jaxlr.start, KEY, "sense", SHAPE, 0.1, power=POWER, prior=SMOOTH)
    with pytest.raises(ValueError, match="budget must be at least 8"):
        begin(budget=7)
    with pytest.raises(ValueError, match="whole channel uses"):
        begin(budget=BUDGET, checks=5, hardware=PhaseShifters(2, 2))


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("case", "hardware", "noise"),
    [
        ("good", PhaseShifters(1), 1e-3),
        ("good", PhaseShifters(2, 3, noise_before_combiner=True), None),
        ("stale", PhaseShifters(2, 2, noise_before_combiner=True), 1e-3),
    ],
)
def test_on_phase_shifters_it_asks_only_for_their_beams(case, hardware, noise, tmp_path):
    prior, truth = CASES[case]
    sounder, options = Sounder(truth, hardware, 1e-3), {"budget": 190, "power": POWER, "hardware": hardware}
    run = finish(
        jaxlr.start(KEY, "sense", SHAPE, noise, prior=prior, **options),
        lambda _, sensing: sounder(*sensing.beams()),
    )
    jaxlr.io.save(tmp_path / "run.npz", run)
    found = jaxlr.io.load(tmp_path / "run.npz").estimate()
    assert (found.ok, found.explored, found.uses * hardware.chains) == (True, case == "stale", found.count)
    np.testing.assert_allclose([found.power, sounder.power], POWER)
    assert relative_error(found.matrix, truth) < 0.05
    assert 0.3 < found.predicted_mse / np.sum(abs(found.matrix - truth) ** 2) < 3


@pytest.mark.long
def test_on_phase_shifters_a_true_prior_comes_near_its_design_and_a_stale_one_is_left():
    hardware, prior = PhaseShifters(2, 2), Prior.kronecker(ar1(12, 0.95j), ar1(16, -0.95))

    def trial(key, truth):
        found = sense(
            key, simulate(key, truth, 0.01), budget=BUDGET, power=POWER, prior=prior, hardware=hardware
        )
        return {"error": (abs(found.matrix - truth) ** 2).sum(), **vars(found)}

    run, keys = jax.jit(jax.vmap(trial)), jax.random.split(KEY, 60)
    good, stale = run(keys, prior.sample(KEY, 60)), run(keys, low_ranks(1)[:60].astype(complex))
    assert decibels(good["error"].mean() / design.for_prior(prior, BUDGET, POWER, 0.01).mse) < 3
    assert abs(miss_of(good)) < 1
    assert good["explored"].mean() < 0.1 < 0.9 < stale["explored"].mean()
