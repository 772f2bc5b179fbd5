"""Staircase sensing, against an instrument that keeps its own accounts, dense algebra and the floor."""

import functools
import re

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxlr
from jaxlr import Instrument, Status, simulate, staircase, theory
from jaxlr.adaptive._staircase.schedule import as_schedule, best_schedule
from tests import reference
from tests.adaptive.instruments import KEY, Recorder
from tests.reference import low_rank, normal, relative_error, vec

SHAPE, R, POWER = (12, 16), 2, 384.0
# A corner, new columns, new rows with the first two again, and the same for the columns.
STAIRS, COUNT = ((5, 4), (5, 9), (14, 9), (14, 19)), 68
BY_HAND = {"rank": R, "budget": COUNT, "power": POWER, "schedule": STAIRS, "split": 0.2}
TRUTH = low_rank(0, SHAPE, R, np.complex128)


def decibels(ratio):
    return 10 * np.log10(ratio)


@given(
    st.integers(1, 3000),
    st.integers(1, 3000),
    st.integers(1, 12),
    st.floats(0, 1.2),
    st.sampled_from([None, 2, 3, 5]),
)
def test_every_schedule_is_whole_and_within_its_limits(rows, columns, rank, spare, rounds):
    shape, rank = (rows, columns), min(rank, rows, columns)
    budget = int(theory.degrees_of_freedom(shape, rank) * (1 + spare**3))
    schedule, split = best_schedule(shape, rank, budget, rounds)
    assert as_schedule(schedule.reach, shape, rank) == schedule
    assert min(schedule.counts) > 0
    assert sum(schedule.counts) <= budget
    assert len(schedule.reach) <= (rounds or 10)
    assert 0 < split < 1 or not schedule.later


@pytest.mark.parametrize(
    ("shape", "rank", "spare", "options"),
    [
        ((16, 12), 2, 0, {}),
        ((12, 16), 2, 100, {"mixed": True}),
        ((9, 4), 4, 5, {}),
        ((7, 9), 1, 9, {"rounds": 2}),
    ],
)
def test_it_is_exact_without_noise_and_spends_no_more_than_it_may(shape, rank, spare, options):
    truth, budget = low_rank(1, shape, rank, np.complex128), theory.degrees_of_freedom(shape, rank) + spare
    recorder = Recorder(truth)
    found = staircase(KEY, recorder.instrument(0.0), rank, budget=budget, power=POWER, **options)
    assert found.status is Status.OK
    assert relative_error(found.matrix, truth) < 1e-10
    assert found.count == recorder.count <= budget
    assert recorder.power == pytest.approx(POWER) == found.power
    assert recorder.steps == list(range(1, len(recorder.steps) + 1))
    assert len(recorder.steps) <= options.get("rounds", 10)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["white", "diagonal", "full"])
def test_the_estimate_is_the_weighted_least_squares_fit(kind):
    noise = {
        "white": 1e-8,
        "diagonal": 1e-8 * np.random.default_rng(0).permutation(np.geomspace(0.01, 1, COUNT)),
        "full": 1e-8 * np.asarray(jaxlr.noise.ar1(COUNT, 0.8)),
    }[kind]
    root = np.linalg.cholesky(reference.as_covariance(noise, COUNT))
    truth = low_rank(0, SHAPE, R)
    recorder = Recorder(truth, root @ normal(1, COUNT))
    found = staircase(KEY, recorder.instrument(noise), **BY_HAND)
    matrix, y = (
        np.linalg.solve(root, np.concatenate(part)) for part in (recorder.matrices, recorder.readings)
    )

    def product(flat):
        return flat[: SHAPE[0] * R].reshape(-1, R) @ flat[SHAPE[0] * R :].reshape(R, -1)

    start = np.append(found.left, found.right)
    best = product(
        scipy.optimize.least_squares(lambda flat: matrix @ vec(product(flat)) - y, start, xtol=1e-15).x
    )
    assert found.ok
    assert np.linalg.norm(found.matrix - best) < 0.1 * np.linalg.norm(best - truth)


