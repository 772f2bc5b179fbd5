"""Closed-form designs: for a prior, and for a known column space (section 3 of the paper).

In the second case the matrix is L = F Q, with F the (M, r) `basis` and N `columns`. A basis that is not
orthonormal is orthonormalised.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.basis import as_basis, orthonormalise
from jaxlr._core.checks import (
    Scalar,
    all_finite,
    as_array,
    as_count,
    as_positive,
    as_rank,
    as_spectrum,
    is_concrete,
)
from jaxlr._core.covariance import as_noise, eigenvalues_of, is_valid, mean_variance, whiten, whitener
from jaxlr._core.estimate import Factored, as_dense, as_matrix
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Checked, Status, nan_on_error
from jaxlr._linalg import (
    epsilon,
    hermitian,
    is_full_rank,
    left_singular,
    matmul,
    qr,
    real_dtype,
    solve_triangular,
    sqrt,
    squared_norm,
)
from jaxlr.design._allocation import allocate, judge, water_fill
from jaxlr.design._for_prior import PriorDesign, for_prior
from jaxlr.maps._base import Map, check_map
from jaxlr.maps._bilinear import Bilinear, between
from jaxlr.maps._combined import Weighted
from jaxlr.maps._frames import Frame, Vectors

__all__ = [
    "Design",
    "PriorDesign",
    "RankChoice",
    "WaterFilling",
    "for_prior",
    "mse",
    "optimal_map",
    "optimal_rank",
    "optimal_truncation",
    "project",
    "water_filling",
]


class Design(Pytree, Checked):
    """A `map`, the orthonormal `basis` that it measures, and the `mse` E||L_hat - L||_F^2 that it attains."""

    map: Map
    basis: Array
    mse: Array
    code: Array

    @property
    def rank(self) -> int:
        """The dimension of the subspace that is measured."""
        return self.basis.shape[-1]


class WaterFilling(Design):
    """A design with the (r,) `powers` of Q's rows, and the (r,) `prior` variances of their entries."""

    powers: Array
    prior: Array


class RankChoice(Pytree, Checked):
    """The best `rank` d, and the (r + 1,) `mse` of each d from 0 to r."""

    rank: Array
    mse: Array
    code: Array


def optimal_map(basis: ArrayLike, columns: int, power: Scalar, noise: ArrayLike) -> Design:
    """The map of least MSE at this power, by Lemmas 1 and 2.

    White noise gives Nr measurements. A vector or covariance sets their number p >= Nr; the map then
    uses its Nr quietest directions.

    Examples:
        >>> import jaxlr, numpy as np
        >>> best = jaxlr.design.optimal_map(np.eye(4)[:, :2], columns=3, power=36.0, noise=0.5)
        >>> print(best.map.count, f"{best.mse:.2f}")  # (Nr)^2 sigma^2 / P
        6 0.50
    """
    basis, columns, noise = as_basis(basis), as_count("columns", columns, 1), as_noise(noise)
    unknowns = columns * basis.shape[1]
    if noise.ndim and len(noise) < unknowns:
        raise ValueError(
            f"noise describes {len(noise)} measurements, fewer than the columns * rank = {unknowns} "
            "unknowns; give noise for at least that many, or use a smaller basis."
        )
    return _optimal_map(basis, as_positive("power", power), noise, columns)


@functools.partial(jax.jit, static_argnames="columns")
def _optimal_map(basis: Array, power: Array, noise: Array, columns: int) -> Design:
    basis, independent = orthonormalise(basis)
    power, noise = at_precision(power, basis.dtype), at_precision(noise, basis.dtype)
    code = judge(power, noise, (~independent, Status.BAD_BASIS))
    error = _least_noise_errors(noise, power, columns, basis.shape[1])[-1]
    return Design(
        allocate(_read_coefficients(basis, columns), power, noise), basis, nan_on_error(code, error), code
    )


def _read_coefficients(basis: Array, columns: int) -> Bilinear:
    return between(Vectors(len(basis), basis), Frame(columns), jnp.ones((), real_dtype(basis)))


def _bad_spectrum(values: Array) -> tuple[Array, Status]:
    return ~all_finite(values) | jnp.any(values < 0) | jnp.any(jnp.diff(values) > 0), Status.BAD_WEIGHT


def _least_noise_errors(noise: Array, power: Array, columns: int, rank: int) -> Array:
    """Lemma 2's MSE for d = 0..rank; infinite where Nd exceeds the number of measurements."""
    dimensions = jnp.arange(rank + 1)
    if noise.ndim == 0:
        return (columns * dimensions.astype(noise.dtype)) ** 2 * (noise / power)
    totals = jnp.cumulative_sum(jnp.sqrt(eigenvalues_of(noise, len(noise))), include_initial=True)
    errors = totals[jnp.minimum(columns * dimensions, len(noise))] ** 2 / power
    return jnp.where(columns * dimensions <= len(noise), errors, jnp.inf)


