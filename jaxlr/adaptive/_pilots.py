"""Step 1 of every adaptive method: read pilots, and learn the column space from them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr import _random
from jaxlr._checks import all_finite, as_indices, as_rank, check_choice, is_positive
from jaxlr._covariance import at_precision, is_valid, mean_variance, noise_at
from jaxlr._error_model import as_pilot_count
from jaxlr._linalg import divide, hermitian, left_singular, matmul, squared
from jaxlr._pytree import Pytree
from jaxlr._status import Status, first_fault
from jaxlr.adaptive import _rank
from jaxlr.adaptive._denoise import remove_outliers
from jaxlr.adaptive._instrument import Instrument, check_instrument
from jaxlr.adaptive._reading import Block, at_precision_of, read_block
from jaxlr.maps._frames import Frame, Selection, Vectors

_ROBUST_MARGIN = 10
_SPIKE = 8  # times the mean size, which is over six deviations of a normal number


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static choices of step 1. A `rank` of None is estimated."""

    rank: int | None
    pilots: int
    mixed: bool
    rank_rule: str
    denoise: str | None


def as_settings(
    instrument: Instrument,
    rank: Any,
    pilots: Any,
    mixed: bool = False,
    rank_rule: str = "scaled",
    denoise: str | None = None,
) -> tuple[Settings, Array | None]:
    """Checked settings, and the caller's own pilot columns if there are any."""
    check_instrument(instrument)
    shape = instrument.shape
    rank = None if rank is None else as_rank(rank, shape)
    is_list = isinstance(pilots, list | tuple | range) or np.ndim(pilots) > 0
    columns = as_indices("pilots", pilots, shape[1], distinct=True) if is_list else None
    count = as_pilot_count(pilots if columns is None else len(columns), shape, rank or 0)
    if mixed and columns is not None:
        raise ValueError("mixed pilots combine all the columns; give pilots as a number, not as columns.")
    check_choice("rank_rule", rank_rule, ("scaled", "printed"))
    if denoise is not None:
        check_choice("denoise", denoise, ("gaussian", "sparse"))
    if denoise == "sparse" and (rank is None or _ROBUST_MARGIN * rank > min(shape[0], count)):
        raise ValueError(
            f"sparse errors can be removed only with a given rank, and {_ROBUST_MARGIN} times as "
            f"many pilots and rows; got rank {rank}, {count} pilots and {shape[0]} rows."
        )
    if instrument.noise is None and (rank is None or denoise) and min(shape[0], count) <= (rank or 1):
        raise ValueError(
            f"{count} pilots of {shape[0]} rows leave nothing to estimate the noise from; "
            "read more pilots, or give the instrument its noise."
        )
    return Settings(rank, count, bool(mixed), rank_rule, denoise), columns


class Subspace(Pytree):
    """What the pilots show.

    Attributes:
        frame: The columns, or combinations of columns, that were read.
        pilots: Their readings, Y_1.
        basis: (M, k) the leading left singular vectors, zero beyond `rank`.
        coefficients: (k, m) the pilots in that basis, Q_1.
        values: (k,) their singular values.
        active: (k,) which directions count, where the rank is traced; else None.
        noise: The mean variance of a reading, as given or estimated; NaN if neither is possible.
        excess: The variance of a pilot entry that neither the rank nor the noise explains.
        fault: The status of bad input, which spoils the estimate.
        doubt: The status of an estimate that may be poor.
    """

    frame: Selection | Vectors
    pilots: Block
    basis: Array
    coefficients: Array
    values: Array
    rank: Array
    active: Array | None
    noise: Array
    excess: Array
    fault: Array
    doubt: Array

    def tilt(self) -> Array:
        """(k,) the expected squared angle between each basis vector and the true column space."""
        variance = self.noise * self.pilots.spread + self.excess
        return (len(self.basis) - self.rank) * divide(variance, self.values**2)

    def lost_energy(self, coefficients: Array) -> Array:
        """The expected energy that the tilt leaves out of columns with these coefficients."""
        return jnp.sum(self.tilt() * jnp.sum(squared(coefficients), axis=1))

    def missed_energy(self, coefficients: Array) -> Array:
        """The energy of a direction that lives in a few columns, none of them a pilot; zero if none shows.

        The last basis vector is then made of noise, and catches one part in M - r of it, as a spike.
        """
        if self.values.size == 0:
            return jnp.zeros((), self.values.dtype)
        sizes = jnp.abs(coefficients[-1])
        buried = _rank.is_buried(
            self.values, self.noise * self.pilots.spread, (len(self.basis), self.frame.size)
        )
        is_spike = buried & (jnp.max(sizes) > _SPIKE * jnp.mean(sizes))
        return jnp.where(is_spike, jnp.max(sizes) ** 2 * (len(self.basis) - self.rank), 0)

    def typical_lost_energy(self) -> Array:
        """`lost_energy` for the whole matrix, if its other columns are like the pilots."""
        pilots, rank = self.frame.size, self.basis.shape[1]
        return self.lost_energy(self.coefficients) * (
            1 + (self.frame.length - pilots) / max(pilots - rank - 1, 1)
        )

    def tail_energy(self) -> Array:
        """The energy that the whole matrix seems to have beyond this rank."""
        return self.excess * (len(self.basis) - self.rank) * (self.frame.length - self.rank)


