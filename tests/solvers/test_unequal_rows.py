"""Rows that differ by decades in gain or in noise."""

import jax
import numpy as np
import pytest

from jaxlr import maps, solvers
from tests.reference import decibels, low_rank, normal, relative_error, vec
from tests.solvers.cases import COUNT, RANK, SOLVERS, best_fit, by_cvxpy, dense, gaussian_case, solve

pytestmark = pytest.mark.long

INDEX = np.arange(COUNT)
GAINS = {
    "one strong": np.where(INDEX == 0, 1e6, 1),
    "one weak": np.where(INDEX == 0, 1e-6, 1),
    "half": np.where(INDEX % 2, 1e3, 1e-3),
    "spread": np.geomspace(1e-3, 1e3, COUNT),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("gains", GAINS)
@pytest.mark.parametrize("noise", [None, 0.0])
def test_gains_cost_no_accuracy_in_single_precision(name, gains, noise):
    matrix, truth, _ = gaussian_case(rank=1, solver=name)
    matrix = GAINS[gains][:, None] * matrix
    solution = solve(name, dense(np.float32(matrix)), np.float32(matrix @ vec(truth)), 1, noise=noise)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 1e-4


@pytest.mark.parametrize("name", ["nuclear_norm", "gauss_newton"])
@pytest.mark.parametrize("accurate", [1, 12, 38])
def test_more_accurate_measurements_do_no_harm(name, accurate):
    matrix, truth, y = gaussian_case(rank=1)

    def error(variance):
        noise = np.where(accurate > INDEX, variance, 1e-2)
        found = [
            solve(name, dense(matrix), y + noise**0.5 * normal(seed, COUNT), noise=noise)
            for seed in range(20)
        ]
        return decibels(np.mean([relative_error(solution.matrix, truth) ** 2 for solution in found]))

    errors = [error(variance) for variance in (9e-4, 1e-5, 1e-8, 1e-14)]
    assert np.diff(errors).max() < 0.5
    # With so many accurate readings, the others can be left out.
    assert accurate < 38 or errors[2] < errors[0] - 40


@pytest.mark.parametrize("gains", GAINS)
@pytest.mark.parametrize("form", ["variances", "gains", "covariance"])
def test_noisy_measurements_give_the_weighted_fit(gains, form):
    matrix, truth, y = gaussian_case()
    deviations = 0.05 * GAINS[gains].min() / GAINS[gains]
    correlation = 0.5 ** abs(INDEX[:, None] - INDEX[None, :]) if form == "covariance" else np.eye(COUNT)
    colour = deviations[:, None] * np.linalg.cholesky(correlation)
    y = y + colour @ normal(2, COUNT)
    if form == "gains":  # and the noise, now white, is not given
        solution = solvers.gauss_newton(dense(matrix / deviations[:, None]), y / deviations, RANK)
    else:
        noise = colour @ colour.T if form == "covariance" else deviations**2
        solution = solvers.gauss_newton(dense(matrix), y, RANK, noise=noise)
    best = best_fit(np.linalg.solve(colour, matrix), np.linalg.solve(colour, y), truth)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 1.25 * relative_error(best, truth)


@pytest.mark.parametrize("weight", [0.01, 3.0])
def test_a_weight_of_your_own_keeps_its_objective(weight):
    matrix, _, y = gaussian_case(deviation=0.3)
    gains = np.geomspace(0.1, 30, COUNT)
    matrix, y = gains[:, None] * matrix, gains * y
    found = np.asarray(solvers.nuclear_norm(dense(matrix), y, weight).matrix)
    objective = np.linalg.norm(y - matrix @ vec(found)) ** 2 / 2 + weight * np.linalg.norm(found, "nuc")
    np.testing.assert_allclose(objective, by_cvxpy(matrix, y, weight), rtol=1e-4)


def test_derivatives_follow_the_level():
    matrix, _, y = gaussian_case(deviation=0.01)
    gains, direction = GAINS["half"] / 1e3, normal(5, COUNT)
    sensing = maps.Weighted(dense(matrix), gains)

    def entry(y):
        return solvers.gauss_newton(sensing, gains * y, RANK, noise=1e-16, tolerance=1e-10).matrix[0, 0]

    slope = jax.jit(lambda y: jax.jvp(entry, (y,), (direction,)))
    difference = (slope(y + 1e-5 * direction)[0] - slope(y - 1e-5 * direction)[0]) / 2e-5
    np.testing.assert_allclose(slope(y)[1], difference, rtol=1e-4)


@pytest.mark.parametrize("name", ["nuclear_norm", "gauss_newton"])
@pytest.mark.parametrize("variance", [1.0, 1e12])
def test_useless_measurements_are_as_good_as_left_out(name, variance):
    matrix, truth, y = gaussian_case(deviation=1e-3, rank=1)
    noise = np.where(INDEX < 3, variance, 1e-6)
    solution = solve(name, dense(matrix), y + (INDEX < 3) * variance**0.5, noise=noise)
    without = solve(name, dense(matrix * (INDEX >= 3)[:, None]), y * (INDEX >= 3), noise=1e-6)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 1.25 * relative_error(without.matrix, truth)


def test_accurate_entries_that_leave_lines_to_the_others_keep_the_status_and_the_bar():
    flat = np.random.default_rng(0).permutation(320)[:200]
    sensing = maps.Entries(flat // 20, flat % 20, (16, 20), gain=np.float32(1))
    truth, noise = (
        low_rank(0, (16, 20), RANK, np.float32),
        np.float32(np.where(np.arange(200) < 80, 1e-10, 1e-2)),
    )
    y = sensing(truth) + noise**0.5 * normal(1, 200, np.float32)
    solution = solvers.gauss_newton(sensing, y, RANK, noise=noise)
    assert solution.ok
    assert (
        np.sum((solution.matrix - truth) ** 2) < 4 * solvers.error_bar(sensing, y, solution, noise=noise) < 1
    )
