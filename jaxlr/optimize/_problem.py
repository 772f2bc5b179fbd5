"""The design problem of section 3, checked once and shared by every search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr import design
from jaxlr._core.basis import as_basis, orthonormalise
from jaxlr._core.checks import Scalar, Shape, as_count, as_positive, is_concrete, is_positive
from jaxlr._core.covariance import as_noise, is_valid, mean_variance, whitener
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._core.status import Status, first_fault
from jaxlr._linalg import squared_norm
from jaxlr.maps import Dense, Map
from jaxlr.theory._error_model import least_mse


class DesignProblem(Pytree):
    """An orthonormal `basis`, a `power` budget, and `count` readings in `noise` with whitener `factor`."""

    basis: Array
    power: Array
    noise: Array
    factor: Array
    code: Array
    columns: int = static()
    count: int = static()

    @property
    def shape(self) -> Shape:
        """(M, N)."""
        return len(self.basis), self.columns

    @property
    def entries(self) -> int:
        """MN, the width of S."""
        return len(self.basis) * self.columns

    @property
    def unknowns(self) -> int:
        """Nr, the width of A."""
        return self.basis.shape[1] * self.columns

    @property
    def dtype(self) -> np.dtype:
        """The dtype of a map: complex if the basis or the noise is."""
        return jnp.result_type(self.basis, self.noise)

    @property
    def unit(self) -> Array:
        """(Nr)^2 sigma^2 / P at the mean variance, the unit of `log_error`."""
        return least_mse(self.unknowns, mean_variance(self.noise) / self.power)

    def as_map(self, matrix: Array) -> Dense:
        """The map with this (p, MN) matrix S."""
        return Dense._unchecked(matrix=matrix, shape=self.shape)

    def restrict(self, matrix: Array) -> Array:
        """A = S (I kron F)."""
        return self.as_map(matrix)._restrict(self.basis)

    def closed_form(self) -> design.Design:
        """Lemma 2's answer. Call this outside compiled code, which would keep a stale `optimal_map`."""
        return design.optimal_map(self.basis, columns=self.columns, power=self.power, noise=self.noise)


class Assessment(Pytree):
    """A map's `restricted` matrix A, its `mse`, its `power`, and the share of that outside the subspace."""

    restricted: Array
    mse: Array
    power: Array
    leakage: Array


def as_problem(
    basis: ArrayLike, columns: int, power: Scalar, noise: ArrayLike, count: int | None = None
) -> DesignProblem:
    """The checked problem. Unless `count` or the noise says otherwise, there are Nr readings."""
    basis, columns = as_basis(basis), as_count("columns", columns, 1)
    unknowns = columns * as_count("the number of columns of basis", basis.shape[1], 1)
    count = None if count is None else as_count("count", count, 1)
    noise = as_noise(noise, count)
    if noise.ndim == 0 and is_concrete(noise) and np.asarray(noise) == 0:
        raise ValueError("noise is 0, so every map has zero MSE; give a positive variance.")
    count = len(noise) if noise.ndim else count or unknowns
    if count < unknowns:
        raise ValueError(
            f"{count} measurements are fewer than the columns * rank = {unknowns} unknowns; "
            "give a count and noise for at least that many, or use a smaller basis."
        )
    return _prepare(basis, as_positive("power", power), noise, columns, count)


@functools.partial(jax.jit, static_argnames=("columns", "count"))
def _prepare(basis: Array, power: Array, noise: Array, columns: int, count: int) -> DesignProblem:
    basis, independent = orthonormalise(basis)
    power, noise = at_precision(power, basis.dtype), at_precision(noise, basis.dtype)
    code = first_fault(
        (~is_positive(power), Status.BAD_POWER),
        (~is_valid(noise) | (mean_variance(noise) == 0), Status.BAD_NOISE),
        (~independent, Status.BAD_BASIS),
    )
    return DesignProblem(basis, power, noise, whitener(noise), code, columns, count)


def assess(sensing: Map, problem: DesignProblem) -> Assessment:
    """What a map achieves, by `design.mse`, which shares no formula with the searches."""
    if sensing.shape != problem.shape or (problem.noise.ndim and sensing.count != problem.count):
        raise ValueError(
            f"the map makes {sensing.count} measurements of a {sensing.shape} matrix, but the basis, "
            f"columns and noise describe {problem.count} of a {problem.shape} one; make them agree."
        )
    return _assess(sensing.to_dense(), problem)


@jax.jit
def _assess(matrix: Array, problem: DesignProblem) -> Assessment:
    matrix = at_precision(matrix, problem.dtype)
    matrix = matrix.astype(jnp.result_type(matrix, problem.dtype))  # complex noise needs a complex A
    restricted, power = problem.restrict(matrix), squared_norm(matrix)
    error = design.mse(problem.as_map(matrix), problem.basis, problem.noise)
    return Assessment(restricted, error, power, jnp.maximum(1 - squared_norm(restricted) / power, 0))
