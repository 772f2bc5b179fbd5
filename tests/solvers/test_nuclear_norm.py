import jax
import numpy as np
import pytest

from jaxlr import Factored, Status, maps
from jaxlr.solvers import nuclear_norm
from jaxlr.solvers._threshold import shrink
from tests import reference
from tests.reference import covariance, normal, relative_error, vec, with_spectrum
from tests.solvers.cases import COUNT, SHAPE, M, N, by_cvxpy, dense, gaussian_case


def repeated_entries():
    flat = np.append(np.flatnonzero(normal(0, SHAPE) < 0.6), [0, 0, 9])
    return maps.Entries(flat // N, flat % N, SHAPE, gain=2.0)


CASES = {  # the map, the dtype of y, the noise and the method
    "real": lambda: (dense(gaussian_case()[0]), np.float64, None, "auto"),
    "complex": lambda: (dense(gaussian_case(complex)[0]), complex, covariance(3, COUNT, complex), "auto"),
    "entries": lambda: (repeated_entries(), np.float64, np.linspace(1, 9, repeated_entries().count), "auto"),
    "fast": lambda: (maps.fast(jax.random.key(0), SHAPE, COUNT, 100.0), np.float64, None, "auto"),
    "proximal": lambda: (dense(gaussian_case()[0]), complex, None, "proximal"),
    "factored": lambda: (repeated_entries(), complex, None, "factored"),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("weight", [0.0, 0.01, 1.0, 20.0, 1e4])
def test_the_objective_is_cvxpys(case, weight):
    sensing, dtype, noise, method = CASES[case]()
    matrix = np.asarray(sensing.to_dense())
    y = matrix @ vec(reference.low_rank(1, SHAPE, 2, dtype) + 0.2 * normal(2, SHAPE, dtype))
    solution = nuclear_norm(sensing, y, weight, noise=noise, method=method)
    assert (solution.ok, solution.weight) == (True, weight)
    assert solution.rank == np.linalg.matrix_rank(solution.matrix)

    shape = reference.as_covariance(1.0 if noise is None else noise, len(y))
    whitening = np.linalg.inv(np.linalg.cholesky(shape / np.diag(shape).mean()))
    matrix, y, found = whitening @ matrix, whitening @ y, np.asarray(solution.matrix)
    misfit, size = np.linalg.norm(y - matrix @ vec(found)), np.linalg.norm(found, "nuc")
    objective = misfit**2 / 2 + weight * size if weight else size
    assert weight or solution.residual < 1e-4
    np.testing.assert_allclose(objective, by_cvxpy(matrix, y, weight), rtol=1e-5 if weight else 1e-4)


def test_the_weight_follows_the_noise_and_is_reported():
    matrix, _, y = gaussian_case(deviation=0.3)
    solution = nuclear_norm(dense(matrix), y, noise=0.09)
    expected = 0.3 * np.sqrt(np.sum(matrix**2) / (M * N)) * (M**0.5 + N**0.5) / 2
    np.testing.assert_allclose(solution.weight, expected)
    assert relative_error(solution.matrix, nuclear_norm(dense(matrix), y, float(expected)).matrix) < 1e-9


def test_dependent_measurements_that_disagree_are_averaged():
    matrix, truth, y = gaussian_case(rank=1)
    matrix[1], y[:2] = matrix[0], y[0] + np.array([1, -1])
    solution = nuclear_norm(dense(matrix), y)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 1e-4


def test_thresholding_lowers_each_singular_value():
    matrix = with_spectrum(0, (5, 4), [3, 3, 2, 0.5], complex)
    wanted = with_spectrum(0, (5, 4), [2, 2, 1, 0], complex)
    assert relative_error(jax.jit(shrink)(matrix, 1.0).matrix, wanted) < 1e-12


def test_a_solution_with_more_unknowns_than_measurements_is_flagged():
    sensing = maps.Dense(normal(0, (30, 120)), (10, 12))
    assert (
        nuclear_norm(sensing, sensing(reference.low_rank(1, (10, 12), 4)), 0.1).status
        is Status.UNDERDETERMINED
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["admm", "proximal", "factored"])
def test_a_path_from_warm_starts_has_the_same_solutions_in_fewer_steps(method):
    matrix, _, y = gaussian_case(deviation=0.3)
    last, saved = nuclear_norm(dense(matrix), y, 1e4, method=method), 0
    for weight in (20.0, 19.0, 18.0, 1.0, 0.95, 0.0):
        cold = nuclear_norm(dense(matrix), y, weight, method=method)
        last = nuclear_norm(dense(matrix), y, weight, method=method, start=last)
        assert relative_error(last.matrix, cold.matrix) < 1e-3
        saved += cold.steps - last.steps
    assert saved > 0


@pytest.mark.long
def test_a_large_mask_is_solved_in_thin_factors_and_meets_the_conditions_of_optimality():
    shape = (1000, 1100)
    sensing = maps.entries(jax.random.key(0), shape, 40_000)
    y = sensing(reference.low_rank(1, shape, 3)) + 0.2 * normal(2, sensing.count)
    solution = nuclear_norm(sensing, y, noise=0.04)
    assert solution.ok
    assert 50 < solution.rank < solution.left.shape[1] < 200
    pull = np.asarray(sensing.adjoint(y - sensing(solution)) / solution.weight)
    assert np.linalg.norm(pull, 2) < 1.005
    nuclear = np.linalg.norm(solution.matrix, "nuc")
    np.testing.assert_allclose(np.sum(pull * solution.matrix), nuclear, rtol=1e-3)


@pytest.mark.long
def test_factors_that_fill_up_are_flagged_or_widened(monkeypatch):
    matrix, _, y = gaussian_case(deviation=0.3)
    assert nuclear_norm(dense(matrix), y, 1.0, max_rank=3).status is Status.RANK_FILLS_FACTORS
    monkeypatch.setattr("jaxlr.solvers._nuclear_norm.default_width", lambda *_: 3)
    widened = nuclear_norm(dense(matrix), y, 1.0, method="factored")
    assert relative_error(widened.matrix, nuclear_norm(dense(matrix), y, 1.0).matrix) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("method", ["admm", "proximal"])
def test_a_fast_map_takes_a_warm_start(method):
    sensing = maps.fast(jax.random.key(0), (12, 16), 144)
    y = sensing(reference.low_rank(0, (12, 16), 2))
    warm = nuclear_norm(sensing, y, 0.1, method=method, start=nuclear_norm(sensing, y, 1.0, method=method))
    assert relative_error(warm.matrix, nuclear_norm(sensing, y, 0.1, method=method).matrix) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("method", ["admm", "proximal", "factored"])
def test_a_start_that_is_worse_than_none_is_dropped(method):
    matrix, _, y = gaussian_case(deviation=0.3)
    cold = nuclear_norm(dense(matrix), y, 1.0, method=method)
    warm = nuclear_norm(dense(matrix), y, 1.0, method=method, start=Factored(1e6 * cold.left, cold.right))
    assert warm.steps < 2 * cold.steps
    assert relative_error(warm.matrix, cold.matrix) < 1e-3
