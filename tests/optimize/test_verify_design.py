import jax
import numpy as np
import optax
import pytest

from jaxlr import Status, design, maps
from jaxlr.optimize import Verdict, verify_design
from tests import reference
from tests.optimize.cases import BASIS, COUNT, KEY, NOISE, POWER, M, N, R, least_mse, on_eigenvectors


def covariance(kind, count, dtype):
    lags = abs(np.arange(count)[:, None] - np.arange(count)[None, :])
    return {
        "white": 0.3 * np.eye(count),
        "diagonal": np.diag(np.geomspace(1e3, 1e-3, count)),
        "ar1": (1 - 2 * count / 1e6) ** lags,  # condition 1e6
        "random": reference.covariance(2, count, dtype),
        "nearly white": reference.covariance(4, count, dtype, condition=1.00001),
        "ill-conditioned": reference.covariance(3, count, dtype, condition=1e6),
    }[kind].astype(dtype)


def verify(**options):
    return verify_design(KEY, **{"basis": BASIS, "columns": N, "power": POWER, "noise": NOISE} | options)


@pytest.mark.parametrize("kind", ["white", "diagonal", "ar1", "random", "nearly white", "ill-conditioned"])
@pytest.mark.parametrize(
    ("dtype", "count", "limit", "rounding"),
    [(np.float64, COUNT, 1e-8, 2e-10), (np.complex128, N * R, 1e-8, 2e-10), (np.float32, N * R, 1e-3, 1e-3)],
)
def test_the_search_reaches_lemma_2(kind, dtype, count, limit, rounding):
    basis, noise = reference.normal(0, (M, R), dtype), covariance(kind, count, dtype)  # not orthonormal
    report = verify(basis=basis, noise=noise)
    assert report.verified
    assert report.ok
    assert -rounding < report.gap.item() < limit
    matrix = np.asarray(report.map.matrix, complex)
    attained = reference.efficient_mse(matrix, np.linalg.qr(basis)[0], noise.astype(complex))
    assert attained == pytest.approx(least_mse(noise), rel=limit)
    assert float(report.optimized_mse) == pytest.approx(attained, rel=limit)
    assert np.linalg.norm(matrix) ** 2 == pytest.approx(POWER, rel=limit)
    assert (report.map.matrix.dtype, report.gap.dtype) == (dtype, np.finfo(dtype).dtype)


def test_the_report():
    report = verify()
    history, steps = np.asarray(report.history), np.asarray(report.steps)
    assert history.shape == (3, steps.max() + 1)
    assert len(set(history[:, 0])) == 3
    assert history[:, 0].min() > 2 * least_mse(NOISE)
    np.testing.assert_allclose(history[:, -1], least_mse(NOISE), rtol=1e-8)
    mu = np.sqrt(np.linalg.eigvalsh(NOISE)[: N * R]).sum() ** 2 / POWER**2
    np.testing.assert_allclose([report.multiplier, report.closed_form_multiplier], mu, rtol=1e-8)
    np.testing.assert_allclose([report.kkt_residual, report.distance], 0, atol=1e-5)
    np.testing.assert_allclose([report.power_residual, report.leakage], 0, atol=1e-14)
    assert f"{report.verdict}".startswith("verified")


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1 + 1e-6, Verdict.BEATEN), (1 - 1e-6, Verdict.NOT_ATTAINED)], ids=["high", "low"]
)
def test_a_wrong_closed_form_fails(monkeypatch, factor, verdict):
    assert verify().verified  # compiled before the swap
    right = design.optimal_map(BASIS, N, POWER, NOISE)
    monkeypatch.setattr(design, "optimal_map", lambda *_, **__: right._replace(mse=factor * right.mse))
    for report in verify(), verify(claimed_mse=factor * least_mse(NOISE)):
        assert not report.verified
        assert report.verdict is verdict
        assert float(report.gap) == pytest.approx(1 / factor - 1, rel=1e-3)


