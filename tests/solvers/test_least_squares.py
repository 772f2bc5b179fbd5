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


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_large_matrix_free_map_is_never_formed(dtype):
    basis = normal(0, (300, 3), dtype)
    truth = basis @ normal(1, (3, 400), dtype) * dtype(1e-15)
    designed = design.optimal_map(basis, 400, 1e3, np.linspace(1, 9, 1200)).map
    for sensing in (designed, maps.fast(jax.random.key(0), truth.shape, 2400, dtype=dtype)):
        estimate = least_squares(sensing, sensing(truth), basis)
        assert estimate.ok
        assert relative_error(estimate.matrix, truth) < tolerance(dtype)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(M, N), (300, 400)])
@pytest.mark.parametrize("seen", [0, R - 1])
def test_a_thin_column_is_named_and_the_others_are_returned(shape, seen):
    basis, known = normal(0, (shape[0], R), np.float32), np.ones(shape, bool)
    known[seen:, 2] = False
    truth, flat = basis @ normal(1, (R, shape[1]), np.float32), np.resize(np.flatnonzero(known), known.size)
    sensing = maps.Entries(*np.unravel_index(flat, shape), shape)
    with pytest.warns(UserWarning, match="column 2 is NaN"):
        estimate = least_squares(sensing, sensing(truth), basis)
    assert estimate.status is Status.UNDERDETERMINED
    assert np.isnan(estimate.matrix[:, 2]).all()
    assert relative_error(np.delete(estimate.matrix, 2, 1), np.delete(truth, 2, 1)) < tolerance(np.float32)


@pytest.mark.parametrize("strong", [1, 6, 12])
def test_six_decades_between_rows_cost_nothing_in_single_precision(strong):
    gains, basis = np.where(np.arange(P) < strong, 1e3, 1e-3), reference.orthonormal(3, (M, R))
    matrix, truth = gains[:, None] * normal(0, (P, M * N)), basis @ normal(1, (R, N))
    y = matrix @ reference.vec(truth) + 1e-4 * normal(2, P)
    best = basis @ np.linalg.lstsq(matrix @ np.kron(np.eye(N), basis), y)[0].reshape((R, N), order="F")
    estimate = least_squares(maps.Dense(np.float32(matrix), (M, N)), np.float32(y), np.float32(basis), 1e-8)
    assert estimate.ok
    assert relative_error(estimate.matrix, best) < 0.02 * relative_error(best, truth) + 1e-5


def test_a_wrong_basis_is_a_poor_fit():
    sensing = maps.Dense(normal(0, (P, M * N)), (M, N))
    with pytest.warns(UserWarning, match="residual far exceeds"):
        estimate = least_squares(sensing, sensing(reference.low_rank(1, (M, N), R)), normal(3, (M, R)), 1e-4)
    assert estimate.status is Status.POOR_FIT


def test_bad_measurements_raise_or_under_jit_are_flagged():
    sensing, y = maps.Bilinear((M, N)), np.full(M * N, np.inf)
    with pytest.raises(ValueError, match="y is NaN, masked or infinite"):
        least_squares(sensing, y, np.eye(M, R))
    assert jax.jit(least_squares)(sensing, y, np.eye(M, R)).status is Status.NOT_FINITE
    with pytest.raises(ValueError, match="5 measurements, fewer than"):
        least_squares(maps.Bilinear((M, N), columns=[0]), np.ones(M), np.eye(M, R))
    with pytest.raises(TypeError, match=r"maps\.Dense"):
        least_squares(np.ones((P, M * N)), np.ones(P), np.eye(M, R))
