"""The forms of a prior, its samples, and its fit to the past."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Prior, design
from tests.priors.dense import SHAPE, covariance_of, decaying, example, lmmse
from tests.reference import (
    WIDE_DTYPES,
    assert_gradient_is_right,
    covariance,
    decibels,
    normal,
    orthonormal,
    relative_error,
    vec,
)

KEY = jax.random.key(0)


@pytest.mark.parametrize(("kind", "dtype"), [("kronecker", np.complex128), ("principal", np.float32)])
def test_samples_have_the_mean_and_the_covariance(kind, dtype):
    prior = example(kind, dtype)
    drawn = np.asarray(prior.sample(KEY, 40_000))
    deviations = (drawn - np.asarray(prior.mean)).transpose(0, 2, 1).reshape(len(drawn), -1)
    assert drawn.dtype == dtype
    assert relative_error(deviations.T @ deviations.conj() / len(drawn), covariance_of(prior)) < 0.03
    np.testing.assert_allclose(prior.variance, np.trace(covariance_of(prior)).real, rtol=1e-5)
    assert prior.sample(KEY).shape == SHAPE
    assert (
        abs(np.mean(np.asarray(example("subspace", np.float32).sample(KEY, 999, dtype=np.complex64)) ** 2))
        < 0.02
    )


@pytest.mark.parametrize(
    "right", [7, normal(1, (7, 3), np.complex128), np.eye(7)], ids=["one", "two", "full"]
)
def test_a_subspace_has_its_energy_and_its_leak(right):
    left = normal(0, (6, 2), np.complex128)
    spread = covariance_of(Prior.subspace(left, right, energy=3.0, leak=0.2))
    across = np.eye(7) if np.ndim(right) == 0 else right @ np.linalg.pinv(right)
    inside = np.kron(across.T, left @ np.linalg.pinv(left))
    np.testing.assert_allclose([np.trace(spread), np.trace(inside @ spread)], [3, 2.4])
    assert relative_error(inside @ spread, 2.4 * inside / np.trace(inside)) < 1e-12


def test_a_one_sided_subspace_takes_its_width_from_the_map():
    left, sensing = orthonormal(0, (4, 2)), jaxlr.maps.gaussian(KEY, SHAPE, 12)
    found = jaxlr.solvers.lmmse(sensing, normal(0, 12) / 9, Prior.subspace(left), 0.1)
    wanted = lmmse(sensing.to_dense(), normal(0, 12) / 9, Prior.subspace(left, 5), 0.1)
    assert relative_error(vec(found.matrix), wanted[0]) < 1e-12
    with pytest.raises(ValueError, match=r"how many columns.*subspace\(left, N\)"):
        design.for_prior(Prior.subspace(left), 5, 1.0, 0.1)


def true_error(fitted, truth, budget=24):
    """The MSE of the fitted prior's design and estimator on matrices from the true one, in dB."""
    matrix, spread = (
        np.asarray(design.for_prior(fitted, budget, 96.0, 0.01).map.to_dense()),
        covariance_of(fitted),
    )
    gain = spread @ matrix.T @ np.linalg.inv(matrix @ spread @ matrix.T + 0.01 * np.eye(budget))
    left, bias = np.eye(len(spread)) - gain @ matrix, vec(fitted.mean - truth.mean)
    second = covariance_of(truth) + np.outer(bias, bias)
    return decibels(np.trace(left @ second @ left.T) + 0.01 * np.sum(gain**2))


@pytest.mark.parametrize("count", [5, pytest.param(5000, marks=pytest.mark.long)])
def test_a_fit_finds_a_kronecker_prior_from_few_matrices_or_many(count):
    truth = Prior.kronecker(decaying(8, 0.9), decaying(12, 0.8), 5 * normal(0, (8, 12)))
    past = np.asarray(truth.sample(KEY, count))
    fitted, about = Prior.fit(past), past - past.mean(axis=0)
    rows, columns = np.einsum("nij,nkj", about, about) / count, np.einsum("nij,nik", about, about)
    told_the_form = Prior.kronecker(rows, columns / np.trace(columns), past.mean(axis=0))
    assert true_error(fitted, truth) < true_error(told_the_form, truth) + 0.2
    assert count == 5 or true_error(fitted, truth) < true_error(truth, truth) + 0.1
    assert np.sum(fitted.principal**2) < 0.3 * fitted.variance
    assert relative_error(fitted.mean, truth.mean) < 0.4 / count**0.5


