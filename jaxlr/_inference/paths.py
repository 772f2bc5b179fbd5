"""A channel as plane waves at any angles, through antennas whose gains and phases may be off.

Component j is diag(d) (sum_l c_lj a_l b_l^T) diag(e). Waves are added where the residual shows them, as in
OMP, and moved by Gauss-Newton steps. Each has its own variance in each band of components, as in sparse
Bayesian learning (Tipping, 2001): a path has one delay, so it is in few components, and costs few unknowns.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.antennas import Layout, grid_of, pair_matches, pair_powers, pair_weights, sides_of
from jaxlr._core.pytree import Pytree, static
from jaxlr._inference.components import Components, spread
from jaxlr._linalg import (
    cholesky,
    cholesky_solve,
    diagonal,
    divide,
    eigh,
    epsilon,
    hermitian,
    matmul,
    solve_triangular,
    squared,
)

_MOST_WAVES = 128
_FINER = 3  # grid points to an antenna, from which a Gauss-Newton step finds its way
_SEARCHED, _CALIBRATED = 24, 4  # components, of the strongest
_AT_ONCE = 12  # new waves in a pass
_SIDELOBE = 0.3  # of the highest peak; a lower one waits for the next pass
_BY_CHANCE = 0.15  # the evidence that noise gives in each component, at a peak
_DORMANT = 0.03  # the least variance of a wave, over its noise; at zero it could never come back
_DAMPING = 0.02
_SETTLING, _PATIENCE = 3, 3  # passes that add no wave at the end, and passes in a row that gain nothing
_PROGRESS = 0.99  # of the residual's variance


class Waves(Pytree):
    """The `slopes` are (axes, waves) phase steps from one antenna to the next, for those that `are_used`."""

    layouts: tuple[Layout, Layout] = static()
    slopes: Array
    are_used: Array
    gains: tuple[Array, Array]

    @classmethod
    def none(cls, layouts: tuple[Layout, Layout], count: int, depth: int, real: np.dtype) -> Self:
        """With room for as many as so many measurements of a stack of this depth could show."""
        room = min(_MOST_WAVES, max(count * min(depth, 3) // 4, 1))
        receiver, sender = map(_places, layouts)
        gains = tuple(jnp.ones(own.shape[1], jnp.result_type(real, 1j)) for own in (receiver, sender))
        slopes = jnp.zeros((len(receiver) + len(sender), room), real)
        return cls(layouts, slopes, jnp.zeros(room, bool), (gains[0], gains[1]))

    def ideal(self, side: int) -> Array:
        """(antennas, waves) the responses of a perfect array."""
        places = _places(self.layouts[side])
        own = self.slopes[len(self.slopes) - len(places) :] if side else self.slopes[: len(places)]
        return jnp.exp(1j * matmul(jnp.asarray(places.T, own.dtype), own))

    def responses(self, side: int) -> Array:
        return self.gains[side][:, None] * self.ideal(side)

    def matrices(self, amounts: Array) -> Array:
        """(J, M, N), from (waves, J) amounts."""
        return matmul(self.responses(0)[None] * amounts.T[:, None, :], self.responses(1).T)


def _places(layout: Layout) -> np.ndarray:
    """(axes, antennas) from the centre, where a wave's slope is least mixed up with its phase."""
    sides = np.array(sides_of(layout))
    return (np.indices(sides_of(layout)).reshape(2, -1) - (sides[:, None] - 1) / 2)[sides > 1]


def _beams(data: Components) -> tuple[Array, Array]:
    """(p, antennas) the weights on each side's responses."""
    return hermitian(data.combiners), data.precoders.T


def _seen(data: Components, waves: Waves) -> list[Array]:
    """(p, waves) each side's responses through its beams."""
    return [matmul(beams, waves.responses(side)) for side, beams in enumerate(_beams(data))]


class Fit(NamedTuple):
    """`levels` is each component's variance that the waves leave, and `ratios` (waves, bands) theirs to it.

    `wander` is the share of the energy that the errors of the slopes and of the gains are likely to cost.
    """

    waves: Waves
    ratios: Array
    levels: Array
    amounts: Array
    wander: Array


