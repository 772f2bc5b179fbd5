"""The predicted MSE and the status of `sense`."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr._core.status import Status, first_fault
from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence
from jaxlr._linalg import divide, sqrt
from jaxlr.adaptive._krylov.explore import Exploration


def judge(
    state: Exploration, modelled: Array, weakest: Array, checks: Evidence | None, worst: Array
) -> tuple[Array, Array]:
    """The MSE and the code, given the error that the noise leaves in the directions that were found.

    What was left out shows in the checks, and more sharply in the last sweeps if they held only noise. Stated
    noise is at `worst` so many times its mean.
    """
    (energy, weight, count, _), repeats = state.quiet, state.repeats
    scale, freedom = divide(float(math.prod(state.schedule.lengths)), weight), jnp.maximum(count, 1) * (1 + repeats.is_complex)
    quiet = Evidence(scale * energy, scale * count * state.noise, freedom, freedom, state.doubt)
    is_read = state.schedule.is_whole & ~state.is_stopped
    has_ended, zero = (state.streak >= 2) | is_read, jnp.zeros_like(modelled)
    left_out = jnp.where(has_ended, quiet.beyond(zero, thresholds.QUIET), 0)
    most = jnp.where(has_ended, modelled + quiet.upper(thresholds.QUIET), jnp.inf)
    unseen = jnp.where(has_ended, quiet.deviation(zero), jnp.inf)

    reference = repeats.ceiling if state.stated is None else jnp.minimum(worst * state.stated, repeats.ceiling)
    faults = [(repeats.exceed(reference, thresholds.MISSED), Status.NOT_REPEATABLE)]
    if checks is None:
        faults.append((~has_ended, Status.UNCHECKED))
        left_out = jnp.where(has_ended, left_out, weakest)
    else:
        negligible = thresholds.NEGLIGIBLE**2 * state.largest
        allowed = thresholds.MISSED * worst * (jnp.where(has_ended, most, 0) + negligible) + (worst - 1) * checks.noise
        faults.append((has_ended & checks.refutes(allowed, thresholds.SURE), Status.FAILED_CHECK))
        left_out = jnp.maximum(left_out, checks.beyond(modelled, jnp.where(has_ended, thresholds.CLEAR, 1)))
        most = jnp.minimum(most, checks.upper(thresholds.QUIET))
        unseen = jnp.minimum(unseen, checks.deviation(zero))
    # A spectrum that runs down to the limit of the evidence is likely to go on under it.
    nearness = jnp.where(jnp.isfinite(most), divide(most, jnp.maximum(weakest, most)), 0)
    left_out = jnp.maximum(left_out, jnp.where(nearness > 0, nearness * unseen, 0))
    least = jnp.where(nearness > 0, most * sqrt(jnp.minimum(nearness * thresholds.WORST_MISS, 1)) / thresholds.WORST_MISS, 0)
    return jnp.maximum(modelled + left_out, least), first_fault(*faults)
