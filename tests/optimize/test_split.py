import jax
import pytest

import jaxlr
from tests.reference import decibels

pytestmark = pytest.mark.long


def test_the_gradient_through_trials_finds_the_planners_split():
    setting = {"shape": (8, 40), "rank": 2, "pilots": 7, "power": 640.0, "noise": 0.01, "method": "two-step"}
    tuned, plan = jaxlr.optimize.tune_split(jax.random.key(0), **setting), jaxlr.plan(**setting)
    assert tuned.ok
    assert abs(plan.split - 0.5) > 0.05
    assert tuned.split == pytest.approx(plan.split, abs=0.03)
    assert tuned.nmse < tuned.history[0]
    assert abs(decibels(tuned.nmse / plan.predicted_nmse)) < 1


def test_one_step_is_not_convergence():
    tuned = jaxlr.optimize.tune_split(
        jax.random.key(0),
        (3, 6),
        1,
        pilots=2,
        power=36.0,
        noise=0.01,
        method="two-step",
        trials=2,
        max_steps=1,
    )
    assert tuned.status == jaxlr.Status.NOT_CONVERGED
