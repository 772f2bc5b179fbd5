"""A slice of the trust benchmark: every method once, on all sixteen kinds of case."""

import pytest
import trust
import trust_by_family
from trust import Setup

pytestmark = pytest.mark.long

DENSE, MASK = Setup("dense", "float32", 2.5), Setup("mask", "float32", 2.5)
SLICE = dict.fromkeys(trust.SOLVERS + trust.ADAPTIVE + trust.ON_BEAMS[:3], DENSE) | dict.fromkeys(
    ["gauss_newton", "variable_projection", "altmin"], MASK
)


@pytest.mark.extra
@pytest.mark.filterwarnings("ignore:jaxlr")
def test_ok_is_right_and_right_is_ok():
    records = [record for name, setup in SLICE.items() for record in trust.run(name, [setup], 0, 1)]
    assert sum(not record["right"] for record in records) >= 10, "the slice must hold failures to flag"
    wrong, kept = trust.rates(records)
    assert wrong <= 0.01
    assert kept >= 0.9


@pytest.mark.filterwarnings("ignore:jaxlr")
def test_sense_is_ok_on_a_sound_instrument_and_seldom_wrong_on_any():
    setup, sound = trust_by_family.SETUPS[1], trust_by_family.MATRICES
    records = trust_by_family.run(setup, sound, ["sense"], 0, 100)
    records += trust_by_family.run(setup, trust_by_family.FAULTS, ["sense"], 0, 60)
    for family in sound:
        ok, wrong, excess = trust_by_family.rates([each for each in records if each["family"] == family])
        assert (ok >= 0.95, wrong <= 0.02, 0.4 < excess < 1.5) == (True, True, True), family
    ok, wrong, _ = trust_by_family.rates([each for each in records if each["family"] not in sound])
    assert 0.3 < ok < 0.9
    assert wrong <= 0.02
