"""The estimate of an adaptive method, and how a method is run."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxlr._checks import all_finite, is_concrete
from jaxlr._covariance import at_precision
from jaxlr._estimate import Estimate, Factored
from jaxlr._status import Status, first_fault, spoil
from jaxlr.adaptive._instrument import Instrument, Simulation
from jaxlr.adaptive._pilots import Subspace
from jaxlr.adaptive._reading import Block


class AdaptiveEstimate(Estimate):
    """An estimate with an error bar that needs no ground truth.

    Attributes:
        noise: The mean variance of a reading, as given or as estimated from the pilots. It is NaN, as are
            the predictions, if it was not given and the rank leaves the pilots no residual.
        predicted_mse: The first-order prediction of ||L_hat - L||_F^2, from the readings alone.
        subspace_mse: The part of it that lies outside the estimate's column space.
    """

    noise: Array
    predicted_mse: Array
    subspace_mse: Array


def conclude(
    subspace: Subspace, last: Block, found: Factored, inside: Array, outside: Array
) -> AdaptiveEstimate:
    """The estimate of a run that ended in `last`, with its predicted error in and out of its column space."""
    fault = first_fault((subspace.fault != 0, subspace.fault), (~all_finite(found), Status.NOT_FINITE))
    code = first_fault((fault != 0, fault), (True, subspace.doubt))
    outside = spoil(fault, at_precision(outside + subspace.tail_energy(), found.dtype))
    predicted = at_precision(inside, found.dtype) + outside
    left, right = spoil(fault, found.left), found.right
    return AdaptiveEstimate(
        left, right, subspace.rank, last.count, last.power, code, subspace.noise, predicted, outside
    )


def adaptive_method(steps: Callable[..., AdaptiveEstimate]) -> Callable[..., AdaptiveEstimate]:
    """Run `steps(instrument, settings, ...)` compiled whole for a simulation, and step by step otherwise."""
    compiled = jax.jit(steps, static_argnums=1)

    @functools.wraps(steps)
    def run(instrument: Instrument, *arguments: Any) -> AdaptiveEstimate:
        estimate = (compiled if isinstance(instrument, Simulation) else steps)(instrument, *arguments)
        if is_concrete(estimate.code) and estimate.status is not Status.OK:
            warnings.warn(f"jaxlr: {estimate.status}", stacklevel=3)
        return estimate

    return run
