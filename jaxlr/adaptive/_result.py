"""The estimate of an adaptive method."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.estimate import Estimate
from jaxlr._core.pytree import static
from jaxlr._core.status import Status


class AdaptiveEstimate(Estimate):
    """An estimate with a predicted MSE that needs no ground truth.

    Attributes:
        noise: The mean variance of a measurement, as given or as estimated. It is NaN, as are
            the predictions, if it was not given and the rank leaves no residual.
        predicted_mse: The first-order prediction of ||L_hat - L||_F^2, from the measurements alone.
        subspace_mse: The part of it that lies outside the estimate's column space.
    """

    noise: Array
    predicted_mse: Array
    subspace_mse: Array

    @property
    def uses(self) -> Array:
        """The number of channel uses: on `hardware` with K RF chains, one for every K measurements."""
        return self.count


class BeamEstimate(AdaptiveEstimate):
    """An estimate from hardware with this many `chains`."""

    chains: int = static()

    @property
    def uses(self) -> Array:
        return -(-self.count // self.chains)


class GuidedEstimate(AdaptiveEstimate):
    """An estimate of `sense` with a prior.

    Attributes:
        explored: Whether the rest of the budget went outside the prior, because it was stale or
            uninformative.
        mse_bound: An upper bound on the MSE from the random check measurements alone, which does not trust
            the prior. If it is far above `predicted_mse`, a change of that size could have gone unseen. After
            exploring the two are equal.
    """

    explored: Array
    mse_bound: Array


class GuidedBeamEstimate(GuidedEstimate, BeamEstimate):
    """The same, from phase shifters."""


class PooledEstimate(BeamEstimate):
    """An estimate of `sense` on a stack, or with `arrays`. It has full rank, and one predicted MSE.

    Attributes:
        angular: The weight that the checks gave to the fit of plane waves, from 0 to 1. The rest went to the
            fit that uses the subspaces alone.
        paths: The number of plane waves in that fit. A cluster of rays takes a few.
    """

    angular: Array
    paths: Array


def nothing_read(shape: tuple[int, ...], dtype: np.dtype) -> AdaptiveEstimate:
    """The estimate before the first measurement."""
    zero, unbounded = jnp.zeros((), dtype), jnp.asarray(jnp.inf, dtype)
    return AdaptiveEstimate(
        left=jnp.zeros((*shape[:-1], 0), dtype),
        right=jnp.zeros((*shape[:-2], 0, shape[-1]), dtype),
        rank=jnp.asarray(0),
        count=jnp.asarray(0),
        power=zero,
        code=jnp.int32(Status.UNFINISHED),
        noise=zero * jnp.nan,
        predicted_mse=unbounded,
        subspace_mse=unbounded,
    )
