"""The two rounds along a prior on phase shifters, where the reads are greedy beams.

Those are not orthogonal. So the prior is amended along the eigenvectors of the measurements' own covariance,
and the posterior is that of `lmmse`.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import all_finite
from jaxlr._core.estimate import Factored
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault
from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence, check_map, draws_for
from jaxlr._inference.energies import Energies
from jaxlr._linalg import divide, epsilon, hermitian, matmul, semidefinite_eigh, sqrt, squared, squared_norm
from jaxlr._prior.modes import diagonalised
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._guided.survey import (
    ANCHOR_POWER,
    FAINT,
    LOOK_POWER,
    PROBE_POWER,
    ROUNDING,
    Belief,
    Sizes,
    amendments,
    has_outlier,
    in_own_units,
    repeats_of,
)
from jaxlr.adaptive._policy import Spec
from jaxlr.beams._greedy import greedy_beams
from jaxlr.maps._beams import Beams, with_white_noise
from jaxlr.solvers._lmmse import posterior_mean


class PhasedSurvey(NamedTuple):
    """A prior in its own unit, and what has been measured along it.

    Attributes:
        first: The reads of the first round, at unit gain. The anchors repeat their first use.
        probes: Those of each round, likewise.
        parts: The anchors, the probes and the reads of each round so far, in white noise, and their values.
    """

    sizes: Sizes
    unit: Array
    gain: Array
    stated: Array | None
    prior: Prior
    hardware: PhaseShifters
    first: Beams
    probes: tuple[Beams, ...]
    parts: tuple[tuple[Beams, Array], ...]
    code: Array

    @classmethod
    def start(cls, spec: Spec, sizes: Sizes, key: Array, prior: Prior, power: Array) -> Self:
        (unit, gain, stated, prior), hardware = in_own_units(spec, prior, power), spec.hardware
        noise = 0 * unit if stated is None else stated * (sizes.reads[0] * sizes.chains / LOOK_POWER)

        def probes(number: int) -> Beams:
            count = sizes.probes[number] * sizes.chains
            draws = random.normal(key, (draws_for(spec.shape, count, hardware),), unit.dtype, number + 1)
            return check_map(draws, spec.shape, count, jnp.ones_like(unit), hardware)

        sides = diagonalised(prior)
        first = greedy_beams(sides, prior.principal, hardware, sizes.reads[0], noise)[0]
        every = tuple(probes(number) for number in range(1 + bool(sizes.checks)))
        code = first_fault((~sides.is_valid, Status.BAD_WEIGHT))
        return cls(sizes, unit, gain, stated, prior, hardware, first, every, (), code)

    @property
    def rounds(self) -> int:
        return len(self.parts) // 3

    def look(self) -> Beams:
        return self.first

    def next_map(self, reads: Beams) -> Beams:
        sensing = _joined(self._next_parts(reads))
        return sensing._replace(send=sensing.send * self.gain)

    def absorb(self, reads: Beams, measurements: Array) -> Self:
        """With the measurements of `next_map`."""
        parts, values = (
            self._next_parts(reads),
            at_precision(measurements, self.unit.dtype) / self.unit / self.gain,
        )
        pieces = jnp.split(values, [parts[0].count, parts[0].count + parts[1].count])
        white = [_whitened(part, piece) for part, piece in zip(parts, pieces, strict=True)]
        code = first_fault((self.code != 0, self.code), (~all_finite(values), Status.NOT_FINITE))
        return self._replace(parts=(*self.parts, *white), code=code)

    def _next_parts(self, reads: Beams) -> list[Beams]:
        sizes, number = self.sizes, self.rounds
        anchors = jax.tree.map(
            lambda beams: jnp.tile(beams[:, : sizes.chains], (1, sizes.anchors[number])), self.first
        )
        probes = (
            self.probes[number] if sizes.probes[number] else jax.tree.map(lambda beams: beams[:, :0], reads)
        )
        shares = ANCHOR_POWER, PROBE_POWER, sizes.power_to_read if number else LOOK_POWER
        return [
            part._replace(send=part.send * (share / max(part.count, 1)) ** 0.5)
            for part, share in zip((anchors, probes, reads), shares, strict=True)
        ]


def _joined(parts: list[Beams]) -> Beams:
    return jax.tree.map(lambda *beams: jnp.hstack(beams), *parts)


def _whitened(part: Beams, values: Array) -> tuple[Beams, Array]:
    white, values = with_white_noise(part, values, part.hardware) if part.count else (part, values)
    return Beams._unchecked(shape=part.shape, receive=white.beams()[0], send=part.send, hardware=None), values


def belief_of(survey: PhasedSurvey) -> Belief:
    """The checks stay out of the fit, to judge it."""
    prior, sizes = survey.prior, survey.sizes
    fitted = [part for number, part in enumerate(survey.parts) if number != 4]
    sensing, values = _joined([part for part, _ in fitted]), jnp.concatenate([own for _, own in fitted])
    rounding = (ROUNDING * epsilon(values)) ** 2 * squared_norm(values) + jnp.finfo(values.dtype).tiny ** 0.75
    repeats = repeats_of(*_scatter(survey, rounding), survey.parts[1][1])
    noise = repeats.noise(survey.stated)

    combiners, precoders = sensing.receive, sensing.send
    along = jax.vmap(sensing._apply)(prior.principal) if len(prior.principal) else values[None][:0]
    overlaps = matmul(hermitian(combiners), combiners) * matmul(hermitian(precoders), precoders).T
    kernel = (
        matmul(hermitian(combiners), prior.rows, combiners)
        * matmul(hermitian(precoders), prior.columns, precoders).T
    )
    variances, vectors = semidefinite_eigh(kernel + matmul(along.T, jnp.conj(along)) + prior.floor * overlaps)
    prior = prior._replace(mean=prior.mean * _level(sensing._apply(prior.mean), values))
    residual, ones = values - sensing._apply(prior.mean), jnp.ones_like(variances)
    energies, slopes = (
        squared(matmul(hermitian(vectors), residual)),
        jnp.sum(jnp.conj(vectors) * matmul(overlaps, vectors), axis=0).real,
    )
    doubt = repeats.doubt(None) if survey.stated is None else None
    unresolved = rounding + 4 * epsilon(values) * variances[0]
    shown = Energies(energies, noise * ones, unresolved * ones, ones > 0, 1 + repeats.is_complex, doubt)
    faint = FAINT * jnp.min(diagonalised(prior).variances)
    scale, floor = amendments(shown, variances, jnp.maximum(slopes, 0), faint, survey.rounds)
    floor = jnp.maximum(floor - faint, 0)
    noise *= shown.beside(scale * variances + floor * slopes).noise_factor()

    found = posterior_mean(sensing, values, prior._rescaled(sqrt(scale), floor), noise)
    matrix, mse, bound = (
        found.matrix,
        jnp.maximum(found.mse, _unseen(survey, scale, noise)),
        jnp.full_like(noise, jnp.inf),
    )
    if survey.rounds > 1 and sizes.checks:
        (checks, checked), each = survey.parts[4], PROBE_POWER / sizes.checks
        energy = jnp.mean(squared(checked - checks._apply_factored(Factored(found.left, found.right)))) / each
        evidence = Evidence.of_checks(
            survey.probes[1], energy, noise / each, repeats.is_complex, repeats.doubt(survey.stated)
        )
        mse, bound = (
            mse + evidence.beyond(mse, thresholds.CLEAR),
            jnp.maximum(evidence.upper(thresholds.QUIET), mse),
        )
    # A glitch spreads over the eigenvectors, but stands alone among the measurements.
    surprises = squared(residual) / (
        scale * jnp.sum(squared(vectors) * variances[None, :], axis=1) + noise + unresolved
    )
    return Belief(
        matrix,
        mse,
        prior.mean,
        scale,
        floor,
        repeats,
        noise,
        bound,
        floor * sizes.entries,
        has_outlier(surprises),
    )


def _level(expected: Array, values: Array) -> Array:
    """A factor on the mean, if one fits the values far better than what was `expected` of it."""
    factor = divide(jnp.sum(jnp.conj(expected) * values), squared_norm(expected))
    is_better = squared_norm(values - expected) > thresholds.MISSED * squared_norm(values - factor * expected)
    return jnp.where(is_better, factor, 1)


def _scatter(survey: PhasedSurvey, rounding: Array) -> tuple[Array, int]:
    """The anchors' energy about each RF chain's own mean, and its degrees of freedom."""
    tables = [values.reshape(-1, survey.sizes.chains) for _, values in survey.parts[::3]]
    gains = jnp.concatenate(
        [jnp.full((len(table), 1), len(table) ** -0.5, rounding.dtype) for table in tables]
    )
    table = jnp.concatenate(tables)
    means = jnp.sum(gains * table, axis=0, keepdims=True) / len(tables)
    return squared_norm(table - gains * means) - rounding, table.size - survey.sizes.chains


def reads_for(survey: PhasedSurvey, belief: Belief) -> tuple[Beams, Array]:
    """Those of the second round, and the MSE that they promise."""
    sizes, prior = survey.sizes, survey.prior
    noise = belief.noise * (sizes.reads[1] * sizes.chains / sizes.power_to_read)
    # The probes also see the modes that were not measured, so a floor under a prior that holds is mostly
    # those.
    floor = belief.floor * divide(belief.stale, belief.stale + belief.scale * prior.variance)
    prior = prior._rescaled(sqrt(belief.scale), floor)
    beams, mse = greedy_beams(diagonalised(prior), prior.principal, survey.hardware, sizes.reads[1], noise)
    return beams, jnp.maximum(mse, _unseen(survey, belief.scale, belief.noise))


def _unseen(survey: PhasedSurvey, scale: Array, noise: Array) -> Array:
    """The least error to predict: energy that has left the prior may be anywhere under the probes' noise."""
    probes = survey.probes[0]
    silence = Evidence.of_checks(probes, 0 * noise, noise * (probes.count / PROBE_POWER), False)
    most = jnp.minimum(silence.upper(thresholds.QUIET) / thresholds.WORST_MISS, survey.prior.variance)
    return most * (thresholds.WORST_MISS * scale < 1)
