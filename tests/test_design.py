import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Status, design, maps
from jaxlr.solvers import least_squares
from tests import reference
from tests.reference import (
    OPPOSITE_DTYPES,
    assert_gradient_is_right,
    normal,
    relative_error,
    tolerance,
)

M, N, R, POWER = 5, 4, 2, 30.0
SPECTRUM = np.array([50.0, 40, 30, 25, 20, 12])


def noises(dtype):
    real = np.finfo(dtype).dtype
    return {
        "white": 0.3,
        "diagonal": np.random.default_rng(0).uniform(0.1, 2, 11).astype(real),
        "square": reference.covariance(1, N * R, dtype),
        "tall": reference.covariance(2, 11, dtype),
    }


def simulated_mse(sensing, noise, draw_truth, solve, trials=4000):
    def trial(key):
        truth_key, noise_key = jax.random.split(key)
        truth = draw_truth(truth_key)
        y = sensing(truth) + jaxlr.noise.draw(noise_key, noise, sensing.count, dtype=truth.dtype)
        return (abs(solve(y).matrix - truth) ** 2).sum()

    errors = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), trials))
    return pytest.approx(float(errors.mean()), rel=1e-12, abs=4 * float(errors.std()) / trials**0.5)


@pytest.mark.parametrize("dtype", OPPOSITE_DTYPES)
@pytest.mark.parametrize("kind", ["white", "diagonal", "square", "tall"])
def test_lemma_2_by_the_dense_formula(kind, dtype):
    basis, noise = reference.orthonormal(0, (M, R), dtype), noises(dtype)[kind]
    best = design.optimal_map(basis, columns=N, power=POWER, noise=noise)
    matrix = np.asarray(best.map.to_dense())
    quietest = np.linalg.eigvalsh(reference.as_covariance(noise, len(matrix)))[: N * R]
    expected = pytest.approx(np.sqrt(quietest).sum() ** 2 / POWER, rel=tolerance(dtype))
    assert best.ok
    assert float(best.mse) == expected
    assert reference.efficient_mse(matrix, basis, noise) == expected
    assert float(design.mse(best.map, basis, noise)) == expected
    assert np.sum(abs(matrix) ** 2) == pytest.approx(POWER, rel=tolerance(dtype))
    assert float(best.map.power) == pytest.approx(POWER, rel=tolerance(dtype))
    assert (matrix.dtype, best.mse.dtype) == (dtype, np.finfo(dtype).dtype)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "dtype"), [("diagonal", np.float64), ("tall", np.complex128)])
def test_lemma_2_by_simulation(kind, dtype):
    basis, noise = normal(0, (M, R), dtype), noises(dtype)[kind]  # not orthonormal
    best, truth = design.optimal_map(basis, N, POWER, noise), basis @ normal(1, (R, N), dtype)
    found = simulated_mse(
        best.map, noise, lambda _: truth, lambda y: least_squares(best.map, y, basis, noise)
    )
    assert float(best.mse) == found


def test_the_closed_form_keeps_its_digits_in_float32_at_condition_1e6():
    noise = np.asarray(jaxlr.noise.ar1(85, 0.99995), np.float32)
    least = np.sqrt(np.linalg.eigvalsh(noise.astype(float))[:60]).sum() ** 2
    assert design.optimal_rank(np.ones(1, np.float32), 60, 1.0, noise).mse[1] == pytest.approx(
        least, rel=1e-3
    )


def test_lemma_3_projection_never_hurts():
    basis = normal(0, (M, R), np.complex128)
    truth, error = basis @ normal(1, (R, N)), normal(2, (M, N), np.complex128)
    projected = design.project(truth + error, basis)
    assert relative_error(projected, truth + basis @ np.linalg.pinv(basis) @ error) < 1e-13
    assert np.linalg.norm(projected - truth) < np.linalg.norm(error)


@pytest.mark.parametrize(
    ("noise", "rank", "mse", "filled"),
    [
        (1, 6, 90, 87.13),
        (10, 5, 769, 676.94),
        (30, 4, 1744, 1421.5),
        (100, 2, 3069, 2612.22),
        (1000, 0, 6169, 4876.02),
    ],
)
def test_lemma_4_and_water_filling_match_the_reference(noise, rank, mse, filled):
    choice = design.optimal_rank(SPECTRUM, columns=50, power=1000.0, noise=noise)
    assert (choice.rank, choice.mse.shape) == (rank, (7,))
    assert choice.mse[rank] == pytest.approx(mse)

    water = design.water_filling(np.eye(20, 6), SPECTRUM, 50, 1000.0, noise)
    assert water.mse == pytest.approx(filled, abs=0.005)
    assert water.map.power == pytest.approx(1000)


