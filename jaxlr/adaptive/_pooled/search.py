"""Sweeps of whole columns and rows, which show the subspaces that a stack's matrices share."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core import random
from jaxlr._core.pytree import Pytree, either
from jaxlr._linalg import cholesky, cholesky_solve, divide, eigh, epsilon, hermitian, matmul, qr
from jaxlr.adaptive._pooled.schedule import Schedule
from jaxlr.adaptive._pooled.sounding import Plan, sweep_order

_MIXING = 0.25  # the power of its energy by which a direction enters the next probe
_ROUNDING = 100  # rounding units of a covariance


class Search(Pytree):
    """Golub-Kahan steps on a stack: a sweep's probe mixes what the sweeps of the other side have shown.

    Attributes:
        covariances: The sums over the measured columns c, and over the rows, of c c^H.
        seen: How many columns, and how many rows, those hold.
        free: Projectors on the directions of each side that no probe has had.
        silent: How many sweeps in a row have shown nothing new.
        is_on: Whether it still sweeps.
    """

    covariances: tuple[Array, Array]
    seen: Array
    free: tuple[Array, Array]
    silent: Array
    is_on: Array

    @classmethod
    def start(cls, plan: Plan, is_on: Array) -> Self:
        rows, columns = (jnp.eye(len(own), dtype=own.dtype) for own in plan.beams)
        return cls((0 * rows, 0 * columns), jnp.zeros(2, jnp.int32), (rows, columns), jnp.int32(0), is_on)

    def align(self, plan: Plan, side: int, sweep: Any, noise: Array) -> tuple[Self, Plan]:
        """Plan this sweep; or pairs for all the rest, if it would leave too few for the directions known."""
        schedule, start = plan.schedule, plan.schedule.start(sweep)
        # With nothing left to find, what was found is measured again.
        rooms = jnp.stack([jnp.trace(own).real + 0.5 for own in self.free])
        is_over = (self.silent >= 2) | jnp.any(rooms < np.array(schedule.widths[::-1]))
        free = [jnp.where(is_over, jnp.eye(len(own), dtype=own.dtype), own) for own in self.free]
        sides, known = [], []
        for own in (0, 1):
            values, vectors = plan.eigenvectors(self.covariances[own], _ROUNDING * epsilon(noise), free[own])
            vectors_seen = self.seen[own].astype(noise.dtype)
            rounding = 5 * _ROUNDING * epsilon(noise) * jnp.trace(self.covariances[own]).real
            edge = noise * (len(values) ** 0.5 + jnp.sqrt(vectors_seen)) ** 2 + rounding
            known.append(jnp.sum(values > edge) * (vectors_seen > 0))
            above = jnp.maximum(values - jnp.where(known[-1] > 0, edge, noise * vectors_seen + rounding), 0)
            sides.append((above, vectors, values))
        # The first probe was blind, so sweeps have half of the budget even if they know enough by then.
        fills = known[0] * known[1] > schedule.count - schedule.repeats - start - schedule.sizes[side]
        is_rich = (fills & (2 * start >= schedule.count)) | (sweep == 2 * schedule.steps)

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
        return search, either(self.is_on, either(is_rich, paired, swept), plan)

    def absorb(self, schedule: Schedule, side: int, beams: Array, values: Array) -> Self:
        """With a sweep of these `beams` on its side, and its (p, K) values."""

        def lines(book: Array, own: Array) -> Array:
            """By least squares, since a codebook of few phases is not quite unitary."""
            gram = matmul(book, hermitian(book)) + epsilon(book) ** 0.75 * jnp.eye(
                len(book), dtype=book.dtype
            )
            return cholesky_solve(cholesky(gram), matmul(book, jnp.conj(own) if side else own))

        probes = sweep_order(schedule, side)[1]
        by_probe = np.argsort(probes, kind="stable").reshape(schedule.widths[side], -1)
        found = jnp.hstack(jax.vmap(lines, (1, 0))(beams[:, by_probe], values[by_probe]))
        own = self.covariances[side] + matmul(found, hermitian(found))
        covariances = (self.covariances[0], own) if side else (own, self.covariances[1])
        search = self._replace(covariances=covariances, seen=self.seen.at[side].add(found.shape[1]))
        return either(self.is_on, search, self)

    def signals(self, noise: Array) -> tuple[Array, Array]:
        """The covariances less the noise, or less their median eigenvalue should the noise be overstated."""
        rows, columns = (
            own - jnp.minimum(noise * seen, jnp.median(eigh(own)[0])) * jnp.eye(len(own), dtype=own.dtype)
            for own, seen in zip(self.covariances, self.seen, strict=True)
        )
        return rows, columns
