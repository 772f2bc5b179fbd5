"""How a round of `sense` becomes a map, and its measurements a table: directly, or through phase shifters.

A table has a row for each beam: L f for a sweep down a column, and L^H w for one along a row.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import Shape
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import divide, hermitian, matmul, qr, solve_triangular, squared, take
from jaxlr.adaptive._instrument import Simulation
from jaxlr.adaptive._krylov.basis import Basis
from jaxlr.adaptive._krylov.schedule import Read, Schedule
from jaxlr.adaptive._phased.sweeps import Codebooks
from jaxlr.adaptive._staircase.schedule import by_axis
from jaxlr.beams._align import align, aligned_combiners
from jaxlr.maps._beams import Swept
from jaxlr.maps._bilinear import Bilinear, between
from jaxlr.maps._frames import Frame, Product, Reflected, Selection, Vectors


class Sweep(NamedTuple):
    """One round. Each measurement along a beam has that beam's share of the power; padding has none.

    The instrument is asked for the `applied` beams, which act as the `beams` do on the matrix that is sensed.
    If they are rounded, `fidelities` are their squared cosines with the vectors that were wanted.
    """

    read: Read
    applied: Array
    beams: Array
    shares: Array
    fidelities: Any = None

    @property
    def power(self) -> Array:
        """Its share in all."""
        return self.read.size * self.shares.sum()


class Sweeper(Pytree):
    """For an instrument that can apply any map. A measurement with all the power would have this `gain`."""

    schedule: Schedule = static()
    gain: Array

    def sweep(self, side: int, read: Read, targets: Array, shares: Array, *, is_last: bool = False) -> Sweep:
        """The sweep of a side along the first `read.width` of these unit vectors, or as near as can be."""
        shares = jnp.where(jnp.arange(len(targets)) < read.width, shares, 0)
        return Sweep(read, targets, targets, shares)

    def as_map(self, side: int, sweep: Sweep, read: Read, basis: Basis | None) -> Bilinear:
        """The map of a sweep, whose `read` is static."""
        length = self.schedule.lengths[side]
        frame = (
            Reflected(length, basis.normals[: read.skip], read.skip) if basis and read.skip else Frame(length)
        )
        if read.size < frame.size:
            chosen = Selection(frame.size, jnp.arange(read.size, dtype=jnp.int32))
            frame = Product(length, frame, chosen) if read.skip else chosen
        beams = (sweep.applied * jnp.sqrt(sweep.shares)[:, None])[: read.width].T
        return between(*by_axis(self.schedule.axis(side), frame, Vectors(len(beams), beams)), self.gain)

    def received(self, side: int, sweep: Sweep, read: Read, measurements: Array) -> Array:
        """The table of the measurements of `as_map`."""
        places, mask = self._places(side, sweep, read)
        return self._decoded(side, sweep, jnp.where(mask, take(measurements, jnp.where(mask, places, 0)), 0))

    def simulated(
        self, side: int, sweep: Sweep, basis: Basis | None, simulation: Simulation, step: Any, first: Any
    ) -> Array:
        """What `received` would give, on padded arrays. The sweep begins at this `first` place in the run."""
        width, length = len(sweep.shares), self.schedule.lengths[side]
        sensing, is_row = self.as_map(side, sweep, Read(width, 0, length), None), self.schedule.axis(side)
        block = sensing._block(sensing(simulation._truth))
        clean = block if is_row else block.T
        if basis is not None and not self.schedule.chains:
            turn = jnp.conj if is_row else jnp.asarray
            clean = turn(basis.coordinates(turn(clean), sweep.read.skip))
        places, mask = self._places(side, sweep, sweep.read)
        order = (places.T if is_row else places).ravel()
        noise = simulation._noise(step, sensing, clean.dtype, first + order, order, sweep.read.count)
        noise = noise.reshape(length, width).T if is_row else noise.reshape(width, length)
        return self._decoded(side, sweep, jnp.where(mask, clean + noise, 0))

    def restored(self, side: int, vectors: Array) -> Array:
        """Rows of a table, as vectors of the matrix itself."""
        return vectors

    def _places(self, side: int, sweep: Sweep, read: Read) -> tuple[Array, Array]:
        """Each entry's place among the round's measurements, and whether it is one."""
        beams = jnp.arange(len(sweep.shares))[:, None]
        positions = jnp.arange(self.schedule.lengths[side])[None, :] - read.skip
        places = beams + read.width * positions if self.schedule.axis(side) else positions + read.size * beams
        return places, (beams < read.width) & (positions >= 0) & (positions < read.size)

    def _decoded(self, side: int, sweep: Sweep, values: Array) -> Array:
        values = values * divide(1 / self.gain, jnp.sqrt(sweep.shares))[:, None]
        return jnp.conj(values) if self.schedule.axis(side) else values


class PhasedSweeper(Sweeper):
    """Sweeps run over codebooks, so the matrix that is sensed is A^H L C, in white noise.

    Attributes:
        codebooks: For each axis, its beams as columns.
        frames: A, which is the combiners once their noise is whitened, and C.
        inverses: Their right inverses.
    """

    hardware: PhaseShifters = static()
    codebooks: tuple[Array, Array]
    frames: tuple[Array, Array]
    inverses: tuple[Array, Array]

    @classmethod
    def draw(cls, key: Array, draws: Array, plain: Sweeper, hardware: PhaseShifters, shape: Shape) -> Self:
        """The signs of the `draws`, one for each receive antenna, spread every combiner over all angles."""
        drawn = Codebooks.draw(key, hardware, shape, plain.gain.dtype)
        combiners = jnp.where(draws[:, None] < 0, -drawn.combiners, drawn.combiners)
        precoders = drawn.precoders
        whitened = hardware._whitened(combiners)
        basis, triangle = qr(hermitian(whitened))
        inverse = hermitian(solve_triangular(triangle, hermitian(basis), lower=False))
        return cls(
            plain.schedule,
            plain.gain,
            hardware,
            (combiners, precoders),
            (whitened, precoders),
            (inverse, drawn.unprecode),
        )

    def sweep(self, side: int, read: Read, targets: Array, shares: Array, *, is_last: bool = False) -> Sweep:
        """Rounding leaves a random part in a beam, which explores. The last beams are designed together."""
        axis = 1 - self.schedule.axis(side)
        hardware = self.hardware
        is_used = jnp.arange(len(targets)) < read.width
        wanted = matmul(self.frames[axis], targets.T)
        if not is_last:
            applied = hardware.round(wanted)
        elif axis:
            applied = align(hardware, wanted, len(targets), read.width)
        else:
            applied = aligned_combiners(hardware, wanted, jnp.sum(jnp.any(targets != 0, axis=1)))
        applied = jnp.where(is_used[None, :], applied, 0)
        beams = matmul(self.inverses[axis], applied if axis else hardware._whitened(applied))
        # The RF chains of one use share a precoder, and so a gain.
        share = divide(jnp.sum(shares * is_used), jnp.sum(is_used, dtype=self.gain.dtype))
        return Sweep(
            read, applied.T, beams.T, share * is_used, squared(jnp.sum(beams.T * jnp.conj(targets), axis=1))
        )

    def as_map(self, side: int, sweep: Sweep, read: Read, basis: Basis | None) -> Bilinear:
        axis = self.schedule.axis(side)
        sides = by_axis(axis, self.codebooks[axis][:, : read.size], sweep.applied[: read.width].T)
        left, right = (Vectors(len(vectors), vectors) for vectors in sides)
        gain = self.gain * jnp.sqrt(sweep.shares[0])
        shape = left.length, right.length
        return Swept._unchecked(shape=shape, _left=left, _right=right, gain=gain, hardware=self.hardware)

    def restored(self, side: int, vectors: Array) -> Array:
        return matmul(vectors, jnp.conj(self.inverses[self.schedule.axis(side)]))

    def _decoded(self, side: int, sweep: Sweep, values: Array) -> Array:
        if self.schedule.axis(side):
            return super()._decoded(side, sweep, self.hardware._whiten(sweep.applied.T, values))
        return super()._decoded(side, sweep, self.hardware._whiten(self.codebooks[0], values.T).T)
