"""Checks on covariances, and work on `noise` as a variance, a vector of variances or a covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.checks import as_array, as_numbers, as_positive, check_finite, is_concrete, is_positive
from jaxlr._linalg import (
    cholesky,
    definite_eigh,
    epsilon,
    hermitian,
    magnitude,
    matmul,
    solve_triangular,
    sqrt,
)

_ASYMMETRY = 1000  # rounding units that a computed covariance may be off its transpose


def as_noise(noise: Any, count: int | None = None) -> Array:
    """Checked noise, for `count` measurements if that is known."""
    values = as_numbers("noise", noise)
    if values.ndim == 0:
        return as_positive("noise", noise, zero_ok=True)
    size = len(values) if count is None else count
    if values.shape not in ((size,), (size, size)):
        raise ValueError(
            f"noise has shape {values.shape}; give one variance, {size} variances "
            f"or a {size} x {size} covariance."
        )
    if values.ndim == 1 and jnp.iscomplexobj(values):
        raise TypeError(f"noise holds variances, which must be real, got {values.dtype}.")
    check_finite("noise", values)
    if is_concrete(values) and size:
        _check_definite(np.asarray(values))
    return as_array("noise", values, finite=False)


def _check_definite(values: np.ndarray) -> None:
    if values.ndim == 1:
        if values.min() <= 0:
            raise ValueError(
                f"noise[{values.argmin()}] is {values.min():g}; every variance must be positive."
            )
        return
    _check_hermitian("noise", values)
    try:
        pivots = np.abs(np.diag(np.linalg.cholesky(values))) ** 2
    except np.linalg.LinAlgError:
        pivots = np.zeros(len(values))
    if not _has_clear_pivots(pivots, np.diag(values).real):
        raise ValueError(
            f"noise is singular or not positive definite in {values.dtype}: its least eigenvalue is "
            f"{np.linalg.eigvalsh(values)[0]:g}. Add a small variance to its diagonal."
        )


def _check_hermitian(name: str, values: np.ndarray) -> None:
    asymmetry = np.abs(values - values.conj().T).max()
    if asymmetry > _ASYMMETRY * epsilon(values) * np.abs(values).max():
        raise ValueError(
            f"{name} is not symmetric (Hermitian): it is {asymmetry:g} off its conjugate transpose. "
            "Pass a covariance, such as (C + C^H) / 2."
        )


def _is_hermitian(matrix: Array) -> Array:
    return jnp.all(jnp.abs(matrix - hermitian(matrix)) <= _ASYMMETRY * epsilon(matrix) * magnitude(matrix))


def as_covariance(name: str, value: Any) -> Array:
    """A positive semidefinite matrix that is not zero."""
    values = as_numbers(name, value)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        hint = " For variances alone, give np.diag of them." * (values.ndim == 1)
        raise ValueError(f"{name} must be a square covariance matrix, got shape {values.shape}.{hint}")
    check_finite(name, values.ravel())
    if is_concrete(values):
        given = np.asarray(values)
        _check_hermitian(name, given)
        if not given.any():
            raise ValueError(f"{name} is all zeros, which leaves nothing to measure.")
        scaled = given / np.abs(given).max()
        try:
            np.linalg.cholesky(
                scaled + _ASYMMETRY * epsilon(given) * np.linalg.norm(scaled) * np.eye(len(given))
            )
        except np.linalg.LinAlgError:
            least, *_, largest = np.repeat(np.linalg.eigvalsh(given), 2)
            raise ValueError(
                f"{name} is not positive semidefinite: its eigenvalues run from {least:g} to {largest:g}. "
                "If rounding did that, add a small variance to its diagonal."
            ) from None
    return as_array(name, values, finite=False)


def is_covariance(matrix: Array, values: Array) -> Array:
    """The traced counterpart of `as_covariance`, given those of its eigenvalues that are positive."""
    matrix, values = lax.stop_gradient((matrix, values))
    negative = values.sum() - jnp.real(jnp.trace(matrix))
    return _is_hermitian(matrix) & (
        negative <= _ASYMMETRY * epsilon(values) * len(values) ** 0.5 * values.sum()
    )


def _has_clear_pivots(pivots: Any, variances: Any) -> Any:
    """Whether each measurement has noise of its own, beyond rounding, given the earlier ones."""
    return ((pivots > 8 * epsilon(variances) * variances) & (variances > 0)).all()


def is_valid(noise: Array) -> Array:
    """The traced counterpart of `as_noise`."""
    noise = lax.stop_gradient(noise)
    if noise.ndim < 2:
        return jnp.all(is_positive(noise)) | (noise.ndim == 0 and noise == 0)
    return _is_hermitian(noise) & _has_clear_pivots(
        jnp.abs(jnp.diag(cholesky(noise))) ** 2, variances_of(noise)
    )


def noise_at(noise: Any, slots: Any) -> Array:
    """The noise on the measurements with these indices."""
    if noise.ndim == 0:
        return noise
    return noise[slots] if noise.ndim == 1 else noise[slots[:, None], slots[None, :]]


def variances_of(noise: Array) -> Array:
    """The variance of each measurement, or the one that they share."""
    return jnp.real(jnp.diag(noise)) if noise.ndim == 2 else noise


def mean_variance(noise: Array) -> Array:
    """The variance of a measurement, on average."""
    variances = variances_of(noise)
    return jnp.sum(variances) / max(variances.size, 1)


def eigenvalues_of(noise: Array, count: int) -> Array:
    """The `count` eigenvalues of the covariance, smallest first."""
    return definite_eigh(noise)[0] if noise.ndim == 2 else jnp.sort(jnp.broadcast_to(noise, (count,)))


def colour(noise: Array, white: Array) -> Array:
    """Turn a vector of unit white noise into this noise."""
    if noise.ndim == 2:
        return matmul(cholesky(noise), white)
    return sqrt(noise) * white


def whitener(noise: Array) -> Array:
    """F with F F^H = noise / mean_variance(noise), in the form of `noise`. Zero noise counts as white."""
    if noise.ndim == 0:
        return jnp.ones_like(noise)
    shape = noise / mean_variance(noise)
    return cholesky(shape) if noise.ndim == 2 else jnp.sqrt(shape)


def whiten(factor: Array, values: Array, *, adjoint: bool = False) -> Array:
    """F^-1 values, or F^-H values, for F from `whitener`: the noise turns white at its mean variance."""
    if factor.ndim == 2:
        return solve_triangular(hermitian(factor) if adjoint else factor, values, lower=not adjoint)
    return values / factor.reshape(factor.shape + (1,) * (values.ndim - factor.ndim))
