"""The two earlier adaptive methods that the paper compares with. Their second steps ignore the pilots."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr import _random
from jaxlr._checks import Scalar, as_count, as_key, as_positive, as_rank
from jaxlr._covariance import at_precision, noise_at
from jaxlr._estimate import Factored
from jaxlr._linalg import (
    epsilon,
    hermitian,
    is_full_rank,
    matmul,
    qr,
    real_dtype,
    solve_triangular,
    squared_norm,
)
from jaxlr._status import Status, first_fault
from jaxlr.adaptive._instrument import Instrument, check_instrument, check_run_length
from jaxlr.adaptive._pilots import Settings, Subspace, as_settings, learn_subspace
from jaxlr.adaptive._reading import Block, following, read_block, relative_noise
from jaxlr.adaptive._result import AdaptiveEstimate, adaptive_method, conclude
from jaxlr.adaptive._two_step import block_error, join_columns, later_power
from jaxlr.maps._combined import OnColumns
from jaxlr.maps._fast import random_map_for
from jaxlr.maps._frames import Frame, Selection, complement
from jaxlr.solvers._least_squares import in_subspace

_MOST_ROUNDING = 1e-6  # of ||L||_F^2, once the fit has amplified it


def _as_settings(
    instrument: Instrument, rank: int, pilots: int | ArrayLike, denoise: str | None
) -> tuple[Settings, Array | None]:
    check_instrument(instrument)
    return as_settings(
        instrument, as_count("rank", as_rank(rank, instrument.shape), 1), pilots, denoise=denoise
    )


def _flag_undetermined(subspace: Subspace, determined: Array) -> Subspace:
    fault = first_fault((subspace.fault != 0, subspace.fault), (~determined, Status.UNDERDETERMINED))
    return subspace._replace(fault=fault)


def _missed(subspace: Subspace, coefficients: Array) -> Array:
    """These methods predict their loss as if all columns were like the pilots; the fit shows if they are."""
    return subspace.lost_energy(coefficients) + subspace.missed_energy(coefficients)


def subspace_pursuit(
    key: Array,
    instrument: Instrument,
    rank: int,
    *,
    pilots: int | ArrayLike,
    rows: int,
    power: Scalar,
    split: Scalar = 0.5,
    denoise: str | None = None,
) -> AdaptiveEstimate:
    """The paper's SP baseline (Rahmani and Atia, 2017): read pilot columns, then `rows` random whole rows.

    It takes mM + rows * N measurements. The other arguments are those of `two_step`.
    """
    settings, columns = _as_settings(instrument, rank, pilots, denoise)
    height, width = instrument.shape
    rows = as_count("rows", rows, rank, height, "at least the rank, at most the matrix's rows")
    check_run_length(instrument, settings.pilots * height + rows * width)
    power, split = as_positive("power", power), as_positive("split", split, below=1)
    return _subspace_pursuit(instrument, (settings, rows), as_key(key), columns, power, split)


@adaptive_method
def _subspace_pursuit(
    instrument: Instrument,
    options: tuple[Settings, int],
    key: Array,
    columns: Array | None,
    power: Array,
    split: Array,
) -> AdaptiveEstimate:
    (settings, rows), (height, width) = options, instrument.shape
    pilot_key, row_key = jax.random.split(key)
    subspace = learn_subspace(pilot_key, instrument, settings, columns, power, split)
    chosen = Selection(height, _random.choose(row_key, height, rows))
    share = later_power(subspace, power, split)
    return _fit_rows(
        subspace, chosen, read_block(instrument, 2, chosen, Frame(width), share, subspace.pilots, evenly=True)
    )


@jax.jit
def _fit_rows(subspace: Subspace, chosen: Selection, block: Block) -> AdaptiveEstimate:
    height, rank = subspace.basis.shape
    orthonormal, triangle = qr(chosen.analyse(subspace.basis))
    inverse = solve_triangular(triangle, hermitian(orthonormal), lower=False)
    coefficients = matmul(inverse, block.values)
    # The fit amplifies both the noise and whatever lies outside the subspace.
    gain, lost = squared_norm(inverse), subspace.typical_lost_energy()
    inside = block_error(subspace, block, coefficients.shape[1]) * gain / rank
    inside += (lost + subspace.tail_energy()) * (gain - rank) / max(height - rank, 1)
    subspace = _flag_undetermined(subspace, is_full_rank(triangle))
    is_lost_in_rounding = gain * epsilon(gain) ** 2 > _MOST_ROUNDING
    doubt = first_fault((is_lost_in_rounding, Status.UNDERDETERMINED), (True, subspace.doubt))
    subspace = subspace._replace(doubt=doubt)
    return conclude(
        subspace, block, Factored(subspace.basis, coefficients), inside, lost, _missed(subspace, coefficients)
    )


def subspace_aware(
    key: Array,
    instrument: Instrument,
    rank: int,
    *,
    pilots: int | ArrayLike,
    count: int,
    power: Scalar,
    split: Scalar = 0.5,
    denoise: str | None = None,
) -> AdaptiveEstimate:
    """Subspace-aware recovery (Biswas et al., 2017): read pilot columns, then the rest by a Gaussian map.

    `count` is the total over both steps. Where the Gaussian map would pass two million entries,
    `maps.fast` stands in for it. The other arguments are those of `two_step`.
    """
    settings, columns = _as_settings(instrument, rank, pilots, denoise)
    height, width = instrument.shape
    others = width - as_count("pilots", settings.pilots, 1, width - 1, "a column must be left for step 2")
    least = settings.pilots * height + rank * others
    count = as_count("count", count, least, height * width, "at least mM + r(N - m), at most MN")
    check_run_length(instrument, count)
    power, split = as_positive("power", power), as_positive("split", split, below=1)
    return _subspace_aware(
        instrument, (settings, count - settings.pilots * height), as_key(key), columns, power, split
    )


@adaptive_method
def _subspace_aware(
    instrument: Instrument,
    options: tuple[Settings, int],
    key: Array,
    columns: Array | None,
    power: Array,
    split: Array,
) -> AdaptiveEstimate:
    settings, count = options
    pilot_key, map_key = jax.random.split(key)
    subspace = learn_subspace(pilot_key, instrument, settings, columns, power, split)
    others = complement(subspace.frame)
    shape = (instrument.shape[0], others.size)
    draw = random_map_for(shape, count)
    inner = draw(map_key, shape, count, later_power(subspace, power, split), dtype=real_dtype(subspace.basis))
    sensing, slots = OnColumns(instrument.shape, inner, others), subspace.pilots.count + jnp.arange(count)
    return _fit_random(
        subspace, sensing, instrument._read(2, sensing, slots), noise_at(relative_noise(instrument), slots)
    )


@jax.jit
def _fit_random(subspace: Subspace, sensing: OnColumns, readings: Array, noise: Array) -> AdaptiveEstimate:
    fit = in_subspace(sensing.inner, readings, subspace.basis, noise, None, False)
    found = Factored(subspace.basis, join_columns(subspace, sensing.frame, subspace.coefficients, fit.right))
    (height, others), count = sensing.inner.shape, sensing.count
    spread = at_precision(float(count * height * others) / fit.power, readings.dtype)
    block = following(subspace.pilots, Block(fit.right, spread, fit.count, fit.power))
    lost, unknowns = subspace.typical_lost_energy(), fit.right.size
    inside = (subspace.noise * spread + lost + subspace.tail_energy()) * (
        unknowns / max(count - unknowns - 1, 1)
    )
    inside += block_error(subspace, subspace.pilots, subspace.frame.size)
    subspace = _flag_undetermined(subspace, fit.code != Status.UNDERDETERMINED.value)
    return conclude(subspace, block, found, inside, lost, _missed(subspace, found.right))
