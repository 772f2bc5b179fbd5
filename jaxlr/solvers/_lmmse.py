"""The linear minimum mean-squared error estimate, for any map and prior."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import all_finite
from jaxlr._core.covariance import as_noise, is_valid, mean_variance
from jaxlr._core.estimate import Estimate, as_factors
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault, nan_on_error, warn_unless_ok
from jaxlr._linalg import epsilon, magnitude, real_dtype, sqrt, squared_norm
from jaxlr._prior.posterior import as_beams, by_square_roots
from jaxlr._prior.prior import Prior, as_prior, opaque
from jaxlr.maps._base import Map, as_any_measurements, check_map
from jaxlr.maps._beams import hardware_of, spent_by, with_white_noise
from jaxlr.solvers._matrix_free import by_conjugate_gradients
from jaxlr.solvers._verdict import is_poor_fit
from jaxlr.solvers._whitening import whitened

_LARGEST_DIRECT, _MOST_DIRECT_WORK = 2**24, 2**36  # entries of the matrix of a QR, and those times its width
_THIN = 64  # a narrower one counts as this wide, so that a large matrix always goes matrix-free


class BayesEstimate(Estimate):
    """The posterior mean. It has full rank, so one of its factors is an identity.

    Attributes:
        predicted_mse: E||L_hat - L||_F^2 under the prior and the noise. It does not depend on `y`.
    """

    predicted_mse: Array

    @property
    def mse(self) -> Array:
        """`predicted_mse`, under the name that a design gives it."""
        return self.predicted_mse


def lmmse(sensing: Map, y: ArrayLike, prior: Prior, noise: ArrayLike) -> BayesEstimate:
    """Estimate L from y = sensing(L) + n as mean + C S^H (S C S^H + noise)^-1 (y - S mean), with its MSE.

    Up to about 3,000 measurements of a small matrix it solves by QR. Beyond that it uses conjugate gradients,
    which take one step for a map from `design.for_prior`, or a `Bilinear` one under a Kronecker prior. The
    MSE then comes from up to 32 simulated matrices: exactly for a Kronecker prior's own design, to about 1%
    if the error has many directions, and to 20% if it has few.

    The result is only as good as the prior. The status is `PRIOR_REFUTED` if `y` is too large for it, but a
    matrix that has moved to where the map does not look goes unseen; `sense` and `validate` test for that.

    Args:
        sensing: Any map. Beams that name their hardware have the noise where that has it.
        y: (p,) measurements; or (K, p) of a stack, whose matrices are then estimated one by one.
        prior: A `jaxlr.Prior`.
        noise: A variance, p variances or a covariance.

    Notes:
        In float32, conjugate gradients resolve an error down to about 60 dB under the prior's variance,
        unless the map is the prior's own design. Below that they end `NOT_CONVERGED`.

    Examples:
        >>> import jax, jaxlr
        >>> prior = jaxlr.Prior.kronecker(jaxlr.noise.ar1(16, 0.98), jaxlr.noise.ar1(32, 0.95))
        >>> truth = prior.sample(jax.random.key(0))
        >>> sensing = jaxlr.design.for_prior(prior, budget=96, power=1024.0, noise=0.01).map
        >>> y = jaxlr.simulate(jax.random.key(1), truth, noise=0.01).measure(1, sensing)
        >>> estimate = jaxlr.solvers.lmmse(sensing, y, prior, noise=0.01)
        >>> print(estimate.status, jaxlr.nmse(estimate, truth) < 0.05)
        ok True
    """
    check_map(sensing)
    y, prior = as_any_measurements("y", y, sensing.count), as_prior(prior, sensing.shape)
    checked, hardware = as_noise(noise, sensing.count), hardware_of(sensing)
    if checked.ndim and hardware is not None and hardware.noise_before_combiner:
        raise ValueError(f"noise before the combiner must be one variance, got shape {checked.shape}.")
    estimate = (posterior_mean if y.ndim == 1 else _of_a_stack)(sensing, y, prior, checked)
    warn_unless_ok(estimate, stacklevel=2)
    return estimate


@jax.jit
def _of_a_stack(sensing: Map, y: Array, prior: Prior, noise: Array) -> BayesEstimate:
    each = jax.vmap(posterior_mean, (None, 0, None, None))(sensing, y, prior, noise)
    worst = jnp.argmax(each.code != 0)
    shared = {name: getattr(each, name)[worst] for name in ("rank", "count", "power", "code")}
    return each._replace(**shared, predicted_mse=each.predicted_mse.sum())


@jax.jit
def posterior_mean(sensing: Map, y: Array, prior: Prior, noise: Array) -> BayesEstimate:
    """`lmmse` of checked arguments, with no warning."""
    precision, count, power = real_dtype(y), sensing.count, spent_by(sensing)
    sensing, y = with_white_noise(sensing, y, hardware_of(sensing))
    sensing = jax.tree.map(lambda leaf: _at_precision(leaf, precision), opaque(sensing))
    unit, prior = prior._at_precision(precision)._normalised()
    white = whitened(sensing, noise, precision)
    gain = jnp.sqrt(magnitude(white.row_powers))
    white = white.times(1 / gain)
    residual = white._forward(y / unit - sensing._apply(prior.mean))
    dtype = jnp.result_type(residual, prior.dtype, white.dtype if noise.ndim == 2 else residual)
    # Rounding is a noise too, which keeps redundant measurements apart when there is no other.
    rounding = epsilon(y) ** 1.5 * prior.variance + (2 * epsilon(y)) ** 2 * squared_norm(prior.mean)
    noises = (sqrt(at_precision(mean_variance(noise), precision)) / unit / gain) ** 2
    noises = jnp.maximum(noises, jax.lax.stop_gradient(rounding * white.row_powers))
    noises = jnp.where(noises > 0, noises, 1)

    entries, converged = (math.prod(prior.shape) + count) * max(count, _THIN), jnp.asarray(True)
    if count == 0:
        mean, mse, surprise = 0 * prior.mean, prior.variance, 0 * unit
    elif entries <= _LARGEST_DIRECT and entries * count <= _MOST_DIRECT_WORK:
        beams = as_beams(white._forward(sensing.to_dense()), prior)
        mean, mse, surprise = by_square_roots(prior, beams, noises, residual.astype(dtype))
    else:
        (mean, mse, surprise), converged = by_conjugate_gradients(
            prior, white, noises, residual.astype(dtype)
        )

    code = first_fault(
        (~all_finite(sensing, y), Status.NOT_FINITE),
        (~is_valid(noise), Status.BAD_NOISE),
        (jnp.isnan(mse), Status.BAD_WEIGHT),
        (~all_finite(mean), Status.NOT_FINITE),
        (~converged, Status.NOT_CONVERGED),
        (is_poor_fit(sqrt(surprise), jnp.ones_like(unit), count), Status.PRIOR_REFUTED),
    )
    factors = as_factors(nan_on_error(code, (prior.mean + mean) * unit))
    return BayesEstimate(
        factors.left,
        factors.right,
        jnp.asarray(min(prior.shape)),
        jnp.asarray(count),
        at_precision(power, precision),
        code,
        nan_on_error(code, mse * unit * unit),
    )


def _at_precision(leaf: Array, precision: jnp.dtype) -> Array:
    return at_precision(leaf, precision) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
