import numpy as np
import pytest
import scipy.optimize

from jaxlr import design
from jaxlr.optimize import Verdict, verify_water_filling
from tests.optimize.cases import BASIS, KEY, POWER, N


@pytest.mark.parametrize(
    ("values", "noise"),
    [([5.0, 2.0], 1.0), ([5.0, 2.0], 100.0), ([5.0, 0.0], 1.0), ([3.0, 3.0], 1e-4)],
    ids=["both wet", "one dry", "zero value", "equal values"],
)
def test_the_search_reaches_water_filling(values, noise):
    prior = np.square(values) / N

    def error(first):
        return np.sum(N * prior / (1 + prior * np.array([first, POWER - first]) / (N * noise)))

    inside = scipy.optimize.minimize_scalar(error, bounds=(0, POWER), options={"xatol": 1e-9}).x
    first = min(inside, POWER, key=error)
    report = verify_water_filling(KEY, BASIS, values, N, POWER, noise)
    assert report.verified
    assert float(report.optimized_mse) == pytest.approx(error(first), rel=1e-8)
    for powers in report.powers, report.closed_form_powers:
        np.testing.assert_allclose(powers, [first, POWER - first], atol=1e-3)


def test_a_wrong_water_filling_fails(monkeypatch):
    wrong = design.water_filling(BASIS, [3.0, 3.0], N, POWER, 1.0)
    monkeypatch.setattr(design, "water_filling", lambda *_, **__: wrong)
    assert verify_water_filling(KEY, BASIS, [5.0, 0.5], N, POWER, 1.0).verdict is Verdict.BEATEN
    assert verify_water_filling(KEY, BASIS, [5.0, 4.0], N, POWER, 1.0).verdict is Verdict.NOT_ATTAINED