def _posterior(data: Components, atoms: Array, ratios: Array) -> tuple[Array, Array]:
    """The (waves, J) mean amounts, and for each band a root R of their covariance R^H R over the level."""
    gram, matches = matmul(hermitian(atoms), atoms), matmul(hermitian(atoms), data.values)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    gram += identity * (16 * epsilon(gram) * diagonal(gram))[None, :]  # two waves may all but coincide

    def solve(deviations: Array) -> tuple[Array, Array]:
        factor = cholesky(deviations[:, None] * gram * deviations[None, :] + identity)
        root = solve_triangular(factor, identity, lower=True) * deviations[None, :]
        return matmul(hermitian(root), matmul(root, matches)), root

    amounts, roots = lax.map(solve, jnp.sqrt(ratios.T))
    return jnp.sum(amounts * data.bands[:, None, :], axis=0), roots


def _evidence(strengths: Array, sizes: Array | float = 1.0) -> Array:
    """The log likelihood ratio for a variance of their own, of values of this mean energy in unit noise."""
    clear = strengths > 1 + sizes**-0.5
    return jnp.where(clear, sizes * (strengths - 1 - jnp.log(jnp.maximum(strengths, 1))), 0)


def _with_more(data: Components, fit: Fit, residual: Array) -> Fit:
    """With the highest peaks of the residual's angular spectrum in the free places."""
    waves = fit.waves
    combiners, precoders = (
        jnp.conj(waves.gains[0])[:, None] * data.combiners,
        waves.gains[1][:, None] * data.precoders,
    )
    powers = pair_powers(waves.layouts, _FINER, combiners, precoders)
    weights = pair_weights(powers)
    searched = (residual * lax.rsqrt(fit.levels)[None, :])[:, :_SEARCHED]

    def add(scores: Array, own: Array) -> tuple[Array, None]:
        spectrum = pair_matches(waves.layouts, _FINER, spread(combiners, precoders, own[:, None])[0])
        return scores + _evidence(squared(spectrum) * weights), None

    grid = tuple(size for layout in waves.layouts for size in grid_of(layout, _FINER) if size > 1)
    scores = highest = lax.scan(add, jnp.zeros_like(powers), searched.T)[0].reshape(grid)
    for axis in range(len(grid)):
        highest = functools.reduce(jnp.maximum, (jnp.roll(highest, by, axis) for by in (-1, 0, 1)))
    count = min(_AT_ONCE, len(waves.are_used), scores.size)
    peaks, points = lax.top_k(jnp.where(scores == highest, scores, 0).ravel(), count)
    free = jnp.argsort(waves.are_used)[:count]
    least = _surprise(data, searched.shape[1]) + _BY_CHANCE * searched.shape[1]
    is_new = (peaks > jnp.maximum(least, _SIDELOBE * peaks[0])) & ~waves.are_used[free]

    steps = jnp.asarray(2 * np.pi / np.array(grid), peaks.dtype)[:, None]
    slopes = steps * jnp.stack(jnp.unravel_index(points, grid)).astype(peaks.dtype)
    free = jnp.where(is_new, free, len(waves.are_used))
    waves = waves._replace(
        slopes=waves.slopes.at[:, free].set(slopes, mode="drop"),
        are_used=waves.are_used.at[free].set(True, mode="drop"),
    )
    ratios = _first_ratios(data, waves._replace(slopes=slopes), residual, fit.levels)
    return fit._replace(waves=waves, ratios=fit.ratios.at[free].set(ratios, mode="drop"))


def _surprise(data: Components, ways: int) -> float:
    """The log of the number of places where noise has a chance to look like a wave."""
    return math.log(len(data.combiners) * len(data.precoders) * ways)


