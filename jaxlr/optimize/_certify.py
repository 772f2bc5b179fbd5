"""Judge a map that the user brings, and say what is wrong with it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.basis import as_basis
from jaxlr._core.checks import Scalar, all_finite, as_count
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._linalg import inner, norm, real_dtype, ritz_values, squared_norm
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.maps import Map
from jaxlr.maps._base import check_map
from jaxlr.optimize._descent import as_tolerance
from jaxlr.optimize._problem import Assessment, DesignProblem, as_prior_problem, as_problem, assess
from jaxlr.optimize._verdict import Judged, Verdict, first_verdict, is_rounding, slope_tolerance


class Certificate(Judged):
    """Whether a map is optimal. If it is not, `verdict` gives the first reason.

    Attributes:
        mse: The map's tr((A^H C^-1 A)^-1), or that of its LMMSE estimate.
        closed_form_mse: The least MSE at the allowed power, by Lemma 2 or `design.for_prior`.
        gap: mse / closed_form_mse - 1. A map with too much power can make it negative.
        excess_db: The same ratio in dB.
        power: The map's ||S||_F^2.
        feasible: Whether that is within the allowed power.
        leakage: The share of it that is spent outside the subspace; zero for a prior.
        kkt_residual: ||grad MSE + 2 mu S|| / ||2 mu S|| for the best multiplier mu.
        curvature: The least second derivative of log MSE as A turns at constant power, per radian squared.
            It is zero at the optimum, where A may rotate freely, and negative at a saddle.
    """

    mse: Array
    closed_form_mse: Array
    gap: Array
    excess_db: Array
    power: Array
    feasible: Array
    leakage: Array
    kkt_residual: Array
    curvature: Array

    @property
    def certified(self) -> Array:
        """Whether the map is feasible, stationary, no saddle, and as good as the closed form."""
        return self.verdict_code == Verdict.CERTIFIED.value


def certify(
    sensing: Map,
    basis: ArrayLike | Prior,
    power: Scalar,
    noise: ArrayLike,
    *,
    tolerance: Scalar | None = None,
    curvature_steps: int = 100,
) -> Certificate:
    """Check whether a map is the best one for the (M, r) `basis` F, the `power` P and `noise` C.

    Args:
        basis: Or a `Prior`. The map is then judged by its LMMSE estimate, against `design.for_prior`.
        tolerance: The relative error allowed in the MSE and the power; by default 1e-8, or 1e-3 if the map
            or the basis is in single precision. The KKT residual and the curvature, which the MSE feels
            only when squared, may be 10 sqrt(tolerance).
        curvature_steps: The number of Hessian-vector products that estimate the curvature.

    Examples:
        >>> import jax, jaxlr
        >>> key = jax.random.key(0)
        >>> basis, covariance = jax.random.normal(key, (4, 2)), jaxlr.noise.ar1(9, 0.9)
        >>> best = jaxlr.design.optimal_map(basis, columns=3, power=30.0, noise=covariance)
        >>> print(jaxlr.optimize.certify(best.map, basis, power=30.0, noise=covariance).verdict)
        certified: the map is within the budget and optimal
    """
    check_map(sensing)
    problem: DesignProblem
    if isinstance(basis, Prior):
        problem = as_prior_problem(as_prior(basis, sensing.shape), power, noise, sensing.count)
    else:
        problem = as_problem(as_basis(basis, sensing.shape[0]), sensing.shape[1], power, noise, sensing.count)
    coarsest = min(real_dtype(sensing.dtype), real_dtype(problem.dtype), key=lambda dtype: dtype.itemsize)
    limit, steps = as_tolerance(tolerance, coarsest), as_count("curvature_steps", curvature_steps, 1)
    return _certify(problem, assess(sensing, problem), problem.closed_form().mse, limit, steps)


@functools.partial(jax.jit, static_argnames="steps")
def _certify(
    problem: DesignProblem, given: Assessment, least: Array, tolerance: Array, steps: int
) -> Certificate:
    tolerance = at_precision(tolerance, problem.dtype)
    slope, curvature = _slope_and_curvature(given.restricted, problem, steps)
    # Outside the subspace the MSE has no gradient to balance mu S, so leaked power adds to the residual.
    residual = jnp.sqrt((slope**2 / 4 + given.leakage) / (1 - given.leakage))
    gap, overspend = given.mse / least - 1, given.power / problem.power - 1
    code = first_fault(
        (problem.code != Status.OK.value, problem.code), (~all_finite(given.power, least), Status.NOT_FINITE)
    )
    stationary, upright = residual <= slope_tolerance(tolerance), curvature >= -slope_tolerance(tolerance)
    # Where rounding hides the derivatives, the gap decides alone.
    is_blurred = problem.resolution(given.mse) > slope_tolerance(tolerance)
    stationary, upright = stationary | is_blurred, upright | is_blurred
    optimal = stationary & upright & (jnp.abs(gap) <= tolerance)
    verdict = first_verdict(
        (code != Status.OK.value, Verdict.BAD_INPUT),
        (overspend > tolerance, Verdict.OVER_BUDGET),
        (jnp.isinf(given.mse), Verdict.BLIND),
        (overspend < -tolerance, Verdict.UNDER_BUDGET),
        (given.leakage > tolerance, Verdict.LEAKS),
        (optimal, Verdict.CERTIFIED),
        (is_rounding(gap, problem), Verdict.IMPRECISE),
        (~stationary, Verdict.NOT_STATIONARY),
        (~upright, Verdict.SADDLE),
        otherwise=Verdict.OFF_OPTIMUM,
    )
    return Certificate(
        code=code,
        verdict_code=verdict,
        mse=nan_on_error(code, given.mse),
        closed_form_mse=nan_on_error(code, least),
        gap=nan_on_error(code, gap),
        excess_db=nan_on_error(code, 10 * jnp.log10(given.mse / least)),
        power=given.power,
        feasible=(code == Status.OK.value) & (overspend <= tolerance),
        leakage=nan_on_error(code, given.leakage),
        kkt_residual=nan_on_error(code, residual),
        curvature=nan_on_error(code, curvature),
    )


def _slope_and_curvature(restricted: Array, problem: DesignProblem, steps: int) -> tuple[Array, Array]:
    """The gradient's length and the Hessian's least eigenvalue at A, on the sphere of radius one."""
    point = restricted / norm(restricted)

    def gradient(matrix: Array) -> Array:
        return jnp.conj(jax.grad(lambda a: problem.log_error(a, squared_norm(a)))(matrix))

    def along(direction: Array) -> Array:
        return direction - inner(point, direction) * point

    slope, hessian = jax.linearize(gradient, point)
    start = random.normal(random.fixed_key(), point.shape, point.dtype)
    return norm(slope) / problem.decay(point, squared_norm(point)), ritz_values(
        lambda direction: along(hessian(along(direction))), start, steps
    )[0][0]
