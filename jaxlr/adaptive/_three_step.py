"""Three-step sensing: two-step, and one more round that measures what the pilots' subspace missed."""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, as_positive
from jaxlr._core.covariance import mean_variance
from jaxlr._core.defaults import TYPICAL_STRENGTH
from jaxlr._core.estimate import Factored
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.pytree import static
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import is_too_large, is_too_small, margin_for, quantile
from jaxlr._inference.spectrum import noise_edge
from jaxlr._linalg import (
    diagonal,
    divide,
    epsilon,
    hermitian,
    magnitude,
    matmul,
    qr,
    reflectors_of,
    solve_semidefinite,
    squared,
    squared_norm,
)
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._phased.steps import PhasedThreeStep
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._steps.pilots import Piloted, Settings
from jaxlr.adaptive._steps.query import BlockQuery, Decoded, design_block
from jaxlr.adaptive._steps.subspace import Subspace, conclude
from jaxlr.maps._frames import Frame, Reflected, Vectors
from jaxlr.theory._error_model import error_model, step_counts


def three_step(
    key: Array,
    instrument: Instrument,
    rank: int | None = None,
    *,
    pilots: int | ArrayLike,
    power: Scalar,
    split: Scalar | None = None,
    signal: Scalar | None = None,
    refine: bool = True,
    mixed: bool = False,
    rank_rule: str = "scaled",
    denoise: str | None = None,
    hardware: PhaseShifters | None = None,
) -> AdaptiveEstimate:
    """`two_step`, then a measurement of the row space outside the pilots' subspace.

    It takes mM + r(N - m) + r(M - r) measurements; steps 2 and 3 share one gain. The arguments not
    listed here are those of `two_step`.

    Args:
        split: Step 1's share of the power. By default it minimises the predicted error.
        signal: The mean |L_ij|^2 that you expect, so that the default split can weigh it against the
            instrument's noise. Without it the split is the best for the size at an SNR of 20 dB.
        refine: Fit the factors to all the measurements, each by its noise, and shrink weak directions.
            False gives the plain U Q + B V^H.
        hardware: As for `two_step`. Step 3 then measures every combiner, and takes rM measurements.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> estimate = jaxlr.three_step(key, instrument, rank=2, pilots=5, power=1024.0)
        >>> print(estimate.status, estimate.count, jaxlr.nmse(estimate, channel) < 0.01)
        ok 162 True
    """
    return drive(ThreeStep, **locals())


class ThreeStep(Piloted):
    """After the two steps, the `row_space` `outside` the pilots' subspace."""

    name: ClassVar[str] = "three-step"
    steps: ClassVar[int] = 3
    refine: bool = static(default=True)
    outside: Any = None
    row_space: Any = None
    third: Any = None

    @classmethod
    def begin(cls, spec: Spec, key: Array, **keywords: Any) -> Piloted:
        spec, signal, refine = (
            spec.on(keywords.pop("hardware")),
            keywords.pop("signal"),
            keywords.pop("refine"),
        )
        if keywords["split"] is None:
            keywords["split"] = functools.partial(_default_split, spec, signal)
        if not spec.hardware:
            return super().begin(spec, key, refine=bool(refine), **keywords)
        if not refine:
            raise ValueError(
                "with hardware, the estimate is always a fit to all the beams; leave refine out."
            )
        return PhasedThreeStep.begin(spec, key, **keywords)

    def design(self, step: int) -> BlockQuery:
        if step == 1:
            return self.design_pilots(self.key)
        second_power, third_power = _share_power(self.subspace, self.later_power)
        if step == 2:
            return self.design_other_columns(second_power)
        outside, row_space, active = _design(self.subspace, self.others, self.second)
        return design_block(self.spec, outside, row_space, third_power, self.second, active=active)

    def absorb(self, step: int, query: BlockQuery, measurements: Array) -> Self:
        if step < 3:
            return super().absorb(step, query, measurements)
        third = query.decode(measurements, self.second)
        return self._replace(outside=query.left, row_space=query.right, third=third)

    def estimate(self) -> AdaptiveEstimate:
        return super().estimate() if self.third is None else _assemble(self)