def _first_ratios(data: Components, waves: Waves, values: Array, levels: Array) -> Array:
    """What each wave would have if it alone were to explain these values."""
    atoms = jnp.multiply(*_seen(data, waves))
    inverse = divide(1.0, jnp.sum(squared(atoms), axis=0))[:, None]
    strengths = data.by_band(squared(matmul(hermitian(atoms), values)) / levels[None, :]) * inverse
    return jnp.maximum(strengths - 1, _DORMANT) * inverse


def _turned(data: Components, fit: Fit) -> Fit:
    """After a Gauss-Newton step on all the slopes."""
    waves, seen, changes, widths = fit.waves, _seen(data, fit.waves), [], []
    for side, beams in enumerate(_beams(data)):
        for places in _places(waves.layouts[side]):
            turned = 1j * jnp.asarray(places, waves.slopes.dtype)[:, None] * waves.responses(side)
            changes.append(matmul(beams, turned) * seen[1 - side])
            widths.append(places.var())
    change, amounts = jnp.hstack(changes), jnp.tile(fit.amounts, (len(changes), 1))
    weighted = jnp.conj(amounts) / fit.levels[None, :]
    residual = data.values - matmul(seen[0] * seen[1], fit.amounts)
    gradient = jnp.sum(matmul(hermitian(change), residual) * weighted, axis=1).real
    curvature = (matmul(hermitian(change), change) * matmul(weighted, amounts.T)).real
    spans = jnp.asarray(np.repeat(widths, len(fit.amounts)), gradient.dtype)
    damping = _DAMPING * diagonal(curvature) + 3 * spans  # a step is not expected to leave the beam
    step = cholesky_solve(cholesky(curvature + jnp.diag(damping)), gradient)
    energies = jnp.sum(squared(amounts), axis=1)
    wander = divide(
        jnp.sum(energies * spans / (diagonal(curvature) + damping)) / 2, jnp.sum(squared(fit.amounts))
    )
    return fit._replace(
        waves=waves._replace(slopes=waves.slopes + step.reshape(waves.slopes.shape)), wander=wander
    )


def _calibrated(data: Components, fit: Fit, side: int) -> Fit:
    """With one side's gains fitted, under the likeliest normal prior about one, which may be no error."""
    waves, seen = fit.waves, _seen(data, fit.waves)
    weights = lax.rsqrt(fit.levels)[None, :_CALIBRATED]
    amounts, values = fit.amounts[:, :_CALIBRATED] * weights, data.values[:, :_CALIBRATED] * weights
    at_antennas = matmul(seen[1 - side][None] * amounts.T[:, None, :], waves.ideal(side).T)
    design = (_beams(data)[side][None] * at_antennas).reshape(values.size, -1)
    strengths, vectors = eigh(matmul(hermitian(design), design))
    matches = matmul(hermitian(vectors), matmul(hermitian(design), values.T.ravel() - design.sum(axis=1)))
    priors = jnp.logspace(-7, 0, 29, dtype=strengths.dtype)[:, None]
    variances = priors / (1 + priors * jnp.maximum(strengths, 0)[None, :])
    evidence = jnp.sum(squared(matches)[None, :] * variances + jnp.log(variances / priors), axis=1)
    variance = jnp.where(evidence.max() > 3, variances[jnp.argmax(evidence)], 0)
    own = 1 + matmul(vectors, variance * matches)
    gains = (waves.gains[0], own) if side else (own, waves.gains[1])
    return fit._replace(waves=waves._replace(gains=gains), wander=fit.wander + variance.mean())


