"""Three-step sensing: two-step, and one more round that reads what the pilots' subspace missed."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._checks import Scalar, as_key, as_positive
from jaxlr._covariance import mean_variance
from jaxlr._error_model import error_model, step_counts
from jaxlr._estimate import Factored
from jaxlr._linalg import (
    divide,
    epsilon,
    hermitian,
    magnitude,
    matmul,
    qr,
    reflectors_of,
    solve_semidefinite,
    squared,
)
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._pilots import Settings, Subspace, as_settings, learn_subspace
from jaxlr.adaptive._reading import Block, read_block
from jaxlr.adaptive._result import AdaptiveEstimate, adaptive_method, conclude
from jaxlr.adaptive._two_step import block_error, check_counts, join_columns, later_power, read_other_columns
from jaxlr.maps._frames import Frame, Reflected, Vectors

_ASSUMED_SNR = 100.0  # 20 dB at the paper's power of 2MN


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
) -> AdaptiveEstimate:
    """The recommended method: `two_step`, then a reading of the row space outside the pilots' subspace.

    It takes mM + r(N - m) + r(M - r) measurements; steps 2 and 3 share one gain. The arguments not
    listed here are those of `two_step`.

    Args:
        split: Step 1's share of the power. By default it minimises the predicted error.
        signal: The mean |L_ij|^2 that you expect, so that the default split can weigh it against the
            instrument's noise. Without it the split is the best for the size at an SNR of 20 dB.
        refine: Fit the factors to all the readings, each by its noise, and shrink weak directions.
            False gives the plain U Q + B V^H.
    """
    settings, columns = as_settings(instrument, rank, pilots, mixed, rank_rule, denoise)
    power = as_positive("power", power)
    split = as_positive(
        "split", _default_split(instrument, settings, power, signal) if split is None else split, below=1
    )
    has_later_steps = check_counts(instrument, settings, "three-step")
    return _three_step(
        instrument, (settings, bool(refine)), as_key(key), columns, power, split if has_later_steps else None
    )


def _default_split(instrument: Instrument, settings: Settings, power: Array, signal: Scalar | None) -> Scalar:
    shape, pilots = instrument.shape, settings.pilots
    rank = max(min(2 * pilots // 3, shape[0]) if settings.rank is None else settings.rank, 1)
    model = error_model(shape, rank, 1.0)
    if signal is None:
        return model.best_split("three-step", pilots, 1 / (_ASSUMED_SNR * 2 * shape[0] * shape[1]))
    if instrument.noise is None:
        raise ValueError(
            "signal is weighed against the noise, which this instrument does not give; leave it out."
        )
    return model.best_split(
        "three-step", pilots, mean_variance(instrument.noise) / as_positive("signal", signal) / power
    )


@adaptive_method
def _three_step(
    instrument: Instrument,
    options: tuple[Settings, bool],
    key: Array,
    columns: Array | None,
    power: Array,
    split: Array | None,
) -> AdaptiveEstimate:
    settings, refine = options
    subspace = learn_subspace(key, instrument, settings, columns, power, split)
    second_power, third_power = _share_power(subspace, later_power(subspace, power, split))
    others, second = read_other_columns(instrument, subspace, second_power)
    outside, row_space, active = _aim(subspace, others, second)
    third = read_block(instrument, 3, outside, row_space, third_power, second, active=active)
    return _assemble(subspace, others, second, outside, row_space, third, refine)


@jax.jit
def _share_power(subspace: Subspace, power: Array) -> tuple[Array, Array]:
    """The powers that give steps 2 and 3 one gain. With nothing to read, any positive power will do."""
    shape = len(subspace.basis), subspace.frame.length
    _, second, third = step_counts(
        shape, subspace.rank.astype(power.dtype), subspace.frame.size, "three-step"
    )
    each = power / jnp.maximum(second + third, 1)
    return each * jnp.maximum(second, 1), each * jnp.maximum(third, 1)


@jax.jit
def _aim(subspace: Subspace, others: Frame, second: Block) -> tuple[Frame, Vectors, Array | None]:
    """Step 3's two sides, U_perp and V, and which of its entries are active."""
    (rows, width), active = subspace.basis.shape, subspace.active
    row_space = qr(hermitian(join_columns(subspace, others, subspace.coefficients, second.values)))[0]
    outside = Reflected(rows, reflectors_of(subspace.basis), width if active is None else 0)
    if active is None:
        return outside, Vectors(len(row_space), row_space), None
    wanted = (jnp.arange(rows) >= subspace.rank)[:, None] & active[None, :]
    return outside, Vectors(len(row_space), jnp.where(active[None, :], row_space, 0)), wanted