@functools.cache
def trial_of(shape, rank, budget, hide_noise=False):
    def trial(key, noise, values):
        truth_key, noise_key, method_key = jax.random.split(key, 3)
        gaussian = jaxlr.synthetic.low_rank_factors(truth_key, shape, rank)
        shaped = jaxlr.synthetic.low_rank_factors(truth_key, shape, singular_values=values)
        truth = jax.tree.map(lambda a, b: jax.numpy.where(values[0] > 0, b, a), gaussian, shaped)
        instrument = simulate(noise_key, truth, noise, hide_noise=hide_noise)
        found = staircase(method_key, instrument, rank, budget=budget, power=2.0 * shape[0] * shape[1])
        energy = ((truth.left.T @ truth.left) * (truth.right @ truth.right.T)).sum()
        scores = {"nmse": jaxlr.nmse(found, truth), "bar": found.predicted_mse / energy}
        return scores | {"ok": found.ok, "noise": found.noise}

    return trial


def run(shape, rank, budget, noise, trials, condition=None, **options):
    values = np.zeros(rank) if condition is None else np.geomspace(1, 1 / condition, rank)
    values *= (rank * shape[0] * shape[1]) ** 0.5 / max(np.linalg.norm(values), 1)
    trial = trial_of(shape, rank, budget, **options)
    return jaxlr.monte_carlo(trial, KEY, trials, args=(noise, values), batch_size=1).mean


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "rank", "budget", "trials", "reference_db"),
    [((20, 50), 6, 426, 400, -25.1), ((1000, 1000), 10, 21_886, 6, -53.2)],
)
def test_it_matches_the_reference_at_any_spectrum_and_knows_its_error(
    shape, rank, budget, trials, reference_db
):
    for condition, allowance in ((None, 0.3), (1, 1.2), (30, 1.2)):
        mean = run(shape, rank, budget, 0.1, trials, condition)
        assert decibels(mean["nmse"]) < reference_db + allowance
        assert abs(decibels(mean["bar"] / mean["nmse"])) < 1
        assert mean["ok"] > 0.98


@pytest.mark.long
def test_a_low_snr_loses_no_direction():
    floor = theory.floor((1000, 1000), 10, 2e6, 10.0) / 1e7
    assert decibels(run((1000, 1000), 10, 21_886, 10.0, 12)["nmse"] / floor) < 4.2


@pytest.mark.long
def test_unknown_noise_is_estimated():
    mean = run((20, 50), 6, 426, 0.1, 400, hide_noise=True)
    assert mean["noise"] == pytest.approx(0.1, rel=0.1)
    assert decibels(mean["nmse"]) < -24.8
    assert abs(decibels(mean["bar"] / mean["nmse"])) < 1


@pytest.mark.long
def test_on_a_real_matrix_it_is_well_ahead_of_two_step(data_folder):
    truth = np.load(data_folder / "wifi_csi_measured_4x4.npy").astype(complex)
    noise, power = np.mean(abs(truth) ** 2) / 100, 2.0 * truth.size

    def trial(key):
        found = staircase(
            key, simulate(key, truth, noise), 6, budget=theory.count(truth.shape, 6, 9), power=power
        )
        return jaxlr.nmse(found, truth), found.ok

    error, ok = jaxlr.monte_carlo(trial, KEY, 50, batch_size=1).mean
    assert decibels(error) < -15.7 - 0.5
    assert ok < 0.1, "the matrix is not of rank 6"


@functools.partial(jax.jit, static_argnames="mixed")
def simulated(truth, noise, power=POWER, split=0.2, mixed=False):
    return staircase(
        KEY, simulate(KEY, truth, noise), **BY_HAND | {"power": power, "split": split}, mixed=mixed
    )


@pytest.mark.long
def test_float32_at_any_scale_and_rank():
    truth = TRUTH.astype(np.complex64)
    unit = simulated(truth, 1e-3)
    assert (unit.dtype, unit.predicted_mse.dtype) == (np.complex64, np.float32)
    for scale in (1e-15, 1e15):
        scaled = simulated(truth * np.float32(scale), 1e-3 * scale**2)
        assert scaled.ok
        assert relative_error(np.asarray(scaled.matrix, complex) / scale, unit.matrix) < 1e-4
    assert simulated(truth * np.float32(1e-30), 0.0).ok
    for lower in (low_rank(0, SHAPE, 1, np.complex64), np.ones_like(truth), np.zeros_like(truth)):
        found = simulated(lower, 0.0)
        assert found.ok
        np.testing.assert_allclose(found.matrix, lower, atol=1e-4)


