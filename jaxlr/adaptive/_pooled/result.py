"""The estimate: the fits of the subspaces and of the angles, weighed and judged by the checks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import all_finite
from jaxlr._core.estimate import as_factors
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._inference import kronecker, paths, thresholds
from jaxlr._inference.checks import Evidence, unseen_energy
from jaxlr._inference.components import Components, covariances, measured
from jaxlr._linalg import divide, eigh, inner, matmul, squared, squared_norm
from jaxlr.adaptive._policy import Spec, bad_input
from jaxlr.adaptive._pooled.progress import Progress
from jaxlr.adaptive._result import PooledEstimate

_PASSES = 14, 6  # of the fit of waves without the checks, and then with them


class _Candidate(NamedTuple):
    """(J, M, N) components, and the error that the noise leaves in them."""

    matrices: Array
    error: Array

    def purified(self, data: Components) -> "_Candidate":
        """Less the share of each component whose spectrum is noise."""
        purity = data.purity(measured(data.combiners, data.precoders, self.matrices))
        energies = jnp.sum(squared(self.matrices), axis=(1, 2))
        return _Candidate(
            self.matrices * purity[:, None, None], self.error + jnp.sum(energies * purity * (1 - purity))
        )


def conclude(progress: Progress, spec: Spec, power: Array, stop: Any, is_done: bool) -> PooledEstimate:
    """The estimate from the first `stop` measurements."""
    schedule, zero = progress.schedule, jnp.zeros_like(progress.gain)
    held_out = schedule.checks + schedule.repeats
    progress = progress.with_floor(schedule.count) if is_done else progress
    if progress.waves is None:
        data = progress.components(held_out, stop, is_done)
        found = _Candidate(*kronecker.posterior_mean(data, data.values, progress.sides(data))).purified(data)
        basis, residual = data.basis, progress.unexplained(found.matrices, data.basis)
        weight, count = zero, jnp.asarray(0)
    else:
        # The checks first weigh and judge the two fits, and then join them.
        def both(waves: paths.Waves, terms: tuple[Array, Array]) -> tuple[paths.Waves, Any]:
            data = progress.components(terms[0], stop, is_done)
            fit = paths.fit_waves(data, waves, terms[1])
            return fit.waves, (*_candidates(data, fit, progress.sides(data)), data.basis)

        terms = jnp.array([held_out, 0]), jnp.array(_PASSES)
        waves, fits = lax.scan(both, progress.waves, terms)
        (*tried, basis), (*final, last_basis) = (
            jax.tree.map(lambda part, at=at: part[at], fits) for at in (0, 1)
        )
        residuals = [progress.unexplained(own.matrices, basis) for own in tried]
        weight = _weight(*lax.stop_gradient(residuals))
        residual = weight * residuals[0] + (1 - weight) * residuals[1]
        found = jax.tree.map(lambda first, second: weight * first + (1 - weight) * second, *final)
        basis, count = last_basis, jnp.sum(waves.are_used)

    repeats, unit = progress.repeats(is_done), progress.unit
    predicted = _predicted(found, progress.evidence(residual, is_done))
    stack = matmul(basis.T, found.matrices.reshape(len(basis), -1)).reshape(spec.whole_shape)
    noise = repeats.noise(progress.stated)
    allowed = progress.repeats(False).noise(None) if progress.stated is None else progress.stated
    fault = bad_input(power, None, spec.noise)
    fault = first_fault((fault != 0, fault), (~all_finite(stack, progress.values), Status.NOT_FINITE))
    code = first_fault(
        (fault != 0, fault),
        (not is_done, Status.UNFINISHED),
        (repeats.disagree(allowed + thresholds.NEGLIGIBLE**2), Status.NOT_REPEATABLE),
    )
    factors, sensing = (
        as_factors(nan_on_error(fault, stack * unit)),
        progress.plan.as_map(0, schedule.count, progress.gain),
    )
    return PooledEstimate(
        left=factors.left,
        right=factors.right,
        rank=jnp.asarray(min(spec.shape)),
        count=jnp.asarray(stop),
        power=jnp.sum(sensing.row_powers, where=jnp.arange(schedule.count) < stop),
        code=code,
        noise=noise * (unit * progress.gain) ** 2,
        predicted_mse=nan_on_error(fault, predicted * unit * unit),
        subspace_mse=zero,
        chains=schedule.chains,
        angular=weight,
        paths=count,
    )


def _candidates(
    data: Components, fit: paths.Fit, sides: tuple[Array, Array]
) -> tuple[_Candidate, _Candidate]:
    """The posterior means about the waves, and about zero."""
    waves, error = paths.posterior_mean(data, fit)
    residual = data.values - measured(data.combiners, data.precoders, waves)
    rests, errors = lax.map(
        lambda values: kronecker.posterior_mean(data, values, sides),
        jnp.stack([residual, data.values]),
    )
    about_waves, about_zero = _Candidate(waves + rests[0], error + errors[0]), _Candidate(rests[1], errors[1])
    return about_waves.purified(data), about_zero.purified(data)


def _weight(angular: Array, plain: Array) -> Array:
    """That of the angles, from both fits' residuals at the checks. It leaves one only on clear evidence."""
    gap = angular - plain
    size = squared_norm(gap)
    shift = jnp.clip(divide(inner(gap, angular), size), 0, 1)
    terms = jnp.sum(jnp.real(jnp.conj(gap) * (angular - shift * gap)), axis=1)
    doubt = thresholds.QUIET**2 * divide(divide(squared_norm(terms), size), size)
    return 1 - jnp.maximum(shift - divide(doubt, shift), 0)


def _predicted(found: _Candidate, checks: Evidence) -> Array:
    """The noise in what was found, and what the checks show beyond it."""
    modelled, energies = found.error, eigh(min(covariances(found.matrices), key=len))[0]
    weakest = jnp.min(energies, where=energies > modelled, initial=jnp.maximum(energies[-1], 0))
    unseen = unseen_energy(modelled, weakest, checks.upper(thresholds.QUIET), checks.deviation(0 * modelled))
    return modelled + jnp.maximum(checks.beyond(modelled, 1.0), unseen)
