"""Wideband channels in plain NumPy."""

import jax
import numpy as np

from tests.reference import normal

KEY = jax.random.key(0)
DEPTH, SHAPE = 8, (8, 12)
POWER = 2.0 * 8 * 12


def responses(sides, random, count):
    """Those of a plane that is numbered row by row, to waves off any grid."""
    places = np.indices(sides).reshape(2, -1).T
    return np.exp(1j * places @ random.uniform(-np.pi, np.pi, (2, count)))


def plane_waves(seed, count, depth=DEPTH, sides=((1, 8), (1, 12))):
    """A stack of unit mean power, whose paths each have a delay."""
    random = np.random.default_rng(seed)
    left, right = (responses(own, random, count) for own in sides)
    gains = np.exp(2j * np.pi * (np.outer(np.arange(depth), random.random(count) / 4) + random.random(count)))
    return of_unit_power(np.einsum("ml,kl,nl->kmn", left, gains, right))


def shared_subspaces(seed, rank, depth=DEPTH, shape=SHAPE, dtype=np.complex128):
    """A stack with no angles, and nothing that lasts along K but its subspaces."""
    sizes = (shape[0], rank), (depth, rank, rank), (rank, shape[1])
    left, cores, right = (normal(3 * seed + index, size, dtype) for index, size in enumerate(sizes))
    return of_unit_power(left @ cores @ right)


def of_unit_power(stack):
    return stack / np.mean(abs(stack) ** 2) ** 0.5


def by_columns(stack, sides):
    """The same channel, were the sender's plane numbered as MATLAB does."""
    return stack[..., np.arange(np.prod(sides)).reshape(sides).ravel(order="F")]


def through(sensing, stack):
    """(K, p) from the dense map."""
    return np.array([np.asarray(sensing.to_dense()) @ matrix.ravel(order="F") for matrix in stack])


def energy(stack):
    return float(np.sum(abs(np.asarray(stack)) ** 2))
