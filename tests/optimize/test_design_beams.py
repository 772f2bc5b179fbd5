import itertools

import jax
import numpy as np
import pytest

from jaxlr.beams import PhaseShifters
from jaxlr.optimize import ConstantModulus, design_map
from tests import reference
from tests.beams.sounder import Sounder

pytestmark = pytest.mark.long

KEY, BASIS = jax.random.key(0), reference.orthonormal(0, (6, 2), np.complex128)


def test_one_bit_finds_what_trying_every_beam_finds():
    """At rank 1 the best design is the best receive beam, against an orthogonal send codebook."""
    basis = BASIS[:, :1]
    best = max(abs(np.array(list(itertools.product([1, -1], repeat=6))) @ basis[:, 0]) ** 2) / 6
    noise = np.array([0.1, 0.1, 0.4, 0.9])
    found = design_map(KEY, basis, 4, 8.0, noise, hardware=PhaseShifters(1))
    Sounder(np.ones((6, 4)), PhaseShifters(1), 0)(*found.map.beams())
    assert found.ok
    assert float(found.mse) == pytest.approx(reference.efficient_mse(found.map.to_dense(), basis, noise))
    assert float(found.closed_form_mse) == pytest.approx(np.sum(noise**0.5) ** 2 / 8)
    assert float(found.excess_db) == pytest.approx(-reference.decibels(best), abs=1e-3)


def test_noise_before_the_combiner():
    hardware = PhaseShifters(2, chains=3, noise_before_combiner=True)
    found = design_map(KEY, BASIS, 3, 8.0, 0.1, hardware=hardware)
    sounder = Sounder(np.ones((6, 3)), hardware, 0)
    sounder(*found.map.beams())
    assert (sounder.uses, sounder.power) == (3, pytest.approx(8))
    true = reference.efficient_mse(sounder.whitened()[0], BASIS, 0.1)
    assert float(found.mse) == pytest.approx(true, rel=0.01)
    assert float(found.closed_form_mse) == pytest.approx(6**2 * 0.1 / (2 * 8))
    assert found.closed_form_mse < true < found.history[:, 0].min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hardware": PhaseShifters(2, 2), "count": 7}, "no whole number of uses"),
        ({"hardware": PhaseShifters(2, 4), "count": 8}, "at least 12"),
        ({"limit": PhaseShifters(2)}, "hardware="),
        ({"limit": ConstantModulus(), "hardware": PhaseShifters(2)}, "no other limit"),
    ],
)
def test_a_limit_that_cannot_be_met_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design_map(KEY, BASIS, 3, 8.0, 0.1, **options)
