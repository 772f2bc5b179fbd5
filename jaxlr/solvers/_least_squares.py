"""The efficient estimator for a known column space."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._basis import as_basis, orthonormalise
from jaxlr._checks import all_finite, as_array, is_concrete
from jaxlr._covariance import as_noise, at_precision, is_valid, mean_variance, whiten, whitener
from jaxlr._estimate import Estimate, Factored
from jaxlr._linalg import (
    epsilon,
    hermitian,
    is_full_rank,
    magnitude,
    matmul,
    norm,
    qr,
    solve_triangular,
    sqrt,
    unvec,
)
from jaxlr._status import Status, first_fault, spoil
from jaxlr.maps._base import Map, as_readings, check_map, float_leaves
from jaxlr.maps._dense import Dense

_LARGEST_DIRECT = 2**23  # entries of S that are worth forming for a QR solve
_MOST_STEPS = 2000


def least_squares(
    sensing: Map,
    y: ArrayLike,
    basis: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    prior: ArrayLike | None = None,
) -> Estimate:
    """Estimate L = F Q from y = sensing(L) + n, with F known: the unbiased estimator of least variance.

    It whitens the noise and solves by QR, or by conjugate gradients for a large matrix-free map.

    Args:
        sensing: Any map.
        y: (p,) readings.
        basis: (M, r), spanning L's column space. It is orthonormalised.
        noise: The noise on `y`; None for white noise of unknown level.
        prior: (r,) variances of the entries in each row of Q, as from `design.water_filling`. The
            estimate is then shrunk to the least Bayesian MSE.
    """
    check_map(sensing)
    y, basis = as_readings("y", y, sensing.count), as_basis(basis, sensing.shape[0])
    unknowns = sensing.shape[1] * basis.shape[1]
    if prior is not None:
        prior = as_array("prior", prior, 1)
        if (
            noise is None
            or len(prior) != basis.shape[1]
            or (is_concrete(prior) and min(prior.tolist(), default=0) < 0)
        ):
            raise ValueError(
                f"prior needs noise= and {basis.shape[1]} variances >= 0, one a column of basis."
            )
    elif sensing.count < unknowns:
        raise ValueError(
            f"the map makes {sensing.count} measurements, fewer than the columns * rank = {unknowns} "
            "unknowns; measure more, or use a smaller basis."
        )
    return _least_squares(sensing, y, basis, as_noise(0.0 if noise is None else noise, sensing.count), prior)


@jax.jit
def _least_squares(sensing: Map, y: Array, basis: Array, noise: Array, prior: Array | None) -> Estimate:
    basis, independent = orthonormalise(basis)
    noise = at_precision(noise, jnp.result_type(y, basis))
    factor = whitener(noise)
    # With a prior, solve for Q's rows in units of their deviation, under a ridge of the noise variance.
    deviations = (
        jnp.ones(basis.shape[1], factor.real.dtype)
        if prior is None
        else sqrt(at_precision(prior, noise.dtype))
    )
    ridge = None if prior is None else mean_variance(noise)
    is_small = (
        isinstance(sensing, Dense) or sensing.count * sensing.shape[0] * sensing.shape[1] <= _LARGEST_DIRECT
    )
    solve = _by_qr if is_small else _by_conjugate_gradients
    coefficients, determined = solve(sensing, whiten(factor, y), basis * deviations[None, :], factor, ridge)
    code = first_fault(
        (~all_finite(sensing, y), Status.NOT_FINITE),
        (~is_valid(noise), Status.BAD_NOISE),
        (~independent, Status.BAD_BASIS),
        (~all_finite(deviations), Status.BAD_WEIGHT),
        (~determined, Status.UNDERDETERMINED),
        (~all_finite(coefficients), Status.NOT_FINITE),
    )
    right = spoil(code, jnp.where(determined, deviations[:, None] * coefficients, jnp.nan))
    return Estimate(
        basis, right, jnp.asarray(basis.shape[1]), jnp.asarray(sensing.count), sensing.power, code
    )


def _by_qr(sensing: Map, y: Array, basis: Array, factor: Array, ridge: Array | None) -> tuple[Array, Array]:
    matrix = whiten(factor, sensing._restrict(basis))
    if ridge is not None:
        matrix = jnp.concatenate([matrix, sqrt(ridge) * jnp.eye(matrix.shape[1], dtype=matrix.dtype)])
    orthonormal, triangle = qr(matrix)
    solution = solve_triangular(triangle, matmul(hermitian(orthonormal[: len(y)]), y), lower=False)
    return unvec(solution, (basis.shape[1], sensing.shape[1])), is_full_rank(triangle)


def _by_conjugate_gradients(
    sensing: Map, y: Array, basis: Array, factor: Array, ridge: Array | None
) -> tuple[Array, Array]:
    shape = (basis.shape[1], sensing.shape[1])
    dtype = jnp.result_type(y, basis, factor, *float_leaves(sensing))
    # A generic Q comes back from its own readings only if the map determines every Q.
    probe = jnp.cos(1.0 + jnp.arange(shape[0] * shape[1]) ** 1.5).reshape(shape).astype(dtype)

    def back(readings: Array) -> Array:
        return sensing._adjoint_factored(whiten(factor, readings, adjoint=True), Factored(basis, probe)).right

    def normal(coefficients: Array) -> Array:
        product = back(whiten(factor, sensing._apply_factored(Factored(basis, coefficients))))
        return product if ridge is None else product + ridge * coefficients

    probed = lax.stop_gradient(normal(probe))
    gain = magnitude(probed)

    def solve(target: Array) -> Array:
        unit = magnitude(target)
        tolerance = 10 * epsilon(dtype)
        found, _ = jax.scipy.sparse.linalg.cg(
            lambda q: normal(q) / gain, target / unit, tol=tolerance, maxiter=_MOST_STEPS
        )
        return found * (unit / gain)

    determined = norm(lax.stop_gradient(solve(probed)) - probe) <= epsilon(dtype) ** 0.5 * norm(probe)
    return solve(back(y.astype(dtype))), determined