def test_a_claimed_map_must_attain_its_claim():
    best, saddle = on_eigenvectors(np.arange(N * R)), on_eigenvectors(np.arange(N * R) + 1)

    def check(matrix, **claim):
        return verify(claimed_map=maps.Dense(matrix, (M, N)), **claim)

    assert check(best).verdict is Verdict.VERIFIED
    assert check(saddle).verdict is Verdict.BEATEN
    assert float(check(saddle).distance) > 0.1
    assert check(saddle, claimed_mse=least_mse(NOISE)).verdict is Verdict.NOT_ATTAINED
    assert check(1.01 * best).verdict is Verdict.NOT_ATTAINED


def test_a_short_search_blames_the_optimiser():
    adam = optax.adam(0.05)
    for claim in {}, {"claimed_mse": 0.5 * least_mse(NOISE)}:
        report = verify(optimizer=adam, max_steps=5, **claim)
        assert (report.verdict, report.status) == (Verdict.NOT_CONVERGED, Status.NOT_CONVERGED)
        assert not report.converged
    history = np.asarray(report.history)
    assert history.shape == (3, 6)
    assert (history[:, -1] < history[:, 0]).all()


def test_a_search_that_stands_still_has_not_converged():
    report = verify(optimizer=optax.sgd(1e-15), starts=1)
    assert (report.status, bool(report.converged)) == (Status.NOT_CONVERGED, False)


def test_rounding_is_not_taken_for_a_wrong_closed_form():
    basis, noise = BASIS.astype(np.float32), covariance("ar1", N * R, np.float32)
    assert verify(basis=basis, noise=noise, claimed_mse=1.002 * least_mse(noise)).verdict is Verdict.IMPRECISE


def test_lemma_1_in_white_noise_under_jit():
    check = jax.jit(
        lambda basis, power, noise: verify(basis=basis, power=power, noise=noise, over="S", count=8)
    )
    report = check(BASIS, POWER, 0.3)
    assert report.verified
    assert float(report.optimized_mse) == pytest.approx((N * R) ** 2 * 0.3 / POWER, rel=1e-8)
    outside = np.asarray(report.map.matrix) @ np.kron(np.eye(N), np.eye(M) - BASIS @ BASIS.T)
    assert outside.shape == (8, M * N)
    assert max(np.sum(outside**2) / POWER, float(report.leakage), float(report.distance) ** 2) < 1e-8

    for arguments, status in [
        ((BASIS, -1.0, 0.3), Status.BAD_POWER),
        ((BASIS, POWER, 0.0), Status.BAD_NOISE),
        ((BASIS, POWER, np.nan), Status.BAD_NOISE),
        ((np.ones((M, R)), POWER, 0.3), Status.BAD_BASIS),
    ]:
        report = check(*arguments)
        assert (report.status, report.verdict) == (status, Verdict.BAD_INPUT)
        assert np.isnan(report.gap)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": np.eye(5)}, "fewer than .* use a smaller basis"),
        ({"noise": 1.0, "count": 5}, "fewer than .* use a smaller basis"),
        ({"count": COUNT + 1}, "give one variance, 10 variances"),
        ({"noise": np.ones((COUNT, COUNT))}, "singular .* Add a small variance"),
        ({"noise": np.triu(NOISE)}, "not symmetric"),
        ({"noise": 0.0}, "give a positive variance"),
        ({"basis": np.ones((M, R))}, "Drop the dependent columns"),
        ({"power": 0.0}, "power must be positive"),
        ({"over": "Q"}, "over must be one of A, S"),
        ({"starts": 0}, "starts must be at least 1"),
        ({"optimizer": optax.adam}, "must be an optax optimiser"),
        ({"claimed_mse": -1.0}, "claimed_mse must be positive"),
        ({"claimed_map": maps.Dense(np.ones((COUNT, M * N)), (N, M))}, "make them agree"),
        ({"columns": 10**7, "noise": 1.0}, "over the memory limit"),
    ],
)
def test_bad_arguments_name_the_remedy(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        verify(**options)
