"""Priors, and their textbook formulas in NumPy."""

import functools

import numpy as np

from jaxlr import Prior
from tests.reference import as_covariance, covariance, normal, vec

SHAPE = (4, 5)


def covariance_of(prior):
    principal = np.array([vec(matrix) for matrix in prior.principal]).reshape(-1, prior.mean.size)
    kronecker = np.kron(np.transpose(prior.columns), prior.rows)
    return kronecker + principal.T @ principal.conj() + float(prior.floor) * np.eye(prior.mean.size)


def lmmse(matrix, y, prior, noise):
    """The stacked estimate and its MSE."""
    matrix, spread = np.asarray(matrix, complex), covariance_of(prior).astype(complex)
    kernel = matrix @ spread @ matrix.conj().T + as_covariance(noise, len(matrix))
    gain = np.linalg.solve(kernel, matrix @ spread).conj().T
    estimate = vec(prior.mean) + gain @ (np.asarray(y) - matrix @ vec(prior.mean))
    return estimate, np.trace(spread - gain @ matrix @ spread).real


@functools.cache
def example(kind, dtype=np.complex128, shape=SHAPE):
    rows, columns = (covariance(seed, shape[seed], dtype) for seed in (0, 1))
    if kind == "subspace":
        return Prior.subspace(rows[:, :2], columns[:, :2], energy=5.0)
    prior = Prior.kronecker(rows, columns, normal(2, shape, dtype))
    if kind == "kronecker":
        return prior
    return prior._replace(principal=normal(3, (3, *shape), dtype) / 3, floor=prior.floor + 0.01)


def noise_of(kind, count, dtype=np.complex128):
    uneven = np.random.default_rng(0).permutation(np.geomspace(0.02, 0.5, count))
    return {"white": 0.1, "uneven": uneven, "correlated": covariance(4, count, dtype)}[kind]


def decaying(length, correlation):
    return correlation ** abs(np.subtract.outer(np.arange(length), np.arange(length)))
