"""Faults that the methods with a rank must flag, each beside sound runs that they must not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr import Status, simulate
from tests.adaptive.instruments import KEY, finish
from tests.reference import decibels, low_rank, normal, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:jaxlr")

SHAPE, POWER = (16, 32), 1024.0


def statuses(method, fault, dtype=np.float64, noise=0.01):
    found = []
    for seed in range(10):
        truth = with_spectrum(seed, SHAPE, [16, 16], dtype)

        def measure(step, sensing, truth=truth, seed=seed):
            return fault(
                step, np.asarray(sensing(truth)) + 0.1 * normal(10 * seed + step, sensing.count, dtype)
            )

        run = jaxlr.start(jax.random.key(seed), method, SHAPE, noise, rank=2, pilots=5, power=POWER)
        found.append(finish(run, measure).estimate().status)
    return found


def replacing(round_, value):
    return lambda step, y: np.where((step == round_) & (np.arange(len(y)) == 3), value, y)


@pytest.mark.parametrize("method", ["two-step", "three-step"])
def test_implausible_measurements_are_flagged(method):
    assert set(statuses(method, lambda step, y: y)) == {Status.OK}
    assert set(statuses(method, lambda step, y: np.round(8 * y) / 8)) == {Status.OK}, "a converter's steps"
    assert set(statuses(method, lambda step, y: np.clip(y, -8, 8))) == {Status.SATURATED}
    assert Status.OK not in statuses(method, replacing(2, -999.0))
    for round_ in (1, 2):
        assert Status.OK not in statuses(method, replacing(round_, 9.9e37))
    assert Status.OK not in statuses(method, lambda step, y: y / 10 if step == 2 else y)


@pytest.mark.long
@pytest.mark.parametrize("method", ["two-step", "three-step"])
def test_complex_measurements_saturate_in_size_or_in_one_part(method):
    for clip in (lambda y: y / np.maximum(abs(y) / 6, 1), lambda y: np.clip(y.real, -5, 5) + 1j * y.imag):
        assert set(statuses(method, lambda step, y, clip=clip: clip(y), complex)) == {Status.SATURATED}


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "fault", "most_ok"),
    [
        (jaxlr.two_step, lambda step, y: y.conj(), 0.3),
        (jaxlr.three_step, lambda step, y: jnp.roll(y, 7) if step == 2 else y, 0.05),
        (jaxlr.three_step, lambda step, y: y.at[3].set(100) if step == 2 else y, 0.1),
    ],
)
def test_later_rounds_are_held_to_what_the_pilots_imply(method, fault, most_ok):
    def run(key, instrument):
        faulty = jaxlr.Instrument(
            lambda step, sensing: fault(step, instrument.measure(step, sensing)), SHAPE, 0.01, traceable=True
        )
        return method(key, faulty, 2, pilots=5, power=POWER)

    assert (
        next(scored(lambda key: jaxlr.synthetic.low_rank(key, SHAPE, 2, dtype=complex), run)(20)).mean()
        < most_ok
    )


def test_an_understated_noise_is_named_beside_the_rank():
    for status in statuses("three-step", lambda step, y: y, noise=1e-4):
        assert "rank" in str(status)
        assert "noise is understated" in str(status) or "stated noise is too low" in str(status)


def test_no_prediction_is_no_ok():
    truth = low_rank(0, SHAPE, 2)
    blind = jaxlr.reuse(simulate(KEY, truth, 0.1, hide_noise=True), truth[:, :2], power=POWER)
    assert (np.isnan(blind.predicted_mse), blind.status) == (True, Status.UNCONFIRMED)
    empty = jaxlr.two_step(KEY, simulate(KEY, truth, 0.1), 0, pilots=1, power=POWER)
    assert not empty.ok


def test_reuse_notices_energy_that_has_gone():
    truth = low_rank(0, SHAPE, 2, complex)
    first = jaxlr.three_step(KEY, simulate(KEY, truth, 0.01), 2, pilots=5, power=POWER)
    for later, status in (0.7j * truth, Status.OK), (low_rank(1, SHAPE, 2, complex), Status.FADED):
        assert jaxlr.reuse(simulate(KEY, later, 0.01), first, power=POWER).status is status


def scored(draw, method):
    """For 200 trials at an SNR in dB: `ok`, the NMSE, and the error over its prediction."""

    def trial(key, noise, *arguments):
        truth_key, noise_key, method_key = jax.random.split(key, 3)
        truth = draw(truth_key, *arguments)
        found = method(method_key, simulate(noise_key, truth, noise))
        nmse = jaxlr.nmse(found, truth)
        return found.ok, nmse, nmse * (abs(truth) ** 2).sum() / found.predicted_mse

    compiled = jax.jit(lambda *rest: jax.vmap(lambda key: trial(key, *rest))(jax.random.split(KEY, 200)))
    return lambda snr_db, *arguments: map(np.asarray, compiled(10 ** (-snr_db / 10), *arguments))


def clustered(key):
    return jaxlr.synthetic.clustered_channel(key, (32, 64), clusters=3)


def with_values(key, values):
    return jaxlr.synthetic.low_rank(key, (32, 64), singular_values=values * (2048 / values.sum()) ** 0.5)


@pytest.mark.long
def test_an_estimated_rank_counts_what_it_leaves_out():
    def method(key, instrument):
        return jaxlr.three_step(key, instrument, pilots=10, power=4096.0, signal=1.0)

    run = scored(clustered, method)
    for snr_db in (0, 10, 20):
        ok, _, excess = run(snr_db)
        assert (ok.mean() > 0.5, np.mean(excess[ok] > 4) < 0.15) == (True, True)
    run = scored(with_values, method)
    ok, _, excess = run(-10, np.ones(4))
    assert np.mean(ok & (excess > 10)) < 0.05
    ok, _, excess = run(20, np.ones(4))
    assert (ok.mean() > 0.95, abs(decibels(np.median(excess))) < 1) == (True, True), (
        "a wide gap hides nothing"
    )


@pytest.mark.long
def test_an_estimate_that_is_worse_than_zero_is_flagged():
    run = scored(clustered, lambda *both: jaxlr.three_step(*both, 6, pilots=10, power=4096.0, signal=1.0))
    for snr_db in (-20, -15, -10):
        ok, nmse, _ = run(snr_db)
        assert np.mean(ok & (nmse > 1)) < 0.02
    assert next(run(-5)).mean() > 0.9


@pytest.mark.long
def test_the_staircase_flags_a_missed_direction_at_full_strength():
    run = scored(with_values, lambda *both: jaxlr.staircase(*both, 4, budget=552, power=4096.0))
    assert next(run(10, np.ones(5))).mean() < 0.05
    right = np.array([1.0, 1, 1, 1, 0])
    assert (next(run(10, right)).mean() > 0.9, next(run(25, right)).mean() > 0.98) == (True, True)


@pytest.mark.long
def test_the_staircase_has_a_gradient_on_exact_measurements_of_a_lower_rank():
    def loss(truth):
        found = jaxlr.staircase(KEY, simulate(KEY, truth, 0.0), 2, budget=50, power=192.0)
        return ((found.matrix - truth) ** 2).sum()

    gradient = jax.jit(jax.grad(loss))
    assert all(np.isfinite(gradient(low_rank(seed, (8, 12), 1, np.float32))).all() for seed in range(10))
