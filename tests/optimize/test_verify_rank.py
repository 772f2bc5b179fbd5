import numpy as np
import pytest

from jaxlr import design
from jaxlr.optimize import Verdict, verify_rank
from tests import reference
from tests.optimize.cases import KEY, NOISE, POWER, M, N, R, least_mse

VALUES = np.array([5.0, 2.0])
MATRIX = reference.with_spectrum(0, (M, N), VALUES)


@pytest.mark.long
@pytest.mark.parametrize(("level", "best"), [(1e-5, 2), (1.0, 2), (50.0, 1), (1e4, 0)])
def test_the_search_reaches_lemma_4(level, best):
    report = verify_rank(KEY, MATRIX, R, POWER, level * NOISE)
    expected = [least_mse(level * NOISE, N * d) + np.sum(VALUES[d:] ** 2) for d in range(R + 1)]
    assert report.verified
    np.testing.assert_allclose(report.optimized_mse, expected, rtol=1e-8)
    assert int(report.rank) == int(report.closed_form_rank) == best
    dominant = np.linalg.svd(MATRIX)[0]
    for d, basis in enumerate(np.asarray(report.bases)):
        np.testing.assert_allclose(basis @ basis.T, dominant[:, :d] @ dominant[:, :d].T, atol=1e-4)


def test_equal_singular_values():
    assert verify_rank(KEY, reference.with_spectrum(0, (M, N), [3.0, 3.0]), R, POWER, NOISE).verified


def test_a_wrong_lemma_4_fails(monkeypatch):
    right = design.optimal_rank(np.append(VALUES, 0), N, POWER, NOISE)
    for wrong, verdict in [
        (right._replace(mse=right.mse * np.array([1, 1.001, 1, 1])), Verdict.BEATEN),
        (right._replace(mse=right.mse * np.array([1, 0.999, 1, 1])), Verdict.NOT_ATTAINED),
        (right._replace(rank=right.rank - 1), Verdict.BEATEN),
    ]:
        monkeypatch.setattr(design, "optimal_rank", lambda *_, wrong=wrong, **__: wrong)
        assert verify_rank(KEY, MATRIX, R, POWER, NOISE).verdict is verdict
