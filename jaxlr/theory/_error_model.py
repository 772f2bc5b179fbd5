"""The expected error of two-step and three-step sensing, before anything is measured.

Only arithmetic is used, so the same code serves NumPy grids of splits and traced JAX values.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scipy import special

from jaxlr._core.checks import Shape, as_count, as_positive, as_rank, as_shape, as_spectrum, is_concrete

_SPLITS = special.expit(np.linspace(-7, 4, 221))


def step_counts(shape: Shape, rank: Any, pilots: int, method: str) -> tuple[Any, Any, Any]:
    """The measurements in each step."""
    rows, columns = shape
    return pilots * rows, rank * (columns - pilots), rank * (rows - rank) if method == "three-step" else 0


def least_mse(unknowns: int, noise_per_power: Any) -> Any:
    """The Cramér-Rao bound: the MSE of these unknowns, each measured alone at equal power in white noise."""
    return float(unknowns) ** 2 * noise_per_power


def as_pilot_count(pilots: Any, shape: Shape, rank: int) -> int:
    """A number of pilots that can reveal this rank."""
    return as_count("pilots", pilots, max(rank, 1), shape[1], "at least the rank, at most the columns")


@functools.lru_cache(maxsize=1024)
def _chi_square_nodes(spare: int, is_complex: bool) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule for the energy of a pilot direction that the other r - 1 leave unexplained."""
    levels = special.expit(np.linspace(-30, 10, 61))
    weights, half = levels * (1 - levels), 1 if is_complex else 0.5
    return special.gammaincinv(half * (spare + 1), levels) / half, weights / weights.sum()


@dataclasses.dataclass(frozen=True)
class ErrorModel:
    """A kind of matrix: `energy` is ||L||_F^2, and `weak_energy` the harmonic mean of its lambda_k^2."""

    shape: Shape
    rank: int
    energy: Any
    weak_energy: Any
    is_complex: bool

    def mse(self, method: str, pilots: int, split: Any, noise_per_power: Any) -> Any:
        """E||L_hat - L||_F^2 in white noise of variance `noise_per_power` times the total power."""
        (rows, columns), rank = self.shape, self.rank
        first, second, third = map(float, step_counts(self.shape, rank, pilots, method))
        if second + third == 0:
            split, later = split * 0 + 1, 0
        else:
            later = noise_per_power * (second + third) / (1 - split)
        pilot = noise_per_power * first / split
        direct = rank * pilots * pilot + (second + third) * later
        # The pilots' noise turns the subspace by an angle. Two-step loses the signal that this leaves out;
        # three-step restores it, and is left with step 2's noise, times the squared sine of that angle.
        sine_squared = (rows - rank) * pilot
        if method == "two-step":
            return direct + sine_squared * rank + self._amplified(sine_squared * second, pilots)
        return direct + self._amplified(
            sine_squared * second * later * (columns - rank) / self.weak_energy, pilots
        )

    def _amplified(self, error: Any, pilots: int) -> Any:
        """E[error / chi^2], which is error / (m - r - 1) to first order, capped at the loss of one direction.

        The cap keeps it finite at m = r and r + 1, where the pilot block is often nearly singular.
        """
        nodes, weights = (
            part.astype(error.dtype) for part in _chi_square_nodes(pilots - self.rank, self.is_complex)
        )
        column, new_axes = error[..., None], (None,) * error.ndim
        return (column * weights[new_axes] / (nodes[new_axes] + column / self.weak_energy)).sum(axis=-1)

    def best_split(self, method: str, pilots: int, noise_per_power: Any) -> Any:
        """The share of the power for step 1 that gives the least MSE."""
        if is_concrete(noise_per_power, self.weak_energy):
            # At zero noise every split ties, so take the limit.
            ratio = max(float(noise_per_power), 1e-30 * self.weak_energy)
            return float(_SPLITS[np.argmin(self.mse(method, pilots, _SPLITS, ratio))])
        splits = jnp.asarray(_SPLITS)
        ratio = jnp.maximum(noise_per_power, 1e-20 * self.weak_energy)
        return splits[jnp.argmin(self.mse(method, pilots, splits, ratio))]


def error_model(
    shape: Any, rank: Any, signal: Any = None, singular_values: Any = None, dtype: DTypeLike | None = None
) -> ErrorModel:
    """The model of a matrix with these singular values, or with Gaussian factors and E|L_ij|^2 = signal."""
    shape = rows, columns = as_shape(shape)
    rank = as_count("rank", as_rank(rank, shape), 1)
    is_complex = dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)
    if singular_values is None:
        level = as_host_number("signal", rank if signal is None else signal)
        spare_rows, spare_columns = (max(size - rank - (not is_complex), 1) for size in shape)
        return ErrorModel(
            shape, rank, level * rows * columns, level * spare_rows * spare_columns / rank, is_complex
        )
    values: Any = as_spectrum(singular_values)
    if is_concrete(singular_values):
        values = np.asarray(singular_values, float)
    if signal is not None or len(values) != rank or (is_concrete(values) and values[-1] == 0):
        raise ValueError(f"give signal, or {rank} positive singular_values, got {signal} and {values}.")
    return ErrorModel(shape, rank, (values**2).sum(), rank / (values**-2.0).sum(), is_complex)


def as_host_number(name: str, value: Any, **limits: Any) -> Any:
    """`as_positive`, but a NumPy float64 unless it is traced."""
    checked = as_positive(name, value, **limits)
    return np.float64(value) if is_concrete(value) else checked
