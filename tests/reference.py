"""The paper's dense formulas in NumPy, and other things to test against."""

import jax
import numpy as np

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
WIDE_DTYPES = [np.float64, np.complex128]
OPPOSITE_DTYPES = [np.float32, np.complex128]  # each precision and each field once


def tolerance(dtype):
    return 1000 * float(np.finfo(dtype).eps)


def normal(seed, shape, dtype=np.float64):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    is_complex = np.issubdtype(dtype, np.complexfloating)
    return ((real + 1j * imaginary) / np.sqrt(2) if is_complex else real).astype(dtype)


def orthonormal(seed, shape, dtype=np.float64):
    return np.linalg.qr(normal(seed, shape, dtype))[0]


def low_rank(seed, shape, rank, dtype=np.float64):
    return normal(seed, (shape[0], rank), dtype) @ normal(seed + 1000, (rank, shape[1]), dtype)


def with_spectrum(seed, shape, values, dtype=np.float64):
    left, right = (orthonormal(seed + side, (shape[side], len(values)), dtype) for side in (0, 1))
    return (left * np.asarray(values, dtype)) @ right.conj().T


def covariance(seed, count, dtype=np.float64, condition=30.0):
    vectors = orthonormal(seed, (count, count), dtype)
    return ((vectors * np.geomspace(1, condition, count) / condition) @ vectors.conj().T).astype(dtype)


def as_covariance(noise, count):
    return np.asarray(noise) if np.ndim(noise) == 2 else np.diag(np.broadcast_to(noise, count))


def vec(matrix):
    return np.asarray(matrix).reshape(-1, order="F")


def efficient_mse(dense, basis, noise):
    """tr((A^H C^-1 A)^-1) with A = S (I kron F)."""
    a = np.asarray(dense) @ np.kron(np.eye(dense.shape[1] // len(basis)), basis)
    return np.trace(np.linalg.inv(a.conj().T @ np.linalg.inv(as_covariance(noise, len(a))) @ a)).real


def decibels(ratio):
    return 10 * np.log10(np.asarray(ratio))


def relative_error(found, wanted):
    found, wanted = (np.asarray(array, np.complex128) for array in (found, wanted))
    assert found.shape == wanted.shape
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def gradient_checker(function):
    """Checks both modes against central differences, along a random direction in each argument."""
    jitted = jax.jit(function)
    forward = jax.jit(lambda point, tangents: jax.jvp(function, point, tangents)[1])
    reverse = jax.jit(jax.grad(lambda point: function(*point)))

    def check(*point, step=1e-6, rtol=1e-5, only=None):
        point = [np.asarray(value) for value in point]
        gradients = reverse(point)
        assert all(np.isfinite(gradient).all() for gradient in gradients)
        for index in range(len(point)) if only is None else only:
            value = point[index]
            direction = normal(99, value.size, value.dtype).reshape(value.shape) * np.abs(value).max()
            if value.ndim == 2 and value.shape == value.T.shape and np.allclose(value, value.conj().T):
                direction = direction + direction.conj().T
            tangents = [direction if k == index else np.zeros_like(other) for k, other in enumerate(point)]
            ahead, behind = (
                jitted(*(x + sign * step * t for x, t in zip(point, tangents, strict=True)))
                for sign in (1, -1)
            )
            expected = (ahead - behind) / (2 * step)
            assert np.isfinite(expected)
            np.testing.assert_allclose(forward(point, tangents), expected, rtol=rtol)
            np.testing.assert_allclose(np.sum(gradients[index] * direction).real, expected, rtol=rtol)

    return check


def assert_gradient_is_right(function, *point, **options):
    gradient_checker(function)(*point, **options)
