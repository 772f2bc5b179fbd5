"""Low rank by variational Bayes (Ilin and Raiko, 2010), which learns its own ridges.

Each line of either factor has a normal posterior, under a normal prior whose mean and covariance are learned.
So a line with few entries is drawn to the typical one, and a component that the data do not need dies away.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlr._recover.entries import Observed, energy, ratio

_FIRST_WIDTH, _POWER_STEPS = 8, 3
_LOOSE, _DRIFT_STEPS = 10.0, 100  # times the move at the entries; and how long to follow such a drift
_MOST_NUMBERS = 1e7  # in the covariances of all the lines
_TOLERANCE = 1e-3  # of the residual's energy, for the move of a sweep
_FAINT = 1e-3  # of what noise alone would put in a component
_LEAST_NOISE, _ROUNDING = 1e-11, 1e-22  # variances, for values of unit size
_LINE_PRIOR = 4.0  # entries' worth of belief that a line's noise is like the others'
_FREEDOM = 4.0  # of Student's t
_HASTE = 1.5  # the noise would otherwise be the last thing to settle
_CHANCE = 0.1  # what the noise is cut to, so that new components can grow before they are judged
_GROWTH = 1.1  # of the rank in a stage, for another to be worth trying
MAX_STEPS = 300


class Model(NamedTuple):
    """What is assumed of the table.

    Attributes:
        offsets: The axis whose lines each have an offset, if any.
        noise: "even"; "lines", for a variance of each row's times one of each column's; or "heavy", for
            that with heavy tails.
        weight: What the noise is multiplied by, and with it every ridge.
    """

    offsets: int | None
    noise: str
    weight: float = 1.0


@dataclass
class Posterior:
    """A fit in progress. Each list has the rows' part, then the columns'.

    Offsets are the first component, in which the factor of the other axis is held at one.
    """

    entries: Observed
    model: Model
    means: list[np.ndarray]  # (n, k)
    covariances: list[np.ndarray]  # (n, k, k), conjugated as in a Gram matrix
    noises: list[np.ndarray]  # (n,) an entry's variance is its row's times its column's
    beliefs: np.ndarray  # in each entry, beyond that
    fitted: np.ndarray
    steps: int = 0
    is_settled: bool = False

    @property
    def first(self) -> int:
        """The first component that is not the offsets."""
        return int(self.model.offsets is not None)

    @property
    def rank(self) -> int:
        return self.means[0].shape[1] - self.first

    @property
    def residual(self) -> np.ndarray:
        return self.entries.values - self.fitted

    @property
    def precisions(self) -> np.ndarray:
        """Of each entry's noise, if it is no outlier."""
        return self.entries.precisions / (
            self.noises[0][self.entries.rows] * self.noises[1][self.entries.columns]
        )

    def moments(self, axis: int) -> np.ndarray:
        """(n, k, k) the expected conj(u) u^T of each line."""
        moments = self.means[axis].conj()[:, :, None] * self.means[axis][:, None, :]
        moments += self.covariances[axis]
        return moments

    def doubts(self, chosen: np.ndarray) -> np.ndarray:
        """The variance of the fit at a few of the entries."""
        total = np.zeros(len(chosen))
        for axis, lines in enumerate(self.entries.lines):
            other = self.means[1 - axis][self.entries.lines[1 - axis][chosen]]
            total += np.einsum(
                "ni,nij,nj->n", other.conj(), self.covariances[axis][lines[chosen]], other
            ).real
        return total


def stages(
    entries: Observed, model: Model, most: int, max_steps: int = MAX_STEPS, beliefs: np.ndarray | None = None
) -> Iterator[Posterior]:
    """The fit at widths that double while new components survive, up to the rank `most`.

    The values are of unit size. The one fit is updated in place, and `beliefs` hold down suspects at first.
    """
    fit, random = _empty(entries, model, beliefs), np.random.default_rng(0)
    # A fit with no component to spare is apt to end in a local minimum.
    ceiling, width = min(max(most, min(2 * most, _FIRST_WIDTH)), *entries.shape), 0
    while True:
        before, width = fit.rank, min(max(_FIRST_WIDTH, 2 * fit.rank, width), ceiling)
        _widen(fit, width - before, random)
        _settle(fit, max_steps, outgrown=width if width < ceiling else None)
        is_full = fit.rank >= most
        if fit.rank > most:
            _prune(fit, most)
            _settle(fit, max_steps)
        yield fit
        is_exact = np.sum(energy(fit.residual)) <= _LEAST_NOISE * len(entries)
        if is_full or fit.rank <= _GROWTH * before or is_exact:
            return