def mse(sensing: Map, basis: ArrayLike, noise: ArrayLike) -> Array:
    """tr((A^H C^-1 A)^-1): the MSE of the efficient estimator through any map.

    It is infinite if the map misses part of the subspace, and NaN for a bad traced value.
    """
    check_map(sensing)
    return _mse(sensing, as_basis(basis, sensing.shape[0]), as_noise(noise, sensing.count))


@jax.jit
def _mse(sensing: Map, basis: Array, noise: Array) -> Array:
    basis, independent = orthonormalise(basis)
    matrix = sensing._restrict(basis)
    noise = at_precision(noise, matrix.dtype)
    if len(matrix) < matrix.shape[1]:
        return jnp.full((), jnp.inf, real_dtype(matrix))
    triangle = qr(whiten(whitener(noise), matrix))[1]
    spread = solve_triangular(triangle, jnp.eye(len(triangle), dtype=triangle.dtype), lower=False)
    error = jnp.where(is_full_rank(triangle), mean_variance(noise) * squared_norm(spread), jnp.inf)
    return jnp.where(independent & is_valid(noise) & all_finite(matrix), error, jnp.nan)


def project(estimate: ArrayLike | Factored, basis: ArrayLike) -> Array:
    """F F^H estimate. By Lemma 3 it is never further from L than the estimate was."""
    matrix = as_dense(as_matrix("estimate", estimate))
    basis, independent = orthonormalise(as_basis(basis, len(matrix)))
    return jnp.where(independent, matmul(basis, matmul(hermitian(basis), matrix)), jnp.nan)


def optimal_rank(singular_values: ArrayLike, columns: int, power: Scalar, noise: ArrayLike) -> RankChoice:
    """How many of L's singular directions are worth measuring, by Lemma 4."""
    values, columns = as_spectrum(singular_values), as_count("columns", columns, 1)
    return _optimal_rank(values, as_positive("power", power), as_noise(noise), columns)


@functools.partial(jax.jit, static_argnames="columns")
def _optimal_rank(values: Array, power: Array, noise: Array, columns: int) -> RankChoice:
    power, noise = at_precision(power, values.dtype), at_precision(noise, values.dtype)
    discarded = jnp.cumulative_sum(values[::-1] ** 2, include_initial=True)[::-1]
    errors = _least_noise_errors(noise, power, columns, len(values)) + discarded
    code = judge(power, noise, _bad_spectrum(values))
    best = jnp.argmax(errors <= errors.min() * (1 + 16 * epsilon(errors)))  # a tie goes to the cheaper rank
    return RankChoice(best, nan_on_error(code, errors), code)


def optimal_truncation(
    matrix: ArrayLike, power: Scalar, noise: ArrayLike, *, rank: int | None = None
) -> Design:
    """All of Lemma 4 for a known matrix: the best rank, its subspace and its map.

    The MSE includes what is discarded. The rank sets array shapes, so under a trace it must be given.
    """
    matrix = as_array("matrix", matrix, 2)
    basis, values = left_singular(matrix)
    choice = optimal_rank(values, matrix.shape[1], power, noise)
    if rank is None and not is_concrete(choice):
        raise TypeError("the best rank sets array shapes; under a trace, pass rank= from optimal_rank.")
    rank = as_rank(choice.rank if rank is None else rank, (len(matrix), matrix.shape[1]))
    design = optimal_map(basis[:, :rank], matrix.shape[1], power, noise)
    return design._replace(mse=choice.mse[rank], code=choice.code)


def water_filling(
    basis: ArrayLike, singular_values: ArrayLike, columns: int, power: Scalar, noise: Scalar
) -> WaterFilling:
    """The best design in white noise when column k of `basis` has the known singular value lambda_k.

    Row k of Q is taken as independent entries of variance lambda_k^2 / N. Weak rows get less power, or none.
    Pass `prior` to `solvers.least_squares` for the shrinkage estimator that attains `mse`.
    """
    basis, values, variance = as_basis(basis), as_spectrum(singular_values), as_noise(noise)
    if variance.ndim:
        raise ValueError(f"water_filling needs white noise, one variance, got shape {variance.shape}.")
    if len(values) != basis.shape[1]:
        raise ValueError(
            f"basis has {basis.shape[1]} columns for {len(values)} singular_values; give one each."
        )
    return _water_filling(
        basis, values, as_positive("power", power), variance, as_count("columns", columns, 1)
    )


@functools.partial(jax.jit, static_argnames="columns")
def _water_filling(basis: Array, values: Array, power: Array, noise: Array, columns: int) -> WaterFilling:
    basis, independent = orthonormalise(basis)
    values, power, noise = (at_precision(value, basis.dtype) for value in (values, power, noise))
    prior = values**2 / columns
    powers, left = water_fill(prior, jnp.full_like(prior, columns * noise), power)
    error = columns * left.sum()
    sensing = Weighted(_read_coefficients(basis, columns), jnp.tile(sqrt(powers / columns), columns))
    code = judge(power, noise, (~independent, Status.BAD_BASIS), _bad_spectrum(values))
    return WaterFilling(sensing, basis, nan_on_error(code, error), code, powers, prior)
