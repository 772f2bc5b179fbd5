import jax
import numpy as np
import pytest

from jaxlr import Status, design, maps
from jaxlr.solvers import least_squares
from tests import reference
from tests.reference import DTYPES, normal, relative_error, tolerance

M, N, R, P = 5, 4, 2, 13


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_is_the_papers_efficient_estimator(dtype):
    matrix, y, noise = normal(0, (P, M * N), dtype), normal(1, P, dtype), reference.covariance(2, P, dtype)
    basis = normal(3, (M, R), dtype)
    a, precision = matrix @ np.kron(np.eye(N), basis), np.linalg.inv(noise)
    coefficients = np.linalg.solve(a.conj().T @ precision @ a, a.conj().T @ precision @ y)
    estimate = least_squares(maps.Dense(matrix, (M, N)), y, basis=basis, noise=noise)
    assert relative_error(estimate.matrix, basis @ coefficients.reshape((R, N), order="F")) < tolerance(dtype)
    assert (estimate.status, estimate.rank, estimate.count, estimate.dtype) == (Status.OK, R, P, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_large_matrix_free_map_is_never_formed(dtype):
    basis = normal(0, (300, 3), dtype)
    truth = basis @ normal(1, (3, 400), dtype) * dtype(1e-15)
    designed = design.optimal_map(basis, 400, 1e3, np.linspace(1, 9, 1200)).map
    for sensing in (designed, maps.fast(jax.random.key(0), truth.shape, 2400, dtype=dtype)):
        estimate = least_squares(sensing, sensing(truth), basis)
        assert estimate.ok
        assert relative_error(estimate.matrix, truth) < tolerance(dtype)


@pytest.mark.parametrize("shape", [(M, N), (300, 400)])
def test_a_column_that_is_never_read_is_flagged(shape):
    sensing = maps.Bilinear(shape, columns=np.arange(1, shape[1]))
    estimate = least_squares(sensing, np.ones(sensing.count), normal(0, (shape[0], R)))
    assert estimate.status is Status.UNDERDETERMINED
    assert np.isnan(estimate.matrix).all()


def test_bad_readings_raise_or_under_jit_are_flagged():
    sensing, y = maps.Bilinear((M, N)), np.full(M * N, np.inf)
    with pytest.raises(ValueError, match="y is NaN, masked or infinite"):
        least_squares(sensing, y, np.eye(M, R))
    assert jax.jit(least_squares)(sensing, y, np.eye(M, R)).status is Status.NOT_FINITE
    with pytest.raises(ValueError, match="5 measurements, fewer than"):
        least_squares(maps.Bilinear((M, N), columns=[0]), np.ones(M), np.eye(M, R))
    with pytest.raises(TypeError, match=r"maps\.Dense"):
        least_squares(np.ones((P, M * N)), np.ones(P), np.eye(M, R))
