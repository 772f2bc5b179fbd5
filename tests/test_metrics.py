import jax
import numpy as np
import pytest
import scipy.linalg

from jaxlr import Factored, maps, metrics, nmse
from tests import reference
from tests.reference import normal


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_nmse_at_any_scale_in_float32(scale):
    truth = normal(0, (4, 6), np.float32) * np.float32(scale)
    assert nmse(truth * np.float32(1.1), truth) == pytest.approx(0.01, rel=1e-4)


def test_nmse_of_factors_keeps_its_digits():
    left, right, error = normal(0, (30, 3), complex), normal(1, (3, 40), complex), 1e-11 * normal(2, (3, 40))
    expected = np.linalg.norm(left @ error) ** 2 / np.linalg.norm(left @ right) ** 2
    assert nmse(Factored(left, right + error), Factored(left, right)) == pytest.approx(
        expected, rel=1e-3, abs=0
    )


def test_nmse_against_zero_and_the_wrong_shape():
    zero = np.zeros((2, 3))
    assert (nmse(zero, zero), nmse(zero + 1, zero)) == (0, np.inf)
    with pytest.raises(ValueError, match=r"\(1, 3\) and truth \(2, 3\)"):
        nmse(zero[:1], zero)


def test_best_rank_error_is_the_tail_of_the_spectrum():
    assert metrics.best_rank_nmse(reference.with_spectrum(0, (5, 9), [3, 2, 1]), 1) == pytest.approx(5 / 14)


def test_subspace_distance_matches_scipy():
    first, second = normal(0, (9, 3), complex), normal(1, (9, 3), complex)
    expected = np.sin(scipy.linalg.subspace_angles(first, second).max())
    assert metrics.subspace_distance(first, second) == pytest.approx(expected)
    assert metrics.subspace_distance(first, first @ normal(2, (3, 3))) < 1e-14
    assert metrics.subspace_distance(first, first[:, :2]) == 1


def test_coherence_of_a_gaussian_map_and_of_a_small_example():
    sensing = maps.gaussian(jax.random.key(0), (20, 50), 426)
    assert metrics.coherence(sensing) == pytest.approx(np.sqrt(2 / np.pi / 426), rel=0.01)
    assert abs(metrics.coherence(sensing, printed=True)) < 1e-3
    small = maps.Dense([[1, -3, 0], [0, 4, 0]], (3, 1))
    assert metrics.coherence(small) == pytest.approx(2 * 0.6 / 6)
    assert metrics.coherence(small, printed=True) == pytest.approx(-2 * 0.6 / 7)
