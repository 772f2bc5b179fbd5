import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import solvers
from tests import reference
from tests.reference import decibels, normal, vec
from tests.solvers.cases import COUNT, RANK, SHAPE, M, N, dense, gaussian_case, mask_of, solve


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_in_weak_noise_it_is_the_cramer_rao_bound(dtype):
    matrix, truth, y = gaussian_case(dtype)
    left, _, right = np.linalg.svd(truth)
    pairs = [(i, j) for i in range(M) for j in range(N) if min(i, j) < RANK]
    seen = matrix @ np.stack([vec(np.outer(left[:, i], right[j])) for i, j in pairs], axis=1)
    bound = 1e-6 * np.trace(np.linalg.inv(seen.conj().T @ seen)).real
    solution = solvers.gauss_newton(dense(matrix), y, RANK, noise=1e-6)
    found = solvers.error_bar(dense(matrix), y, solution, noise=1e-6, probes=1000)
    assert found == pytest.approx(bound, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(("name", "noise"), [("nuclear_norm", 0.09), ("gauss_newton", 0.09), ("svp", None)])
def test_it_matches_the_mean_error_over_draws(name, noise):
    matrix, truth, clean = gaussian_case()
    errors, bars = [], []
    for seed in range(40):
        y = clean + 0.3 * normal(seed + 10, COUNT)
        solution = solve(name, dense(matrix), y, noise=noise)
        errors.append(np.sum((solution.matrix - truth) ** 2))
        bars.append(solvers.error_bar(dense(matrix), y, solution, noise=noise))
    assert abs(decibels(np.mean(bars) / np.mean(errors))) < 2


@pytest.mark.long
def test_for_least_squares_it_is_the_papers_formula():
    matrix, basis, noise = gaussian_case()[0], reference.orthonormal(1, (M, RANK)), np.linspace(1, 9, COUNT)
    y = noise**0.5 * normal(2, COUNT)
    estimate = solvers.least_squares(dense(matrix), y, basis, noise)
    found = solvers.error_bar(dense(matrix), y, estimate, noise=noise, probes=1000)
    assert found == pytest.approx(reference.efficient_mse(matrix, basis, noise), rel=0.05)


@pytest.mark.filterwarnings("ignore:jaxlr")
def test_it_is_infinite_where_the_measurements_leave_the_matrix_open():
    matrix, _, y = gaussian_case(rank=5)
    assert solvers.error_bar(dense(matrix), y, solvers.nuclear_norm(dense(matrix), y)) == np.inf


def test_bad_arguments_raise():
    matrix, truth, y = gaussian_case()
    solution, key = solvers.svp(dense(matrix), y, RANK), jax.random.key(0)
    adaptive = jaxlr.two_step(key, jaxlr.simulate(key, truth, 0.0), RANK, pilots=4, power=1.0)
    with pytest.raises(TypeError, match="its own predicted_mse"):
        solvers.error_bar(dense(matrix), y, adaptive)
    with pytest.raises(ValueError, match="the solver's own map"):
        solvers.error_bar(jaxlr.maps.Dense(matrix, SHAPE[::-1]), y, solution)
    with pytest.raises(ValueError, match="probes must be at least 1"):
        solvers.error_bar(dense(matrix), y, solution, probes=0)


@pytest.mark.long
@pytest.mark.parametrize("apart", [0, 0.01, 0.1])
def test_rows_that_are_read_twice_do_not_lower_the_bar(apart):
    bars = []
    for seed in range(8):
        rows, noise = normal(seed, (50, 140)) / 10, 0.1 * normal(seed + 10, 100)
        truth = reference.with_spectrum(seed + 20, (10, 14), [12, 12])
        twice = np.vstack([rows, rows + apart * normal(seed + 30, rows.shape) / 10])
        y, average = twice @ vec(truth) + noise, np.hstack([np.eye(50)] * 2) / 2**0.5
        for matrix, readings in (twice, y), (average @ twice, average @ y):
            sensing = jaxlr.maps.Dense(matrix, truth.shape)
            solution = solvers.nuclear_norm(sensing, readings, noise=0.01)
            bar = solvers.error_bar(sensing, readings, solution, noise=0.01)
            assert not solution.ok or np.sum((solution.matrix - truth) ** 2) < 4 * bar
            bars.append(bar)
    if apart == 0:  # near twins can make it infinite: the fit's components then rest on their differences
        assert abs(decibels(np.median(bars[::2]) / np.median(bars[1::2]))) < 2


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.filterwarnings("ignore:jaxlr")
@pytest.mark.parametrize(("columns", "noise"), [(50, 1e-8), (600, None)])  # a large mask has its own solves
def test_a_line_that_its_entries_barely_determine_has_its_share_of_the_bar(columns, noise):
    left, right = normal(0, (10, RANK)), normal(1, (RANK, columns))
    left[1] = left[0] + 1e-3 * left[1]
    known = np.random.default_rng(0).random((10, columns)) < 0.8
    known[:, 0] = np.arange(10) < 2
    sensing = mask_of(known)
    y = sensing(left @ right + 1e-4 * normal(2, known.shape))
    solution = solvers.altmin(sensing, y, RANK, noise=noise)
    basis = np.linalg.qr(solution.left)[0]
    in_that_line = 1e-8 * np.sum(np.linalg.inv(basis[:2]) ** 2)  # which is nearly all of the error
    assert 0.4 < solvers.error_bar(sensing, y, solution, noise=noise) / in_that_line < 2.5
