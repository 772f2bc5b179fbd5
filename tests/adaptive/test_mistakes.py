import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import Instrument, Status, simulate, three_step, two_step
from tests.adaptive.instruments import KEY, Recorder
from tests.reference import low_rank

TRUTH = low_rank(0, (7, 10), 2)
GOOD = {"rank": 2, "pilots": 4, "power": 140.0}


@pytest.mark.parametrize("method", [two_step, three_step])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 8}, "rank must be from 0 to 7"),
        ({"rank": 2.5}, "rank must be an integer"),
        ({"pilots": 1}, "pilots must be from 2 to 10"),
        ({"pilots": 11}, "pilots must be from 2 to 10"),
        ({"pilots": [0, 1, 1]}, "repeats"),
        ({"pilots": [0, 10]}, "pilots holds 10"),
        ({"pilots": [0, 1], "mixed": True}, "pilots as a number"),
        ({"power": -1}, "power must be positive"),
        ({"split": 1.0}, "split must be positive and below 1"),
        ({"denoise": "sparse"}, "10 times as many pilots"),
        ({"rank_rule": "paper"}, "scaled, printed"),
        ({"noise": np.ones(12)}, "describes 12 measurements, but this run takes"),
        ({"noise": None, "rank": None, "pilots": 1}, "nothing to estimate the noise from"),
    ],
)
def test_a_bad_argument_is_named_before_anything_is_measured(method, change, message):
    recorder, arguments = Recorder(TRUTH), GOOD | change
    with pytest.raises((ValueError, TypeError), match=message):
        method(KEY, recorder.instrument(arguments.pop("noise", 0.1)), **arguments)
    assert not recorder.steps


def test_a_faulty_instrument():
    def broken(step, sensing):
        raise ConnectionError("cable out")

    with pytest.raises(ConnectionError, match="cable out") as caught:
        two_step(KEY, Instrument(broken, (7, 10), 0.1), **GOOD)
    assert "step 1" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match=r"step 1 has shape \(27,\).* 28 measurements"):
        two_step(KEY, Instrument(lambda _, sensing: np.ones(27), (7, 10), 0.1), **GOOD)
    with pytest.raises(ValueError, match="step 1 is NaN"):
        two_step(KEY, Instrument(lambda _, sensing: np.full(28, np.inf), (7, 10), 0.1), **GOOD)
    with pytest.raises(TypeError, match="never traced"):
        jax.jit(lambda key: two_step(key, Recorder(TRUTH).instrument(0.1), **GOOD))(KEY)
    with pytest.raises(TypeError, match=r"jaxlr\.simulate"):
        two_step(KEY, TRUTH, **GOOD)


@jax.jit
def traced(truth, noise, power, split, pilots):
    return three_step(KEY, simulate(KEY, truth, noise), 2, pilots=pilots, power=power, split=split)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"truth": np.where(np.arange(10) == 0, np.inf, TRUTH)}, Status.NOT_FINITE),
        ({"truth": np.where(np.arange(10) == 9, np.nan, TRUTH)}, Status.NOT_FINITE),
        ({"noise": -0.1}, Status.BAD_NOISE),
        ({"power": 0.0}, Status.BAD_POWER),
        ({"split": 1.5}, Status.BAD_POWER),
        ({"pilots": np.array([0, 1, 2, 2])}, Status.BAD_PILOTS),
        ({"pilots": np.array([0, 1, 2, -1])}, Status.BAD_PILOTS),
    ],
)
def test_a_bad_traced_value_is_flagged_and_gives_no_numbers(change, status):
    estimate = traced(
        **{"truth": TRUTH, "noise": 0.1, "power": 140.0, "split": 0.3, "pilots": np.arange(4)} | change
    )
    assert estimate.status is status
    assert not estimate.ok
    assert np.isnan(estimate.matrix).all()


def test_what_a_simulation_accepts():
    counts = np.arange(70, dtype=np.uint8).reshape(7, 10) + 180
    sensing = jaxlr.maps.Bilinear((7, 10))
    expected = simulate(KEY, counts.astype(float), 0.1).measure(1, sensing)
    for value in (counts, counts.tolist(), np.ma.array(counts)):
        np.testing.assert_array_equal(simulate(KEY, value, 0.1).measure(1, sensing), expected)
    assert (simulate(KEY, counts, 0.1).measure(2, sensing) != expected).all()
    coloured = simulate(KEY, counts, np.full(70, 0.1))
    assert (coloured.measure(1, sensing) != coloured.measure(2, sensing)).all()
    with pytest.raises(ValueError, match=r"masked.*first at \(0, 0\)"):
        simulate(KEY, np.ma.masked_less(counts, 181), 0.1)
