"""`lmmse` against the dense formula, by QR and by conjugate gradients."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Prior, Status, design, maps
from jaxlr.solvers import _lmmse, lmmse
from tests.priors import dense
from tests.priors.dense import SHAPE, decaying, example, noise_of
from tests.reference import WIDE_DTYPES, assert_gradient_is_right, covariance, normal, relative_error, vec

KEY = jax.random.key(0)


def measured(sensing, prior, noise):
    return jaxlr.simulate(KEY, prior.sample(KEY), noise).measure(1, sensing)


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(_lmmse, "_LARGEST_DIRECT", 0)
    _lmmse.posterior_mean.clear_cache()
    yield
    _lmmse.posterior_mean.clear_cache()


@pytest.mark.parametrize(
    ("draw", "count", "kind", "noise", "dtype"),
    [
        (maps.gaussian, 9, "kronecker", "correlated", np.complex128),
        (maps.gaussian, 30, "subspace", "white", np.float64),
        (maps.fast, 9, "principal", "uneven", np.complex128),
        (maps.entries, 9, "principal", "white", np.float32),
    ],
)
def test_it_equals_the_dense_formula(draw, count, kind, noise, dtype):
    sensing, prior, noise = draw(KEY, SHAPE, count, dtype=dtype), example(kind, dtype), noise_of(noise, count)
    y = measured(sensing, prior, noise)
    found, (estimate, mse) = lmmse(sensing, y, prior, noise), dense.lmmse(sensing.to_dense(), y, prior, noise)
    assert (found.ok, found.dtype, found.count) == (True, dtype, count)
    assert relative_error(vec(found.matrix), estimate) < 100 * np.finfo(dtype).eps
    np.testing.assert_allclose([found.mse, found.predicted_mse], mse, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("make", "accuracy"),
    [
        (lambda prior: design.for_prior(prior, 40, 100.0, 0.1).map, 1e-9),
        (
            lambda prior: maps.Bilinear(
                prior.shape, left=normal(0, (12, 5), complex), right=normal(1, (15, 8))
            ),
            0.04,
        ),
        pytest.param(lambda prior: maps.fast(KEY, prior.shape, 40, 100.0), 0.04, marks=pytest.mark.long),
    ],
)
def test_conjugate_gradients_agree(iterating, make, accuracy):
    prior = example("kronecker" if accuracy < 0.01 else "principal", shape=(12, 15))
    sensing = make(prior)
    y = measured(sensing, prior, 0.1)
    found, (estimate, mse) = lmmse(sensing, y, prior, 0.1), dense.lmmse(sensing.to_dense(), y, prior, 0.1)
    assert found.ok
    assert relative_error(vec(found.matrix), estimate) < 1e-9
    np.testing.assert_allclose(found.mse, mse, rtol=accuracy)


def test_single_precision_resolves_an_error_far_under_the_prior():
    basis, sensing = normal(0, (8, 2), np.float32), maps.gaussian(KEY, (8, 10), 40, dtype=np.float32)
    prior = Prior.subspace(basis, 10, energy=1e6)
    y = measured(sensing, prior, 1e-3)
    found, unbiased = lmmse(sensing, y, prior, 1e-3), jaxlr.solvers.least_squares(sensing, y, basis, 1e-3)
    np.testing.assert_allclose(found.mse, design.mse(sensing, basis, 1e-3), rtol=0.01)
    assert np.sum((found.matrix - unbiased.matrix) ** 2) < 1e-3 * found.mse
    assert (
        relative_error(lmmse(sensing, sensing(prior.sample(KEY)), prior, 0.0).matrix, prior.sample(KEY))
        < 1e-3
    )


def test_rows_with_no_power_do_not_refute_a_true_prior():
    prior = example("subspace", np.float64)
    sensing = design.for_prior(prior, 60, 10.0, 0.01).map
    assert lmmse(sensing, measured(sensing, prior, 0.01), prior, 0.01).ok


def test_a_leak_under_the_rounding_of_its_eigenvalues_still_counts():
    prior = Prior.subspace(normal(0, (200, 1), np.float32), 2, leak=3e-5)
    best = design.for_prior(prior, 2, 1e9, 1e-3)
    found = lmmse(best.map, np.zeros(2, np.float32), prior, 1e-3)
    outside = (
        np.sum(
            np.asarray(
                prior.sample(KEY, 200)
                - jax.vmap(lambda each: best.map.adjoint(best.map(each)) / 5e8)(prior.sample(KEY, 200))
            )
            ** 2
        )
        / 200
    )
    np.testing.assert_allclose([best.mse, found.mse, outside], 3e-5, rtol=0.1)


def test_measurements_that_the_prior_cannot_explain_are_flagged():
    prior, sensing = example("kronecker"), maps.gaussian(KEY, SHAPE, 9, dtype=np.complex128)
    y, noise = 10 * sensing(prior.sample(KEY)), noise_of("correlated", 9)
    with pytest.warns(UserWarning, match="too large for the prior"):
        assert lmmse(sensing, y, prior, noise).status is Status.PRIOR_REFUTED
    found = jax.jit(lmmse)(sensing, y, prior._replace(rows=-prior.rows), noise)
    assert found.status is Status.BAD_WEIGHT
    assert np.isnan(found.matrix).all()
    with pytest.raises(ValueError, match=r"prior is for shape \(4, 5\), but the map has \(3, 3\)"):
        lmmse(maps.fast(KEY, (3, 3), 9), y, prior, 0.1)


@pytest.mark.long
@pytest.mark.parametrize("dtype", WIDE_DTYPES)
def test_gradients_even_at_repeated_and_zero_eigenvalues(dtype):
    def scores(matrix, y, left, columns, noise):
        prior = Prior.kronecker(left @ left.conj().T, columns)
        found = lmmse(maps.Dense(matrix, SHAPE), y, prior, noise)
        return found.mse + (found.matrix * normal(3, SHAPE, dtype)).sum().real

    point = normal(0, (9, 20), dtype), normal(1, 9, dtype), normal(2, (4, 2), dtype), np.eye(5, dtype=dtype)
    assert_gradient_is_right(scores, *point, covariance(4, 9, dtype))


@pytest.mark.long
def test_conjugate_gradients_have_gradients(iterating):
    def scores(receive, y, rows):
        found = lmmse(maps.Beams(receive, normal(0, (5, 9))), y, Prior.kronecker(rows, decaying(5, 0.5)), 0.1)
        return found.mse + found.matrix.sum()

    assert_gradient_is_right(scores, normal(1, (4, 9)), normal(2, 9), covariance(0, 4), only=[0, 1])


def test_a_large_kronecker_problem_holds_nothing_much_larger_than_the_matrix():
    def whole(rows, y):
        prior = Prior.kronecker(rows, rows)
        return lmmse(design.for_prior(prior, 30_000, 2e6, 0.1).map, y, prior, 0.1)

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(1000, 1000), (30_000,)])
    assert jax.jit(whole).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 3e8
