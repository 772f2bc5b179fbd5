"""The estimate of an adaptive method, and how a method is run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxlr._checks import all_finite
from jaxlr._covariance import at_precision
from jaxlr._estimate import Estimate, Factored
from jaxlr._linalg import norm
from jaxlr._status import Status, first_fault, spoil, warn_unless_ok
from jaxlr.adaptive._instrument import Instrument, Simulation
from jaxlr.adaptive._pilots import Subspace
from jaxlr.adaptive._reading import Block

_SURPRISE = 4  # 6 dB
_NEGLIGIBLE = 1e-4  # of ||L||_F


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
    subspace: Subspace,
    last: Block,
    found: Factored,
    inside: Array,
    outside: Array,
    missed: Array | None = None,
) -> AdaptiveEstimate:
    """The estimate of a run that ended in `last`, with its predicted error in and out of its column space.

    `missed` is the error that the later readings point to and the pilots did not; by default, that of a
    method whose left factor is the pilots' basis.
    """
    fault = first_fault((subspace.fault != 0, subspace.fault), (~all_finite(found), Status.NOT_FINITE))
    outside = spoil(fault, at_precision(outside + subspace.tail_energy(), found.dtype))
    predicted = at_precision(inside, found.dtype) + outside
    missed = subspace.missed_energy(found.right) if missed is None else missed
    rounding = (_NEGLIGIBLE * norm(found.left) * norm(found.right)) ** 2
    code = first_fault(
        (fault != 0, fault),
        (subspace.doubt != 0, subspace.doubt),
        (missed > _SURPRISE * predicted + rounding, Status.PILOTS_MISSED),
    )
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
        warn_unless_ok(estimate, stacklevel=3)
        return estimate

    return run
