import numpy as np
import pytest

from jaxlr import maps
from jaxlr.optimize import Verdict, certify
from tests import reference
from tests.optimize.cases import BASIS, COUNT, NOISE, POWER, M, N, R, least_mse, lifted, on_eigenvectors

QUIETEST = np.arange(N * R)
BEST = on_eigenvectors(QUIETEST)
RANDOM = reference.normal(5, (COUNT, M * N))
RANDOM *= np.sqrt(POWER) / np.linalg.norm(RANDOM)


def judge(matrix):
    return certify(maps.Dense(matrix, (M, N)), BASIS, power=POWER, noise=NOISE)


def test_any_rotation_of_the_optimum_is_certified():
    restricted = BEST @ np.kron(np.eye(N), BASIS)
    report = judge(lifted(restricted @ reference.orthonormal(1, (N * R, N * R))))
    assert report.certified
    assert report.feasible
    np.testing.assert_allclose([report.excess_db, report.kkt_residual, report.curvature], 0, atol=1e-7)


@pytest.mark.parametrize(
    ("matrix", "verdict"),
    [
        (RANDOM, Verdict.LEAKS),
        (lifted(RANDOM[:, : N * R]), Verdict.NOT_STATIONARY),
        (on_eigenvectors(QUIETEST, exponent=0), Verdict.NOT_STATIONARY),
        (on_eigenvectors(QUIETEST + 1), Verdict.SADDLE),
        (1.001 * BEST, Verdict.OVER_BUDGET),
        (0.999 * BEST, Verdict.UNDER_BUDGET),
    ],
    ids=["random", "random inside", "uniform power", "wrong eigenvectors", "over budget", "under budget"],
)
def test_other_maps_fail_for_the_right_reason(matrix, verdict):
    report = judge(matrix)
    assert report.ok
    assert not report.certified
    assert report.verdict is verdict
    assert bool(report.feasible) == (verdict is not Verdict.OVER_BUDGET)
    ratio = reference.efficient_mse(matrix, BASIS, NOISE) / least_mse(NOISE)
    assert float(report.excess_db) == pytest.approx(reference.decibels(ratio))


@pytest.mark.parametrize("matrix", [lifted(np.ones((COUNT, N * R))), 0 * BEST], ids=["rank one", "zero"])
def test_a_blind_map(matrix):
    report = judge(matrix)
    assert (report.verdict, float(report.excess_db)) == (Verdict.BLIND, np.inf)


def test_only_curvature_exposes_the_wrong_eigenvectors():
    report = judge(on_eigenvectors(QUIETEST + 1))
    # Turning the noisiest direction in use towards the quietest unused one, by second-order perturbation.
    values = np.linalg.eigvalsh(NOISE)
    assert float(report.kkt_residual) < 1e-7
    assert float(report.curvature) == pytest.approx(2 * (1 - values[N * R] / values[0]))


def test_the_kkt_residual_by_finite_differences():
    def error(matrix):
        return reference.efficient_mse(matrix, BASIS, NOISE)

    steps = 1e-6 * np.eye(RANDOM.size).reshape(-1, *RANDOM.shape)
    gradient = np.array([error(RANDOM + step) - error(RANDOM - step) for step in steps]) / 2e-6
    balance = -RANDOM.ravel() * (gradient @ RANDOM.ravel()) / POWER  # 2 mu S
    expected = np.linalg.norm(gradient + balance) / np.linalg.norm(balance)
    assert float(judge(RANDOM).kkt_residual) == pytest.approx(expected, rel=1e-5)


def test_bad_arguments_name_the_remedy():
    with pytest.raises(TypeError, match="wrap a"):
        certify(BEST, BASIS, POWER, NOISE)
    with pytest.raises(ValueError, match="5 measurements are fewer than"):
        certify(maps.Dense(BEST[:5], (M, N)), BASIS, POWER, 1.0)
    with pytest.raises(ValueError, match="basis has shape"):
        certify(maps.Dense(BEST, (N, M)), BASIS, POWER, NOISE)
