"""What a staircase has read, and the same as one linear map with its noise.

Lines are in the order in which they were read. Readings are in units of the corner's size and gain.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.covariance import mean_variance, noise_at, variances_of
from jaxlr._core.estimate import unknowns
from jaxlr._core.precision import at_precision
from jaxlr._linalg import (
    cholesky,
    cholesky_solve,
    divide,
    epsilon,
    hermitian,
    inner,
    left_singular,
    magnitude,
    matmul,
    squared,
    vec,
)
from jaxlr.adaptive._stairs.schedule import Schedule
from jaxlr.adaptive._steps.rank import chance_range

# Few readings are spare, so a mere suspicion of a higher rank is flagged, though it changes no number.
SUSPICION = 0.01  # bounds the chance of a false one, loosely: that is about ten times less
_SLACK = 1.1  # a residual is a little above its chi-square law, which holds to first order

Pair = tuple[Array, Array]
Side = TypeVar("Side")


def by_axis(axis: int, own: Side, other: Side) -> tuple[Side, Side]:
    """The pair in the order (rows, columns), where `own` belongs to `axis`."""
    return (other, own) if axis else (own, other)


class Sketch(NamedTuple):
    """The block read so far, as rows columns^H. One side is orthonormal, and aims the next round."""

    rows: Array
    columns: Array

    def turned(self, axis: int) -> "Sketch":
        """The same block, with this side's singular vectors in its place. The other must be orthonormal."""
        vectors = left_singular(self[axis])[0]
        other = matmul(self[1 - axis], matmul(hermitian(self[axis]), vectors))
        return Sketch(*by_axis(axis, vectors, other))


class Record(NamedTuple):
    """What a staircase has read.

    Attributes:
        unit: The size of an entry that counts as 1.
        gain: The corner's gain.
        noise: The noise variance of a corner entry: as given, or else as the corner shows it.
        residual: The variance that the rank leaves of the corner; NaN if it leaves no freedom.
        is_too_low: Whether the corner shows a higher rank.
        is_suspect: Whether it hints at one, against known noise.
        is_faint: Whether its weakest direction could be noise or rounding.
        blocks: For each leg, (lines, r) its lines' coefficients on its `aims`.
        gains: For each leg, (r,) its gains over the corner's.
        outside: The frame that a last leg read in place of its lines, if it skips.
    """

    unit: Array
    gain: Array
    noise: Array
    corner: Array
    residual: Array
    is_too_low: Array
    is_suspect: Array
    is_faint: Array
    blocks: tuple[Array, ...]
    aims: tuple[Array, ...]
    gains: tuple[Array, ...]
    outside: Any = None


def pad_lines(known: Array, length: int) -> Array:
    """With zeros for the lines that are not known."""
    return jnp.pad(known, ((0, length - len(known)), (0, 0)))


class Groups(NamedTuple):
    """Runs of lines that were read alike: each one's axis, first line and size, and each line's group."""

    axes: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray
    of_lines: Array