def learn_subspace(
    key: Array,
    instrument: Instrument,
    settings: Settings,
    columns: Array | None,
    power: Array,
    split: Array | None,
) -> Subspace:
    """Spend the share `split` of the power on the pilots, or all of it for None."""
    rows, width = instrument.shape
    frame = _choose_frame(key, columns, width, settings, instrument._precision)
    share = at_precision(power if split is None else power * split, instrument._precision)
    pilots = read_block(instrument, 1, Frame(rows), frame, share, evenly=True)
    subspace = _analyse(frame, pilots, instrument.noise, power, split, settings, columns is not None)
    if subspace.active is None or instrument.traceable:
        return subspace
    rank = int(subspace.rank)  # a real device is not sent the padding
    basis, coefficients, values = (
        subspace.basis[:, :rank],
        subspace.coefficients[:rank],
        subspace.values[:rank],
    )
    return subspace._replace(basis=basis, coefficients=coefficients, values=values, active=None)


@functools.partial(jax.jit, static_argnames=("width", "settings", "dtype"))
def _choose_frame(
    key: Array, columns: Array | None, width: int, settings: Settings, dtype: np.dtype
) -> Selection | Vectors:
    if settings.mixed:
        return Vectors(width, _random.orthonormal(key, (width, settings.pilots), dtype))
    return Selection(width, _random.choose(key, width, settings.pilots) if columns is None else columns)


@functools.partial(jax.jit, static_argnames=("settings", "own_columns"))
def _analyse(
    frame: Any,
    pilots: Block,
    noise: Array | None,
    power: Array,
    split: Array | None,
    settings: Settings,
    own_columns: bool,
) -> Subspace:
    fault = first_fault(
        (~is_positive(power) | (split is not None and ~((split > 0) & (split < 1))), Status.BAD_POWER),
        (noise is not None and ~is_valid(noise), Status.BAD_NOISE),
        (own_columns and ~_are_distinct_columns(frame), Status.BAD_PILOTS),
    )
    if settings.denoise == "sparse":
        pilots = pilots._replace(values=remove_outliers(pilots.values))
    frame, noise = at_precision_of((frame, noise), pilots.values)
    vectors, values = left_singular(pilots.values)
    rank, level, edge, too_low = _judge_spectrum(values, pilots, noise, settings)
    shape = rows, count = len(vectors), settings.pilots
    excess = jnp.maximum(_rank.residual_variance(values, rank, shape) - level * pilots.spread, 0)
    is_full = settings.rank is None and count < min(rows, frame.length) and rank == count
    fault = first_fault((fault != 0, fault), (~all_finite(values), Status.NOT_FINITE))
    is_unclear = settings.rank is None and noise is None and ~_rank.has_clear_gap(values, rank, shape)
    is_unchecked = noise is None and settings.rank == count < min(rows, frame.length)
    doubt = first_fault(
        (is_unclear, Status.RANK_UNCLEAR),
        (is_full, Status.RANK_FILLS_PILOTS),
        (too_low, Status.RANK_TOO_LOW),
        (is_unchecked, Status.UNCONFIRMED),
    )

    active = None if settings.rank is not None else jnp.arange(len(values)) < rank
    if active is None:
        basis, values = vectors[:, : settings.rank], values[: settings.rank]
    else:
        basis, values = jnp.where(active[None, :], vectors, 0), jnp.where(active, values, 0)
    coefficients = matmul(hermitian(basis), pilots.values)
    if settings.denoise == "gaussian":  # the nuclear norm's proximal step lowers each singular value
        coefficients *= jnp.maximum(1 - divide(edge, values), 0)[:, None]
    return Subspace(
        frame,
        pilots,
        basis,
        coefficients,
        values,
        rank,
        active,
        level,
        jnp.where(too_low, excess, 0),
        fault,
        doubt,
    )


def _judge_spectrum(
    values: Array, pilots: Block, noise: Array | None, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """The rank, the mean noise variance, the noise's spectral edge, and whether the rank is too low."""
    shape, is_complex = (len(pilots.values), settings.pilots), jnp.iscomplexobj(pilots.values)
    fixed = lax.stop_gradient(values)
    if noise is None:
        found = _rank.rank_without_noise(fixed, shape, is_complex, strict=settings.rank is not None)
        rank = found if settings.rank is None else jnp.asarray(settings.rank)
        variance = _rank.residual_variance(values, rank, shape)
        return rank, variance / pilots.spread, _rank.noise_edge(variance, shape), found > rank

    own = noise_at(noise, jnp.arange(pilots.values.size))
    entry_noise = own * (pilots.values.size / pilots.power)
    edge = _rank.noise_edge(entry_noise, shape)
    threshold = edge if settings.rank_rule == "scaled" else _rank.noise_edge(own, shape)
    rank = _rank.rank_above(fixed, threshold, shape) if settings.rank is None else jnp.asarray(settings.rank)
    too_low = _rank.exceeds_noise(fixed, rank, _rank.largest_variance(entry_noise), shape, is_complex)
    return rank, mean_variance(noise), edge, too_low


def _are_distinct_columns(frame: Selection) -> Array:
    ordered = jnp.sort(frame.indices)
    return (ordered[0] >= 0) & (ordered[-1] < frame.length) & jnp.all(jnp.diff(ordered) > 0)
