"""Which pairs of beams to measure. All are drawn at the start, and what is learnt replaces those to come."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import divide, epsilon, hermitian, matmul, qr, semidefinite_eigh
from jaxlr.adaptive._phased.sweeps import Codebooks
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._pooled.schedule import Schedule
from jaxlr.maps import Beams

_MIXING = 0.25  # the power of its energy by which a direction enters the next probe
_ROUNDING = 100  # rounding units of a covariance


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
        receive, send = (
            shifters.round(random.normal(own, (size, schedule.count), shifters._dtype(spec.precision)))
            for own, size in zip(keys, spec.shape, strict=True)
        )
        return cls(
            schedule, spec.hardware, key, (receive[:, places], send[:, places - places % schedule.chains])
        )

    def part(self, start: Any, count: int) -> tuple[Array, Array]:
        receive, send = (lax.dynamic_slice_in_dim(own, start, count, axis=1) for own in self.beams)
        return receive, send

    def as_map(self, start: Any, count: int, gain: Array) -> Beams:
        receive, send = self.part(start, count)
        shape = len(receive), len(send)
        return Beams._unchecked(shape=shape, receive=receive, send=gain * send, hardware=self.hardware)

    def written(self, start: Any, beams: tuple[Array, Array]) -> Self:
        receive, send = (
            lax.dynamic_update_slice_in_dim(own, new.astype(own.dtype), start, axis=1)
            for own, new in zip(self.beams, beams, strict=True)
        )
        return self._replace(beams=(receive, send))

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
        (strengths, receive), (weights, send) = sides
        count, chains = self.schedule.count, self.schedule.chains
        groups = np.resize(np.arange(len(strengths)), (-(-len(strengths) // chains), chains))
        order = jnp.argsort(-jnp.outer(strengths[groups].sum(axis=1), weights).ravel())
        places = jnp.arange(count)
        group, column = jnp.divmod(order[(places - start) // chains % len(order)], len(weights))
        is_new = ((start <= places) & (places < count - self.schedule.repeats))[None, :]
        beams = (
            self.formed(receive)[:, jnp.asarray(groups)[group, places % chains]],
            self.formed(send)[:, column],
        )
        receive, send = (jnp.where(is_new, new, old) for new, old in zip(beams, self.beams, strict=True))
        return self._replace(beams=(receive, send))

    def eigenvectors(self, covariance: Array, free: Array | None = None) -> tuple[Array, Array]:
        """The eigenvalues, largest first, and vectors of what the projector `free` leaves of a covariance.

        Ties are broken at random and not by rounding, and the directions that are not free come last.
        """
        size, trace = len(covariance), jnp.trace(covariance).real
        draws = random.normal(self.key, (size, size), covariance.dtype, random.Stream.MATRIX)
        least = _ROUNDING * epsilon(trace) * (trace + (trace == 0))
        lifted = covariance + least * matmul(draws, hermitian(draws)) / size
        return semidefinite_eigh(lifted if free is None else matmul(free, lifted, free))


def sweep_order(schedule: Schedule, side: int) -> tuple[np.ndarray, np.ndarray]:
    """For each measurement of a sweep, its beam of the codebook and its probe. A use has one precoder."""
    together = schedule.chains if side else 1
    group, own, chain = np.indices((schedule.widths[side] // together, schedule.lengths[side], together))
    return own.ravel(), (group * together + chain).ravel()


class Search(Pytree):
    """Golub-Kahan steps on a stack: a sweep's probe mixes what the sweeps of the other side have shown.

    Attributes:
        covariances: The sums over the measured columns c, and over the rows, of c c^H.
        free: Projectors on the directions of each side that no probe has had.
        silent: How many sweeps in a row have shown nothing new.
        is_on: Whether it still sweeps.
    """

    covariances: tuple[Array, Array]
    free: tuple[Array, Array]
    silent: Array
    is_on: Array

    @classmethod
    def start(cls, plan: Plan, is_on: Array) -> Self:
        rows, columns = (jnp.eye(len(own), dtype=own.dtype) for own in plan.beams)
        return cls((0 * rows, 0 * columns), (rows, columns), jnp.int32(0), is_on)

    def aim(self, plan: Plan, side: int, sweep: Any, noise: Array, depth: int) -> tuple[Self, Plan]:
        """Plan this sweep; or pairs for all the rest, once enough directions are known to fill it."""
        schedule, start = plan.schedule, plan.schedule.start(sweep)
        # With nothing left to find, what was found is measured again.
        rooms = jnp.stack([jnp.trace(own).real + 0.5 for own in self.free])
        is_over = (self.silent >= 2) | jnp.any(rooms < np.array(schedule.widths[::-1]))
        free = [jnp.where(is_over, jnp.eye(len(own), dtype=own.dtype), own) for own in self.free]
        sides, known = [], []
        for own in (0, 1):
            values, vectors = plan.eigenvectors(self.covariances[own], free[own])
            vectors_seen = jnp.asarray((sweep + 1 - own) // 2 * schedule.widths[own] * depth, noise.dtype)
            rounding = 5 * _ROUNDING * epsilon(noise) * jnp.trace(self.covariances[own]).real
            edge = noise * (len(values) ** 0.5 + jnp.sqrt(vectors_seen)) ** 2 + rounding
            known.append(jnp.sum(values > edge) * (vectors_seen > 0))
            above = jnp.maximum(values - jnp.where(known[-1] > 0, edge, noise * vectors_seen + rounding), 0)
            sides.append((above, vectors, values))
        # The first probe was blind, so sweeps have half of the budget even if they know enough by then.
        is_rich = (known[0] * known[1] >= schedule.count - schedule.repeats - start) & (
            2 * start >= schedule.count
        )
        is_rich |= sweep == 2 * schedule.steps

        above, vectors, values = sides[1 - side]
        weights = divide(above, above[0]) ** _MIXING + epsilon(noise) ** 0.5 * (values > 0)
        draws = random.normal(
            jax.random.fold_in(plan.key, sweep), (len(values), schedule.widths[side]), vectors.dtype
        )
        mixed = matmul(vectors, weights[:, None] * divide(draws, abs(draws)))
        basis = qr(mixed[:, : len(mixed)])[0]
        probes = plan.formed(basis[:, np.arange(mixed.shape[1]) % basis.shape[1]])
        free[1 - side] -= matmul(basis, hermitian(basis))

        swept = plan.with_sweep(start, side, probes)
        paired = plan.with_pairs(start, [(divide(a + 1e-3 * v, v[0]), u) for a, u, v in sides])
        silent = jnp.where(is_over | (known[1 - side] > 0) | (sweep == 0), 0, self.silent + 1)
        search = self._replace(free=(free[0], free[1]), silent=silent, is_on=self.is_on & ~is_rich)
        return search, chosen(self.is_on, chosen(is_rich, paired, swept), plan)

    def absorb(self, schedule: Schedule, side: int, beams: Array, values: Array) -> Self:
        """With a sweep of these `beams` on its side, and its (p, K) values."""
        by_probe = np.argsort(sweep_order(schedule, side)[1], kind="stable").reshape(
            schedule.widths[side], -1
        )
        values = jnp.conj(values) if side else values
        seen = jnp.hstack(matmul(jnp.moveaxis(beams[:, by_probe], 1, 0), values[by_probe]))
        own = self.covariances[side] + matmul(seen, hermitian(seen))
        return self._replace(covariances=(self.covariances[0], own) if side else (own, self.covariances[1]))


def chosen(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *pair: jnp.where(condition, *pair), first, second)
