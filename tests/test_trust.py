"""A slice of the trust benchmark: every method once, on all sixteen kinds of case."""

import pytest

from experiments.benchmarks import trust
from experiments.benchmarks.trust import Setup

pytestmark = pytest.mark.long

DENSE, MASK = Setup("dense", "float32", 2.5), Setup("mask", "float32", 2.5)
SLICE = dict.fromkeys(trust.SOLVERS + trust.ADAPTIVE + trust.ON_BEAMS[:3], DENSE) | dict.fromkeys(
    ["gauss_newton", "variable_projection", "altmin"], MASK
)


@pytest.mark.filterwarnings("ignore:jaxlr")
def test_ok_is_right_and_right_is_ok():
    records = [record for name, setup in SLICE.items() for record in trust.run(name, [setup], 0, 1)]
    assert sum(not record["right"] for record in records) >= 10, "the slice must hold failures to flag"
    wrong, kept = trust.rates(records)
    assert wrong <= 0.01
    assert kept >= 0.9