def _default_split(spec: Spec, signal: Scalar | None, settings: Settings, power: Array) -> Scalar:
    shape, pilots = spec.shape, settings.pilots
    rank = max(min(2 * pilots // 3, shape[0]) if settings.rank is None else settings.rank, 1)
    model = error_model(shape, rank, 1.0)
    if signal is None:
        return model.best_split("three-step", pilots, 1 / (TYPICAL_STRENGTH * shape[0] * shape[1]))
    if spec.noise is None:
        raise ValueError(
            "signal is weighed against the noise, which this instrument does not give; leave it out."
        )
    return model.best_split(
        "three-step", pilots, mean_variance(spec.noise) / as_positive("signal", signal) / power
    )


@jax.jit
def _share_power(subspace: Subspace, power: Array) -> tuple[Array, Array]:
    """The powers that give steps 2 and 3 one gain. With nothing to measure, any positive power will do."""
    shape = len(subspace.basis), subspace.frame.length
    _, second, third = step_counts(
        shape, subspace.rank.astype(power.dtype), subspace.frame.size, "three-step"
    )
    each = power / jnp.maximum(second + third, 1)
    return each * jnp.maximum(second, 1), each * jnp.maximum(third, 1)


@jax.jit
def _design(subspace: Subspace, others: Frame, second: Decoded) -> tuple[Frame, Vectors, Array | None]:
    """Step 3's two sides, U_perp and V, and which of its entries are active."""
    (rows, width), active = subspace.basis.shape, subspace.active
    row_space = qr(hermitian(subspace.join_columns(others, subspace.coefficients, second.values)))[0]
    outside = Reflected(rows, reflectors_of(subspace.basis), width if active is None else 0)
    if active is None:
        return outside, Vectors(len(row_space), row_space), None
    wanted = (jnp.arange(rows) >= subspace.rank)[:, None] & active[None, :]
    return outside, Vectors(len(row_space), jnp.where(active[None, :], row_space, 0)), wanted


class _Fit(NamedTuple):
    """The estimate, and what its checks need.

    Attributes:
        core: (r, r) what the first two steps saw of the matrix along step 3's row space.
        misfit: The pilots' energy outside the new column space, in units of `scale`.
        overlap: The energy that the row space has on the pilots.
    """

    found: Factored
    core: Array
    misfit: Array
    overlap: Array
    scale: Array


@jax.jit
def _assemble(policy: ThreeStep) -> AdaptiveEstimate:
    subspace, fit = policy.subspace, _fit(policy)
    missed = _misalignment(subspace, policy.second, policy.third, fit.core)
    disagree = _disagree(policy, fit) if fit.core.size else False
    return conclude(subspace, policy.third, fit.found, *_predicted_mse(policy), missed, disagree)


def _fit(policy: ThreeStep) -> _Fit:
    subspace, others, second, third = policy.subspace, policy.others, policy.second, policy.third
    directions = hermitian(policy.row_space.vectors)
    on_pilots, on_others = subspace.frame.combine(directions), others.combine(directions)
    core = matmul(subspace.coefficients, hermitian(on_pilots)) + matmul(second.values, hermitian(on_others))
    missed = policy.outside.synthesise(third.values)
    found = Factored(matmul(subspace.basis, core) + missed, directions)

    scale = magnitude(found.left)
    left, missed = found.left / scale, missed / scale
    change, residual = _refit_pilots(left, subspace.pilots.values / scale, on_pilots)
    if policy.refine and core.size:
        left += _refit_left(subspace, residual, missed, on_pilots, change, third.inflation)
        found = Factored(
            _shrink(scale * left, _direction_noise(subspace, second, third)),
            subspace.join_columns(others, on_pilots + change, on_others),
        )
    return _Fit(found, core, squared_norm(residual), squared_norm(on_pilots), scale)


def _predicted_mse(policy: ThreeStep) -> tuple[Array, Array]:
    """The predicted error inside the column space, and outside it."""
    subspace, second = policy.subspace, policy.second
    rows, pilots = subspace.pilots.values.shape
    carried = 1 + divide(jnp.sum(subspace.squared_sines()), subspace.rank.astype(second.inflation.dtype))
    inside = subspace.block_error(subspace.pilots, pilots)
    inside += carried * subspace.block_error(second, policy.others.size)
    return inside, subspace.block_error(policy.third, rows) * (1 - subspace.rank / rows)


def _misalignment(subspace: Subspace, second: Decoded, third: Decoded, core: Array) -> Array:
    """What step 3 restores along a row direction is only as accurate as step 2 saw that direction."""
    seen, noise = squared(diagonal(core)), subspace.noise
    restored = jnp.sum(squared(third.values), axis=0) - 2 * noise * third.inflation * len(third.values)
    blur = noise * second.inflation * second.values.shape[1] + epsilon(seen) ** 2 * jnp.sum(seen)
    return jnp.sum(jnp.maximum(restored, 0) * jnp.minimum(divide(blur, seen), 1))


def _refit_pilots(left: Array, pilots: Array, on_pilots: Array) -> tuple[Array, Array]:
    """The change of the pilots' coefficients that suits the new left factor, and what it leaves of them.

    With `_refit_left` it makes a round of alternating weighted least squares. Each half solves for a
    correction, so rounding in its normal equations only touches the noise.
    """
    residual = pilots - matmul(left, on_pilots)
    change = solve_semidefinite(matmul(hermitian(left), left), matmul(hermitian(left), residual))
    return change, residual - matmul(left, change)


def _refit_left(
    subspace: Subspace, residual: Array, missed: Array, on_pilots: Array, change: Array, inflation: Array
) -> Array:
    """The change of the left factor that brings in the pilots' part outside U."""
    # The row space moved, so the left factor is now seen in step 3 through `seen` rather than I.
    seen = np.eye(len(change), dtype=change.dtype) + matmul(change, hermitian(on_pilots))
    on_pilots = on_pilots + change
    residual -= matmul(subspace.basis, matmul(hermitian(subspace.basis), residual))
    weight = inflation / subspace.pilots.inflation
    gram = weight * matmul(on_pilots, hermitian(on_pilots)) + matmul(seen, hermitian(seen))
    sides = weight * matmul(on_pilots, hermitian(residual)) + matmul(
        seen, hermitian(missed - matmul(missed, seen))
    )
    return hermitian(solve_semidefinite(gram, sides))


def _disagree(policy: ThreeStep, fit: _Fit) -> Array:
    """Whether step 3 moved the column space further than the pilots' noise allows, or far less.

    Beyond what they left outside their own column space, their misfit should be r(M - r) draws of their
    noise, plus step 3's noise on the overlap.
    """
    subspace, scale = policy.subspace, fit.scale
    shape = rows, _ = subspace.pilots.values.shape
    rank, values = subspace.rank.astype(scale.dtype), subspace.values / scale
    freedom, spare = rank * (rows - rank), subspace.shown.freedom
    moved = fit.misfit - spare * jnp.where(spare > 0, subspace.shown.residual, 0) / scale / scale

    least, most = subspace.variance_range(policy.spec, scale)
    edge = noise_edge(subspace.noise * subspace.pilots.inflation + subspace.excess, shape) / scale
    faint = jnp.sum(jnp.where(values < thresholds.NEAR_EDGE * edge, values**2, 0))
    carried = (rows - rank) * fit.overlap * policy.third.inflation / subspace.pilots.inflation
    margin, rounding = margin_for(subspace.doubt), thresholds.NEGLIGIBLE**2 * jnp.sum(values**2)
    is_complex = jnp.iscomplexobj(subspace.basis)
    too_far = is_too_large(moved - faint - rounding, margin * most * (freedom + carried), freedom, is_complex)
    too_near = is_too_small(moved + rounding, least * freedom / margin, freedom, is_complex) & (faint == 0)
    is_unmoved = _restores_too_little(policy, scale) & (least > 0) & (faint == 0) & (subspace.doubt == 0)
    return (too_far | too_near | is_unmoved) & (rank > 0)


def _restores_too_little(policy: ThreeStep, scale: Array) -> Array:
    """Whether step 3 found far less outside the pilots' subspace than their noise must have left there.

    It does if it looked along the wrong row space, as when step 2 had an outlier or came out of order.
    """
    subspace, third = policy.subspace, policy.third
    shown, halves = subspace.shown, 1 + jnp.iscomplexobj(subspace.basis)
    levers = jnp.hstack([subspace.coefficients, policy.second.values]) * divide(1.0, subspace.values)[:, None]
    gram, outside = matmul(levers, hermitian(levers)), len(subspace.basis) - subspace.rank.astype(scale.dtype)
    variance = shown.residual / quantile(jnp.maximum(shown.freedom, 1) * halves, 1) / scale / scale
    expected = outside * squared_norm(levers)
    freedom = outside * divide(squared_norm(levers) ** 2, squared_norm(gram))
    expected += outside * subspace.rank * divide(third.inflation, subspace.pilots.inflation)
    least = variance * expected * quantile(jnp.maximum(freedom, 1) * halves, -thresholds.CLEAR)
    return squared_norm(third.values / scale) + thresholds.NEGLIGIBLE**2 < least


def _direction_noise(subspace: Subspace, second: Decoded, third: Decoded) -> Array:
    """The noise energy that adds to each squared singular value; zero if the noise is unknown."""
    rows, pilots = subspace.pilots.values.shape
    inflation = pilots * subspace.pilots.inflation + (subspace.frame.length - pilots) * second.inflation
    inflation += (rows - subspace.rank) * third.inflation
    return jnp.where(jnp.isnan(subspace.noise), 0, subspace.noise) * inflation


def _shrink(left: Array, noise: Array) -> Array:
    """Scale each singular value s by s^2 / (s^2 + noise), in a form that is smooth where they repeat."""
    scale = magnitude(left)
    unit, ridge = left / scale, noise / scale / scale
    gram = matmul(hermitian(unit), unit) + ridge * np.eye(unit.shape[1], dtype=unit.dtype)
    return left - scale * hermitian(solve_semidefinite(gram, ridge * hermitian(unit)))