def widest(entries: Observed) -> int:
    """The rank at which the covariances fill their share of memory."""
    return min(max(int((_MOST_NUMBERS / sum(entries.shape)) ** 0.5), 12), 64, max(min(entries.shape) - 1, 1))


def _empty(entries: Observed, model: Model, beliefs: np.ndarray | None) -> Posterior:
    width, dtype = int(model.offsets is not None), entries.values.dtype
    means = [np.full((size, width), axis != model.offsets, dtype) for axis, size in enumerate(entries.shape)]
    beliefs = np.ones(len(entries)) if beliefs is None else beliefs
    level = np.mean(entries.precisions * beliefs * energy(entries.values)) or 1.0
    return Posterior(
        entries,
        model,
        means,
        [np.zeros((size, width, width), dtype) for size in entries.shape],
        [np.full(entries.shape[0], level), np.ones(entries.shape[1])],
        beliefs,
        np.zeros_like(entries.values),
    )


def _widen(fit: Posterior, count: int, random: np.random.Generator) -> None:
    """Add the leading components of the residual."""
    entries, roots = fit.entries, [np.sqrt(noise)[:, None] for noise in fit.noises]
    weights = entries.precisions * fit.beliefs
    white = fit.residual * weights / (roots[0][entries.rows, 0] * roots[1][entries.columns, 0])
    residual, right = entries.matrix(white), random.normal(size=(entries.shape[1], count))
    for _ in range(_POWER_STEPS):
        left = np.linalg.qr(residual @ right.conj())[0]
        right = residual.T @ left.conj()
    left, right = left * roots[0], right * roots[1]
    added = entries.read(left, right)
    right *= ratio(np.vdot(weights * added, fit.residual).real, np.sum(weights * energy(added)))
    for axis, part in enumerate((left, right)):
        fit.means[axis] = np.hstack([fit.means[axis], part])
        fit.covariances[axis] = np.pad(fit.covariances[axis], ((0, 0), (0, count), (0, count)))
    fit.noises[0] = fit.noises[0] * _CHANCE


def _settle(fit: Posterior, max_steps: int, outgrown: int | None = None) -> None:
    """In loosely tied parts of a table, the fill goes on moving long after the observed entries are fitted.

    That is followed, unless the fit has the rank `outgrown` and is about to be widened.
    """
    _prune(fit)
    for step in range(max_steps):
        before, means = fit.fitted, [mean.copy() for mean in fit.means]
        for axis in np.argsort(fit.entries.shape)[::-1].tolist():
            _refit(fit, axis)
        _prune(fit)
        weights = fit.precisions * fit.beliefs
        moved, left = weights @ energy(fit.fitted - before), weights @ energy(fit.residual)
        fit.steps, fit.is_settled = fit.steps + 1, moved <= _TOLERANCE * left + _ROUNDING * weights.sum()
        still = max(_TOLERANCE * left, _LOOSE * moved) / len(weights)
        if fit.is_settled and (step >= _DRIFT_STEPS or fit.rank == outgrown or _drift(fit, means) <= still):
            return


def _drift(fit: Posterior, before: list[np.ndarray]) -> float:
    """The mean energy of the move over the whole table, against the noise, and beyond rounding."""
    left, right = (
        np.hstack([now, sign * then]) / np.sqrt(noise)[:, None]
        for now, then, sign, noise in zip(fit.means, before, (1, -1), fit.noises, strict=True)
    )
    terms = (left.conj().T @ left) * (right.conj().T @ right)
    return float(terms.sum().real - 1e-13 * abs(terms).sum()) / (len(left) * len(right))