@pytest.mark.parametrize(("noise", "rank", "mse"), [(100, 2, 3069), (1000, 0, 6169)])
def test_lemma_4_by_simulation(noise, rank, mse):
    truth = reference.with_spectrum(0, (20, 50), SPECTRUM)
    best = design.optimal_truncation(truth, 1000.0, noise)
    assert (best.rank, best.map.count, float(best.mse)) == (rank, 50 * rank, pytest.approx(mse))
    assert mse == simulated_mse(
        best.map, noise, lambda _: truth, lambda y: least_squares(best.map, y, best.basis)
    )


def test_lemma_4_in_coloured_noise_stops_at_the_measurements_it_has():
    noise = reference.covariance(0, 9)
    errors = design.optimal_rank([3.0, 2.0, 1.0], 4, POWER, noise).mse
    roots = np.sqrt(np.linalg.eigvalsh(noise))
    np.testing.assert_allclose(
        errors, [14, 5 + roots[:4].sum() ** 2 / POWER, 1 + roots[:8].sum() ** 2 / POWER, np.inf]
    )
    assert design.optimal_truncation(np.eye(3, 4), 1e-6, noise).map.power == 0


def test_the_shrinkage_estimator_attains_the_water_filling_mse():
    dtype = np.complex128
    basis, values = reference.orthonormal(0, (M, 3), dtype), np.array([6.0, 3.0, 0.5])
    water = design.water_filling(basis, values, N, POWER, 4.0)
    assert water.powers[2] == 0

    def draw_truth(key):
        return (basis * values / N**0.5) @ jax.random.normal(key, (3, N), dtype)

    found = simulated_mse(
        water.map, 4.0, draw_truth, lambda y: least_squares(water.map, y, basis, 4.0, prior=water.prior)
    )
    assert float(water.mse) == found


@pytest.mark.long
@pytest.mark.parametrize(("repeated", "dtype"), [(False, np.complex128), (True, np.float64)])
def test_gradients_in_map_covariance_and_power(dtype, repeated):
    basis = normal(0, (M, R), dtype)
    noise = np.eye(N * R, dtype=dtype) if repeated else reference.covariance(1, 11, dtype)

    def score(matrix, basis, noise, power):
        best = design.optimal_map(basis, N, power, noise)
        return (
            design.mse(maps.Dense(matrix, (M, N)), basis, noise)
            + best.mse
            + design.mse(best.map, basis, noise)
        )

    assert_gradient_is_right(score, normal(2, (len(noise), M * N), dtype), basis, noise, POWER)


def test_a_map_that_misses_part_of_the_subspace_has_infinite_mse():
    assert design.mse(maps.Bilinear((M, N), columns=[0, 1, 2]), np.eye(M, R), 1.0) == np.inf
    assert design.mse(maps.Bilinear((M, N), columns=[0]), np.eye(M, R), 1.0) == np.inf


SINGULAR = normal(0, (8, 7)) @ normal(0, (8, 7)).T
BAD_VALUES = [
    ({"power": 0.0}, "power must be positive", Status.BAD_POWER),
    ({"power": np.nan}, "power must be positive", Status.BAD_POWER),
    ({"noise": -1.0}, "noise must be zero or more", Status.BAD_NOISE),
    ({"noise": np.arange(8.0)}, r"noise\[0\] is 0", Status.BAD_NOISE),
    ({"noise": SINGULAR}, "singular", Status.BAD_NOISE),
    ({"noise": np.ones((8, 8))}, "singular", Status.BAD_NOISE),
    ({"noise": np.eye(8) + 0.1 * np.eye(8, k=1)}, "not symmetric", Status.BAD_NOISE),
    ({"basis": np.ones((M, R))}, "span 1 dimensions", Status.BAD_BASIS),
    ({"basis": np.full((M, R), np.inf)}, "infinite", Status.BAD_BASIS),
]


@pytest.mark.parametrize(("change", "message", "status"), BAD_VALUES)
def test_a_bad_value_raises_or_under_jit_is_flagged(change, message, status):
    arguments = {"basis": np.eye(M, R), "power": 1.0, "noise": 1.0} | change
    with pytest.raises(ValueError, match=message):
        design.optimal_map(columns=N, **arguments)
    traced = jax.jit(design.optimal_map, static_argnames="columns")(columns=N, **arguments)
    assert not traced.ok
    assert traced.status is status
    assert np.isnan(traced.mse)


def test_too_few_measurements_and_unsorted_values_are_refused():
    with pytest.raises(ValueError, match=r"7 measurements, fewer than the columns \* rank = 8"):
        design.optimal_map(np.eye(M, R), N, POWER, np.eye(7))
    with pytest.raises(ValueError, match="largest first"):
        design.optimal_rank([1.0, 2.0], N, POWER, 1.0)