class Readings:
    """A record as one linear map, and its noise."""

    def __init__(self, schedule: Schedule, record: Record, noise: Array | None) -> None:
        self.schedule, self.record, self.legs = schedule, record, schedule.legs
        self.dtype = jnp.result_type(record.corner, *record.blocks)
        # The aims of each axis stand side by side, so that one product serves all of its legs.
        self.aims = [
            jnp.concatenate(
                [jnp.zeros((schedule.shape[1 - axis], 0), self.dtype)]
                + [
                    pad_lines(aim, schedule.shape[1 - axis])
                    for leg, aim in zip(self.legs, record.aims, strict=True)
                    if leg.axis == axis
                ],
                axis=1,
            )
            for axis in (0, 1)
        ]
        self.values = self._in_order(record.corner, record.blocks).astype(self.dtype)
        ones = jnp.ones(record.corner.shape, record.gain.dtype)
        pairs = zip(record.gains, record.blocks, strict=True)
        self.gains = self._in_order(
            ones, [jnp.broadcast_to(gains[None, :], block.shape) for gains, block in pairs]
        )
        self.colour = None
        if noise is not None and noise.ndim:
            relative = noise_at(noise, jnp.arange(len(self.values))) / mean_variance(noise)
            self.colour = at_precision(relative, self.dtype)
        self.spreads = (1 if self.colour is None else variances_of(self.colour)) / self.gains**2
        self.knows_noise, self.spare = (
            noise is not None,
            len(self.values) - unknowns(schedule.shape, schedule.rank),
        )
        self.groups = self._group()
        self.rounding = (epsilon(self.values) * magnitude(self.values)) ** 2
        excess = jnp.maximum(record.residual - record.noise, 0)
        self.corner_tail = jnp.where(record.is_too_low & self.knows_noise, excess, 0)

    def _in_order(self, corner: Array, blocks: Any) -> Array:
        flat = [
            jnp.conj(block).ravel() if leg.axis else vec(block)
            for leg, block in zip(self.legs, blocks, strict=True)
        ]
        return jnp.concatenate([vec(corner), *flat])

    def _gather(self, corner: Array, by_row: Array, by_column: Array, *, evenly: bool = False) -> Array:
        """The readings, from what every line would give on every aim.

        `evenly` credits the readings of a leg that skips to all of its lines alike.
        """
        rank, flat = self.schedule.rank, [vec(corner)]
        for number, leg in enumerate(self.legs):
            table = (by_row, by_column)[leg.axis][:, number // 2 * rank :][:, :rank]
            if leg.skips and evenly:
                block = jnp.broadcast_to(table.sum(axis=0, keepdims=True) / leg.size, (leg.size, rank))
            elif leg.skips:
                outside = self.record.outside
                block = outside.combine(table.T).T if leg.axis else outside.analyse(table)
            else:
                block = jnp.concatenate([table[leg.start : leg.stop], table[: max(leg.stop - len(table), 0)]])
            flat.append(block.ravel() if leg.axis else vec(block))
        return jnp.concatenate(flat)

    def of(self, left: Array, right: Array) -> Array:
        """The readings of left right^T, for (M, k) and (N, k) factors."""
        rows, columns = self.schedule.stairs[0]
        return self._gather(
            matmul(left[:rows], right[:columns].T),
            matmul(left, matmul(right.T, self.aims[0])),
            matmul(right, matmul(left.T, jnp.conj(self.aims[1]))),
        )

    def weigher(self, noise: Array, tail: Array) -> tuple[Callable[[Array], Array], Array]:
        """Multiplication by the readings' inverse covariance, and their inverse variances."""
        tail = tail + self.rounding
        weights = 1 / (noise * self.spreads + tail)
        if self.colour is None or self.colour.ndim == 1:
            return lambda values: weights * values, weights
        covariance = noise * self.colour / self.gains[:, None] / self.gains[None, :]
        factor = cholesky(covariance + tail * jnp.eye(len(covariance), dtype=tail.dtype))
        return lambda values: cholesky_solve(factor, values), weights

    def assess(self, residual: Array, noise: Array, unfitted: Array) -> tuple[Array, Array, Array]:
        """The noise and the tail that a fit's residual shows, and whether a tail is at least suspected.

        Only known noise can be told from a tail. `unfitted` counts the unknowns that were too weak to take
        their share of the noise.
        """
        energies, zero, spare = squared(residual), jnp.zeros_like(noise), self.spare + unfitted
        if self.spare == 0:
            return noise, zero, jnp.asarray(False)
        if not self.knows_noise:
            return jnp.sum(energies / self.spreads) / spare, zero, jnp.asarray(False)

        def newton(_: Array, tail: Array) -> Array:
            variances = noise * self.spreads + self.rounding + tail
            least = jnp.min(variances)
            terms = energies / variances
            slope = jnp.sum(terms * (least / variances))
            return jnp.maximum(tail + (terms.sum() / spare - 1) * least * divide(terms.sum(), slope), 0)

        ratio = inner(residual, self.weigher(noise, zero)[0](residual)) / (_SLACK * spare)
        limits = functools.partial(chance_range, spare, jnp.iscomplexobj(residual))
        tail = jnp.where(ratio > limits()[1], lax.fori_loop(0, 4, newton, zero), self.corner_tail)
        return noise, tail, (ratio > limits(SUSPICION)[1]) | self.record.is_suspect

    def _group(self) -> Groups:
        """In white noise, lines differ only by their rounds."""
        shape, of_lines = self.schedule.shape, []
        firsts: list[np.ndarray] = []
        for axis, length in enumerate(shape):
            starts = np.unique([0, *(stair[axis] % length for stair in self.schedule.stairs)])
            lines, before = jnp.arange(length), sum(map(len, firsts))
            if self.colour is None:
                lines = jnp.sum(lines[:, None] >= starts[None, 1:], axis=1)
            firsts.append(starts if self.colour is None else np.arange(length))
            of_lines.append(before + lines)
        sizes = [np.diff(starts, append=length) for starts, length in zip(firsts, shape, strict=True)]
        axes = np.repeat([0, 1], list(map(len, firsts)))
        return Groups(axes, np.concatenate(firsts), np.concatenate(sizes), jnp.concatenate(of_lines))

    def information(self, bases: Pair, weights: Array) -> Array:
        """(groups, r, r) the inverse covariance of a line, given the other side."""
        shapes = [
            (length, aims.shape[1]) for length, aims in zip(self.schedule.shape, self.aims, strict=True)
        ]
        like = [jax.ShapeDtypeStruct(shape, weights.dtype) for shape in (self.schedule.stairs[0], *shapes)]
        corner, *tables = jax.linear_transpose(functools.partial(self._gather, evenly=True), *like)(weights)

        def on(axis: int) -> Array:
            firsts, own, other = (
                self.groups.firsts[self.groups.axes == axis],
                corner.T if axis else corner,
                bases[1 - axis],
            )
            aims = jnp.conj(self.aims[1]) if axis else self.aims[0]
            seen = jnp.concatenate([matmul(other.T, aims), other[: own.shape[1]].T], axis=1)
            in_corner = own[np.minimum(firsts, len(own) - 1)] * (firsts < len(own))[:, None]
            lines = jnp.concatenate([tables[axis][firsts], in_corner], axis=1)
            return matmul(seen[None] * lines[:, None, :], hermitian(seen)[None])

        return jnp.concatenate([on(0), on(1)])
