"""Simultaneous OMP against one in NumPy on a dense dictionary."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr import beams, maps
from tests.beams.sounder import Sounder
from tests.reference import assert_gradient_is_right, decibels, normal, relative_error
from tests.wideband.channels import KEY, POWER, SHAPE, by_columns, plane_waves, through

pytestmark = pytest.mark.filterwarnings("ignore:jaxlr")


def dense_pursuit(rows, y, shape, atoms):
    left, right = (
        np.exp(1j * np.pi * np.outer(np.arange(size), np.arange(2 * size)) / size) for size in shape
    )
    dictionary, support, residual = np.kron(right, left), [], y
    seen = rows @ dictionary
    for _ in range(atoms):
        scores = np.linalg.norm(seen.conj().T @ residual, axis=1) / np.linalg.norm(seen, axis=0)
        support.append(scores.argmax())
        amounts = np.linalg.lstsq(seen[:, support], y)[0]
        residual = y - seen[:, support] @ amounts
    return (dictionary[:, support] @ amounts).T.reshape(-1, *shape[::-1]).swapaxes(1, 2)


@pytest.mark.parametrize(("depth", "shape"), [(1, (8, 12)), (6, (12, 4)), (70, (8, 12))])
def test_it_is_whitened_simultaneous_omp(depth, shape):
    hardware, stack = (
        beams.PhaseShifters(3, 2, noise_before_combiner=True),
        plane_waves(1, 3, depth, [(1, n) for n in shape]),
    )
    sensing = beams.random(KEY, shape, 30, POWER, hardware)
    sounders = [Sounder(matrix, hardware, 0.01, seed) for seed, matrix in enumerate(stack)]
    y = np.array([sounder(*sensing.beams()) for sounder in sounders])
    found = beams.matching_pursuit(sensing, y, noise=0.01, oversampling=2)
    rows, white = sounders[0].whitened()[0], np.array([sounder.whitened()[1] for sounder in sounders])
    assert found.atoms >= 3
    assert relative_error(found.matrix, dense_pursuit(rows, white.T, shape, int(found.atoms))) < 2e-3


def test_it_stops_at_the_paths_on_its_grid_even_in_single_precision():
    left, right = (np.exp(2j * np.pi * np.outer(np.arange(size), [0, 2, 5]) / size) for size in SHAPE)
    stack = np.einsum("ml,kl,nl->kmn", left, normal(0, (16, 3), complex) * [1, 1e-2, 1e-4], right)
    sensing = beams.random(KEY, SHAPE, 60, POWER, beams.PhaseShifters(), dtype=np.complex64)
    y = through(sensing, stack) + 1e-5 * normal(1, (16, 60), complex)
    found = beams.matching_pursuit(sensing, y.astype(np.complex64), noise=1e-10, oversampling=1)
    assert (found.atoms, found.dtype, found.ok) == (3, np.complex64, True)
    assert decibels(jaxlr.nmse(found, stack)) < -100
    assert beams.matching_pursuit(sensing, normal(1, (16, 60), complex), noise=1.0).atoms == 0


@pytest.mark.long
@pytest.mark.parametrize("shape", [(1, 8, 12), (3, 12, 2)])
def test_its_gradient_is_that_of_a_fixed_support(shape):
    stack = plane_waves(2, 3, shape[0], [(1, n) for n in shape[1:]]).squeeze()
    receive, send = beams.random(KEY, shape[1:], 48, POWER, beams.PhaseShifters()).beams()

    def loss(phases):
        sensing = maps.Beams(receive * jnp.exp(1j * phases), send)
        y = jaxlr.simulate(KEY, stack, 0.1).measure(1, sensing)
        return jaxlr.nmse(beams.matching_pursuit(sensing, y, noise=0.1), stack)

    assert_gradient_is_right(loss, np.zeros(receive.shape))


def test_a_plane_may_be_numbered_by_columns():
    stack = plane_waves(3, 2, sides=((1, 8), (3, 4)))
    receive, send = beams.random(KEY, SHAPE, 80, POWER, beams.PhaseShifters()).beams()
    y = jaxlr.simulate(KEY, stack, 0.1).measure(1, maps.Beams(receive, send))
    usual = beams.matching_pursuit(maps.Beams(receive, send), y, noise=0.1, arrays=(8, (3, 4)))
    turned = maps.Beams(receive, by_columns(send.T, (3, 4)).T)
    named, unnamed = (
        beams.matching_pursuit(turned, y, noise=0.1, arrays=(8, plane))
        for plane in ((3, 4, "by columns"), (3, 4))
    )
    assert relative_error(named.matrix, by_columns(usual.matrix, (3, 4))) < 1e-8
    assert unnamed.atoms > named.atoms
