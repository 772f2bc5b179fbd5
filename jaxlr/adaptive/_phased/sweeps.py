"""The sweeps of beams that a method asks for, and the coordinates in which they are simple.

Write Z = T L C, where C is the transmit codebook and T^H T is what the receive codebook sees. Then a sweep of
all the combiners measures whole columns of Z in white noise, as the paper's pilots do those of L.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import Shape
from jaxlr._core.estimate import Factored
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import divide, hermitian, matmul, qr, solve_triangular, squared_norm, unvec
from jaxlr.adaptive._steps.query import BlockQuery, Decoded, at_precision_of, following
from jaxlr.beams._codebook import codebook, inverse_codebook
from jaxlr.maps._beams import Swept
from jaxlr.maps._frames import Frame, Vectors


class Sweep(BlockQuery):
    """Asks for every combiner against each precoder. `undo` takes the measurements to a block of Z."""

    undo: Array

    def decode(self, measurements: Array, after: Decoded | None = None) -> Decoded:
        return _decode(self, measurements, after)


@jax.jit
def _decode(sweep: Sweep, measurements: Array, after: Decoded | None) -> Decoded:
    sensing = sweep.sensing
    assert isinstance(sensing, Swept)
    assert sweep.active is not None
    values = jnp.where(
        sweep.active, divide(unvec(measurements, (sensing._left.size, sensing._right.size)), sensing.gain), 0
    )
    block = Decoded(matmul(sweep.undo, values), sweep.inflation, jnp.sum(sweep.active), sensing.power)
    return following(after, at_precision_of(block, measurements))


def sweep(hardware: PhaseShifters, combiners: Array, precoders: Array, power: Array, right: Frame) -> Sweep:
    """Beams of unit norm, or of zeros for padding, at one gain. The block is that of the whitened beams."""
    active = jnp.any(combiners != 0, axis=0)[:, None] & jnp.any(precoders != 0, axis=0)[None, :]
    inflation = divide(jnp.sum(active, dtype=power.dtype), power * hardware._reuse_of_power)
    sides = {"_left": Vectors(len(combiners), combiners), "_right": Vectors(len(precoders), precoders)}
    sensing = Swept._unchecked(
        shape=(len(combiners), len(precoders)),
        gain=jnp.sqrt(divide(1.0, inflation)),
        hardware=hardware,
        **sides,
    )
    undo = hardware._whiten(combiners, jnp.eye(combiners.shape[1], dtype=combiners.dtype))
    left = Vectors(len(combiners), hardware._whitened(combiners))
    return Sweep(sensing, jnp.arange(active.size), left, right, inflation, active, undo)


class Codebooks(Pytree):
    """The transmit codebook is the fixed one in this `order`, on these `antennas`, with these `turns`."""

    hardware: PhaseShifters = static()
    rows: int = static()
    order: Array
    antennas: Array
    turns: Array

    @classmethod
    def draw(cls, key: Array | None, hardware: PhaseShifters, shape: Shape, precision: np.dtype) -> Self:
        """At random, so that no channel hides from the first few beams; with no key, the fixed one."""
        width, dtype = shape[1], hardware._dtype(precision)
        if key is None:
            return cls(hardware, shape[0], jnp.arange(width), jnp.arange(width), jnp.ones(width, dtype))
        turns = hardware.round(random.normal(key, (width,), dtype)) * width**0.5
        order, antennas = (random.choose(own, width, width) for own in jax.random.split(key))
        return cls(hardware, shape[0], order, antennas, turns)

    def _constant(self, values: np.ndarray) -> Array:
        return jnp.asarray(values, self.turns.dtype)

    @property
    def precoders(self) -> Array:
        """C."""
        fixed = self._constant(codebook(len(self.order), self.hardware.bits))
        return self.turns[:, None] * fixed[self.antennas][:, self.order]

    @property
    def unprecode(self) -> Array:
        """C^-1."""
        inverse = self._constant(inverse_codebook(len(self.order), self.hardware.bits))
        return inverse[self.order][:, self.antennas] * jnp.conj(self.turns)[None, :]

    def share_alike(self, count: int) -> Array:
        """The share of the pairs of transmit antennas that the first `count` beams cannot tell apart."""
        beams, width = self.precoders[:, :count], len(self.order)
        alike = jnp.sum(abs(matmul(beams, hermitian(beams))) > 0.999 * count / width) - width
        return alike / max(width * (width - 1), 1)

    @property
    def combiners(self) -> Array:
        """A few more beams than antennas, if that leaves no RF chain idle: a larger codebook, cut short."""
        count = self.hardware._filling(self.rows)
        return self._constant(codebook(count, self.hardware.bits)[: self.rows] * (count / self.rows) ** 0.5)

    def _factors(self) -> tuple[Array, Array]:
        """Q and T of the whitened receive codebook, scaled so that a perfect one has a unitary T."""
        combiners = self.combiners
        return qr(hermitian(self.hardware._whitened(combiners)) * (self.rows / combiners.shape[1]) ** 0.5)

    def whole(self, precoders: Array, power: Array, right: Frame) -> Sweep:
        """The sweep that measures Z `right`, where `precoders` is C `right`."""
        plain = sweep(self.hardware, self.combiners, precoders, power, right)
        share = self.rows / self.combiners.shape[1]
        undo = matmul(hermitian(self._factors()[0]), plain.undo) * share**0.5
        return plain._replace(left=Frame(self.rows), inflation=plain.inflation * share, undo=undo)

    def to_antennas(self, left: Array) -> Array:
        """T^-1 left: columns of Z as columns of L."""
        return solve_triangular(self._factors()[1], left, lower=False)

    def on_beams(self, combiners: Array) -> Array:
        """T^-H combiners: the vectors that measure of Z what these beams measure of L."""
        return solve_triangular(hermitian(self._factors()[1]), combiners, lower=True)

    def restore(self, found: Factored) -> Factored:
        """L, from Z."""
        both = self.to_antennas(found.left), matmul(found.right, self.unprecode)
        return Factored(*(at_precision(part, found.dtype) for part in both))

    def noise_gains(self) -> tuple[Array, Array]:
        """By how much `restore` amplifies white noise in a column, and in a row."""
        on_columns = squared_norm(self.to_antennas(jnp.eye(self.rows, dtype=self.turns.dtype))) / self.rows
        return on_columns, squared_norm(self.unprecode) / len(self.order)
