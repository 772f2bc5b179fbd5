"""Step 1 of the paper's methods: measure pilots, and learn the column space from them."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.checks import (
    Scalar,
    all_finite,
    as_indices,
    as_key,
    as_positive,
    as_rank,
    check_choice,
    is_concrete,
)
from jaxlr._core.covariance import mean_variance, noise_at
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import static
from jaxlr._core.status import Status, first_fault
from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence
from jaxlr._inference.chi_squared import quantile
from jaxlr._inference.spectrum import (
    FirstRound,
    first_round,
    has_clear_gap,
    largest_variance,
    noise_edge,
    rank_above,
    rank_without_noise,
)
from jaxlr._linalg import divide, hermitian, left_singular, magnitude, matmul, sqrt, squared
from jaxlr.adaptive._policy import Policy, Query, Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._steps.query import BlockQuery, Decoded, at_precision_of, design_block
from jaxlr.adaptive._steps.subspace import Subspace, from_columns, from_pilots
from jaxlr.maps._frames import Frame, Selection, Vectors, complement
from jaxlr.solvers._robust import remove_outliers
from jaxlr.theory._error_model import as_pilot_count, step_counts

_ROBUST_MARGIN = 10


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static choices of step 1. A `rank` of None is estimated."""

    rank: int | None
    pilots: int
    mixed: bool
    rank_rule: str
    denoise: str | None


def as_settings(
    spec: Spec,
    rank: Any,
    pilots: Any,
    mixed: bool = False,
    rank_rule: str = "scaled",
    denoise: str | None = None,
) -> tuple[Settings, Array | None]:
    """Checked settings, and the caller's own pilot columns if there are any."""
    shape = spec.shape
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
    if spec.noise is None and (rank is None or denoise) and min(shape[0], count) <= (rank or 1):
        raise ValueError(
            f"{count} pilots of {shape[0]} rows leave nothing to estimate the noise from; "
            "measure more pilots, or give the instrument its noise."
        )
    return Settings(rank, count, bool(mixed), rank_rule, denoise), columns


