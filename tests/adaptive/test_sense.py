"""`sense`: its mathematics against NumPy, its limits, and its accuracy against the Cramér-Rao bound."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlr
from jaxlr import Instrument, Status, sense, simulate
from jaxlr.adaptive._krylov.schedule import as_schedule
from jaxlr.beams import PhaseShifters
from tests import reference
from tests.adaptive.instruments import KEY, Recorder, finish
from tests.beams.sounder import Sounder
from tests.reference import decibels, low_rank, normal, relative_error, with_spectrum

SHAPE, POWER = (12, 16), 384.0
DECAYING = with_spectrum(0, SHAPE, 10 * 0.6 ** np.arange(12), np.complex128)


@functools.cache
def trials_of(shape, budget, dtype=np.float32, hide_noise=False, **options):
    """Scores of 300 matrices with given singular values, at an SNR in dB."""

    def trial(key, values, noise):
        truth_key, noise_key, method_key = jax.random.split(key, 3)
        truth = jaxlr.synthetic.low_rank(truth_key, shape, singular_values=values, dtype=dtype)
        instrument = simulate(noise_key, truth, noise, hide_noise=hide_noise)
        found = sense(method_key, instrument, budget=budget, power=2.0 * truth.size, **options)
        scores = {name: getattr(found, name) for name in ("ok", "rank", "count", "power", "noise")}
        return scores | {"nmse": jaxlr.nmse(found, truth), "predicted": found.predicted_mse / truth.size}

    compiled = jax.jit(jax.vmap(trial, (0, None, None)))

    def run(values, snr_db):
        values = (
            np.pad(values, (0, min(shape) - len(values))) * np.prod(shape) ** 0.5 / np.linalg.norm(values)
        )
        return jax.tree.map(np.asarray, compiled(jax.random.split(KEY, 300), values, 10 ** (-snr_db / 10)))

    return run


def test_on_exact_measurements_it_projects_on_the_krylov_space():
    recorder = Recorder(DECAYING)
    found = sense(KEY, recorder.instrument(0.0), budget=104, power=POWER, checks=12)
    assert (recorder.steps, recorder.count, found.count) == (list(range(1, 9)), 104, 104)
    assert recorder.power == pytest.approx(POWER) == found.power
    assert found.ok, "energy beyond the rank is no fault"

    first = np.zeros(SHAPE[0], complex)
    first[: len(recorder.readings[0])] = recorder.readings[0]
    gram = DECAYING.conj().T @ DECAYING
    krylov = np.stack([np.linalg.matrix_power(gram, k) @ DECAYING.conj().T @ first for k in range(3)], axis=1)
    projected = DECAYING @ krylov @ np.linalg.pinv(krylov)
    assert found.rank == 3
    assert relative_error(found.matrix, projected) < 1e-6

    checks = recorder.matrices[-1]
    residual = recorder.readings[-1] - checks @ reference.vec(np.asarray(found.matrix))
    shown = DECAYING.size * np.sum(abs(residual) ** 2) / np.sum(abs(checks) ** 2)
    assert found.predicted_mse == pytest.approx(shown, rel=1e-6)


@settings(max_examples=300)
@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.integers(0, 6000),
    st.none() | st.integers(2, 12),
    st.integers(0, 5),
)
def test_a_schedule_keeps_to_every_limit(rows, columns, spare, rounds, chains):
    hardware = PhaseShifters(2, min(chains, rows)) if chains else None
    grain = hardware.chains if hardware else 1
    budget = 3 * grain + spare
    schedule = as_schedule((rows, columns), budget, rounds, None, hardware)
    counts = [read.count for read in schedule.reads]
    assert sum(counts) + schedule.checks <= budget
    assert min(*counts[:2], schedule.checks) > 0 <= min(counts)
    assert not any(count % grain for count in (*counts, schedule.checks))
    assert np.count_nonzero(counts) + (not schedule.is_joined) <= (rounds or np.inf)
    if hardware is None and rounds is None and not schedule.is_whole:
        assert sum(counts) + schedule.checks >= budget - min(rows, columns)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"budget": 2}, ValueError, "budget must be at least 3"),
        ({"budget": 50.5}, TypeError, "budget must be an integer"),
        ({"rounds": 1}, ValueError, "rounds must be at least 2"),
        ({"checks": 49}, ValueError, "part of the budget of 50"),
        ({"checks": 6, "hardware": PhaseShifters(2, 4)}, ValueError, "whole channel uses"),
        ({"power": 0}, ValueError, "power must be positive"),
    ],
)
def test_mistakes_are_named_before_anything_is_measured(keywords, error, message):
    recorder = Recorder(DECAYING)
    with pytest.raises(error, match=message):
        sense(KEY, recorder.instrument(0.1), **{"budget": 50, "power": POWER} | keywords)
    assert not recorder.steps


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize(
    ("shape", "noise", "options"),
    [
        ((12, 16), 1e-3, {}),
        ((40, 5), np.geomspace(5e-4, 2e-3, 400), {"rounds": 8}),
        ((14, 9), 1e-3, {"hardware": PhaseShifters(2, 4, noise_before_combiner=True)}),
    ],
)
def test_a_run_saved_at_every_step_gives_what_the_scan_gives(shape, noise, options, tmp_path):
    truth, path = low_rank(0, shape, 2, np.complex128), tmp_path / "run.npz"
    instrument, keywords = simulate(KEY, truth, noise), {"budget": 400, "power": POWER} | options
    run = jaxlr.start(KEY, "sense", shape, noise, **keywords)
    stepped = run.finish(instrument)
    for past in stepped.rounds:
        assert run.estimate().status is Status.UNFINISHED
        jaxlr.io.save(path, run.tell(past.readings))
        run = jaxlr.io.load(path)
    assert [past.step for past in run.rounds] == list(range(1, len(run.rounds) + 1))
    assert len(run.rounds) <= options.get("rounds", np.inf)
    scanned, found = sense(KEY, instrument, **keywords), run.estimate()
    assert (found.ok, found.count, found.rank) == (True, scanned.count, scanned.rank)
    assert found.count < 400, "it stops exploring at the noise"
    assert relative_error(found.matrix, scanned.matrix) < 1e-8
    assert found.predicted_mse == pytest.approx(scanned.predicted_mse)
    assert found.power == pytest.approx(POWER)


@pytest.mark.long
@pytest.mark.parametrize(("hardware", "rounds"), [(PhaseShifters(2, 4), None), (PhaseShifters(1, 2), 3)])
def test_phase_shifters_can_make_every_beam(hardware, rounds):
    truth = low_rank(0, SHAPE, 2, np.complex128)
    sounder = Sounder(truth, hardware, 1e-3)
    found = sense(KEY, sounder.instrument(), budget=300, power=POWER, rounds=rounds, hardware=hardware)
    assert (found.ok, found.uses) == (True, sounder.uses)
    assert sounder.uses * hardware.chains <= 300
    assert sounder.power == pytest.approx(POWER) == found.power
    assert jaxlr.nmse(found, truth) < 1e-3
    assert 0.2 < found.predicted_mse / np.linalg.norm(found.matrix - truth) ** 2 < 5


@pytest.mark.long
def test_a_traceable_instrument_gets_padded_maps_and_the_same_answer():
    truth = low_rank(0, (6, 8), 1)
    eager = sense(KEY, Instrument(lambda _, sensing: sensing(truth), (6, 8), 1e-4), budget=70, power=96.0)

    def traced(matrix):
        instrument = Instrument(lambda _, sensing: sensing(matrix), (6, 8), 1e-4, traceable=True)
        return sense(KEY, instrument, budget=70, power=96.0)

    padded = jax.jit(traced)(truth)
    assert (padded.count, padded.rank, eager.left.shape) == (eager.count, 1, (6, 1))
    assert relative_error(padded.matrix, eager.matrix) < 1e-10


@pytest.mark.long
def test_a_map_that_the_device_changed_is_fitted():
    truth = low_rank(0, SHAPE, 2)
    run = jaxlr.start(KEY, "sense", SHAPE, 1e-4, budget=150, power=POWER, rounds=6)
    while not run.done:
        applied = jaxlr.maps.Weighted(run.ask(), 1 + 0.2 * normal(run.step, run.ask().count))
        run = run.tell(applied(truth) + 0.01 * normal(50 + run.step, applied.count), applied=applied)
    assert run.estimate().ok
    assert jaxlr.nmse(run.estimate(), truth) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_hard_matrices_are_exact_without_noise_at_any_scale(dtype):
    def run(truth, noise=0.0):
        return sense(KEY, simulate(KEY, truth.astype(dtype), noise), budget=300, power=POWER)

    spike, centred = np.zeros(SHAPE), low_rank(0, SHAPE, 3)
    spike[11, 15], centred = 1, centred - centred.mean(axis=1, keepdims=True)
    equal = with_spectrum(0, SHAPE, [1, 1, 1], dtype)
    for truth in (
        spike,
        centred,
        np.ones(SHAPE),
        equal,
        1e15 * equal,
        1e-15 * equal,
        normal(0, SHAPE, dtype),
    ):
        found = run(truth)
        assert (found.ok, found.rank, found.dtype) == (True, np.linalg.matrix_rank(truth), dtype)
        assert jaxlr.nmse(found, truth) < 1e-9
    nothing = run(np.zeros(SHAPE))
    assert (nothing.ok, nothing.rank, np.any(nothing.matrix)) == (True, 0, False)
    assert run(np.zeros(SHAPE), 0.1).predicted_mse > 0


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(("shape", "budget"), [((1, 1), 3), ((1, 9), 40), ((9, 1), 40), ((20, 50), 5)])
def test_edge_shapes_and_budgets(shape, budget):
    scores = trials_of(shape, budget)([1.0], 30)
    assert scores["count"].max() <= budget
    np.testing.assert_allclose(scores["power"], 2 * np.prod(shape), rtol=1e-5)
    assert scores["nmse"].mean() < (1 if budget == 5 else 0.01)
    assert np.mean(scores["nmse"] > 10 * scores["predicted"]) <= 0.02


@pytest.mark.long
def test_gradients_are_right_in_noise_and_finite_without():
    def loss(truth, noise, power):
        found = sense(KEY, simulate(KEY, truth, noise), budget=110, power=power)
        return jaxlr.nmse(found, truth) + 1e-3 * found.predicted_mse

    reference.assert_gradient_is_right(loss, low_rank(0, (8, 12), 2, np.complex128), 0.01, 192.0, rtol=1e-4)
    gradient = jax.jit(jax.grad(loss))
    for truth in (low_rank(0, (8, 12), 1), with_spectrum(0, (8, 12), [1, 1]), np.ones((8, 12))):
        assert abs(gradient(truth.astype(np.float32), 0.0, 192.0)).max() < 1e-2


def test_the_program_does_not_grow_with_the_rounds():
    def products(budget):
        def run(truth):
            return sense(KEY, simulate(KEY, truth, 0.1), budget=budget, power=1.0)

        return str(jax.make_jaxpr(run)(np.ones((40, 40)))).count("dot_general")

    assert products(300) == products(1200)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(("budget", "most_db"), [(576, 2.5), (1152, 2.0)])
def test_an_exact_rank_that_it_is_not_told_comes_near_the_bound(budget, most_db):
    bound = 384**2 * 0.01 / 2000 / 1000
    for values in (np.ones(6), np.geomspace(1, 1 / 30, 6)):
        scores = trials_of((20, 50), budget, np.complex64)(values, 20)
        assert 0 < decibels(scores["nmse"].mean() / bound) < most_db
        assert abs(decibels(scores["predicted"].mean() / scores["nmse"].mean())) < 2
        assert (scores["ok"].mean() > 0.99, np.median(scores["rank"])) == (True, 6)


@pytest.mark.long
@pytest.mark.extra(after=2)
@pytest.mark.parametrize(
    ("budget", "dtype", "options"),
    [
        (1152, np.complex64, {}),
        (576, np.float32, {"hide_noise": True}),
        (800, np.float32, {"rounds": 2}),
        (800, np.complex64, {"hide_noise": True, "hardware": PhaseShifters(2, 4)}),
    ],
)
def test_it_is_never_worse_than_zero_and_knows_its_error(budget, dtype, options):
    run = trials_of((20, 50), budget, dtype, **options)
    for values in ([1.0], np.ones(6), 0.7 ** np.arange(20), np.ones(20)):
        for snr_db in (-20, -10, 0, 20):
            scores = run(values, snr_db)
            assert decibels(scores["nmse"].mean()) < 0.2
            assert scores["ok"].mean() >= 0.95
            assert np.mean(scores["ok"] & (scores["nmse"] > 10 * scores["predicted"])) <= 0.02
    assert np.median(run(np.ones(3), 20)["noise"]) == pytest.approx(0.01, rel=0.25)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
def test_a_wrong_noise_is_overruled_and_a_faulty_instrument_is_flagged():
    truth = low_rank(0, SHAPE, 2, np.complex128)

    def run(fault=lambda step, y: y, stated=1e-3, **options):
        def measure(step, sensing):
            return fault(step, np.asarray(sensing(truth)) + 1e-3**0.5 * normal(step, sensing.count, complex))

        return finish(jaxlr.start(KEY, "sense", SHAPE, stated, budget=300, power=POWER, **options), measure)

    sound = run()
    last, error = len(sound.rounds), jaxlr.nmse(sound.estimate(), truth)
    assert sound.estimate().ok
    for stated, status in (1e-6, Status.NOT_REPEATABLE), (0.1, Status.OK), (None, Status.OK):
        found = run(stated=stated).estimate()
        assert (found.status, jaxlr.nmse(found, truth) < 3 * error) == (status, True)
    assert not run(lambda step, y: 0 * y).estimate().ok
    assert run(lambda step, y: y.conj()).estimate().status is Status.NOT_REPEATABLE
    assert run(lambda step, y: y * (1.3 if step > 3 else 1)).estimate().status is Status.NOT_REPEATABLE
    assert run(lambda step, y: y[::-1] if step == last else y).estimate().status is Status.FAILED_CHECK


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize("budget", [60, 63])
def test_a_budget_that_ends_in_part_of_a_sweep_loses_nothing(budget):
    whole, more = (trials_of((8, 12), own)([1.0, 1.0], 20) for own in (59, budget))
    assert more["ok"].mean() > 0.98
    assert decibels(np.median(more["nmse"]) / np.median(whole["nmse"])) < 1


def test_without_checks_only_silence_confirms_it():
    def status(truth):
        return sense(KEY, simulate(KEY, truth, 1e-4), budget=150, power=POWER, checks=0).status

    assert (status(low_rank(0, SHAPE, 2, np.complex128)), status(DECAYING)) == (Status.OK, Status.UNCHECKED)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("name", "steps", "plain_db"),
    [
        ("wifi_csi_measured_4x4", 4, -14.1),
        ("mimo60_raytraced_lobby", 10, -12.2),
        ("latency_planetlab", 4, -10.4),
    ],
)
def test_real_matrices_match_plain_golub_kahan_steps(name, steps, plain_db, data_folder):
    truth = np.load(data_folder / f"{name}.npy")
    energy, budget = np.sum(abs(truth) ** 2), int(1.02 * steps * (sum(truth.shape) - steps)) + 24

    def trial(key, truth):
        instrument = simulate(jax.random.fold_in(key, 1), truth, energy / truth.size / 100)
        found = sense(key, instrument, budget=budget, power=2.0 * truth.size)
        return jaxlr.nmse(found, truth), found.predicted_mse / energy, found.ok

    nmse, predicted, ok = jaxlr.monte_carlo(trial, KEY, 200, args=(truth,)).mean
    assert (decibels(nmse) < plain_db + 0.3, abs(decibels(predicted / nmse)) < 1.5, ok) == (True, True, 1)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("truth", "noise", "budget"),
    [
        (np.ones((16, 1)), 1.0, 40),  # all of it is read, and then shrunk away
        (np.eye(8, 12) * 12**0.5, 1.0, 10**12),
        (np.ones((8, 12)), 0.0, 5),  # its one check can be exactly zero
        (np.outer(np.arange(16) == 15, 5 * np.cos(np.arange(32))), 1e-4, 150),  # beyond the partial probe
        (np.outer(np.arange(8) == 7, np.arange(12) == 4) * 10.0, 0.0, 80),
    ],
)
def test_structured_matrices_are_neither_missed_nor_flagged(truth, noise, budget):
    def run(key):
        instrument = simulate(jax.random.fold_in(key, 1), truth.astype(np.float32), noise)
        found = sense(key, instrument, budget=budget, power=2.0 * truth.size)
        return found.ok, ((found.matrix - truth) ** 2).sum(), found.predicted_mse

    ok, error, predicted = map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(KEY, 200)))
    assert (ok.mean() >= 0.95, np.mean(ok & (error > 10 * predicted)) <= 0.02) == (True, True)
    assert noise == 1 or budget == 5 or np.median(error) < 0.01
