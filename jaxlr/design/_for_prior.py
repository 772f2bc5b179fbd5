"""The design of least Bayesian MSE: the prior's eigenmatrices along the noise's, water-filled."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, as_count, as_positive
from jaxlr._core.covariance import as_noise
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Checked, Status, nan_on_error
from jaxlr._linalg import definite_eigh, sqrt
from jaxlr._prior.modes import modes_of, require_modes
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.design._allocation import judge, water_fill
from jaxlr.maps import Map, Mixed


class PriorDesign(Pytree, Checked):
    """A `map`, and the `mse` E||L_hat - L||_F^2 that `solvers.lmmse` attains through it.

    Attributes:
        variances: The prior's largest eigenvalues, in order: `budget` of them, up to MN.
        powers: The power that each eigenvector gets.
    """

    map: Map
    mse: Array
    variances: Array
    powers: Array
    code: Array

    @property
    def used(self) -> Array:
        """How many have any power. With this for its budget, a design in white noise is just as good."""
        return jnp.sum(self.powers > 0, axis=-1)


def for_prior(prior: Prior, budget: int, power: Scalar, noise: ArrayLike) -> PriorDesign:
    """The map of `budget` measurements and this power whose LMMSE estimate has the least MSE.

    It sends the prior's ith eigenmatrix, of variance l_i, along the noise's ith quietest eigenvector, of
    variance c_i, with the power max(0, v sqrt(c_i) - c_i / l_i). Those not worth any leave rows of zeros.
    Unless the prior has principal matrices or the noise is correlated, each row is a pair of `.beams()`.

    Args:
        noise: A variance, `budget` variances or their covariance.

    Notes:
        For a prior with K principal matrices, each call takes an SVD of about 2p + 6K rows, and the map is
        dense.

    Examples:
        >>> import jaxlr
        >>> prior = jaxlr.Prior.kronecker(jaxlr.noise.ar1(16, 0.98), jaxlr.noise.ar1(32, 0.95))
        >>> design = jaxlr.design.for_prior(prior, budget=96, power=1024.0, noise=0.01)
        >>> print(design.map.count, design.mse < 0.02 * prior.variance)
        96 True
    """
    prior, count = as_prior(prior), as_count("budget", budget, 1)
    require_modes(prior, count)
    return _for_prior(prior, as_positive("power", power), as_noise(noise, count), count)


@functools.partial(jax.jit, static_argnames="count")
def _for_prior(prior: Prior, power: Array, noise: Array, count: int) -> PriorDesign:
    power, noise = at_precision(power, prior.dtype), at_precision(noise, prior.dtype)
    (unit, prior), size = prior._normalised(), min(count, prior.mean.size)
    modes = modes_of(prior, size)
    if noise.ndim == 2:
        noises, vectors = definite_eigh(noise)
    else:
        order = jnp.argsort(noise) if noise.ndim else jnp.arange(count)
        noises = jnp.broadcast_to(noise, (count,))[order]
    powers, left = water_fill(modes.variances, noises[:size] / unit / unit, power)
    sensing: Map
    if noise.ndim == 2:
        sensing = Mixed(modes.picked(jnp.arange(size), sqrt(powers)), vectors[:, :size])
    else:
        ranks = jnp.argsort(order) if noise.ndim else order
        picks = jnp.minimum(ranks, size - 1)
        sensing = modes.picked(picks, jnp.where(ranks < size, sqrt(powers)[picks], 0))
    code = judge(power, noise, (~modes.is_valid, Status.BAD_WEIGHT))
    error = nan_on_error(code, (left.sum() + modes.rest) * unit * unit)
    return PriorDesign(sensing, error, modes.variances * unit * unit, powers, code)
