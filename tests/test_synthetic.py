import jax
import numpy as np
import pytest
import scipy.special

from jaxlr import synthetic
from tests.priors.dense import covariance_of
from tests.reference import DTYPES, relative_error, tolerance

KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_chosen_spectrum(dtype):
    matrix = synthetic.low_rank(KEY, (7, 5), singular_values=[3, 3, 1], dtype=dtype)
    assert matrix.dtype == dtype
    np.testing.assert_allclose(np.linalg.svd(matrix)[1], [3, 3, 1, 0, 0], atol=tolerance(dtype))


@pytest.mark.parametrize(
    ("draw", "power"),
    [
        (lambda key: synthetic.low_rank(key, (8, 12), rank=3), 3),
        (lambda key: synthetic.low_rank(key, (8, 12), rank=3, dtype=complex), 3),
        (lambda key: synthetic.mmwave_channel(key, (8, 12), paths=3), 1),
        (lambda key: synthetic.clustered_channel(key, (8, (3, 4)), 3, spread_degrees=0, gain_error_db=2), 1),
    ],
)
def test_rank_and_mean_power(draw, power):
    matrices = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 4000)))
    assert np.median(np.linalg.matrix_rank(matrices)) == 3
    assert np.mean(abs(matrices) ** 2) == pytest.approx(power, rel=0.04)


def test_a_single_path_is_a_pair_of_steering_vectors():
    channel = np.asarray(synthetic.mmwave_channel(KEY, (4, 6), 1))
    np.testing.assert_allclose(channel[1:] / channel[:-1], channel[1, 0] / channel[0, 0])
    np.testing.assert_allclose(abs(channel), abs(channel[0, 0]))


def test_antenna_errors_multiply_a_planar_channel_that_stays_the_same():
    def draw(**errors):
        return np.asarray(synthetic.clustered_channel(KEY, (2000, (3, 4)), 1, rays=1, **errors))

    plane = draw()[0].reshape(3, 4)
    np.testing.assert_allclose(plane[1:] / plane[:-1], plane[1, 0] / plane[0, 0])
    np.testing.assert_allclose(plane[:, 1:] / plane[:, :-1], plane[0, 1] / plane[0, 0])
    errors = draw(gain_error_db=1.0, phase_error_degrees=10.0) / draw()
    assert np.linalg.matrix_rank(errors) == 1
    assert np.std(20 * np.log10(abs(errors[:, 0]))) == pytest.approx(1, rel=0.05)
    assert np.std(np.angle(errors[:, 0], deg=True)) == pytest.approx(10, rel=0.05)


def test_rank_limits():
    assert not synthetic.low_rank(KEY, (3, 4), 0).any()
    with pytest.raises(ValueError, match="rank must be from 0 to 3"):
        synthetic.low_rank(KEY, (3, 4), 4)
    with pytest.raises(ValueError, match="2 singular_values"):
        synthetic.low_rank(KEY, (3, 4), 1, singular_values=[2, 1])


@pytest.mark.parametrize("frame", [0, 2])
def test_a_sites_frames_have_its_prior(frame):
    site = synthetic.site(KEY, (3, (2, 2)), 2, 3, drift_degrees=10)
    drawn = np.asarray(jax.vmap(lambda key: site.frames(key, 3))(jax.random.split(KEY, 20_000)))
    stacked = drawn.transpose(1, 0, 3, 2).reshape(3, len(drawn), 12)
    spread = stacked[frame].T @ stacked[frame].conj() / len(drawn)
    assert relative_error(spread, covariance_of(site.prior_at(frame))) < 0.04
    assert (relative_error(spread, covariance_of(site.prior)) > 0.2) == (frame > 0)
    assert site.prior.variance == pytest.approx(12)
    assert abs(np.mean(stacked[0] * stacked[1].conj())) < 0.02, "the gains are fresh"


def test_doppler_gives_clarkes_correlation():
    def draw(key):
        return synthetic.site(key, (1, 1), 2, doppler=0.05).frames(key, 16).ravel()

    gains = np.asarray(jax.vmap(draw)(jax.random.split(KEY, 10_000)))
    bessel = scipy.special.j0(2 * np.pi * 0.05 * np.arange(16))
    np.testing.assert_allclose(np.mean(gains * gains[:, :1].conj(), axis=0), bessel, atol=0.04)
