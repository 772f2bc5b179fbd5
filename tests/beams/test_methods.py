"""The adaptive methods on phase shifters, against a sounder that takes nothing but pairs of beams."""

import functools

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Status, maps, theory
from jaxlr.beams import PhaseShifters
from jaxlr.beams._align import aligned_combiners
from jaxlr.beams._codebook import codebook
from tests.accelerators import assert_lowers_cleanly
from tests.beams.sounder import Sounder, assert_can_be_made
from tests.reference import decibels, low_rank, normal, orthonormal, relative_error, with_spectrum

KEY, SHAPE, NOISE, POWER = jax.random.key(0), (10, 21), 1e-4, 420.0
TRUTH = low_rank(0, SHAPE, 2, np.complex128)
TWO_BITS, AT_ANTENNAS = PhaseShifters(2, chains=4), PhaseShifters(1, chains=3, noise_before_combiner=True)
SETTINGS = {"rank": 2, "pilots": 5, "power": POWER}


def squared_error(estimate, truth):
    return np.sum(abs(np.asarray(estimate.matrix) - truth) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("hardware", [TWO_BITS, AT_ANTENNAS], ids=["after", "before"])
@pytest.mark.parametrize("method", ["two-step", "three-step", "reuse"])
def test_a_sounder_drives_each_method_and_its_error_bar_holds(method, hardware):
    errors, bars = [], []
    for seed in range(20):
        sounder = Sounder(TRUTH, hardware, NOISE, seed)
        if method == "reuse":
            found = jaxlr.reuse(sounder.instrument(), TRUTH[:, :2], power=POWER, hardware=hardware)
            count = 21 * hardware.chains
        else:
            function = getattr(jaxlr, method.replace("-", "_"))
            found = function(jax.random.key(seed), sounder.instrument(), hardware=hardware, **SETTINGS)
            count = theory.count(SHAPE, 2, 5, method=method, hardware=hardware)
        assert found.ok
        assert (found.uses, found.count) == (sounder.uses, count)
        assert (float(found.power), sounder.power) == pytest.approx((POWER, POWER))
        errors.append(squared_error(found, TRUTH))
        bars.append(found.predicted_mse)
    assert np.mean(errors) < 1e-3 * np.sum(abs(TRUTH) ** 2)
    assert abs(decibels(np.mean(errors) / np.mean(bars))) < 1.5


@pytest.mark.parametrize("hardware", [TWO_BITS, AT_ANTENNAS], ids=["after", "before"])
def test_the_estimate_is_the_weighted_fit_to_the_beams(hardware):
    """At a high SNR, neither factor can be changed so as to lower the whitened misfit by much."""
    sounder = Sounder(TRUTH, hardware, NOISE)
    found = jaxlr.three_step(KEY, sounder.instrument(), hardware=hardware, **SETTINGS)
    rows, readings = sounder.whitened()
    left, right = np.asarray(found.left), np.asarray(found.right)
    tangent = rows @ np.hstack([np.kron(np.eye(21), left), np.kron(right.T, np.eye(10))])
    residual = readings - rows @ (left @ right).ravel("F")
    gain = np.sum(abs(tangent @ np.linalg.lstsq(tangent, residual, rcond=1e-9)[0]) ** 2)
    assert gain < 0.05 * theory.degrees_of_freedom(SHAPE, 2) * NOISE


@pytest.mark.long
def test_a_run_is_stepped_saved_and_told_of_other_beams(tmp_path):
    sounder, path = Sounder(TRUTH, TWO_BITS, NOISE), tmp_path / "run.npz"
    jaxlr.io.save(path, jaxlr.start(KEY, "three-step", SHAPE, NOISE, hardware=TWO_BITS, **SETTINGS))
    while not (run := jaxlr.io.load(path)).done:
        last = run
        jaxlr.io.save(path, run.tell(sounder(*run.ask().beams())))
    whole = jaxlr.three_step(KEY, Sounder(TRUTH, TWO_BITS, NOISE).instrument(), hardware=TWO_BITS, **SETTINGS)
    assert relative_error(run.estimate().matrix, whole.matrix) < 1e-12
    assert run.estimate().uses == sounder.uses

    receive, send = last.ask().beams()
    applied = maps.Beams(receive * np.exp(0.3j * normal(0, (10, 1))), send, hardware=TWO_BITS)
    y = applied(TRUTH) + NOISE**0.5 * normal(1, applied.count, np.complex128)
    assert last.tell(y, applied=applied).estimate().ok
    assert jaxlr.nmse(last.tell(y, applied=applied).estimate(), TRUTH) < 1e-3
    with pytest.warns(UserWarning, match="disagree"):
        assert last.tell(y).estimate().status is Status.CONTRADICTED


def test_too_low_a_rank_is_flagged():
    sounder = Sounder(low_rank(0, SHAPE, 3, np.complex128), TWO_BITS, NOISE)
    with pytest.warns(UserWarning, match="rank is too low"):
        assert not jaxlr.three_step(KEY, sounder.instrument(), hardware=TWO_BITS, **SETTINGS).ok


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:jaxlr")
def test_pilots_that_are_blind_to_a_direction_are_not_trusted():
    channel = np.zeros(SHAPE, complex)
    channel[0, 0] = channel[1, 16] = 10
    runs = [
        jaxlr.three_step(
            key, Sounder(channel, AT_ANTENNAS, NOISE).instrument(), hardware=AT_ANTENNAS, **SETTINGS
        )
        for key in jax.random.split(KEY, 80)
    ]
    is_wrong = [jaxlr.nmse(found, channel) > 0.01 for found in runs]
    assert any(is_wrong)
    assert [not found.ok for found in runs] == is_wrong


@pytest.mark.long
def test_two_bits_reach_the_reference_figures_under_jit_and_vmap():
    """Those are the medians of the plain rounded method, whose means are 3 to 11 dB worse."""

    def trial(key, noise):
        channel_key, noise_key, method_key = jax.random.split(key, 3)
        channel = jaxlr.synthetic.mmwave_channel(channel_key, (32, 128), 4, dtype=np.complex64)
        sounder, options = jaxlr.simulate(noise_key, channel, noise), {"pilots": 7, "split": 0.15}
        found = jaxlr.three_step(method_key, sounder, 4, power=8192.0, hardware=PhaseShifters(2), **options)
        return jaxlr.nmse(found, channel)

    trials = jax.jit(jax.vmap(trial, (0, None)))
    for noise, reference in ((1.0, -11.4), (0.1, -25.5), (0.01, -36.2)):
        errors = trials(jax.random.split(KEY, 400), np.float32(noise))
        assert decibels(np.median(errors)) < reference + 0.5
        assert decibels(np.mean(errors) / np.median(errors)) < 2


@pytest.mark.long
def test_float32_is_exact_at_a_condition_of_1e5_with_the_rank_estimated():
    def trial(key, truth, noise):
        found = jaxlr.three_step(
            key, jaxlr.simulate(key, truth, noise), pilots=7, power=POWER, hardware=TWO_BITS
        )
        return jaxlr.nmse(found, truth), found.ok, found.predicted_mse

    truths = np.stack([with_spectrum(2 * seed, SHAPE, [1, 3e-3, 1e-5], np.complex64) for seed in range(30)])
    with jax.enable_x64(False):
        trials = functools.partial(jax.jit(jax.vmap(trial, (0, 0, None))), jax.random.split(KEY, 30), truths)
        (errors, ok, _), (lost, _, bars) = trials(0.0), trials(0.2)
    assert errors.max() < 1e-8
    assert ok.all()
    assert (lost < 4 * bars).all(), "a channel under the noise must be within its bar"


@pytest.mark.long
def test_the_60_ghz_channel(data_folder):
    channel = np.load(data_folder / "mimo60_raytraced_lobby.npy")
    sounder = Sounder(channel, TWO_BITS, 0.01).instrument()
    with pytest.warns(UserWarning, match="rank is too low"):
        found = jaxlr.three_step(KEY, sounder, 8, pilots=16, power=16384.0, hardware=TWO_BITS)
    assert decibels(jaxlr.nmse(found, channel) / jaxlr.metrics.best_rank_nmse(channel, 8)) < 3
    assert abs(decibels(found.predicted_mse / squared_error(found, channel))) < 3


@pytest.mark.parametrize("bits", [None, 1, 2, 3])
def test_a_codebook_of_any_size_can_be_made_and_undone(bits):
    for size in [*range(1, 34), 100]:
        beams = codebook(size, bits)
        assert_can_be_made(beams, bits)
        assert np.sum(abs(np.linalg.inv(beams)) ** 2) / size < {None: 1.001, 1: 1.7}.get(bits, 1.25)


def test_aimed_beams_see_all_of_a_subspace_that_lives_on_a_few_antennas():
    bases = np.stack(
        [np.roll(np.pad(orthonormal(seed, (6, 6)), ((0, 2), (0, 0))), seed, 0) for seed in range(50)]
    )
    beams = jax.jit(jax.vmap(lambda basis: aligned_combiners(PhaseShifters(1), basis, 6)))(bases)
    assert np.linalg.svd(bases.mT @ np.asarray(beams), compute_uv=False).min() > 8**-0.5


@pytest.mark.long
def test_it_lowers_for_accelerators():
    def methods(key):
        channel = jaxlr.synthetic.clustered_channel(key, (6, (2, 4)), 2)
        sounder, limits = jaxlr.simulate(key, channel, 0.1), {"power": 96.0, "hardware": AT_ANTENNAS}
        found = jaxlr.three_step(key, sounder, 2, pilots=4, **limits)
        random = jaxlr.beams.random(key, (6, 8), 12, **limits)
        pursued = jaxlr.beams.matching_pursuit(
            random, sounder.measure(1, random), noise=0.1, arrays=(6, (2, 4))
        )
        rates = jaxlr.beams.spectral_efficiency(pursued, channel, 2, 1.0)
        return jax.tree.leaves((jaxlr.reuse(sounder, found, **limits), rates))

    assert_lowers_cleanly(methods, KEY)


@pytest.mark.parametrize(
    ("method", "options", "noise", "message"),
    [
        (jaxlr.staircase, {"budget": 80}, NOISE, "does not work on phase shifters"),
        (jaxlr.two_step, {"pilots": 5, "hardware": PhaseShifters(2, 11)}, NOISE, "only 10 antennas"),
        (jaxlr.two_step, {"pilots": 5, "hardware": 2}, NOISE, "must be a jaxlr.beams.PhaseShifters"),
        (jaxlr.two_step, {"pilots": [0, 1, 2]}, NOISE, "cannot measure single columns"),
        (jaxlr.two_step, {"pilots": 5, "denoise": "gaussian"}, NOISE, "leave denoise out"),
        (jaxlr.three_step, {"pilots": 5, "refine": False}, NOISE, "leave refine out"),
        (jaxlr.three_step, {"pilots": 5}, np.ones(148), "one variance"),
    ],
)
def test_a_limit_that_cannot_be_met_is_named_before_anything_is_measured(method, options, noise, message):
    instrument = jaxlr.Instrument(lambda step, sensing: pytest.fail("it measured"), SHAPE, noise)
    with pytest.raises((ValueError, TypeError), match=message):
        method(KEY, instrument, 2, power=POWER, **{"hardware": TWO_BITS} | options)


@pytest.mark.parametrize("arguments", [(0,), (17,), (2.5,), (2, 0)])
def test_impossible_hardware_is_refused(arguments):
    with pytest.raises((ValueError, TypeError), match=r"bits|chains"):
        PhaseShifters(*arguments)