def test_bad_traced_values_and_too_low_a_rank_are_flagged():
    truth = TRUTH.astype(np.complex64)
    for arguments, status in (
        ((truth * np.float32(np.nan), 0.1), Status.NOT_FINITE),
        ((truth, -0.1), Status.BAD_NOISE),
    ):
        found = simulated(*arguments)
        assert found.status is status
        assert np.isnan(found.matrix).all()
    assert simulated(low_rank(0, SHAPE, 4, np.complex64), 1e-4).status is Status.RANK_TOO_LOW


@functools.partial(jax.jit, static_argnames="budget")
def many_runs(truths, noise, dead_step=0, budget=350):
    """The error, the error bar and the status for each 40 x 60 matrix of rank 3, with a key of its own."""

    def one(index):
        key, truth = jax.random.fold_in(KEY, index), truths[index]

        def measure(step, sensing):
            draws = jaxlr.noise.draw(jax.random.fold_in(key, step), noise, sensing.count)
            return sensing(truth) * (step != dead_step) + draws

        instrument = Instrument(measure, truth.shape, noise, traceable=True)
        found = staircase(key, instrument, 3, budget=budget, power=4800.0, rounds=5)
        return ((found.matrix - truth) ** 2).sum(), found.predicted_mse, found.code

    return jax.lax.map(one, np.arange(len(truths)))


GAUSSIAN = np.stack([low_rank(seed, (40, 60), 3) for seed in range(100)])
BLOCKS = np.stack(
    [
        scipy.linalg.block_diag(*(low_rank(3 * seed + k, (13 + (k == 0), 20), 1) for k in range(3)))
        for seed in range(100)
    ]
)


@pytest.mark.long
def test_a_round_with_the_signal_off_is_flagged():
    assert np.mean(many_runs(GAUSSIAN, 0.01, 0)[2] == Status.OK) >= 0.98
    for step in range(1, 6):
        error, bar, code = many_runs(GAUSSIAN, 0.01, step)
        assert np.mean((code == Status.OK) & (error > 4 * bar)) <= 0.02


@pytest.mark.long
def test_exact_measurements_lose_no_block_unseen():
    error, _, code = many_runs(BLOCKS, 0.0, 0)
    assert np.mean(code == Status.OK) > 0.8
    assert error[code == Status.OK].max() < 1e-5


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.0, 1e-20])
@pytest.mark.parametrize("others", ["zero", "copies"])
def test_exact_measurements_do_not_hide_rows_that_the_first_rounds_missed(noise, others):
    truths = GAUSSIAN.copy()
    truths[:, 10:] = 0 if others == "zero" else truths[:, :1]
    error, _, code = many_runs(truths, noise, 0)
    is_wrong = error > 1e-5
    assert 0.1 < is_wrong.mean() < 0.9
    assert (code[is_wrong] == Status.PILOTS_MISSED).all()
    assert np.mean(code[~is_wrong] == Status.OK) > 0.95


@pytest.mark.long
def test_directions_under_the_noise_are_no_sign_of_a_higher_rank():
    weak = np.stack([reference.with_spectrum(seed, (40, 60), [50, 0.5, 0.005]) for seed in range(100)])
    assert np.mean(many_runs(weak, 0.01, 0)[2] == Status.OK) >= 0.95


@pytest.mark.long
def test_with_nothing_to_spare_a_singular_corner_is_flagged():
    error, bar, code = many_runs(BLOCKS, 1e-4, 0, budget=291)
    assert np.mean(error > 4 * bar) > 0.1
    assert np.mean((code == Status.OK) & (error > 4 * bar)) <= 0.02


@pytest.mark.long
def test_mixing_finds_a_direction_that_lives_in_one_entry():
    errors = {False: [], True: []}
    for place in range(0, 192, 17):
        truth = low_rank(0, SHAPE, 1, np.complex64)
        truth.flat[place] += 10
        for mixed in errors:
            errors[mixed].append(relative_error(simulated(truth, 1e-6, mixed=mixed).matrix, truth))
    assert max(errors[True]) < 0.01 < max(errors[False])


