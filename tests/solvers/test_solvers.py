"""What all the solvers promise."""

import jax
import numpy as np
import pytest

from jaxlr import Factored, Status, maps, solvers
from tests.accelerators import assert_lowers_cleanly
from tests.reference import covariance, low_rank, normal, relative_error, vec, with_spectrum
from tests.solvers.cases import (
    COUNT,
    FIXED_RANK,
    RANK,
    SHAPE,
    SOLVERS,
    M,
    best_fit,
    dense,
    gaussian_case,
    solve,
)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("rank", [1, RANK])
def test_exact_measurements_give_the_matrix_even_if_its_rank_is_lower(name, rank):
    matrix, truth, y = gaussian_case(rank=rank, solver=name)
    solution = solve(name, dense(matrix), y)
    assert (solution.status, solution.count, solution.weight) == (Status.OK, COUNT, 0)
    assert relative_error(solution.matrix, truth) < 1e-4
    np.testing.assert_allclose(solution.power, np.sum(matrix**2))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("gain", "size"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e6, 1e-6)])
def test_scale_does_not_matter(name, gain, size):
    matrix, _, y = gaussian_case(deviation=0.1, solver=name)
    plain = solve(name, dense(matrix), y, noise=0.01)
    scaled = solve(name, dense(gain * matrix), gain * size * y, noise=0.01 * (gain * size) ** 2)
    assert scaled.ok
    assert relative_error(scaled.matrix, size * plain.matrix) < 1e-6
    np.testing.assert_allclose(scaled.weight, plain.weight * gain**2 * size)
    np.testing.assert_allclose(scaled.residual, relative_error(matrix @ vec(plain.matrix), y), rtol=1e-4)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("noise", [None, 0.01])
def test_zero_measurements_give_zeros(name, noise):
    solution = solve(name, dense(gaussian_case(solver=name)[0]), np.zeros(COUNT), noise=noise)
    assert (solution.status, solution.residual) == (Status.OK, 0)
    assert not np.any(solution.matrix)


@pytest.mark.parametrize("name", SOLVERS)
def test_running_out_of_steps_is_flagged(name):
    matrix, _, y = gaussian_case(solver=name)
    solution = solve(name, dense(matrix), y, max_steps=2)
    assert (solution.status, solution.steps) == (Status.NOT_CONVERGED, 2)
    assert np.isfinite(solution.matrix).all()


@pytest.mark.parametrize("name", FIXED_RANK)
def test_noisy_measurements_give_the_least_squares_fit(name):
    matrix, truth, y = gaussian_case(deviation=0.3, solver=name)
    solution = solve(name, dense(matrix), y, noise=0.09, tolerance=1e-8)
    assert (solution.status, solution.rank) == (Status.OK, RANK)
    assert (solution.weight > 0) == (name in ("gauss_newton", "irls", "variable_projection"))
    assert relative_error(solution.matrix, best_fit(matrix, y, truth, float(solution.weight))) < 1e-6


@pytest.mark.long
def test_coloured_noise_is_whitened():
    (matrix, truth, y), noise = gaussian_case(deviation=0.1), 0.1 * covariance(3, COUNT)
    solution = solvers.gauss_newton(dense(matrix), y, RANK, noise=noise, weight=0.5, tolerance=1e-8)
    whitening = np.linalg.inv(np.linalg.cholesky(noise / np.diag(noise).mean()))
    assert relative_error(solution.matrix, best_fit(whitening @ matrix, whitening @ y, truth, 0.5)) < 1e-6


@pytest.mark.parametrize("name", FIXED_RANK)
def test_a_residual_far_above_the_noise_is_flagged(name):
    matrix, _, y = gaussian_case(rank=4, solver=name)
    assert not solve(name, dense(matrix), y, noise=1e-4).ok


def test_gauss_newton_is_not_slowed_by_the_condition_number():
    matrix, truth = gaussian_case()[0], with_spectrum(0, SHAPE, [1, 1e-5])
    solution = solvers.gauss_newton(dense(matrix), matrix @ vec(truth), RANK)
    assert solution.ok
    assert relative_error(solution.matrix, truth) < 1e-9


def test_a_residual_far_above_the_noise_is_a_poor_fit():
    matrix, _, y = gaussian_case()
    assert solvers.svp(dense(matrix), y, 1, noise=1e-6).status is Status.POOR_FIT