class Piloted(Policy):
    """The paper's two steps, on which the other methods build: pilots, then a `second` round on the `others`.

    `split` is the pilots' share of the power, or None if nothing follows.
    """

    steps: ClassVar[int] = 2
    settings: Settings = static()
    key: Array
    columns: Array | None
    power: Array
    split: Array | None
    subspace: Any = None
    others: Any = None
    second: Any = None

    @classmethod
    def begin(cls, spec: Spec, key: Array, *, power: Scalar, split: Any, **keywords: Any) -> "Piloted":
        """`split` may be a function of the settings and the power. A subclass's fields are keywords too."""
        shared = {field.name for field in dataclasses.fields(Settings)} & keywords.keys()
        settings, columns = as_settings(spec, **{name: keywords.pop(name) for name in shared})
        total = as_positive("power", power)
        share = as_positive("split", split(settings, total) if callable(split) else split, below=1)
        policy = cls(spec, settings, as_key(key), columns, total, share, **keywords).checked()
        ranks = range(min(spec.shape[0], settings.pilots) + 1) if settings.rank is None else [settings.rank]
        first, *later = max(map(policy.counts_at, ranks), key=sum)
        spec.check_run_length(first + sum(later), exact=settings.rank is not None)
        return policy if sum(later) else policy._replace(split=None)

    def checked(self) -> Self:
        """The policy, once what is its own has been checked."""
        return self

    def counts_at(self, rank: int) -> tuple[int, ...]:
        return step_counts(self.spec.shape, rank, self.settings.pilots, self.name)

    @property
    def counts(self) -> tuple[int, ...] | None:
        return self.counts_at(self.settings.rank) if self.settings.rank and not self.spec.hardware else None

    def arguments(self) -> dict[str, Any]:
        pilots = self.settings.pilots if self.columns is None else self.columns
        split = 0.5 if self.split is None else self.split
        return dataclasses.asdict(self.settings) | vars(self) | {"pilots": pilots, "split": split}

    def design(self, step: int) -> Query:
        return self.design_pilots(self.key) if step == 1 else self.design_other_columns(self.later_power)

    def absorb(self, step: int, query: Any, measurements: Array) -> Self:
        return (self.absorb_pilots if step == 1 else self.absorb_second)(query, measurements)

    def estimate(self) -> AdaptiveEstimate:
        if self.second is None:
            return from_pilots(self.subspace)
        return from_columns(self.subspace, self.others, self.second)

    def design_pilots(self, key: Array) -> BlockQuery:
        """Step 1: whole columns, or combinations of columns."""
        (rows, width), precision = self.spec.shape, self.spec.precision
        frame = _choose_frame(key, self.columns, width, self.settings, precision)
        share = at_precision(self.power if self.split is None else self.power * self.split, precision)
        return design_block(self.spec, Frame(rows), frame, share, evenly=True)

    def absorb_pilots(self, query: BlockQuery, measurements: Array) -> Self:
        """Learn the column space."""
        pilots, noise, own_columns = query.decode(measurements), self.spec.noise, self.columns is not None
        found = _analyse(query.right, pilots, noise, self.power, self.split, self.settings, own_columns)
        if found.active is not None and not self.spec.takes_padding and is_concrete(found.rank):
            rank = int(found.rank)  # a real device is not sent the padding
            found = found._replace(
                basis=found.basis[:, :rank],
                coefficients=found.coefficients[:rank],
                values=found.values[:rank],
                active=None,
            )
        return self._replace(subspace=found)

    @property
    def later_power(self) -> Array:
        """The power that the pilots leave."""
        share = 0 if self.split is None else 1 - self.split
        return at_precision(self.power * share, self.subspace.basis.dtype)

    def design_other_columns(self, power: Array) -> BlockQuery:
        """The paper's step 2: the coefficients Q_2, on the frame that the pilots left out."""
        subspace = self.subspace
        others, active = complement(subspace.frame), subspace.active
        if active is not None:
            active = jnp.broadcast_to(active[:, None], (len(active), others.size))
        left = Vectors(len(subspace.basis), subspace.basis)
        return design_block(self.spec, left, others, power, subspace.pilots, active=active)

    def absorb_second(self, query: Any, measurements: Array) -> Self:
        subspace, second = self.subspace, query.decode(measurements, self.subspace.pilots)
        if self.columns is None and second.values.size:
            ratio = thresholds.FADED ** (3.0 if self.spec.hardware else 1.0)  # rounded beams lose energy too
            has_faded = _has_faded(subspace, second, ratio) & (subspace.doubt == 0)
            subspace = subspace.doubting(has_faded, Status.CONTRADICTED)
        return self._replace(subspace=subspace, others=query.right, second=second)


@functools.partial(jax.jit, static_argnames=("width", "settings", "dtype"))
def _choose_frame(
    key: Array, columns: Array | None, width: int, settings: Settings, dtype: np.dtype
) -> Selection | Vectors:
    if settings.mixed:
        return Vectors(width, random.orthonormal(key, (width, settings.pilots), dtype))
    return Selection(width, random.choose(key, width, settings.pilots) if columns is None else columns)


