import jax
import numpy as np
import pytest
import scipy.stats

from jaxlr import _random

KEY = jax.random.key(0)
threefry = jax.jit(
    lambda key, stream: _random.threefry(key, stream, np.arange(1000, dtype=np.uint32)), static_argnums=1
)


def test_the_cipher_is_jaxs_threefry():
    key = jax.random.fold_in(KEY, 5)
    assert jax.jit(_random.fold_in)(KEY, np.uint32(5)) == key
    high, low = (np.asarray(words, np.uint64) for words in threefry(key, 0))
    np.testing.assert_array_equal(high << 32 | low, jax.random.bits(key, (1000,), np.uint64))


@pytest.mark.parametrize(("dtype", "error"), [(np.complex128, 1e-12), (np.complex64, 2e-5)])
def test_the_polynomials_give_box_and_mullers_transform(dtype, error):
    radial, angular = map(np.asarray, threefry(KEY, 7))
    expected = np.sqrt(-np.log((radial | 1) / 2**32)) * np.exp(2j * np.pi * (angular + 0.5) / 2**32)
    draws = _random.normal(KEY, (1000,), np.dtype(dtype), 7)
    assert draws.dtype == dtype
    np.testing.assert_allclose(draws, expected, rtol=0, atol=error)


def test_draws_are_normal_and_streams_independent():
    first, second = (_random.normal(KEY, (200_000,), np.dtype(float), stream) for stream in (1, 2))
    assert scipy.stats.kstest(first, "norm").pvalue > 1e-3
    assert scipy.stats.kstest(first**2 + second**2, scipy.stats.chi2(2).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(200_000)


def test_chosen_indices_are_distinct_and_uniform():
    chosen = np.sort(jax.jit(jax.vmap(lambda key: _random.choose(key, 10, 3)))(jax.random.split(KEY, 10_000)))
    assert (np.diff(chosen) > 0).all()
    assert scipy.stats.chisquare(np.unique(chosen, axis=0, return_counts=True)[1]).pvalue > 1e-3
