"""`sense` on stacks and with arrays. Each program takes seconds to compile, so the tests share a few."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr import beams, io, maps, synthetic
from tests.accelerators import assert_lowers_cleanly
from tests.beams.sounder import Sounder
from tests.reference import decibels, normal, relative_error
from tests.wideband.channels import (
    DEPTH,
    KEY,
    POWER,
    SHAPE,
    by_columns,
    energy,
    plane_waves,
    shared_subspaces,
    through,
)

pytestmark = pytest.mark.long

BUDGET, NOISE, PLANE = 120, 1e-3, ((1, 8), (3, 4))


@functools.partial(jax.jit, static_argnames=("budget", "arrays", "hardware", "hide_noise"))
def sensed(key, truth, noise=NOISE, budget=BUDGET, arrays=None, hardware=None, hide_noise=False):
    noise_key, method_key = jax.random.split(key)
    instrument = jaxlr.simulate(noise_key, truth, noise, hide_noise=hide_noise)
    power = 2.0 * truth.shape[-2] * truth.shape[-1]
    return jaxlr.sense(method_key, instrument, budget=budget, power=power, arrays=arrays, hardware=hardware)


def survey(draw, *arguments, trials=6, **options):
    """The mean NMSE and its prediction, in dB, and the estimates. All must be `ok`."""
    truths = [draw(seed) for seed in range(trials)]
    found = [sensed(jax.random.key(seed), own, *arguments, **options) for seed, own in enumerate(truths)]
    assert all(own.ok for own in found)
    pairs = [
        (jaxlr.nmse(own, truth), own.predicted_mse / energy(truth))
        for own, truth in zip(found, truths, strict=True)
    ]
    return *decibels(np.mean(pairs, axis=0)), found


def bound(unknowns, noise=NOISE):
    """The NMSE, in dB, of so many unknowns in each matrix that share all the power evenly."""
    return decibels(unknowns**2 * noise / POWER / np.prod(SHAPE))


@pytest.mark.parametrize(("dtype", "hide_noise"), [(np.float32, False), (np.complex128, True)])
def test_shared_subspaces_take_fewer_measurements_than_a_matrix_has_unknowns(dtype, hide_noise):
    """Rank 4 has 64 unknowns, and a sweep of each side takes 20 measurements."""
    error, predicted, found = survey(
        lambda seed: shared_subspaces(seed, 4, dtype=dtype), budget=56, hide_noise=hide_noise
    )
    assert error < bound(64) + 6
    assert predicted == pytest.approx(error, abs=5)
    assert (found[0].dtype, found[0].shape, found[0].count) == (dtype, (DEPTH, *SHAPE), 56)
    assert found[0].power == pytest.approx(POWER, rel=1e-4)
    assert np.mean([own.noise for own in found]) == pytest.approx(NOISE, rel=0.3)


def test_a_low_rank_along_frequency_cuts_the_noise():
    def flat(seed):
        return shared_subspaces(seed, 2, 1) * np.exp(1j * np.arange(32))[:, None, None]

    assert survey(flat, 0.1)[0] < survey(lambda seed: shared_subspaces(seed, 2, 32), 0.1)[0] - 3


def test_angles_are_used_where_they_hold_and_left_where_they_do_not():
    waves, others = (
        functools.partial(plane_waves, count=3, sides=PLANE),
        functools.partial(shared_subspaces, rank=2),
    )
    error, predicted, found = survey(waves, arrays=PLANE)
    assert error < survey(waves)[0] - 5
    assert predicted == pytest.approx(error, abs=6)
    assert min(own.angular for own in found) > 0.8
    error, predicted, found = survey(others, arrays=PLANE)
    assert error < survey(others)[0] + 4
    assert predicted == pytest.approx(error, abs=5)
    assert np.mean([own.angular for own in found]) < 0.4


def test_element_errors_are_learned():
    def draw(seed):
        errors = {"gain_error_db": 0.5, "phase_error_degrees": 5.0}
        return synthetic.with_element_errors(
            jax.random.key(seed), plane_waves(seed, 3, sides=PLANE), **errors
        )

    assert survey(draw, arrays=PLANE)[0] < min(survey(draw)[0], -35)  # the errors are at -17 dB


def test_one_matrix_takes_fewer_measurements_than_it_has_unknowns_in_either_order():
    def draw(seed):
        return by_columns(plane_waves(seed, 3, 1, ((1, 16), (3, 4)))[0], (3, 4))

    error, _, found = survey(draw, budget=60, arrays=(16, (3, 4, "by columns")))  # rank 3 has 75 unknowns
    assert error < -35
    assert found[0].shape == (16, 12)


@pytest.mark.parametrize(
    ("hardware", "arrays"),
    [(beams.PhaseShifters(2, 2, noise_before_combiner=True), PLANE), (beams.PhaseShifters(1, 3), None)],
)
def test_a_device_is_asked_only_for_beams_that_it_can_make(hardware, arrays):
    stack = plane_waves(0, 2, sides=PLANE)
    sounders = [Sounder(matrix, hardware, NOISE, seed) for seed, matrix in enumerate(stack)]
    device = jaxlr.Instrument(
        lambda _, sensing: [own(*sensing.beams()) for own in sounders], stack.shape, NOISE
    )
    found = jaxlr.sense(KEY, device, budget=BUDGET, power=POWER, hardware=hardware, arrays=arrays)
    assert found.ok
    assert (found.uses, found.power) == (sounders[0].uses, pytest.approx(sounders[0].power))
    assert (found.count, found.power) == (BUDGET, pytest.approx(POWER))
    assert decibels(jaxlr.nmse(found, stack)) < -30
    assert decibels(found.predicted_mse / energy(found.matrix - stack)) == pytest.approx(0, abs=7)


@pytest.mark.extra(after=1)
@pytest.mark.parametrize("arrays", [None, (8, (3, 4, "by columns"))])
def test_a_run_that_is_saved_each_round_gives_what_sense_does(arrays, tmp_path):
    stack, (noise_key, method_key) = by_columns(plane_waves(1, 2, sides=PLANE), (3, 4)), jax.random.split(KEY)
    instrument = jaxlr.simulate(noise_key, stack, NOISE)
    run = jaxlr.start(method_key, "sense", stack.shape, NOISE, budget=60, power=POWER, arrays=arrays)
    while not run.done:
        run = run.tell(instrument.measure(run.step, run.ask()))
        io.save(tmp_path / "run.npz", run, force=True)
        run = io.load(tmp_path / "run.npz")
        if run.step == 2:
            with pytest.warns(UserWarning, match="go on with the run"):
                assert run.estimate().shape == stack.shape
    io.save(tmp_path / "estimate.npz", run.estimate())
    found, whole = io.load(tmp_path / "estimate.npz"), sensed(KEY, stack, budget=60, arrays=arrays)
    assert relative_error(found.matrix, whole.matrix) < 1e-4
    assert (found.ok, found.paths) == (True, whole.paths)


def test_the_fit_is_to_the_beams_that_were_applied():
    stack = plane_waves(1, 2)
    run = jaxlr.start(KEY, "sense", stack.shape, NOISE, budget=60, power=POWER, dtype=complex)
    while not run.done:
        receive, send = run.ask().beams()
        applied = maps.Beams(receive * np.exp(1j * np.arange(8) ** 2 / 100)[:, None], send)
        run = run.tell(jaxlr.simulate(KEY, stack, NOISE).measure(run.step, applied), applied=applied)
    assert decibels(jaxlr.nmse(run.estimate(), stack)) < -25  # the beams are off by -13 dB


def misses(stated, distort=lambda clean, places: clean, noise=0.02):
    """Of the runs that are `ok`: the error over its prediction in dB, and the noise over the true one."""
    found = []
    for seed in range(12):
        stack, run = plane_waves(seed, 4), [0]

        def measure(step, sensing, stack=stack, run=run, seed=seed):
            clean = distort(through(sensing, stack), run[0] + np.arange(sensing.count))
            run[0] += sensing.count
            return clean + noise**0.5 * normal(100 * seed + step, clean.shape, complex)

        instrument = jaxlr.Instrument(measure, stack.shape, stated and stated * noise)
        own = jaxlr.sense(jax.random.key(seed), instrument, budget=60, power=POWER)
        if own.ok:
            found.append((decibels(energy(own.matrix - stack) / own.predicted_mse), own.noise / noise))
    return np.transpose(found)


@pytest.mark.parametrize("stated", [4, 100])
def test_an_overstated_noise_is_overruled_and_hides_no_error(stated):
    gaps, noises = misses(stated)
    assert len(gaps) == 12
    assert abs(np.median(gaps)) < 2
    assert np.median(noises) == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("ignore:jaxlr")
def test_a_step_in_the_gain_is_not_taken_for_noise():
    gaps, _ = misses(None, lambda clean, places: clean * np.where(places > 8, 1.3, 1))
    assert len(gaps) >= 6
    assert gaps.max() < 6


def test_zeros_for_null_subcarriers_do_not_pass_for_a_quiet_device():
    stack, is_used = plane_waves(0, 2) * (np.arange(DEPTH) > 0)[:, None, None], np.arange(DEPTH)[:, None] > 0

    def measure(step, sensing):
        clean = through(sensing, stack)
        return clean + is_used * NOISE**0.5 * normal(step, clean.shape, complex)

    found = jaxlr.sense(KEY, jaxlr.Instrument(measure, stack.shape, NOISE), budget=60, power=POWER)
    assert found.ok
    assert found.noise == pytest.approx(NOISE, rel=1e-3)


def test_the_refit_with_the_checks_keeps_what_the_first_fit_found():
    def matrix(seed):
        """Of waves that differ much in strength."""
        return sum(0.4**index * plane_waves(4 * seed + index, 1, depth=1)[0] for index in range(4))

    found = [sensed(jax.random.key(seed), matrix(seed), 1e-5, 48, SHAPE) for seed in range(60)]
    errors = np.array([energy(own.matrix - matrix(seed)) for seed, own in enumerate(found)])
    assert decibels(np.median(errors) / 96) < -55
    assert np.sum(errors > 4 * np.array([own.predicted_mse for own in found])) <= 1


@pytest.mark.parametrize(("drift", "noise"), [(0.2, NOISE), (0.0, 100 * NOISE)])
def test_a_drift_or_an_understated_noise_is_flagged(drift, noise):
    stack = plane_waves(1, 2)

    def measure(step, sensing):
        clean = through(sensing, stack) * np.exp(1j * drift * step)
        return clean + noise**0.5 * normal(step, clean.shape, complex)

    with pytest.warns(UserWarning, match="repeated measurements differ"):
        assert not jaxlr.sense(KEY, jaxlr.Instrument(measure, stack.shape, NOISE), budget=60, power=POWER).ok


@pytest.mark.extra(after=1)
@pytest.mark.parametrize("arrays", [None, PLANE])
def test_nothing_is_found_in_noise_and_a_small_budget_owns_up(arrays):
    assert (
        energy(sensed(KEY, np.zeros((DEPTH, *SHAPE), complex), 1.0, arrays=arrays).matrix) < 0.03 * DEPTH * 96
    )
    error, predicted, _ = survey(lambda seed: shared_subspaces(seed, 8), budget=12, arrays=arrays)
    assert error < 0.5
    assert predicted == pytest.approx(error, abs=3)


@pytest.mark.parametrize("arrays", [None, PLANE])
def test_it_maps_has_a_gradient_and_lowers_for_accelerators(arrays):
    stack = plane_waves(1, 2, 1 if arrays else 3, PLANE).squeeze().astype(np.complex64)

    def loss(key, deviation):
        return jaxlr.nmse(sensed(key, stack, deviation**2, budget=60, arrays=arrays), stack)

    keys = jax.random.split(KEY, 2)
    errors, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, 1), (0, None)))(keys, jnp.float32(0.03))
    assert decibels(errors.max()) < -25
    assert np.all((slopes * 0.03 / errors > 1) & (slopes * 0.03 / errors < 3))  # 2, were it all noise
    assert_lowers_cleanly(loss, KEY, np.float32(0.03))


def test_real_channels_beat_simultaneous_omp_at_its_best(data_folder):
    """That has -8.9 and -15.6 dB from 128 pairs, when the truth tells it where to stop."""
    stack = np.load(data_folder / "stacks" / "wide_mimo60_conference.npy").astype(np.complex64)
    for snr_db, best in ((-10, -8.9), (10, -15.6)):
        noise = jaxlr.noise.from_snr(stack, snr_db)
        error, predicted, _ = survey(lambda _: stack, noise, trials=2, budget=152, arrays=(32, 32))
        assert error < best - 2
        assert predicted == pytest.approx(error, abs=3)