@functools.partial(jax.jit, static_argnames=("settings", "own_columns"))
def _analyse(
    frame: Any,
    pilots: Decoded,
    noise: Array | None,
    power: Array,
    split: Array | None,
    settings: Settings,
    own_columns: bool,
) -> Subspace:
    fault = bad_input(power, split, noise)
    fault = first_fault(
        (fault != 0, fault), (own_columns and ~_are_distinct_columns(frame), Status.BAD_PILOTS)
    )
    if settings.denoise == "sparse":
        pilots = pilots._replace(values=remove_outliers(pilots.values))
    frame, noise = at_precision_of((frame, noise), pilots.values)
    vectors, values = left_singular(pilots.values)
    rank, level, edge, shown = _judge_spectrum(values, pilots, noise, settings)
    shape = rows, count = len(vectors), settings.pilots
    is_full = settings.rank is None and count < min(rows, frame.length) and rank == count
    fault = first_fault((fault != 0, fault), (~all_finite(values), Status.NOT_FINITE))
    is_unclear = settings.rank is None and noise is None and ~has_clear_gap(values, rank, shape)
    is_unchecked = noise is None and settings.rank == count < min(rows, frame.length)
    doubt = first_fault(
        (is_unclear, Status.RANK_UNCLEAR),
        (is_full, Status.RANK_FILLS_PILOTS),
        (shown.is_too_low, Status.RANK_TOO_LOW),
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
    variance = level * pilots.inflation
    return Subspace(
        frame=frame,
        pilots=pilots,
        basis=basis,
        coefficients=coefficients,
        values=values,
        rank=rank,
        active=active,
        noise=level,
        shown=shown,
        excess=jnp.where(shown.is_too_low, jnp.maximum(shown.residual - variance, 0), 0),
        unseen=None if active is None else _unseen(values, rank, shown, variance, basis, frame),
        fault=fault,
        doubt=doubt,
    )


def _unseen(
    values: Array, rank: Array, shown: FirstRound, variance: Array, basis: Array, frame: Frame
) -> tuple[Evidence, Array]:
    """What the pilots say of the energy beyond an estimated rank, and the energy of its weakest direction."""
    entries = (len(basis) - rank).astype(values.dtype) * (frame.length - rank)
    freedom = jnp.maximum(shown.freedom, 1) * (1 + jnp.iscomplexobj(basis))
    total, noise = (entries * jnp.nan_to_num(each) for each in (shown.residual, variance))
    weakest = values[jnp.maximum(rank - 1, 0)] ** 2 - (len(basis) + frame.size) * jnp.nan_to_num(variance)
    return Evidence(total, noise, freedom, freedom), weakest * (frame.length / frame.size)


def _judge_spectrum(
    values: Array, pilots: Decoded, noise: Array | None, settings: Settings
) -> tuple[Array, Array, Array, FirstRound]:
    """The rank, the mean noise variance, the noise's spectral edge, and what the rank leaves."""
    shape, is_complex = (len(pilots.values), settings.pilots), jnp.iscomplexobj(pilots.values)
    fixed, rank = lax.stop_gradient(values), None if settings.rank is None else jnp.asarray(settings.rank)
    if noise is None:
        if rank is None:
            rank = rank_without_noise(fixed, shape, is_complex, thresholds.FALSE_DIRECTION)
        shown = first_round(values, rank, None, shape, is_complex)
        return rank, shown.residual / pilots.inflation, noise_edge(shown.residual, shape), shown

    own = noise_at(noise, jnp.arange(pilots.values.size))
    entry_noise = own * (pilots.values.size / pilots.power)
    edge = noise_edge(entry_noise, shape)
    threshold = edge if settings.rank_rule == "scaled" else noise_edge(own, shape)
    rank = rank_above(fixed, threshold, shape) if rank is None else rank
    shown = first_round(values, rank, largest_variance(entry_noise), shape, is_complex)
    return rank, mean_variance(noise), edge, shown


@jax.jit
def _has_faded(subspace: Subspace, second: Decoded, ratio: float) -> Array:
    """Whether the other columns hold this many times less energy than the pilots, beyond chance.

    Random pilots are a fair sample of the columns, whatever the matrix. A transmitter that fails leaves
    less, and so do conjugated measurements, since the pilots then show the wrong subspace.
    """
    scale, others = magnitude(subspace.values), second.values.shape[1]
    pilots, later = (
        jnp.sum(squared(values / scale), axis=0) - (sqrt(subspace.block_error(block, 1)) / scale) ** 2
        for values, block in ((subspace.coefficients, subspace.pilots), (second.values, second))
    )
    # Fisher's sum of the logarithms of their places among the others; twice it is at most chi-squared.
    places = (1 + jnp.sum(later[None, :] >= pilots[:, None], axis=1, dtype=scale.dtype)) / (1 + others)
    is_rare = -jnp.mean(jnp.log(places)) > quantile(
        jnp.asarray(2.0 * len(pilots), scale.dtype), thresholds.QUIET
    )
    # Pilots that are much noise, or much beyond the rank, seem stronger in their own subspace than they are.
    is_clear = thresholds.CLEAR_OF_NOISE * subspace.lost_energy(subspace.coefficients / scale) < pilots.sum()
    is_quiet = ratio * (jnp.mean(later) + jnp.std(later) / others**0.5) < jnp.mean(pilots)
    return is_clear & is_quiet & is_rare


def _are_distinct_columns(frame: Selection) -> Array:
    ordered = jnp.sort(frame.indices)
    return (ordered[0] >= 0) & (ordered[-1] < frame.length) & jnp.all(jnp.diff(ordered) > 0)