@pytest.mark.long
def test_gradients_in_the_matrix_noise_power_and_split():
    weights = normal(3, SHAPE, np.complex128)
    check = reference.gradient_checker(lambda *given: (weights.conj() * simulated(*given).matrix).real.sum())
    check(TRUTH, 0.01, POWER, 0.2, only=[0])
    check(TRUTH, 0.01, POWER, 0.2, only=[1, 2, 3], step=1e-4)
    check(TRUTH, 0.0, POWER, 0.2, only=[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "options", "noise"),
    [
        (SHAPE, BY_HAND, 0.01),
        ((16, 12), {"rank": R, "budget": 90, "power": POWER, "rounds": 3, "mixed": True}, 0.01),
        (SHAPE, BY_HAND, np.geomspace(0.001, 0.1, COUNT)),
    ],
    ids=["wraps", "skips", "coloured"],
)
def test_the_scan_gives_what_the_maps_of_a_run_give(shape, options, noise):
    instrument = simulate(KEY, low_rank(0, shape, R, np.complex128), noise)
    run = jaxlr.start(KEY, "staircase", shape, noise, **options).finish(instrument)
    assert run._machine.schedule.later[-1].skips == ("mixed" in options)
    scanned, stepped = staircase(KEY, instrument, **options), run.estimate()
    assert relative_error(scanned.matrix, stepped.matrix) < 1e-11
    assert float(scanned.predicted_mse) == pytest.approx(float(stepped.predicted_mse), rel=1e-9)


def test_the_program_does_not_grow_with_the_rounds():
    def products(rounds):
        reach = [(4 + 3 * (step // 2), 4 + 3 * ((step + 1) // 2)) for step in range(rounds - 2)]
        reach += [(30, reach[-1][1]), (30, 30)]
        options = {"budget": 200, "power": POWER, "schedule": reach, "split": 0.2}
        sense = jax.jit(lambda truth: staircase(KEY, simulate(KEY, truth, 0.1), R, **options))
        return len(re.findall("dot_general|custom_call|while", sense.lower(np.ones((30, 30))).as_text()))

    assert products(10) == products(4)


def test_a_factored_truth_is_never_formed():
    def sense(left, right):
        instrument = simulate(KEY, jaxlr.Factored(left, right), 0.1)
        return staircase(KEY, instrument, 2, budget=72_000, power=1e8, rounds=4, mixed=True).left

    text = (
        jax.jit(sense)
        .lower(*(jax.ShapeDtypeStruct(shape, float) for shape in ((16384, 2), (2, 16000))))
        .as_text()
    )
    sizes = [int(a) * int(b) for a, b in re.findall(r"<(\d+)x(\d+)x", text)]
    assert 16384 < max(sizes) < 50 * 16384


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 51}, "under the minimum of 52"),
        ({"rounds": 1}, "minimum of 192 .* in one round"),
        ({"rank": None}, "needs the rank"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"power": 0}, "power must be positive"),
        ({"noise": np.ones(30)}, "describes 30 measurements"),
        ({"schedule": STAIRS}, "needs its split"),
        ({"schedule": STAIRS, "split": 0.2, "budget": 60}, "takes 68 measurements in 4 rounds"),
        ({"schedule": STAIRS[:2], "split": 0.2}, "must reach all"),
        ({"schedule": ((5, 4), (12, 16)), "split": 0.2}, "in turn"),
        ({"schedule": (5, 4), "split": 0.2}, r"list of \(rows, columns\)"),
    ],
)
def test_a_bad_argument_is_named_before_anything_is_measured(change, message):
    arguments = {"rank": R, "budget": COUNT, "power": POWER} | change
    instrument = Instrument(lambda *_: pytest.fail("measured"), SHAPE, arguments.pop("noise", 0.1))
    with pytest.raises((ValueError, TypeError), match=message):
        staircase(KEY, instrument, **arguments)


@pytest.mark.long
def test_variances_over_five_decades_do_not_pass_for_a_higher_rank():
    def is_ok(key, rank):
        truth_key, noise_key, colour_key = jax.random.split(key, 3)
        truth = jaxlr.synthetic.low_rank(truth_key, (14, 22), 4, dtype=np.float32)
        noise = 0.01 * 10 ** jax.random.uniform(colour_key, (180,), minval=-5, maxval=0)
        return staircase(key, simulate(noise_key, truth, noise), rank, budget=180, power=600.0).ok

    with jax.enable_x64(False):
        too_low, right = jaxlr.sweep(is_ok, KEY, 100, {"rank": [3, 4]}, ["rank"]).mean
    assert too_low == 0
    assert right > 0.9
