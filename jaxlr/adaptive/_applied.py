"""Measurements by a map that is not the one that was asked for."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import all_finite, is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.covariance import mean_variance, noise_at, variances_of
from jaxlr._core.estimate import Estimate, Factored, unknowns
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._inference.blocks import MapBlock, Measurements, Noise
from jaxlr._inference.fit import fit, residual_status
from jaxlr._inference.spectrum import FirstRound
from jaxlr._linalg import divide, epsilon, magnitude, norm, sqrt, squared_norm
from jaxlr.adaptive._policy import Policy
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.maps import Map, Stack, Weighted
from jaxlr.maps._base import as_measurements
from jaxlr.maps._beams import with_white_noise
from jaxlr.solvers._error_bar import error_bar
from jaxlr.solvers._gauss_newton import polish
from jaxlr.solvers._least_squares import in_subspace
from jaxlr.solvers._levels import shares_at, sufficient_level
from jaxlr.solvers._lmmse import posterior_mean
from jaxlr.solvers._loop import conjugate_gradients, probe

_ROUNDING = 1000  # rounding units by which two computations of one map may differ
_MOST_STEPS = 200
_FIT_STEPS = 40
_HEADROOM = 5  # octaves of gain


def is_same(asked: Map, applied: Map) -> bool:
    """Whether two maps are known to agree to rounding."""
    if asked.count != applied.count or not is_concrete(asked, applied):
        return False
    flat: Any = jax.tree.flatten(asked), jax.tree.flatten(applied)
    if flat[0][1] == flat[1][1] and all(map(np.array_equal, flat[0][0], flat[1][0])):  # it needs no program
        return True
    with jax.ensure_compile_time_eval():
        rows, columns = asked.shape
        factors = probe((rows + columns, 2), asked.dtype)
        first, second = (sensing(Factored(factors[:rows], factors[rows:].T)) for sensing in (asked, applied))
        return bool(norm(first - second) <= _ROUNDING * epsilon(first) * norm(first))


@jax.jit
def as_if_asked(asked: Map, applied: Map, measurements: Array, guess: Factored) -> Array:
    """What `asked` would have measured, so that the method can go on.

    It measures the `guess`, corrected along its own rows to explain the `measurements` of `applied`.
    """
    what, size = f"An applied map on a {asked.shape[0]} x {asked.shape[1]} matrix", 4 * math.prod(asked.shape)
    require_device_memory(size * measurements.dtype.itemsize, what, "Apply the map that the run asks for.")
    unexplained = (measurements - applied._apply_factored(guess)).astype(
        jnp.result_type(measurements, guess.dtype, asked.dtype, applied.dtype)
    )
    scale = magnitude(unexplained)
    # Rows of unit norm on both sides keep the system well conditioned whatever the gains.
    inward, outward = (divide(1.0, jnp.sqrt(sensing.row_powers)) for sensing in (asked, applied))

    def back(values: Array) -> Array:
        return inward * asked._apply(applied._adjoint(outward**2 * values))

    def normal(change: Array) -> Array:
        return back(applied._apply(asked._adjoint(inward * change)))

    target = back(unexplained / scale)
    change = conjugate_gradients(normal, target, 1.0, 10 * epsilon(target), _MOST_STEPS)[0]
    return at_precision(
        asked._apply_factored(guess) + scale * asked._gram(inward * change), measurements.dtype
    )


def refit(policy: Policy, measured: Sequence[Map], measurements: Sequence[Array]) -> AdaptiveEstimate:
    """The method's estimate, fitted to the maps that were really measured."""
    sensing: Map = Stack(measured)
    guess = policy.estimate()
    y = as_measurements("the measurements", jnp.concatenate(measurements), sensing.count)
    guess = guess._replace(count=jnp.asarray(sensing.count), power=at_precision(sensing.power, guess.dtype))
    if not is_concrete(guess.code) and (policy.finds_rank or policy.arguments().get("rank", 0) is None):
        raise TypeError("under a trace, a run that was told of an applied map needs its rank to be given.")
    if is_concrete(guess.code) and (guess.status is Status.UNFINISHED or not guess.left.size):
        return guess
    sensing, y = with_white_noise(sensing, y, policy.spec.hardware)
    stated = policy.spec.noise
    noise = None if stated is None else noise_at(stated, jnp.arange(sensing.count))
    if (prior := policy.amended_prior()) is not None:
        bayes = posterior_mean(sensing, y, prior, guess.noise if noise is None else noise)
        predicted = jnp.maximum(guess.predicted_mse, bayes.predicted_mse)
        return guess._replace(left=bayes.left, right=bayes.right, predicted_mse=predicted)
    if (basis := getattr(policy, "fixed_basis", None)) is None:  # the column space was learnt
        sensing, y = _levelled(sensing, y, noise, guess.rank)
        # The guess may be far off, and the fit is local. The solver finds its basin.
        solve = functools.partial(polish, sensing, y, Factored(guess.left, guess.right))
        start = solve(noise)
        if noise is None:  # it then has no prior, and can run away where little is measured
            again = solve(jnp.nan_to_num(_left_over(sensing, y, start)))
            start = again._replace(code=first_fault((start.code != 0, start.code), (True, again.code)))
        found = _refitted(guess, start, sensing, y, noise)
        return _with_checks(found, guess) if policy.finds_rank else found

    solved = in_subspace(sensing, y, basis, jnp.ones(()) if noise is None else noise, None, False)
    inside = jnp.nan * guess.noise if noise is None else error_bar(sensing, y, solved, noise=noise)
    code = first_fault((guess.code != 0, guess.code), (True, solved.code))
    predicted = inside + guess.subspace_mse
    return guess._replace(
        left=nan_on_error(code, solved.left), right=solved.right, code=code, predicted_mse=predicted
    )