@functools.partial(jax.jit, static_argnames="refine")
def _assemble(
    subspace: Subspace,
    others: Frame,
    second: Block,
    outside: Frame,
    row_space: Vectors,
    third: Block,
    refine: bool,
) -> AdaptiveEstimate:
    rows, pilots = subspace.pilots.values.shape
    directions = hermitian(row_space.vectors)
    on_pilots, on_others = subspace.frame.combine(directions), others.combine(directions)
    core = matmul(subspace.coefficients, hermitian(on_pilots)) + matmul(second.values, hermitian(on_others))
    missed = outside.synthesise(third.values)
    found = Factored(matmul(subspace.basis, core) + missed, directions)

    carried = 1 + divide(jnp.sum(subspace.tilt()), subspace.rank.astype(second.spread.dtype))
    inside = block_error(subspace, subspace.pilots, pilots) + carried * block_error(
        subspace, second, others.size
    )
    beyond = block_error(subspace, third, rows) * (1 - subspace.rank / rows)
    if refine and directions.size:
        left, on_pilots = _fit_to_pilots(subspace, found.left, missed, on_pilots, on_others, third.spread)
        found = Factored(
            _shrink(left, _direction_noise(subspace, second, third)),
            join_columns(subspace, others, on_pilots, on_others),
        )
    return conclude(subspace, third, found, inside, beyond, _misaimed(subspace, second, third, core))


def _misaimed(subspace: Subspace, second: Block, third: Block, core: Array) -> Array:
    """What step 3 restores along a row direction is only as accurate as step 2 saw that direction."""
    seen, noise = squared(jnp.diag(core)), subspace.noise
    restored = jnp.sum(squared(third.values), axis=0) - 2 * noise * third.spread * len(third.values)
    blur = noise * second.spread * second.values.shape[1] + epsilon(seen) ** 2 * jnp.sum(seen)
    return jnp.sum(jnp.maximum(restored, 0) * jnp.minimum(divide(blur, seen), 1))


def _fit_to_pilots(
    subspace: Subspace, left: Array, missed: Array, on_pilots: Array, on_others: Array, spread: Array
) -> tuple[Array, Array]:
    """One round of alternating weighted least squares, which brings in the pilots' part outside U.

    Each half solves for a correction, so rounding in its normal equations only touches the noise.
    """
    scale = magnitude(left)
    left, missed, pilots = left / scale, missed / scale, subspace.pilots.values / scale
    residual = pilots - matmul(left, on_pilots)
    change = solve_semidefinite(matmul(hermitian(left), left), matmul(hermitian(left), residual))
    # The row space moved, so the left factor is now seen in step 3 through `seen` rather than I.
    seen = jnp.eye(len(change), dtype=change.dtype) + matmul(change, hermitian(on_pilots))
    on_pilots, residual = on_pilots + change, residual - matmul(left, change)
    residual -= matmul(subspace.basis, matmul(hermitian(subspace.basis), residual))
    weight = spread / subspace.pilots.spread
    gram = weight * matmul(on_pilots, hermitian(on_pilots)) + matmul(seen, hermitian(seen))
    pull = weight * matmul(on_pilots, hermitian(residual)) + matmul(
        seen, hermitian(missed - matmul(missed, seen))
    )
    return scale * (left + hermitian(solve_semidefinite(gram, pull))), on_pilots


def _direction_noise(subspace: Subspace, second: Block, third: Block) -> Array:
    """The noise energy that adds to each squared singular value; zero if the noise is unknown."""
    rows, pilots = subspace.pilots.values.shape
    spread = pilots * subspace.pilots.spread + (subspace.frame.length - pilots) * second.spread
    spread += (rows - subspace.rank) * third.spread
    return jnp.where(jnp.isnan(subspace.noise), 0, subspace.noise) * spread


def _shrink(left: Array, noise: Array) -> Array:
    """Scale each singular value s by s^2 / (s^2 + noise), in a form that is smooth where they repeat."""
    scale = magnitude(left)
    unit, ridge = left / scale, noise / scale / scale
    gram = matmul(hermitian(unit), unit) + ridge * jnp.eye(unit.shape[1], dtype=unit.dtype)
    return left - scale * hermitian(solve_semidefinite(gram, ridge * hermitian(unit)))
