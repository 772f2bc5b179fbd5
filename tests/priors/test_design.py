"""The design for a prior: against its formula in NumPy, the paper, simulation and optax."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxlr
from jaxlr import Prior, Status, design, maps, optimize
from jaxlr.optimize import Verdict
from tests.priors.dense import SHAPE, covariance_of, decaying, example, lmmse, noise_of
from tests.reference import (
    WIDE_DTYPES,
    as_covariance,
    assert_gradient_is_right,
    covariance,
    normal,
    orthonormal,
)

KEY = jax.random.key(0)


def least_mse(prior, budget, power, noise):
    variances = np.linalg.eigvalsh(covariance_of(prior))[::-1].clip(1e-300)
    read = variances[:budget]
    noises = np.linalg.eigvalsh(as_covariance(noise, budget))[: len(read)]

    def powers(level):
        return np.maximum(level * noises**0.5 - noises / read, 0)

    level = scipy.optimize.brentq(lambda level: powers(level).sum() - power, 0, 1e9, xtol=1e-14)
    return np.sum(read * noises / (noises + powers(level) * read)) + variances[budget:].sum()


@pytest.mark.parametrize(
    ("kind", "noise", "budget", "dtype"),
    [
        ("kronecker", "white", 7, np.float64),
        ("kronecker", "correlated", 7, np.complex128),
        ("kronecker", "uneven", 25, np.complex128),
        ("subspace", "white", 7, np.float64),
        ("principal", "uneven", 7, np.complex128),
        ("principal", "correlated", 25, np.float64),
    ],
)
def test_the_map_attains_the_least_mse_at_its_power(kind, noise, budget, dtype):
    prior, noise = example(kind, dtype), noise_of(noise, budget, dtype)
    for power in (0.05, 5.0, 5e3):
        found = design.for_prior(prior, budget=budget, power=power, noise=noise)
        matrix = np.asarray(found.map.to_dense())
        attained = lmmse(matrix, np.zeros(budget), prior, noise)[1]
        np.testing.assert_allclose([found.mse, attained], least_mse(prior, budget, power, noise), rtol=1e-9)
        np.testing.assert_allclose(np.sum(abs(matrix) ** 2), power)
        assert found.used == np.linalg.matrix_rank(matrix)


@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.9])
def test_principal_matrices_need_no_dense_covariance(correlation):
    shape = (14, 18)
    prior = Prior.kronecker(decaying(14, correlation), decaying(18, correlation))
    prior = prior._replace(principal=normal(0, (5, *shape)) * np.geomspace(1, 0.02, 5)[:, None, None])
    found = design.for_prior(prior, 20, 500.0, 0.1)
    attained = lmmse(found.map.to_dense(), np.zeros(20), prior, 0.1)[1]
    np.testing.assert_allclose([found.mse, attained], least_mse(prior, 20, 500.0, 0.1), rtol=1e-9)
    assert "252,252" not in str(jax.make_jaxpr(lambda prior: design.for_prior(prior, 20, 500.0, 0.1))(prior))


def test_a_kronecker_design_is_pairs_of_beams():
    found, truth = design.for_prior(example("kronecker"), 7, 5.0, 0.1), normal(0, SHAPE, np.complex128)
    np.testing.assert_allclose(maps.Beams(*found.map.beams())(truth), found.map(truth), atol=1e-12)


def test_it_tends_to_lemma_2():
    basis, noise = orthonormal(0, (4, 2), np.complex128), covariance(4, 12, np.complex128)
    lemma = design.optimal_map(basis, 5, 3.0, noise)
    designs = [
        design.for_prior(Prior.subspace(basis, 5, energy), 12, 3.0, noise) for energy in (1e3, 1e6, 1e9)
    ]
    gaps = np.array([1 - found.mse / lemma.mse for found in designs])
    assert (gaps > 0).all()
    np.testing.assert_allclose(gaps[1:] / gaps[:-1], 1e-3, rtol=0.02)
    np.testing.assert_allclose(design.mse(designs[-1].map, basis, noise), lemma.mse, rtol=1e-8)


@pytest.mark.parametrize(("kind", "noise"), [("kronecker", "correlated"), ("principal", "white")])
def test_simulated_error_is_the_predicted_one(kind, noise):
    prior, noise = example(kind, np.complex64), noise_of(noise, 9, np.complex64)
    found = design.for_prior(prior, 9, 20.0, noise)

    def trial(key):
        truth = prior.sample(key)
        y = jaxlr.simulate(key, truth, noise).measure(1, found.map)
        estimate = jaxlr.solvers.lmmse(found.map, y, prior, noise)
        return (abs(estimate.matrix - truth) ** 2).sum(), estimate.ok

    errors, ok = jax.jit(jax.vmap(trial))(jax.random.split(KEY, 20_000))
    assert errors.dtype == np.float32
    np.testing.assert_allclose(errors.mean(), found.mse, rtol=0.01)
    assert ok.mean() > 0.999


def test_bad_traced_values_give_a_status_and_no_number():
    def made(rows, power, noise):
        return design.for_prior(Prior.kronecker(rows, np.eye(3)), 4, power, noise)

    for arguments, status in [
        ((np.diag([1.0, -0.5]), 1.0, 0.1), Status.BAD_WEIGHT),
        ((np.eye(2), -1.0, 0.1), Status.BAD_POWER),
        ((np.eye(2), 1.0, -0.1), Status.BAD_NOISE),
    ]:
        found = jax.jit(made)(*arguments)
        assert (found.status, np.isnan(found.mse)) == (status, True)
    np.testing.assert_allclose(jax.jit(made)(np.eye(2), 1.0, 0.0).mse, 2)


@pytest.mark.long
@pytest.mark.parametrize("dtype", WIDE_DTYPES)
def test_gradients(dtype):
    truth = normal(0, (6, 7), dtype)

    def scores(rows, columns, principal, power):
        kronecker, total = Prior.kronecker(rows, columns), 0
        for prior in (kronecker, kronecker._replace(principal=principal)):
            found = design.for_prior(prior, 5, power, 0.1)
            total += found.mse + found.map(truth).sum().real
        return total

    point = covariance(0, 6, dtype, 300), covariance(1, 7, dtype, 100), normal(2, (2, 6, 7), dtype), 3.0
    assert_gradient_is_right(scores, *point, rtol=1e-3)


@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("kind", "noise", "dtype"),
    [
        ("kronecker", "white", np.float64),
        pytest.param("kronecker", "correlated", np.complex128, marks=pytest.mark.long),
        pytest.param("principal", "white", np.complex128, marks=pytest.mark.long),
        pytest.param("principal", "correlated", np.float64, marks=pytest.mark.long),
    ],
)
def test_optax_meets_the_closed_form(kind, noise, dtype):
    prior, noise = example(kind, dtype), noise_of(noise, 7, dtype)
    for power in (0.5, 10.0, 3000.0):
        report = optimize.verify_prior_design(KEY, prior, budget=7, power=power, noise=noise)
        assert report.verified, report
        found = lmmse(report.map.to_dense(), np.zeros(7), prior, noise)[1]
        np.testing.assert_allclose(found, least_mse(prior, 7, power, noise), rtol=1e-8)
        step = least_mse(prior, 7, power * (1 - 1e-5), noise) - least_mse(prior, 7, power * (1 + 1e-5), noise)
        np.testing.assert_allclose(report.closed_form_multiplier, step / (2e-5 * power), rtol=1e-4)


def test_a_wrong_claim_is_refuted(monkeypatch):
    prior = example("kronecker", np.float64)
    best = design.for_prior(prior, 7, 10.0, 0.1)

    def verdict(**claim):
        return optimize.verify_prior_design(KEY, prior, budget=7, power=10.0, noise=0.1, **claim).verdict

    even = best.map._replace(weights=np.full(7, (10 / 7) ** 0.5))
    assert verdict(claimed_mse=best.mse * (1 + 1e-6)) is Verdict.BEATEN
    assert verdict(claimed_mse=best.mse * (1 - 1e-6)) is Verdict.NOT_ATTAINED
    assert verdict(claimed_map=even) is Verdict.BEATEN
    monkeypatch.setattr(design, "for_prior", lambda *_, **__: best._replace(map=even, mse=best.mse * 1.01))
    assert verdict() is Verdict.BEATEN


@pytest.mark.long
def test_certify_tells_the_best_map_from_others():
    prior = example("kronecker")
    best, more = (design.for_prior(prior, count, 10.0, 0.1).map for count in (7, 8))
    without_strongest = maps.Dense(more.to_dense()[1:], SHAPE)

    def verdict(sensing, power=10.0):
        return optimize.certify(sensing, prior, power, 0.1).verdict

    assert verdict(best) is Verdict.CERTIFIED
    assert verdict(best, 11.0) is Verdict.UNDER_BUDGET
    assert verdict(maps.gaussian(KEY, SHAPE, 7, 10.0)) is Verdict.NOT_STATIONARY
    assert verdict(without_strongest, without_strongest.power) is Verdict.SADDLE
    two_sided = example("subspace", np.float32)
    for noise in (0.1, 1e-6):
        best = design.for_prior(two_sided, 4, 10.0, noise).map
        assert optimize.certify(best, two_sided, 10.0, noise).certified
        uneven = best._replace(weights=np.float32([1, 1, 2, 2]))
        assert not optimize.certify(uneven, two_sided, 10.0, noise).certified


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("before", [False, True])
def test_beams_are_learned_for_a_prior(before):
    prior, hardware = example("principal"), jaxlr.beams.PhaseShifters(2, 2, noise_before_combiner=before)
    found = optimize.design_map(KEY, prior, power=10.0, noise=0.1, count=8, hardware=hardware)
    receive = np.asarray(found.map.beams()[0])
    np.testing.assert_allclose((2 * receive) ** 4, 1, atol=1e-12)
    noise = 0.1 * np.kron(np.eye(4), np.ones((2, 2))) * (receive.conj().T @ receive if before else np.eye(8))
    np.testing.assert_allclose(
        found.mse, lmmse(found.map.to_dense(), np.zeros(8), prior, noise)[1], rtol=1e-3
    )
    blind = jaxlr.beams.random(KEY, SHAPE, 4, 10.0, hardware)
    assert (
        found.closed_form_mse
        < found.mse
        < 0.7 * jaxlr.solvers.lmmse(blind, blind(prior.mean), prior, 0.1).mse
    )
    with pytest.raises(TypeError, match="count="):
        optimize.design_map(KEY, prior, power=10.0, noise=0.1)