def _refit(fit: Posterior, axis: int) -> None:
    """One side's prior, then its lines, then their noise."""
    entries, own, other = fit.entries, fit.means[axis], fit.means[1 - axis]
    (size, width), precisions = own.shape, fit.precisions
    weights, held = precisions * fit.beliefs, fit.first * (axis != fit.model.offsets)

    def times(values: np.ndarray, table: np.ndarray) -> np.ndarray:
        matrix = entries.matrix(values)
        return (matrix.T if axis else matrix) @ table

    moments = fit.moments(1 - axis).reshape(len(other), width**2)
    grams = times(weights, moments.view(float)).view(own.dtype).reshape(size, width, width)
    del moments
    centre, prior = _prior(own[:, held:], fit.covariances[axis][:, held:, held:])
    prior *= fit.model.weight
    downhill = times(weights * entries.values, other.conj())[:, held:] - grams[:, held:, :held].sum(2)
    inverses = np.linalg.inv(grams[:, held:, held:] + prior)
    own[:, held:] = (inverses @ (downhill + prior @ centre)[:, :, None])[:, :, 0]
    np.multiply(inverses.conj(), fit.model.weight, out=fit.covariances[axis][:, held:, held:])
    fit.fitted = entries.read(*fit.means)

    # The expected energy of each line's residual, with what the posteriors leave in doubt.
    doubt = np.einsum("nij,nij->n", grams, fit.moments(axis)).real
    doubt = np.maximum(doubt - entries.sums(axis, weights * energy(fit.fitted)), 0) / fit.model.weight
    squares = energy(fit.residual)
    _renew_noise(fit, axis, entries.sums(axis, weights * squares) + doubt)
    if fit.model.noise == "heavy":
        surprise = precisions * squares + ratio(doubt, entries.counts[axis])[entries.lines[axis]]
        fit.beliefs = (_FREEDOM + 1) / (_FREEDOM + surprise)


def _prior(means: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision of the lines."""
    centre = means.mean(0)
    spread = (means - centre).conj().T @ (means - centre) / len(means) + covariances.mean(0).conj()
    spread[np.diag_indices(len(centre))] += energy(centre) / len(means)
    scales = np.sqrt(np.diag(spread).real)
    scales[scales == 0] = 1e6  # offsets that have not been fitted yet
    unit = spread / np.outer(scales, scales) + 1e-10 * np.eye(len(centre))
    return centre, np.linalg.inv(unit) / np.outer(scales, scales)


def _renew_noise(fit: Posterior, axis: int, energies: np.ndarray) -> None:
    entries, noise, counts = fit.entries, fit.noises[axis], fit.entries.counts[axis]
    if fit.model.noise == "even":
        change = energies.sum() / len(entries)
    else:
        change = np.ones(len(noise))
        for _ in range(3):
            typical = 1 / np.mean(1 / (noise * change))
            change = (energies + _LINE_PRIOR * typical / noise) / (counts + _LINE_PRIOR)
    # Only the product matters, so the other side is held at a geometric mean of one.
    level = np.exp(np.mean(np.log(fit.noises[1 - axis])))
    fit.noises[axis] = np.maximum(level * noise * np.minimum(change, change**_HASTE), _LEAST_NOISE)
    fit.noises[1 - axis] = fit.noises[1 - axis] / level


def _prune(fit: Posterior, most: int | None = None) -> None:
    """Drop the components that have died, and any beyond the `most`."""
    first, entries = fit.first, fit.entries
    if fit.rank == 0:
        return
    whites = [
        mean[:, first:] / np.sqrt(noise)[:, None] for mean, noise in zip(fit.means, fit.noises, strict=True)
    ]
    cores = [np.asarray(np.linalg.qr(white, mode="r")) for white in whites]
    left, values, right = np.linalg.svd(cores[0] @ cores[1].T)
    alive = (
        values**2
        > _FAINT * sum(entries.shape) * np.prod(entries.shape, dtype=float) / entries.precisions.sum()
    )
    alive[len(alive) if most is None else most :] = False
    if alive.all():
        return
    roots = np.sqrt(values[alive])
    turns = cores[1].T @ right[alive].conj().T / roots, cores[0].T @ left[:, alive].conj() / roots
    for axis, part in enumerate(turns):
        turn = np.zeros((first + part.shape[0], first + part.shape[1]), part.dtype)
        turn[:first, :first], turn[first:, first:] = 1, part
        fit.means[axis] = fit.means[axis] @ turn
        fit.covariances[axis] = turn.T @ fit.covariances[axis] @ turn.conj()
