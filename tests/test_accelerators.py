"""The solvers and the optimisers have the same test in their own folders."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import adaptive, design, maps, metrics, noise, solvers, synthetic, theory
from tests.accelerators import assert_lowers_cleanly
from tests.reference import decibels

pytestmark = pytest.mark.long

SHAPE, POWER = (6, 8), 96.0


def known_subspace(key, dtype):
    truth, values = synthetic.low_rank(key, SHAPE, singular_values=[2, 1], dtype=dtype), np.array([2.0, 1.0])
    basis, covariance = truth[:, :2], noise.random_covariance(key, 20, dtype=dtype) + noise.ar1(20, 0.5)
    best = design.optimal_map(basis, 8, POWER, covariance)
    y = best.map(truth) + noise.draw(key, covariance, 20, dtype=dtype)
    parts = [draw(key, SHAPE, 9, dtype=dtype) for draw in (maps.gaussian, maps.fast, maps.entries)]
    return (
        (
            best,
            solvers.least_squares(best.map, y, basis, covariance),
            design.mse(maps.Stack(parts), basis, 0.1),
        ),
        (
            design.optimal_rank(values, 8, POWER, covariance),
            design.optimal_truncation(truth, POWER, 0.1, rank=1),
        ),
        (design.water_filling(basis, values, 8, POWER, 0.1), design.project(truth, basis)),
        (
            metrics.coherence(best.map),
            metrics.subspace_distance(basis, truth[:, 2:4]),
            metrics.best_rank_nmse(truth, 1),
        ),
        (theory.wedin_bound(truth, truth, 2), theory.error_bound(truth, truth, truth, truth, 2)),
        (
            theory.predicted_mse(SHAPE, 2, 5, POWER, noise.from_snr(truth, 20)),
            synthetic.mmwave_channel(key, SHAPE, 2),
        ),
    )


def unknown_subspace(key, dtype):
    truth = synthetic.low_rank_factors(key, SHAPE, 2, dtype=dtype)
    instrument, common = jaxlr.simulate(key, truth, 0.1), {"pilots": 4, "power": POWER}
    first = jaxlr.three_step(key, jaxlr.simulate(key, truth, 0.1, hide_noise=True), mixed=True, **common)
    return (
        (first, jaxlr.nmse(first, truth), jaxlr.reuse(instrument, first, power=POWER)),
        jaxlr.two_step(key, jaxlr.simulate(key, truth, noise.ar1(32, 0.5)), 2, denoise="gaussian", **common),
        jaxlr.two_step(
            key,
            jaxlr.simulate(key, np.ones((10, 12), dtype), 0.1),
            1,
            pilots=10,
            power=POWER,
            denoise="sparse",
        ),
        adaptive.subspace_pursuit(key, instrument, 2, rows=3, **common),
        adaptive.subspace_aware(key, instrument, 2, count=40, **common),
    )


def batched(key, dtype):
    truth = synthetic.low_rank(key, SHAPE, 2, dtype=dtype)
    run = jax.vmap(
        lambda key: jaxlr.three_step(key, jaxlr.simulate(key, truth, 0.1), 2, pilots=4, power=POWER)
    )
    return run(jax.random.split(key, 16))


def stairs(key, dtype):
    instrument = jaxlr.simulate(key, synthetic.low_rank_factors(key, SHAPE, 2, dtype=dtype), 0.1)
    return jax.vmap(lambda key: jaxlr.staircase(key, instrument, 2, budget=40, power=POWER, mixed=True))(
        jax.random.split(key, 16)
    )


def no_rank(key, dtype):
    instrument = jaxlr.simulate(key, synthetic.low_rank_factors(key, SHAPE, 2, dtype=dtype), 0.1)

    def checked(key):
        found = jaxlr.sense(key, instrument, budget=60, power=POWER)
        return found, jaxlr.validate(key, instrument, found, budget=8, power=POWER)

    return jax.vmap(checked)(jax.random.split(key, 16))


def with_a_prior(key, dtype):
    past = jax.random.normal(key, (5, *SHAPE), dtype)
    prior = jaxlr.Prior.fit(past)
    best = design.for_prior(prior, 4, POWER, 0.1)
    found = jaxlr.sense(key, jaxlr.simulate(key, prior.sample(key), 0.1), budget=40, power=POWER, prior=prior)
    return found, solvers.lmmse(best.map, best.map(past[0]), prior, 0.1)


def tracked(key, dtype):
    site, tracker = (
        synthetic.site(key, SHAPE, 2, doppler=0.1, dtype=dtype),
        jaxlr.Tracker(SHAPE, 40, POWER, dtype=dtype),
    )
    frames = site.frames(key, 3) if dtype is np.complex64 else site.frames(key, 3).real

    def step(tracker, frame):
        return tracker.step(key, jaxlr.simulate(key, frame.astype(dtype), 0.1))

    return jax.lax.scan(step, tracker, frames)


def tuned(key, dtype):
    return jaxlr.optimize.tune_split(
        key, SHAPE, 2, pilots=4, power=POWER, noise=0.1, method="two-step", dtype=dtype, trials=2
    )


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(
    "methods", [known_subspace, unknown_subspace, batched, stairs, no_rank, with_a_prior, tracked, tuned]
)
def test_methods_lower_for_tpu_and_cuda(methods, dtype):
    assert_lowers_cleanly(lambda key: jax.tree.leaves(methods(key, dtype)), jax.random.key(0))


def test_float32_is_as_good_as_float64_down_to_minus_60_db():
    def trial(key, dtype):
        truth = synthetic.low_rank(key, (20, 50), 6, dtype=dtype)
        instrument = jaxlr.simulate(key, truth, 1e-5)
        estimates = [
            method(key, instrument, 6, pilots=9, power=2000.0)
            for method in (jaxlr.two_step, jaxlr.three_step)
        ]
        return [jaxlr.nmse(estimate, truth) for estimate in estimates]

    with jax.enable_x64(False):
        single = jaxlr.monte_carlo(lambda key: trial(key, np.float32), jax.random.key(0), 1000)
    double = jaxlr.monte_carlo(lambda key: trial(key, np.float64), jax.random.key(0), 1000, batch_size=1)
    assert single.values[0].dtype == np.float32
    assert max(decibels(double.mean)) < -60
    np.testing.assert_allclose(decibels(single.mean), decibels(double.mean), atol=0.05)
