"""A design problem, for a known column space (section 3) or for a prior, checked once for every search."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr import design
from jaxlr._core.basis import as_basis, orthonormalise
from jaxlr._core.checks import Scalar, Shape, as_count, as_positive, is_concrete, is_positive
from jaxlr._core.covariance import as_noise, is_valid, mean_variance, whiten, whitener
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._core.status import Status, first_fault
from jaxlr._linalg import epsilon, squared_norm
from jaxlr._prior.modes import diagonalised
from jaxlr._prior.posterior import as_beams, by_covariances
from jaxlr._prior.prior import Prior
from jaxlr.maps import Dense, Map
from jaxlr.maps._base import float_leaves
from jaxlr.optimize._objective import log_error
from jaxlr.solvers._lmmse import posterior_mean
from jaxlr.theory._error_model import least_mse


class DesignProblem(Pytree):
    """A `power` budget, and `count` measurements in `noise` with whitener `factor`.

    The MSE depends on a map S through a matrix A alone, which is `restrict`ed from it.
    """

    shape: Shape = static()
    count: int = static()
    power: Array
    noise: Array
    factor: Array
    code: Array

    @property
    def columns(self) -> int:
        return self.shape[1]

    @property
    def entries(self) -> int:
        """MN, the width of S."""
        return math.prod(self.shape)

    @property
    def unknowns(self) -> int:
        """The width of A."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The dtype of a map: complex if anything in the problem is."""
        return jnp.result_type(*float_leaves(self))

    @property
    def unit(self) -> Array:
        """That of `log_error`."""
        raise NotImplementedError

    def as_map(self, matrix: Array) -> Dense:
        """The map with this (p, MN) matrix S."""
        return Dense._unchecked(matrix=matrix, shape=self.shape)

    def restrict(self, sensing: Map) -> Array:
        raise NotImplementedError

    def log_error(self, restricted: Array, spent: Array) -> Array:
        """log MSE of A, from a map of power `spent`, once that is scaled to the budget.

        Scaling the map leaves it unchanged, so a search needs no constraint. It sees no eigenvector.
        """
        raise NotImplementedError

    def resolution(self, mse: Array) -> Array | float:
        """How far rounding may move `log_error` at this MSE."""
        return 0.0

    def decay(self, restricted: Array, spent: Array) -> Array:
        """-d log MSE / d log P."""
        return spent * jax.grad(self.log_error, 1)(restricted, spent)

    def mse(self, sensing: Map) -> Array:
        """By the library's own estimator, which shares no formula with `log_error`."""
        raise NotImplementedError

    def closed_form(self) -> design.Design | design.PriorDesign:
        """Call this outside compiled code, which would keep a stale closed form."""
        raise NotImplementedError


class SubspaceProblem(DesignProblem):
    """For an orthonormal `basis` F, with A = S (I kron F)."""

    basis: Array

    @property
    def unknowns(self) -> int:
        return self.basis.shape[1] * self.columns

    @property
    def unit(self) -> Array:
        """(Nr)^2 sigma^2 / P at the mean variance."""
        return least_mse(self.unknowns, mean_variance(self.noise) / self.power)

    def restrict(self, sensing: Map) -> Array:
        return sensing._restrict(self.basis)

    def log_error(self, restricted: Array, spent: Array) -> Array:
        return log_error(restricted, spent, self.factor)

    def mse(self, sensing: Map) -> Array:
        return design.mse(sensing, self.basis, self.noise)

    def closed_form(self) -> design.Design:
        return design.optimal_map(self.basis, columns=self.columns, power=self.power, noise=self.noise)


class PriorProblem(DesignProblem):
    """For a `prior`, with A = S."""

    prior: Prior

    @property
    def unknowns(self) -> int:
        return self.entries

    @property
    def unit(self) -> Array:
        return self.prior.variance

    def restrict(self, sensing: Map) -> Array:
        return sensing.to_dense()

    def log_error(self, restricted: Array, spent: Array) -> Array:
        unit, prior = self.prior._normalised()
        beams = as_beams(whiten(self.factor, restricted) * lax.rsqrt(spent), prior)
        noises = jnp.full(len(beams), mean_variance(self.noise) / unit / unit / self.power)
        return jnp.log(by_covariances(prior, beams, noises, jnp.zeros_like(noises)).mse / prior.variance)

    def resolution(self, mse: Array) -> Array:
        return 100 * epsilon(mse) * self.prior.variance / mse  # it is a difference of the two

    def mse(self, sensing: Map) -> Array:
        return posterior_mean(sensing, jnp.zeros(sensing.count, self.dtype), self.prior, self.noise).mse

    def closed_form(self) -> design.PriorDesign:
        return design.for_prior(self.prior, budget=self.count, power=self.power, noise=self.noise)


