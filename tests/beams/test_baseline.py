"""Random beams, matching pursuit and spectral efficiency."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Status, beams, maps, synthetic
from tests.beams.sounder import Sounder
from tests.reference import decibels, low_rank, normal, relative_error

KEY, ARRAYS, SHAPE, NOISE = jax.random.key(0), (6, (2, 4)), (6, 8), 0.01
HARDWARE = beams.PhaseShifters(2, chains=2)


@pytest.fixture(scope="module")
def sensing():
    return beams.random(KEY, SHAPE, 40, 96.0, HARDWARE)


def pursue(sensing, y, noise=NOISE):
    return beams.matching_pursuit(sensing, y, noise=noise, arrays=ARRAYS, oversampling=2)


def atoms():
    """(MN, 12 * 32) each pair of angles on the grid, as stacked columns."""
    line, high, wide = (np.exp(1j * np.pi * np.outer(range(n), range(2 * n)) / n) for n in (6, 2, 4))
    return np.kron(np.kron(high, wide).conj(), line)


def test_it_takes_the_atoms_of_the_textbook_algorithm(sensing):
    sounder = Sounder(synthetic.clustered_channel(KEY, ARRAYS, 2, rays=1), HARDWARE, NOISE)
    y = sounder(*sensing.beams())
    found, dictionary = pursue(sensing, y), sounder.whitened()[0] @ atoms()
    assert (sounder.uses, sounder.power, float(found.power)) == pytest.approx((40, 96, 96))
    taken, residual = [], y
    for _ in range(int(found.atoms)):
        taken.append(np.argmax(abs(residual.conj() @ dictionary) / np.linalg.norm(dictionary, axis=0)))
        gains = np.linalg.lstsq(dictionary[:, taken], y)[0]
        residual = y - dictionary[:, taken] @ gains
    assert len(taken) >= 2
    assert relative_error(found.matrix, (atoms()[:, taken] @ gains).reshape(SHAPE, order="F")) < 1e-10


@pytest.mark.parametrize("scale", [1, 1e-170])
def test_paths_on_the_grid_are_recovered_exactly(sensing, scale):
    channel = (atoms()[:, [17, 200]] @ [scale, 0.5j * scale]).reshape(SHAPE, order="F")
    found = pursue(sensing, sensing(channel), noise=0.0)
    assert (found.ok, found.atoms) == (True, 2)
    assert relative_error(found.matrix / scale, channel / scale) < 1e-12


def test_a_channel_that_is_not_sparse_and_an_antenna_that_is_not_read_are_flagged(sensing):
    with pytest.warns(UserWarning, match="residual"):
        assert pursue(sensing, sensing(low_rank(0, SHAPE, 2, np.complex128))).status is Status.POOR_FIT
    deaf = maps.Beams(sensing.receive.at[0].set(0), sensing.send)
    with pytest.warns(UserWarning, match="too few"):
        assert pursue(deaf, deaf(np.ones(SHAPE, complex))).status is Status.UNDERDETERMINED


def test_beams_that_are_repeated_or_mostly_faint_are_flagged(sensing):
    channel, (receive, send) = synthetic.clustered_channel(KEY, ARRAYS, 2, rays=1), sensing.beams()
    repeated = maps.Beams(np.tile(receive[:, :16:2], 10), np.tile(send[:, :16:2], 10))
    for poor in (repeated, maps.Beams(receive, send * np.where(np.arange(80) % 10, 0.02, 1)[None, :])):
        with pytest.warns(UserWarning, match="too few"):
            assert pursue(poor, poor(channel)).status is Status.UNDERDETERMINED


@pytest.mark.long
def test_it_wins_at_low_snr_but_only_on_a_calibrated_array():
    hardware, shape = beams.PhaseShifters(2, chains=2), (16, 32)
    uses = jaxlr.theory.count(shape, 2, 5, method="three-step", hardware=hardware) // 2

    def trial(key, noise, phase_error):
        channel_key, noise_key, beam_key = jax.random.split(key, 3)
        channel = synthetic.clustered_channel(channel_key, shape, 2, rays=1, phase_error_degrees=phase_error)
        sounder, limits = jaxlr.simulate(noise_key, channel, noise), {"power": 1024.0, "hardware": hardware}
        random = beams.random(beam_key, shape, uses, **limits)
        pursued = beams.matching_pursuit(random, sounder.measure(1, random), noise=noise)
        adaptive = jaxlr.three_step(beam_key, sounder, 2, pilots=5, **limits)
        return jaxlr.nmse(pursued, channel) / jaxlr.nmse(adaptive, channel)

    trials = jax.jit(jax.vmap(trial, (0, None, None)))
    assert decibels(np.median(trials(jax.random.split(KEY, 30), 1.0, 0.0))) < -2
    assert decibels(np.median(trials(jax.random.split(KEY, 30), 0.01, 10.0))) > 10


def test_simulated_noise_at_the_antennas_has_the_combiners_covariance():
    sensing = beams.random(KEY, (3, 2), 2, 1.0, beams.PhaseShifters(2, 2, noise_before_combiner=True))
    measure = jax.vmap(lambda key: jaxlr.simulate(key, np.zeros((3, 2), complex), 0.5).measure(1, sensing))
    draws, receive = np.asarray(measure(jax.random.split(KEY, 20_000))), np.asarray(sensing.receive)
    expected = 0.5 * receive.conj().T @ receive * np.kron(np.eye(2), np.ones((2, 2)))
    np.testing.assert_allclose(draws.T @ draws.conj() / len(draws), expected, atol=0.02)


def test_spectral_efficiency_is_the_log_determinant():
    truth = normal(0, SHAPE, np.complex128)

    def rate(estimate, known=3):
        left, _, right = np.linalg.svd(estimate)
        link = left[:, :known].conj().T @ truth @ right[:known].conj().T
        return np.log2(np.linalg.det(np.eye(known) + link @ link.conj().T / (3 * 0.2)).real)

    rough, thin = truth + normal(1, SHAPE, np.complex128), low_rank(2, SHAPE, 1, np.complex128)
    for estimate, expected in ((rough, rate(rough)), (thin, rate(thin, 1)), (0 * truth, 0)):
        found = beams.spectral_efficiency(estimate, truth, 3, 0.2)
        assert tuple(map(float, found)) == pytest.approx((expected, rate(truth)))
    assert np.isnan(beams.spectral_efficiency(np.nan * truth, truth, 3, 0.2).achieved)


def test_mistakes_are_named(sensing):
    with pytest.raises(ValueError, match="must agree"):
        beams.matching_pursuit(sensing, np.ones(80), noise=1.0, arrays=(6, (2, 3)))
    with pytest.raises(ValueError, match="has no beams"):
        beams.matching_pursuit(maps.gaussian(KEY, SHAPE, 80), np.ones(80), noise=1.0)
    with pytest.raises(ValueError, match="streams must be from 1 to 6"):
        beams.spectral_efficiency(np.ones(SHAPE), np.ones(SHAPE), 7, 1.0)