TALL = (24, 20)
SINGLE_PRECISION = {  # a map, and the dtype of L; all are large enough for conjugate gradients
    "nuclear_norm": lambda: (maps.fast(jax.random.key(0), TALL, 300, dtype=np.complex64), np.float32),
    "gauss_newton": lambda: (maps.Entries(*np.nonzero(normal(0, TALL) < 0.5), TALL), np.complex64),
    "irls": lambda: (maps.fast(jax.random.key(0), TALL, 300, dtype=np.complex64), np.complex64),
    "variable_projection": lambda: (maps.Entries(*np.nonzero(normal(0, TALL) < 0.5), TALL), np.complex64),
    "altmin": lambda: (maps.Dense(normal(0, (300, 480), np.float32), TALL), np.complex64),
    "svp": lambda: (maps.Dense(normal(0, (300, 480), np.complex64), TALL), np.float32),
    "niht": lambda: (maps.fast(jax.random.key(0), TALL, 300, dtype=np.float32), np.float32),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_single_precision_at_extreme_scales(name, size):
    sensing, dtype = SINGLE_PRECISION[name]()
    truth = low_rank(1, TALL, 3, dtype) * dtype(size)
    y = sensing(truth)
    solution = solve(name, sensing, y, 3)
    assert (solution.status, solution.dtype) == (Status.OK, y.dtype)
    assert solution.residual.dtype == solution.weight.dtype == np.float32
    assert relative_error(solution.matrix, truth) < 1e-3


def test_rank_zero_is_the_zero_matrix():
    matrix, _, y = gaussian_case()
    solution = solvers.svp(dense(matrix), y, 0)
    assert (solution.status, solution.residual, solution.shape) == (Status.OK, 1, SHAPE)


def test_one_row_of_integers_at_full_rank():
    row = np.array([[200, 3, 0, 255]], np.uint8)
    solution = solvers.svp(*maps.observed(row), 1)
    assert solution.ok
    np.testing.assert_allclose(solution.matrix, row, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("svp", {"rank": M + 1}, "rank must be from 0 to 6"),
        ("altmin", {"y": np.full(COUNT, np.nan)}, "y is NaN"),
        ("niht", {"y": np.ones(COUNT + 1)}, "the map makes 40 measurements"),
        ("gauss_newton", {"noise": -1.0}, "noise must be zero or more"),
        ("gauss_newton", {"max_steps": 0}, "max_steps must be"),
        ("nuclear_norm", {"tolerance": 2.0}, "tolerance must be"),
        ("nuclear_norm", {"weight": -1.0}, "weight must be zero or more"),
        ("variable_projection", {"starts": 0}, "starts must be"),
        ("nuclear_norm", {"max_rank": 0}, "max_rank must be"),
        ("nuclear_norm", {"max_rank": 3, "method": "admm"}, "takes no max_rank"),
        ("nuclear_norm", {"start": Factored(np.ones((M, 1)), np.ones((1, M)))}, "start has shape"),
        ("nuclear_norm", {"method": "newton"}, "method must be one of"),
    ],
)
def test_bad_arguments_raise(name, change, message):
    matrix, _, y = gaussian_case()
    with pytest.raises(ValueError, match=message):
        solve(name, dense(matrix), **({"y": y} | change))


@pytest.mark.long
def test_a_bad_trial_in_a_batch_is_flagged_and_spares_the_others():
    matrix, truth, y = gaussian_case()
    matrices, readings, noises, weights = (np.stack([value] * 5) for value in (matrix, y, 0.0, 0.0))
    matrices[1, 0, 0], readings[2, 0], noises[3], weights[4] = np.nan, np.inf, -1, -1

    def trial(matrix, y, noise, weight):
        return solvers.nuclear_norm(dense(matrix), y, weight, noise=noise)

    batch = jax.jit(jax.vmap(trial))(matrices, readings, noises, weights)
    faults = [Status.NOT_FINITE, Status.NOT_FINITE, Status.BAD_NOISE, Status.BAD_WEIGHT]
    assert batch.status.tolist() == [Status.OK, *faults]
    assert relative_error(batch.matrix[0], truth) < 1e-4
    assert np.isnan(batch.matrix[1:]).all()
    assert batch.steps[1:3].max() <= 1


@pytest.mark.long
@pytest.mark.parametrize("name", ["gauss_newton", "nuclear_norm"])
def test_a_map_that_is_known_to_be_even_gives_what_the_levels_give(name):
    matrix, _, y = gaussian_case(deviation=0.01)

    def recover(matrix, noise):
        return solve(name, dense(matrix), y, noise=noise)

    for noise in 1e-4, 20.0:
        known, traced = recover(matrix, noise), jax.jit(recover)(matrix, noise)
        assert known.status is traced.status
        assert known.ok == (noise < 1)
        np.testing.assert_allclose(known.matrix, traced.matrix, atol=1e-8)


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("name", ["irls", "variable_projection"])
def test_a_batch_of_maps_gives_what_each_gives_alone(name):
    matrix, truth, y = gaussian_case(solver=name)
    orders = np.stack([np.arange(COUNT), np.arange(COUNT)[::-1], np.arange(COUNT) % 9])
    batch = jax.jit(jax.vmap(lambda matrix, y: solve(name, dense(matrix), y)))(matrix[orders], y[orders])
    assert batch.ok.tolist() == [True, True, False]
    assert relative_error(batch.matrix[:2], np.stack([truth] * 2)) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype", "options"),
    [
        ("nuclear_norm", np.complex64, {"method": "admm"}),
        ("nuclear_norm", np.float32, {"method": "proximal"}),
        ("gauss_newton", np.complex64, {}),
        ("irls", np.float32, {}),
        ("variable_projection", np.complex64, {}),
        ("nuclear_norm", np.float32, {"max_rank": 8}),
        ("altmin", np.float32, {}),
        ("svp", np.complex64, {}),
        ("niht", np.float32, {}),
    ],
)
def test_a_tall_problem_lowers_for_accelerators_with_nothing_square(name, dtype, options):
    shape, count = (16384, 32), 200 if options.get("method") == "admm" else 100_000

    def run(rows, columns, y, noise):
        sensing = maps.Stack([maps.Entries(rows, columns, shape)])
        return jax.tree.leaves(solve(name, sensing, y, noise=noise, **options))

    arguments = (jax.ShapeDtypeStruct((count,), kind) for kind in (np.int32, np.int32, dtype, np.float32))
    assert "16384x16384" not in assert_lowers_cleanly(run, *arguments)