def _reweighted(data: Components, fit: Fit) -> Fit:
    """With the levels and the variances that the posterior bears out, less the waves that it does not."""
    atoms = jnp.multiply(*_seen(data, fit.waves))
    amounts, roots = _posterior(data, atoms, fit.ratios)
    residual, variances = data.values - matmul(atoms, amounts), jnp.sum(squared(roots), axis=1).T
    bands = jnp.asarray(data.bands, variances.dtype)
    fitted = jnp.where(fit.ratios > 0, jnp.maximum(1 - divide(variances, fit.ratios), epsilon(bands)), 0)

    # A slope is half an unknown, which falls to the components where its wave is strong.
    shares = squared(amounts) / fit.levels[None, :]
    slopes = len(fit.waves.slopes) / 2 * divide(shares, shares.sum(axis=1, keepdims=True)).sum(axis=0)
    spare = jnp.maximum(data.used - matmul(fitted.sum(axis=0), bands) - slopes, data.used / 10)
    levels = jnp.maximum(jnp.sum(squared(residual), axis=0) / spare, _least_levels(data))

    # Each wave's own estimate and its noise, with its prior divided out.
    noises = divide(variances, fitted)
    strengths = divide(data.by_band(squared(amounts) / levels[None, :]), fitted * variances)
    sizes = bands.sum(axis=1)[None, :]
    are_used = _evidence(strengths, sizes).sum(axis=1) > _surprise(data, len(bands)) / 2
    ratios = jnp.maximum(strengths - 1 - sizes**-0.5, _DORMANT) * noises * are_used[:, None]
    waves = fit.waves._replace(are_used=are_used)
    return Fit(waves, ratios, levels, amounts * are_used[:, None], fit.wander)


def _least_levels(data: Components) -> Array:
    energies = jnp.sum(squared(data.values), axis=0) / data.used
    return jnp.minimum(data.noise, energies) + 100 * epsilon(energies) ** 2 * (
        energies[0] + (energies[0] == 0)
    )


def fit_waves(data: Components, start: Waves, passes: Array | int) -> Fit:
    """The waves in these measurements. Derivatives see them as constants."""
    data, start = lax.stop_gradient((data, start))
    levels = jnp.maximum(jnp.sum(squared(data.values), axis=0) / data.used, _least_levels(data))
    # A few known waves start near least squares. A crowd starts shrunk, which thins out the false ones.
    crowding = jnp.minimum(2 * start.are_used.sum() / data.used, 1) ** 2
    assumed = jnp.maximum(crowding * levels, _least_levels(data))
    ratios = _first_ratios(data, start, data.values, assumed) * start.are_used[:, None]
    amounts = jnp.zeros((len(ratios), len(levels)), data.values.dtype)
    fit = Fit(start, ratios, levels, amounts, jnp.zeros((), levels.dtype))

    def calibrated(fit: Fit) -> Fit:
        return _calibrated(data, _calibrated(data, fit, 0), 1)

    def improve(state: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        last, number, idle = state
        residual = data.values - matmul(jnp.multiply(*_seen(data, last.waves)), last.amounts)
        # Until the known waves' amounts settle, new waves and the gains would be fitted to their shrinkage.
        is_settled = (number > 1) | ~start.are_used.any()
        may_add = (number < passes) & is_settled
        fit = _turned(data, _reweighted(data, _with_more(data, last, residual * may_add)))
        fit = lax.cond(is_settled, calibrated, lambda same: same, fit)
        is_idle = may_add & (fit.levels.sum() > _PROGRESS * last.levels.sum())
        return fit, number + 1, jnp.where(is_idle, idle + 1, 0)

    def goes_on(state: tuple[Fit, Array, Array]) -> Array:
        return (state[1] < passes + _SETTLING) & (state[2] < _PATIENCE)

    return lax.while_loop(goes_on, improve, (fit, jnp.int32(0), jnp.int32(0)))[0]


def posterior_mean(data: Components, fit: Fit) -> tuple[Array, Array]:
    """The (J, M, N) matrices, and the error that the noise leaves in them."""
    fit = fit._replace(waves=_turned(data, fit).waves)  # through this last step, derivatives reach the slopes
    amounts, roots = _posterior(data, jnp.multiply(*_seen(data, fit.waves)), fit.ratios)
    matrices = fit.waves.matrices(amounts)
    overlaps = jnp.multiply(*(matmul(hermitian(own), own) for own in map(fit.waves.responses, (0, 1))))
    gains = jnp.sum(matmul(roots, overlaps) * jnp.conj(roots), axis=(1, 2)).real
    error = jnp.sum(matmul(gains, jnp.asarray(data.bands, gains.dtype)) * fit.levels)
    return matrices, error + fit.wander * jnp.sum(squared(matrices))