def _with_checks(found: AdaptiveEstimate, guess: AdaptiveEstimate) -> AdaptiveEstimate:
    """Energy beyond a rank that was found is no fault, and only the method's own checks have measured it."""
    is_tail = np.isin(
        found.code, [Status.RANK_TOO_LOW, Status.CONTRADICTED, Status.POOR_FIT, Status.NOT_NOISE]
    )
    return found._replace(
        code=jnp.where(is_tail, guess.code, found.code),
        predicted_mse=jnp.maximum(found.predicted_mse, guess.predicted_mse),
        subspace_mse=jnp.maximum(found.subspace_mse, guess.subspace_mse),
    )


@quick_jit
def _levelled(sensing: Map, y: Array, noise: Array | None, rank: Array) -> tuple[Map, Array]:
    """Turn down the few measurements so far above the rest that they add only ill-conditioning."""
    powers = sensing.row_powers
    if noise is not None and noise.ndim:
        powers *= mean_variance(noise) / variances_of(noise)
    shares = shares_at(powers, sufficient_level(powers, unknowns(sensing.shape, rank) / 2) + _HEADROOM)
    shares = at_precision(shares, y.dtype)
    return Weighted(sensing, shares), shares * y


@quick_jit
def _left_over(sensing: Map, y: Array, found: Estimate) -> Array:
    """The noise variance that a fit's residual shows."""
    is_used = sensing.row_powers > 0
    spare = jnp.sum(is_used) - unknowns(found.shape, found.rank)
    return divide(squared_norm(is_used * (y - sensing._apply_factored(found))), jnp.maximum(spare, 0))


@quick_jit
def _refitted(
    guess: AdaptiveEstimate, start: Estimate, sensing: Map, y: Array, stated: Array | None
) -> AdaptiveEstimate:
    block = MapBlock.of(sensing, y)
    # In these units the values are of order one, and the strongest measurement has a precision of one.
    unit, gain, count = magnitude(block.values), jnp.sqrt(magnitude(block.precision)), jnp.sum(block.mask)
    block = dataclasses.replace(block, values=block.values / unit, precision=block.precision / gain**2)
    level = _left_over(sensing, y, start) if stated is None else mean_variance(stated)
    variance = (sqrt(at_precision(level, unit.dtype)) / gain / unit) ** 2
    measurements, noise = Measurements(guess.shape, [block], count, stated), Noise(variance, 0 * variance)
    hidden = variance * float(math.prod(guess.shape)) ** 1.5 / block.precision.sum()  # the edge of the noise
    factors = Factored(start.left, start.right / unit)
    found = fit(measurements, factors, noise, least_energy=hidden, passes=1, steps=_FIT_STEPS)

    mean, errors = found.posterior.mean(), found.posterior.sampled_errors()
    blind = jnp.where((found.spare == 0) & (stated is None), jnp.nan, unit)
    outside = errors.outside + found.tail_energy
    # Given the noise, the fit's residual is a better judge of these two than measurements made to fit.
    is_rejudged = (guess.code == Status.RANK_TOO_LOW.value) | (guess.code == Status.CONTRADICTED.value)
    first = FirstRound(variance, 0 * variance, jnp.asarray(False))
    code = first_fault(
        ((guess.code != 0) & ~(is_rejudged & (stated is not None)), guess.code),
        (start.code != 0, start.code),
        (~all_finite(mean), Status.NOT_FINITE),
        (True, residual_status(found, first, is_rejudged & found.hints_at_tail)),
    )
    return guess._replace(
        left=nan_on_error(code, mean.left),
        right=unit * mean.right,
        code=code,
        noise=found.posterior.noise.variance * (blind * gain) ** 2 if stated is None else guess.noise,
        predicted_mse=nan_on_error(code, (outside + errors.inside) * blind**2),
        subspace_mse=nan_on_error(code, outside * blind**2),
    )
