"""The weighted fit of a low-rank matrix to blocks of measurements, and the test of its residual."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import Factored, unknowns
from jaxlr._core.pytree import either
from jaxlr._core.status import Status, first_fault
from jaxlr._inference import thresholds
from jaxlr._inference.blocks import Measurements, Noise, Values
from jaxlr._inference.chi_squared import is_too_large, margin_for, variance_range
from jaxlr._inference.posterior import Marginals, Point, Posterior, marginals_at
from jaxlr._inference.spectrum import FirstRound
from jaxlr._linalg import divide, hermitian, inner, left_singular, matmul, qr, squared_norm

_COLOURED = 5  # times as many inner steps: the preconditioner misses correlations, and uneven noise is slow
_NEWTON_STEPS = 4


class Fit(NamedTuple):
    """The `posterior` at the fit, which has the noise that the residual shows.

    `misfit` is the residual in units of the stated noise, and `freedom` its expected value. So many
    measurements are `spare`.
    """

    posterior: Posterior
    misfit: Array
    freedom: Array
    spare: Array

    @property
    def negligible(self) -> Array:
        """A squared error that does not matter."""
        return thresholds.NEGLIGIBLE**2 * squared_norm(self.posterior.at.core)

    @property
    def hints_at_tail(self) -> Array:
        """Whether the misfit is large at a false-alarm rate that suits few spare measurements."""
        is_complex = jnp.iscomplexobj(self.posterior.at.core)
        return is_too_large(self.misfit, self.freedom, self.freedom, is_complex, thresholds.FALSE_SUSPICION)

    @property
    def tail_energy(self) -> Array:
        """The energy beyond the rank."""
        (rows, columns), tail = self.posterior.measurements.shape, self.posterior.noise.tail
        return tail * (rows - self.posterior.at.rank) * (columns - self.posterior.at.rank)


def fit(
    measurements: Measurements,
    start: Factored,
    noise: Noise,
    *,
    rank: Array | None = None,
    least_energy: Array | float = 0.0,
    passes: int = 2,
    steps: int = 9,
) -> Fit:
    """Gauss-Newton, damped by the prior, with the noise estimated anew from each residual.

    Args:
        start: Factors near the answer.
        noise: As far as it is known. The variance stays, if the instrument states it.
        rank: If it is traced, and so the factors are padded.
        least_energy: Of a direction's prior, so that one which the start has lost still counts.
        passes: Linearisations, each with this many `steps` of conjugate gradients.
    """
    dtype, width = jnp.result_type(measurements.dtype, start.dtype), len(start.right)
    rank = jnp.asarray(width if rank is None else rank)
    spare = jnp.maximum(measurements.count - unknowns(measurements.shape, rank), 0).astype(noise.tail.dtype)
    steps *= _COLOURED if measurements.is_coloured else 1

    def one_pass(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        at, change, marginals, *_ = state
        at = _retract(at, change)
        residuals = measurements.residuals(Factored(matmul(at.left, at.core), at.right))
        # Unknowns that are too weak to fit leave their share of the noise in the residual.
        unfitted = jnp.sum(marginals.unresolved**2 * measurements.sizes[:, None].astype(spare.dtype))
        freedom = jnp.maximum(spare + unfitted, 1)
        shown, misfit = _assess(measurements, residuals, noise, spare, freedom)
        shown = either(index > 0, shown, noise)  # the start's residual is not yet that of a fit
        marginals = marginals_at(measurements, at, shown, least_energy)
        posterior = Posterior(measurements, at, shown, marginals)
        step = lax.cond(index < passes, lambda: posterior.step(residuals, steps), lambda: change)
        return at, step, marginals, shown, misfit, freedom

    right = hermitian(qr(hermitian(start.right).astype(dtype))[0])
    left = matmul(start.left, matmul(start.right, hermitian(right)))
    zero, table = jnp.zeros_like(spare), jnp.zeros((len(measurements.sizes), width), spare.dtype)
    origin = Point(jnp.zeros_like(left), jnp.zeros((width, width), dtype), right, rank.astype(spare.dtype))
    unset = (
        Marginals(table[0], table, jnp.zeros((*table.shape, width), dtype), table, table[:2]),
        Noise(zero, zero),
    )
    first = origin, Factored(left, jnp.zeros_like(right)), *unset, zero, zero
    at, _, marginals, shown, misfit, freedom = lax.fori_loop(0, passes + 1, one_pass, first)
    return Fit(Posterior(measurements, at, shown, marginals), misfit, freedom, spare)


def _retract(at: Point, change: Factored) -> Point:
    """The point after a change, taken back to its rank by one step of subspace iteration."""
    moved, active = matmul(at.left, at.core) + change.left, at.active[None, :]
    left = left_singular(moved + matmul(at.left, matmul(change.right, hermitian(at.right))))[0] * active
    coefficients = matmul(hermitian(left), moved, at.right) + matmul(hermitian(left), at.left, change.right)
    right, triangle = qr(hermitian(coefficients))
    return Point(left, hermitian(triangle), hermitian(right * active), at.rank)


def _assess(
    measurements: Measurements, residuals: Values, noise: Noise, spare: Array, freedom: Array
) -> tuple[Noise, Array]:
    """The noise that a residual shows, and its misfit. Only stated noise can be told from a tail."""
    energies, precisions = measurements.energies(residuals)
    zero = jnp.zeros_like(spare)
    if not measurements.knows_noise:
        variance = jnp.where(spare > 0, jnp.sum(energies * precisions) / freedom, noise.variance)
        return Noise(variance, zero), zero

    def weights_at(tail: Array) -> Array:
        return divide(precisions, noise.variance + (measurements.rounding + tail) * precisions)

    def newton(_: Array, tail: Array) -> Array:
        """Towards the tail at which the weighted residual is as expected."""
        weights = weights_at(tail)
        most, terms = jnp.max(weights), energies * weights
        slope = jnp.sum(terms * (weights / most))
        return jnp.maximum(tail + (terms.sum() / freedom - 1) / most * divide(terms.sum(), slope), 0)

    misfit = jnp.sum(energies * weights_at(zero))
    if measurements.correlation is not None:
        weighted = measurements.weigher(Noise(noise.variance, zero))(residuals)
        misfit = jnp.stack(list(map(inner, residuals, weighted))).sum()
    misfit = jnp.where(spare > 0, misfit, 0) / thresholds.SECOND_ORDER
    has_tail = is_too_large(misfit, freedom, freedom, jnp.iscomplexobj(residuals[0]))
    tail = jnp.where(has_tail, lax.fori_loop(0, _NEWTON_STEPS, newton, zero), noise.tail)
    return Noise(noise.variance, tail), misfit


def residual_status(found: Fit, first: FirstRound, is_suspect: Array | bool = False) -> Array:
    """Set what the whole fit leaves beside the stated noise, and beside what the first round left.

    With `is_suspect`, a mere hint of a higher rank is flagged too.
    """
    (variance, tail), measurements = found.posterior.noise, found.posterior.measurements
    negligible = found.negligible / float(measurements.shape[0] * measurements.shape[1])
    is_complex = jnp.iscomplexobj(found.posterior.at.core)
    most = variance_range(first.residual, first.freedom, None, is_complex)[1]
    most *= margin_for(first.is_too_low)
    if measurements.knows_noise:
        return first_fault(
            (tail > jnp.maximum(most, negligible), Status.CONTRADICTED),
            ((tail > negligible) | (is_suspect & (variance > negligible)), Status.RANK_TOO_LOW),
        )
    return first_fault(
        (is_too_large(variance - negligible, most, found.spare, is_complex), Status.CONTRADICTED),
        (first.is_too_low, Status.RANK_TOO_LOW),
        (found.spare < jnp.where(variance > negligible, thresholds.FEW_SPARE, 1), Status.UNCONFIRMED),
    )
