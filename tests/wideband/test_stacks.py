"""Maps, instruments and scores on a stack, against a loop over its matrices."""

import jax
import numpy as np
import pytest

import jaxlr
from jaxlr import beams, maps, solvers
from tests.reference import normal, relative_error
from tests.wideband.channels import DEPTH, KEY, POWER, SHAPE, energy, plane_waves, through

STACK = plane_waves(0, 3)
NULLS = np.where((np.arange(DEPTH) == 4)[:, None, None], np.nan, STACK)


def random_beams(key, shape, count, power):
    return beams.random(key, shape, count // 2, power, beams.PhaseShifters(2, 2))


@pytest.mark.parametrize("draw", [maps.gaussian, maps.fast, maps.entries, random_beams])
def test_a_map_and_its_adjoint_act_on_each_matrix(draw):
    sensing, values = draw(KEY, SHAPE, 20, POWER), normal(1, (DEPTH, 20), complex)
    np.testing.assert_allclose(sensing(STACK), through(sensing, STACK), atol=1e-10)
    assert np.vdot(sensing.adjoint(values), STACK) == pytest.approx(np.vdot(values, through(sensing, STACK)))


@pytest.mark.parametrize("before", [False, True])
def test_each_subcarrier_has_its_own_noise_where_the_hardware_has_it(before):
    sensing = beams.random(KEY, SHAPE, 2, POWER, beams.PhaseShifters(1, 3, noise_before_combiner=before))
    noise = np.asarray(jaxlr.simulate(KEY, np.zeros((20_000, *SHAPE), complex), 0.5).measure(1, sensing))
    receive = np.asarray(sensing.beams()[0])
    wanted = receive.conj().T @ receive * np.kron(np.eye(2), np.ones((3, 3))) if before else np.eye(6)
    np.testing.assert_allclose(noise.T @ noise.conj() / len(noise), 0.5 * wanted, atol=0.015)


def test_scores_are_those_of_the_whole_stack():
    truth = STACK * np.geomspace(1, 10, DEPTH)[:, None, None]
    found = truth + normal(1, truth.shape, complex)
    assert jaxlr.nmse(found, truth) == pytest.approx(energy(found - truth) / energy(truth))
    assert jaxlr.noise.from_snr(truth, 10) == pytest.approx(energy(truth) / truth.size / 10)
    rates = []
    for estimate, matrix in zip(found, truth, strict=True):
        left, _, right = np.linalg.svd(estimate)
        link = left[:, :2].conj().T @ matrix @ right[:2].conj().T
        rates.append(np.log2(np.linalg.det(np.eye(2) + link @ link.conj().T / (2 * 5.0)).real))
    assert beams.spectral_efficiency(found, truth, 2, 5.0).achieved == pytest.approx(np.mean(rates))


def test_lmmse_estimates_each_matrix():
    sensing = maps.gaussian(KEY, SHAPE, 40, POWER)
    dense, y = np.asarray(sensing.to_dense()), through(sensing, STACK)
    found = solvers.lmmse(sensing, y, jaxlr.Prior.kronecker(*map(np.eye, SHAPE)), 0.3)
    gain = dense.T @ np.linalg.inv(dense @ dense.T + 0.3 * np.eye(40))
    assert relative_error(found.matrix, (y @ gain.T).reshape(DEPTH, 12, 8).swapaxes(1, 2)) < 1e-6
    assert found.predicted_mse == pytest.approx(DEPTH * (96 - np.trace(gain @ dense)), rel=1e-6)


def test_validate_measures_the_error_of_a_stack():
    wrong, instrument = STACK + 0.1 * normal(1, STACK.shape, complex), jaxlr.simulate(KEY, STACK, 1e-3)
    error, terms = energy(wrong - STACK), {"budget": 40, "power": POWER}
    check = jaxlr.validate(KEY, instrument, wrong, predicted_mse=error, **terms)
    assert check.ok
    assert check.mse == pytest.approx(error, rel=0.2)
    assert not jaxlr.validate(KEY, instrument, wrong, predicted_mse=error / 10, **terms).ok


def sense(instrument, **options):
    return jaxlr.sense(KEY, instrument, **{"budget": 60, "power": POWER} | options)


def device(measure):
    return jaxlr.Instrument(lambda step, sensing: measure(sensing), STACK.shape, 0.1)


def simulated():
    return jaxlr.simulate(KEY, STACK, 0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jaxlr.simulate(KEY, NULLS, 0.1), "NaN on 1 of its 8 subcarriers, first on number 4"),
        (lambda: sense(device(lambda sensing: through(sensing, NULLS))), "Leave null subcarriers out"),
        (lambda: jaxlr.compare(KEY, NULLS), "Leave null subcarriers out"),
        (lambda: sense(device(lambda sensing: through(sensing, STACK).T)), r"8 matrices: give \(8, "),
        (lambda: jaxlr.simulate(KEY, STACK[None], 0.1), r"a \(K, M, N\) stack"),
        (lambda: jaxlr.simulate(KEY, STACK, np.ones(DEPTH)), "one variance"),
        (lambda: jaxlr.two_step(KEY, simulated(), 2, pilots=4, power=POWER), "measures one matrix"),
        (lambda: jaxlr.reuse(simulated(), np.eye(8)[:, :2], power=POWER), "measures one matrix"),
        (lambda: jaxlr.Tracker(SHAPE, 60, POWER).step(KEY, simulated()), "measures one matrix"),
        (lambda: sense(simulated(), prior=jaxlr.Prior.kronecker(*map(np.eye, SHAPE))), "no prior on a stack"),
        (lambda: sense(simulated(), arrays=(12, 8)), "must agree"),
        (lambda: sense(simulated(), arrays=(8, (3, 4, "F"))), "by columns"),
        (lambda: sense(simulated(), budget=11), "12"),
        (lambda: sense(simulated(), checks=0), "known from them alone"),
        (lambda: sense(simulated(), rounds=3), "rounds"),
        (lambda: sense(simulated(), budget=10**7), "Lower the budget"),
        (lambda: jax.vmap(lambda own: jaxlr.nmse(own, STACK))(STACK), "must be equal"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises((ValueError, MemoryError), match=cause):
        call()
