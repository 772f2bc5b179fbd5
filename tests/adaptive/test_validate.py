"""Check measurements, against errors that are known."""

import functools

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import simulate, validate
from jaxlr.beams import PhaseShifters
from tests.adaptive.instruments import KEY, Recorder
from tests.beams.sounder import Sounder
from tests.reference import low_rank, normal, vec, with_spectrum

SHAPE = 32, 64


@functools.cache
def checker(dtype):
    def check(key, truth, estimate, noise, claim):
        instrument = simulate(jax.random.fold_in(key, 1), truth, noise)
        return validate(key, instrument, estimate, budget=16, power=409.6, predicted_mse=claim)

    compiled, truth = jax.jit(jax.vmap(check, (0, None, None, None, None))), low_rank(0, SHAPE, 4, dtype)
    return lambda error, *rest: compiled(jax.random.split(KEY, 2000), truth, truth + error, *rest)


def test_the_mse_is_the_residual_less_the_noise():
    truth, estimate = low_rank(0, (6, 8), 2, complex), low_rank(1, (6, 8), 2, complex)
    recorder = Recorder(truth, normal(0, 16, complex))
    found = validate(KEY, recorder.instrument(1.0), estimate, budget=16, power=80.0)
    assert (recorder.steps, recorder.count, recorder.power) == ([0], 16, pytest.approx(80))
    residual = recorder.readings[0] - recorder.matrices[0] @ vec(estimate)
    assert found.mse == pytest.approx(48 * (np.mean(abs(residual) ** 2) - 1) / 5)
    assert found.interval[0] < found.mse < found.interval[1]
    assert not found.ok, "with no claim, an estimate that is worse than zero fails"
    assert validate(KEY, Recorder(truth).instrument(None), truth, budget=16, power=80.0).ok


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("rank", [1, 32])
def test_the_interval_covers_and_a_true_claim_stands(rank, dtype):
    for noise in (1e-4, 1.0, 10.0):
        found = checker(dtype)(with_spectrum(1, SHAPE, [(100 / rank) ** 0.5] * rank, dtype), noise, 100.0)
        assert np.mean((found.interval[0] <= 100) & (found.interval[1] >= 100)) > 0.94
        assert np.mean(found.ok) > 0.985
        assert noise > 1 or np.mean(found.mse) == pytest.approx(100, rel=0.1)


def test_a_false_claim_is_caught():
    claim = 368**2 / 4096  # the Cramér-Rao bound at rank 4, with ten times the checks' power
    for factor, least in (10, 0.75), (100, 0.99):
        error = with_spectrum(1, SHAPE, [(factor * claim / 8) ** 0.5] * 8, np.float32)
        assert 1 - np.mean(checker(np.float32)(error, 1.0, claim).ok) > least


def test_it_sees_a_drift_that_reuse_cannot_and_takes_the_estimates_noise():
    truth, power = low_rank(0, SHAPE, 3), 4096.0
    first = jaxlr.three_step(KEY, simulate(KEY, truth, 0.01), 3, pilots=6, power=power)
    for drift, is_ok in (0, True), (0.3, False):
        later = simulate(jax.random.key(1), truth + drift * low_rank(1, SHAPE, 3), 0.01, hide_noise=True)
        reused = jaxlr.reuse(later, first, power=power)
        assert (reused.ok, validate(KEY, later, reused, budget=16, power=400.0).ok) == (True, is_ok)


def test_phase_shifters_can_make_the_checks():
    truth, hardware = low_rank(0, (6, 8), 2, complex), PhaseShifters(1, 3, noise_before_combiner=True)
    sounder = Sounder(truth, hardware, 1e-3)
    assert validate(
        KEY, sounder.instrument(), truth, budget=17, power=9.0, predicted_mse=0, hardware=hardware
    ).ok
    assert (sounder.uses, sounder.power) == (5, pytest.approx(9))


def test_a_spoilt_estimate_or_claim_is_never_ok_and_mistakes_are_named():
    truth = low_rank(0, (6, 8), 2)
    check = functools.partial(validate, KEY, simulate(KEY, truth, 0.1), budget=8, power=9.0)
    assert not check(truth * np.nan).ok
    assert not check(100 * truth).ok
    assert not jax.jit(lambda claim: check(truth, predicted_mse=claim).ok)(np.inf)
    with pytest.raises(ValueError, match=r"shape \(8, 6\), but the instrument \(6, 8\)"):
        check(truth.T)
    with pytest.raises(ValueError, match="budget must be at least 1"):
        check(truth, budget=0)
