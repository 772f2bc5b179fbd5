"""One tiny problem for the whole folder: compiling takes most of the time, and equal shapes share it."""

import jax
import numpy as np

from tests import reference

M, N, R, COUNT, POWER = 4, 3, 2, 9, 30.0
KEY = jax.random.key(0)
BASIS = reference.orthonormal(0, (M, R))
NOISE = reference.covariance(1, COUNT)


def least_mse(noise, unknowns=N * R):
    return np.sqrt(np.linalg.eigvalsh(np.asarray(noise, complex))[:unknowns]).sum() ** 2 / POWER


def lifted(restricted):
    """S = A (I kron F)^H, at the full power."""
    matrix = restricted @ np.kron(np.eye(N), BASIS).T
    return matrix * np.sqrt(POWER) / np.linalg.norm(matrix)


def on_eigenvectors(chosen, exponent=0.25):
    """The KKT point on these eigenvectors of the noise, quietest first; exponent 0 spreads power evenly."""
    values, vectors = np.linalg.eigh(NOISE)
    return lifted(vectors[:, chosen] * values[chosen] ** exponent)