class Assessment(Pytree):
    """A map's `restricted` matrix A, its `mse`, its `power`, and the share of that outside the subspace."""

    restricted: Array
    mse: Array
    power: Array
    leakage: Array


def as_problem(
    basis: ArrayLike, columns: int, power: Scalar, noise: ArrayLike, count: int | None = None
) -> SubspaceProblem:
    """The checked problem. Unless `count` or the noise says otherwise, there are Nr measurements."""
    basis, columns = as_basis(basis), as_count("columns", columns, 1)
    unknowns = columns * as_count("the number of columns of basis", basis.shape[1], 1)
    count = None if count is None else as_count("count", count, 1)
    noise = _as_noise(noise, count)
    count = len(noise) if noise.ndim else count or unknowns
    if count < unknowns:
        raise ValueError(
            f"{count} measurements are fewer than the columns * rank = {unknowns} unknowns; "
            "give a count and noise for at least that many, or use a smaller basis."
        )
    return _prepare(basis, as_positive("power", power), noise, columns, count)


@functools.partial(jax.jit, static_argnames=("columns", "count"))
def _prepare(basis: Array, power: Array, noise: Array, columns: int, count: int) -> SubspaceProblem:
    basis, independent = orthonormalise(basis)
    fields = _fields(power, noise, basis.dtype, (~independent, Status.BAD_BASIS))
    return SubspaceProblem((len(basis), columns), count, *fields, basis)


def as_prior_problem(prior: Prior, power: Scalar, noise: ArrayLike, count: int | None) -> PriorProblem:
    """The checked problem, for a prior of known shape."""
    noise = _as_noise(noise, None if count is None else as_count("count", count, 1))
    if count is None and noise.ndim == 0:
        raise TypeError("a prior does not set the number of measurements; give count=.")
    return _prepare_prior(prior, as_positive("power", power), noise, int(count or len(noise)))


@functools.partial(jax.jit, static_argnames="count")
def _prepare_prior(prior: Prior, power: Array, noise: Array, count: int) -> PriorProblem:
    fields = _fields(power, noise, prior.dtype, (~diagonalised(prior).is_valid, Status.BAD_WEIGHT))
    return PriorProblem(prior.shape, count, *fields, prior._replace(mean=jnp.zeros_like(prior.mean)))


def _as_noise(noise: ArrayLike, count: int | None) -> Array:
    checked = as_noise(noise, count)
    if checked.ndim == 0 and is_concrete(checked) and np.asarray(checked) == 0:
        raise ValueError("noise is 0, so the power makes no difference; give a positive variance.")
    return checked


def _fields(
    power: Array, noise: Array, dtype: np.dtype, fault: tuple[Array, Status]
) -> tuple[Array, Array, Array, Array]:
    power, noise = at_precision(power, dtype), at_precision(noise, dtype)
    code = first_fault(
        (~is_positive(power), Status.BAD_POWER),
        (~is_valid(noise) | (mean_variance(noise) == 0), Status.BAD_NOISE),
        fault,
    )
    return power, noise, whitener(noise), code


def assess(sensing: Map, problem: DesignProblem) -> Assessment:
    """What a map achieves."""
    if sensing.shape != problem.shape or (problem.noise.ndim and sensing.count != problem.count):
        raise ValueError(
            f"the map makes {sensing.count} measurements of a {sensing.shape} matrix, but the other "
            f"arguments describe {problem.count} of a {problem.shape} one; make them agree."
        )
    return _assess(sensing.to_dense(), problem)


@jax.jit
def _assess(matrix: Array, problem: DesignProblem) -> Assessment:
    matrix = at_precision(matrix, problem.dtype)
    matrix = matrix.astype(jnp.result_type(matrix, problem.dtype))  # complex noise needs a complex A
    restricted, power = problem.restrict(problem.as_map(matrix)), squared_norm(matrix)
    error = problem.mse(problem.as_map(matrix))
    return Assessment(restricted, error, power, jnp.maximum(1 - squared_norm(restricted) / power, 0))
