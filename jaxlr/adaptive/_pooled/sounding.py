"""Which pairs of beams to measure. All are drawn at the start, and what is learnt replaces those to come."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import hermitian, matmul, semidefinite_eigh
from jaxlr.adaptive._phased.sweeps import Codebooks
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._pooled.schedule import Schedule
from jaxlr.maps import Beams


class Plan(Pytree):
    """The `beams` of the whole run at unit norm: (M, p) combiners and (N, p) precoders."""

    schedule: Schedule = static()
    hardware: Any = static()
    key: Array
    beams: tuple[Array, Array]

    @classmethod
    def at_random(cls, key: Array, spec: Spec, schedule: Schedule, is_complex: bool) -> Self:
        """Phases if the beams may be complex, and signs if not."""
        shifters = spec.hardware or PhaseShifters(None if is_complex else 1)
        key, *keys = jax.random.split(key, 3)
        places, repeats, checks = np.arange(schedule.count), schedule.repeats, schedule.checks
        places[checks : checks + repeats] = places[-repeats:] = np.arange(repeats)
        combiners, precoders = (
            shifters.round(random.normal(own, (size, schedule.count), shifters._dtype(spec.precision)))
            for own, size in zip(keys, spec.shape, strict=True)
        )
        return cls(
            schedule,
            spec.hardware,
            key,
            (combiners[:, places], precoders[:, places - places % schedule.chains]),
        )

    def part(self, start: Any, count: int) -> tuple[Array, Array]:
        combiners, precoders = (lax.dynamic_slice_in_dim(own, start, count, axis=1) for own in self.beams)
        return combiners, precoders

    def as_map(self, start: Any, count: int, gain: Array) -> Beams:
        combiners, precoders = self.part(start, count)
        shape = len(combiners), len(precoders)
        return Beams._unchecked(shape=shape, receive=combiners, send=gain * precoders, hardware=self.hardware)

    def written(self, start: Any, beams: tuple[Array, Array]) -> Self:
        combiners, precoders = (
            lax.dynamic_update_slice_in_dim(own, new.astype(own.dtype), start, axis=1)
            for own, new in zip(self.beams, beams, strict=True)
        )
        return self._replace(beams=(combiners, precoders))

    def formed(self, vectors: Array) -> Array:
        """The beams that the hardware makes of these columns."""
        return vectors if self.hardware is None else self.hardware.round(vectors)

    def with_sweep(self, start: Any, side: int, probes: Array) -> Self:
        """With every beam of a codebook on one `side`, against each of these probes on the other."""
        rows, columns = map(len, self.beams)
        if self.hardware is None:
            book = jnp.eye((rows, columns)[side], dtype=probes.dtype)
        else:
            books = Codebooks.draw(self.key, self.hardware, (rows, columns), probes.dtype)
            book = books.precoders if side else books.combiners
        own, other = sweep_order(self.schedule, side)
        beams = book[:, own], probes[:, other]
        return self.written(start, beams[::-1] if side else beams)

    def with_pairs(self, start: Any, sides: list[tuple[Array, Array]]) -> Self:
        """With the strongest pairs of two sides' eigenvectors, from `start` up to the last repeats."""
        (strengths, combiners), (weights, precoders) = sides
        count, chains = self.schedule.count, self.schedule.chains
        groups = np.resize(np.arange(len(strengths)), (-(-len(strengths) // chains), chains))
        order = jnp.argsort(-jnp.outer(strengths[groups].sum(axis=1), weights).ravel())
        places = jnp.arange(count)
        group, column = jnp.divmod(order[(places - start) // chains % len(order)], len(weights))
        is_new = ((start <= places) & (places < count - self.schedule.repeats))[None, :]
        beams = (
            self.formed(combiners)[:, jnp.asarray(groups)[group, places % chains]],
            self.formed(precoders)[:, column],
        )
        combiners, precoders = (
            jnp.where(is_new, new, old) for new, old in zip(beams, self.beams, strict=True)
        )
        return self._replace(beams=(combiners, precoders))

    def eigenvectors(self, covariance: Array, tie: float, free: Array | None = None) -> tuple[Array, Array]:
        """The eigenvalues, largest first, and vectors of what the projector `free` leaves of a covariance.

        Those within a `tie`, a share of the trace, are mixed at random and not by rounding. The directions
        that are not free come last.
        """
        size, trace = len(covariance), jnp.trace(covariance).real
        draws = random.normal(self.key, (size, size), covariance.dtype, random.Stream.MATRIX)
        least = tie * (trace + (trace == 0))
        lifted = covariance + least * matmul(draws, hermitian(draws)) / size
        return semidefinite_eigh(lifted if free is None else matmul(free, lifted, free))


def sweep_order(schedule: Schedule, side: int) -> tuple[np.ndarray, np.ndarray]:
    """For each measurement of a sweep, its beam of the codebook and its probe. A use has one precoder."""
    together = schedule.chains if side else 1
    group, own, chain = np.indices((schedule.widths[side] // together, schedule.lengths[side], together))
    return own.ravel(), (group * together + chain).ravel()
