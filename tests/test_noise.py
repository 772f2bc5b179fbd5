import jax
import numpy as np
import pytest
import scipy.linalg

from jaxlr import noise
from tests import reference


@pytest.mark.parametrize("dtype", reference.WIDE_DTYPES)
@pytest.mark.parametrize("kind", ["white", "diagonal", "full"])
def test_draws_have_the_covariance_asked_for(kind, dtype):
    model = {"white": 0.5, "diagonal": np.array([1, 0.2, 0.5]), "full": reference.covariance(0, 3, dtype)}[
        kind
    ]
    keys = jax.random.split(jax.random.key(0), 40_000)
    draws = np.asarray(jax.vmap(lambda key: noise.draw(key, model, 3, dtype=dtype))(keys))
    np.testing.assert_allclose(
        draws.T @ draws.conj() / len(keys), reference.as_covariance(model, 3), atol=0.025
    )
    assert dtype == np.float64 or abs(draws.T @ draws / len(keys)).max() < 0.025  # circular


@pytest.mark.parametrize("correlation", [0.0, -0.7, 0.6j])
def test_ar1_is_toeplitz(correlation):
    expected = 2 * scipy.linalg.toeplitz(correlation ** np.arange(5))
    np.testing.assert_allclose(noise.ar1(5, correlation, variance=2.0), expected, atol=1e-14)


def test_random_covariance_has_its_condition_and_variance():
    matrix = noise.random_covariance(jax.random.key(0), 6, condition=1e4, variance=0.1, dtype=complex)
    assert np.linalg.cond(matrix) == pytest.approx(1e4)
    assert np.trace(matrix) == pytest.approx(0.6)


def test_snr_is_relative_to_the_mean_square_entry():
    assert noise.from_snr([[3, 4j]], 20) == pytest.approx(0.125)
