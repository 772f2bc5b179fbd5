"""The efficient estimator for a known column space."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.basis import as_basis, orthonormalise
from jaxlr._core.checks import all_finite, as_array, is_concrete
from jaxlr._core.covariance import as_noise, is_valid
from jaxlr._core.estimate import Estimate
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault, nan_on_error, warn_unless_ok
from jaxlr._linalg import divide, magnitude, norm, real_dtype, sqrt
from jaxlr.maps._base import Map, as_measurements, check_map
from jaxlr.solvers._coverage import name_lines
from jaxlr.solvers._linear import System, fit
from jaxlr.solvers._problem import normalise
from jaxlr.solvers._verdict import is_poor_fit


def least_squares(
    sensing: Map,
    y: ArrayLike,
    basis: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    prior: ArrayLike | None = None,
) -> Estimate:
    """Estimate L = F Q from y = sensing(L) + n, with F known: the unbiased estimator of least variance.

    It whitens the noise and solves by QR, or by conjugate gradients for a large matrix-free map. A column
    that the measurements do not determine is NaN, and the status and a warning say so; the others are
    returned.

    Args:
        sensing: Any map.
        y: (p,) measurements.
        basis: (M, r), spanning L's column space. It is orthonormalised.
        noise: The noise on `y`; None for white noise of unknown level.
        prior: (r,) variances of the entries in each row of Q, as from `design.water_filling`. The
            estimate is then shrunk to the least Bayesian MSE.
    """
    check_map(sensing)
    y, basis = as_measurements("y", y, sensing.count), as_basis(basis, sensing.shape[0])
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
    checked = as_noise(0.0 if noise is None else noise, sensing.count)
    estimate = in_subspace(sensing, y, basis, checked, prior, noise is not None)
    warn_unless_ok(estimate, stacklevel=2, detail=_name_thin_columns(estimate))
    return estimate


def _name_thin_columns(estimate: Estimate) -> str:
    if not is_concrete(estimate) or estimate.status is not Status.UNDERDETERMINED:
        return ""
    thin = np.flatnonzero(np.isnan(estimate.right).any(axis=0))
    return f"{name_lines('column', thin, 'is', 'are')} NaN in the estimate (counting from 0): "


@jax.jit
def in_subspace(
    sensing: Map, y: Array, basis: Array, noise: Array, prior: Array | None, knows_noise: bool
) -> Estimate:
    """`least_squares` of checked arguments, with no warning."""
    basis, independent = orthonormalise(basis)
    problem = normalise(sensing, y.astype(jnp.result_type(y, basis)), noise, packs=False)
    unit, precision = problem.unit / problem.gain, real_dtype(problem.y)
    # With a prior, solve for Q's rows in units of their deviation, under a ridge of the noise variance.
    deviations = (
        jnp.ones(basis.shape[1], precision) if prior is None else sqrt(at_precision(prior, precision))
    )
    largest = magnitude(deviations)
    ridge = None if prior is None else problem.deviation * unit / largest
    system = System(problem.sensing, (basis * (deviations / largest)[None, :]).astype(problem.y.dtype), ridge)
    coefficients, determined, shares = fit(system, problem.y)
    misfit, whole = (
        norm(shares * (problem.y - system.read(coefficients)[: sensing.count])),
        norm(shares * problem.y),
    )
    spare = sensing.count - (coefficients.size if prior is None else 0)
    code = first_fault(
        (~all_finite(sensing, y), Status.NOT_FINITE),
        (~is_valid(noise), Status.BAD_NOISE),
        (~independent, Status.BAD_BASIS),
        (~all_finite(deviations), Status.BAD_WEIGHT),
        (~all_finite(coefficients), Status.NOT_FINITE),
        (~determined.all(), Status.UNDERDETERMINED),
        (
            knows_noise & is_poor_fit(divide(misfit, whole), divide(problem.deviation, whole), spare),
            Status.POOR_FIT,
        ),
    )
    right = jnp.where(determined[None, :], (unit * deviations / largest)[:, None] * coefficients, jnp.nan)
    return Estimate(
        basis,
        nan_on_error(code, right),
        jnp.asarray(basis.shape[1]),
        jnp.asarray(sensing.count),
        sensing.power,
        code,
    )