@pytest.mark.long
def test_a_fit_finds_principal_matrices_where_no_kronecker_prior_would_do():
    white = Prior.kronecker(1e-3 * np.eye(8), np.eye(12))
    truth = white._replace(principal=normal(0, (10, 8, 12)))
    past = truth.sample(KEY, 400)
    fitted, kronecker = Prior.fit(past, principal=30), Prior.fit(past, principal=0)
    assert true_error(fitted, truth) < true_error(truth, truth) + 0.5 < true_error(kronecker, truth) - 20
    assert kronecker.principal.shape == (0, 8, 12)
    assert 0.9 < fitted.variance / truth.variance < 1.1


def test_a_fit_follows_the_units_and_the_axis():
    past = np.asarray(example("principal", np.float32).sample(KEY, 12))
    plain, tiny = Prior.fit(past), Prior.fit(np.moveaxis(past, 0, 2) * np.float32(2**-40), axis=-1)
    assert plain.dtype == np.float32
    assert relative_error(np.asarray(tiny.rows, float) * 2.0**40, plain.rows) < 1e-5
    errors = [design.for_prior(*case).mse for case in ((plain, 6, 9.0, 0.1), (tiny, 6, 9.0, 0.1 * 2.0**-80))]
    np.testing.assert_allclose(float(errors[1]) * 2.0**80, errors[0], rtol=1e-4)


def test_a_prior_prints_and_is_saved(tmp_path):
    prior = example("principal")
    assert "shape=(4, 5)" in repr(prior)
    assert f"variance={float(prior.variance):.4g}" in repr(prior)
    for number, each in enumerate([prior, Prior.subspace(np.ones(3))]):
        jaxlr.io.save(tmp_path / f"{number}.npz", each)
        loaded = jaxlr.io.load(tmp_path / f"{number}.npz")
        assert jax.tree.all(jax.tree.map(np.array_equal, loaded, each))


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("dtype", WIDE_DTYPES)
def test_samples_and_fits_have_gradients(dtype):
    weights = normal(5, SHAPE, dtype)

    def sampled(rows, columns, left, leak):
        priors = Prior.kronecker(rows, columns), Prior.subspace(left, 5, leak=leak)
        return sum((prior.sample(KEY) * weights).sum().real for prior in priors)

    assert_gradient_is_right(
        sampled, covariance(0, 4, dtype), np.eye(5, dtype=dtype), normal(1, (4, 2), dtype), 0.1
    )
    past = example("principal", dtype).sample(KEY, 12)
    assert_gradient_is_right(lambda past: design.for_prior(Prior.fit(past), 6, 9.0, 0.1).mse, past, rtol=1e-4)


PAST = normal(0, (6, 4, 5))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Prior.kronecker(np.diag([1.0, -0.1]), np.eye(3)), "rows is not positive semidefinite.*-0.1"),
        (lambda: Prior.kronecker(np.eye(2), np.triu(np.ones((3, 3)))), "columns is not symmetric"),
        (lambda: Prior.kronecker(np.ones((2, 3)), np.eye(3)), r"square.*\(2, 3\)"),
        (lambda: Prior.kronecker(np.eye(2), np.zeros((3, 3))), "columns is all zeros"),
        (lambda: Prior.kronecker(np.eye(2) * np.nan, np.eye(3)), "rows is NaN"),
        (lambda: Prior.kronecker(np.eye(2), np.eye(3), np.ones((3, 2))), r"mean has shape \(3, 2\)"),
        (lambda: Prior.subspace(np.ones((4, 2))), "left is rank-deficient"),
        (lambda: Prior.subspace(np.eye(4, 2), np.eye(2, 5)), r"right has shape \(2, 5\)"),
        (lambda: Prior.subspace(np.eye(4, 2), leak=1.0), "leak must be"),
        (lambda: Prior.fit(np.where(PAST[2, 1, 3] == PAST, np.nan, PAST)), r"NaN.*matrix 2 at \(1, 3\)"),
        (lambda: Prior.fit(PAST[:1]), "one matrix"),
        (lambda: Prior.fit(PAST[0]), "One matrix"),
        (lambda: Prior.fit(np.ones((3, 4, 5))), "all equal"),
    ],
)
def test_bad_priors_are_refused_by_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_prior_of_the_wrong_shape_says_what_may_have_happened():
    instrument = jaxlr.simulate(KEY, PAST[0], 0.1)
    for prior, cause in [
        (Prior.fit(np.moveaxis(PAST, 0, 2)), "as in MATLAB.*axis=-1"),
        (Prior.kronecker(np.eye(5), np.eye(4)), "transposed"),
        (PAST, r"Prior.fit\(past\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            jaxlr.sense(KEY, instrument, budget=12, power=1.0, prior=prior)
