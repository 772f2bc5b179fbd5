"""The estimate of `sense`, its predicted MSE and its status."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import all_finite
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._inference import thresholds
from jaxlr._inference.blocks import Block, Measurements, Noise
from jaxlr._inference.checks import Evidence, unseen_energy
from jaxlr._inference.chi_squared import is_too_small
from jaxlr._inference.fit import fit
from jaxlr._inference.spectrum import largest_variance
from jaxlr._linalg import divide, sqrt, squared
from jaxlr.adaptive._krylov.directions import Directions
from jaxlr.adaptive._krylov.explore import Exploration
from jaxlr.adaptive._krylov.progress import Progress
from jaxlr.adaptive._policy import Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._staircase.schedule import by_axis
from jaxlr.adaptive._steps.query import relative_noise
from jaxlr.maps._frames import Frame, Vectors

_FIT_PASSES = 4


def conclude(progress: Progress, spec: Spec, power: Array, is_done: bool) -> AdaptiveEstimate:
    """The estimate so far."""
    state, sweeper, found = progress.state, progress.sweeper, progress.directions()
    rank, unit, axis = found.rank, state.unit, state.schedule.short_axis
    sides, errors = (found.vectors[0], found.values[:, None] * found.vectors[1]), found.side_errors
    if spec.hardware and state.schedule.reads[1].size == state.schedule.lengths[1]:  # or it has too few
        sides, errors, is_unfit = _fitted(progress, found)
        found = found._replace(disagree=is_unfit & (state.streak >= 2))  # silence leaves no tail to blame
    is_kept = (jnp.arange(len(found.values)) < rank)[:, None]
    left, right = by_axis(
        axis, *(sweeper.restored(side, jnp.where(is_kept, sides[side], 0)) for side in (0, 1))
    )
    estimate = Factored(left.T, jnp.conj(right))

    count, spent, checks, measured = progress.count, progress.share * sweeper.gain**2, None, ()
    if progress.checked is not None:
        sensing, measured = progress.checked
        count, spent, each = count + sensing.count, spent + sensing.power, sensing.power / sensing.count
        residual = (measured / unit - sensing(estimate)) / jnp.sqrt(each)
        energy, noise = jnp.mean(squared(residual)), state.noise * (sweeper.gain**2 / each)
        checks = Evidence.of_checks(sensing, energy, noise, jnp.iscomplexobj(residual), state.doubt)
    worst = at_precision(largest_variance(relative_noise(spec)), unit.dtype)
    predicted, code = _judged(state, found, errors.sum(), checks, worst)

    fault = bad_input(power, None, spec.noise)
    fault = first_fault(
        (fault != 0, fault), (~all_finite(estimate, state.largest, measured), Status.NOT_FINITE)
    )
    code = first_fault((fault != 0, fault), (not is_done, Status.UNFINISHED), (True, code))
    return AdaptiveEstimate(
        left=nan_on_error(fault, estimate.left),
        right=unit * estimate.right,
        rank=rank,
        count=count,
        power=spent,
        code=code,
        noise=state.noise * (unit * sweeper.gain) ** 2,
        predicted_mse=nan_on_error(fault, predicted * unit * unit),
        subspace_mse=nan_on_error(fault, (predicted - errors[1 - axis]) * unit * unit),
    )


def _judged(
    state: Exploration, found: Directions, modelled: Array, checks: Evidence | None, worst: Array
) -> tuple[Array, Array]:
    """The MSE and the code, given the error that the noise leaves in the directions that were found.

    What was left out shows in the checks, and more sharply in the last sweeps if they held only noise. Stated
    noise is at `worst` so many times its mean.
    """
    schedule, repeats, zero = state.schedule, state.repeats, jnp.zeros_like(modelled)
    (energy, weight, count, _), is_silent = state.silence, state.streak >= 2
    scale = divide(float(math.prod(schedule.lengths)), weight)
    freedom = jnp.maximum(count, 1) * (1 + repeats.is_complex)
    silence = Evidence(scale * energy, scale * count * state.noise, freedom, freedom, state.doubt)
    left_out = jnp.where(is_silent, silence.beyond(zero, thresholds.QUIET), 0)
    most, deviation = modelled + silence.upper(thresholds.QUIET), silence.deviation(zero)
    # With no sweep along its directions, side 0 is only as good as the probes, by no known margin.
    weakest = found.values[jnp.maximum(found.rank - 1, 0)] ** 2 * (schedule.reads[2].count > 0)

    if checks is None:
        dropped = jnp.sum(sqrt(found.errors[0] * found.errors[1]) * (found.values == 0))
        is_whole = schedule.is_whole & (state.spent == schedule.explored)
        guess = jnp.where(is_whole, dropped, jnp.where(weakest > 0, weakest, jnp.inf))
        left_out, fault = jnp.where(is_silent, left_out, guess), (~is_silent & ~is_whole, Status.UNCHECKED)
    else:
        allowed = thresholds.MISSED * worst * (most + thresholds.NEGLIGIBLE**2 * state.largest)
        is_refuted = checks.refutes(allowed + (worst - 1) * checks.noise, thresholds.SURE)
        fault = is_silent & is_refuted, Status.FAILED_CHECK
        left_out = jnp.maximum(left_out, checks.beyond(modelled, jnp.where(is_silent, thresholds.CLEAR, 1)))
        most, deviation = (
            jnp.where(is_silent, jnp.minimum(own, other), other)
            for own, other in ((most, checks.upper(thresholds.QUIET)), (deviation, checks.deviation(zero)))
        )
    if not schedule.reads[2].count:  # a few checks can all miss, but the part that was measured has a rest
        unread = math.prod(schedule.lengths) / (schedule.reads[0].size * schedule.reads[1].size) - 1
        left_out = jnp.maximum(left_out, unread * jnp.sum(found.values**2))
    allowed = state.noise if state.stated is None else jnp.minimum(worst * state.stated, repeats.ceiling)
    code = first_fault((repeats.disagree(allowed) | found.disagree, Status.NOT_REPEATABLE), fault)
    return modelled + jnp.maximum(left_out, unseen_energy(modelled, weakest, most, deviation)), code


def _fitted(progress: Progress, found: Directions) -> tuple[tuple[Array, Array], Array, Array]:
    """On phase shifters, the two sides of the fit to all the sweeps, their errors, and whether it failed."""
    state, schedule, blocks = progress.state, progress.state.schedule, []
    for side, length in enumerate(schedule.lengths):
        sizes = np.repeat([read.size for read in schedule.reads[2 - side :: 2]], schedule.block)
        sizes = np.append(sizes, np.full(len(state.record[side][0]) - len(sizes), schedule.reads[0].size))
        parts = [(*state.record[side], sizes)]
        if progress.again[side]:
            sweep, table = progress.again[side]
            parts.append((sweep.beams, table / state.unit, sweep.shares, np.full(len(table), length)))
        beams, table, shares, ends = map(jnp.concatenate, zip(*parts, strict=True))
        mask = (shares > 0)[:, None] & (jnp.arange(length)[None, :] < ends[:, None])
        rows = jnp.conj(table), shares[:, None] * float(schedule.usable), mask
        frames = by_axis(side, Frame(length), Vectors(beams.shape[1], beams.T))
        blocks.append(Block(*frames, *(rows if side else (table.T, rows[1].T, mask.T))))

    count = sum(jnp.sum(block.mask) for block in blocks)
    variance = state.noise * float(schedule.usable) + state.rounding / schedule.lengths[0]
    cuts = schedule.reads[0].size, schedule.reads[-2].size
    starts = [[0, cut % length] for cut, length in zip(cuts, schedule.lengths, strict=True)]
    measurements = Measurements(schedule.lengths, blocks, count, variance, starts)
    start = Factored(found.vectors[0].T * found.values[None, :], jnp.conj(found.vectors[1]))
    noise = Noise(variance, 0 * variance)
    fitted = fit(measurements, start, noise, rank=found.rank, passes=_FIT_PASSES)
    mean, errors = fitted.posterior.mean(), fitted.posterior.errors()
    is_unfit = (fitted.misfit > thresholds.MISSED * fitted.freedom) & (fitted.tail_energy > fitted.negligible)
    if state.stated is None:  # a fault in the one repeat of a short run would pass for noise
        is_noisy = variance * float(math.prod(schedule.lengths)) > fitted.negligible
        is_small = is_too_small(
            thresholds.MISSED * fitted.misfit, fitted.spare, fitted.spare, state.repeats.is_complex
        )
        is_unfit |= is_noisy & is_small
    return (mean.left.T, jnp.conj(mean.right)), jnp.stack([errors.outside, errors.inside]), is_unfit
