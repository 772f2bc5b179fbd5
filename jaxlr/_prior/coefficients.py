"""The posterior of independent unknowns, or coefficients, when most measurements see just one of them.

Those cost a division each. Only the others need the square-root form of `posterior`.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._linalg import divide, epsilon, hermitian, matmul, qr, solve_triangular, sqrt, squared


class Innovations(NamedTuple):
    """Uncorrelated `values`, which measure the coefficients at some `places`, and then along some `rows`."""

    places: Array
    rows: Array
    values: Array
    noises: Array
    is_used: Array

    def of(self, coefficients: Array) -> Array:
        """The values that these would give."""
        return jnp.concatenate([coefficients[self.places], matmul(self.rows, coefficients)])

    def variances(self, table: Array) -> Array:
        """Those that coefficients of these variances would give."""
        return jnp.concatenate([table[self.places], matmul(squared(self.rows), table)])


class Coefficients(NamedTuple):
    """The coefficients at some `places`, then measurements along `rows`, at `shares` of the power."""

    places: Array
    rows: Array
    values: Array
    shares: Array

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        pieces = [
            (
                part.places,
                part.rows,
                *jnp.split(part.values, [len(part.places)]),
                *jnp.split(part.shares, [len(part.places)]),
            )
            for part in parts
        ]
        places, rows, *others = map(jnp.concatenate, zip(*pieces, strict=True))
        return cls(places, rows, jnp.concatenate(others[:2]), jnp.concatenate(others[2:]))

    def innovations(self, variances: Array, noise: Array) -> Innovations:
        """What each measurement adds to those before it. A coefficient measured twice counts once."""
        values, shares, unread, triangle, _ = self._parts(variances, noise)
        order = jnp.arange(len(self.places))
        is_used = jnp.zeros(len(variances), order.dtype).at[self.places].max(order)[self.places] == order
        own = Innovations(self.places, self.rows, values[self.places], noise / shares[self.places], is_used)
        if not len(self.rows):
            return own
        left = self.values[len(order) :] - matmul(self.rows, (1 - unread) * values)
        rows, left = (
            solve_triangular(hermitian(triangle), part, lower=True)
            for part in (self.rows * unread[None, :], left)
        )
        noises = jnp.maximum(1 - matmul(squared(rows), variances), epsilon(noise))
        return Innovations(
            self.places, rows, *map(jnp.append, own[2:], (left, noises, jnp.ones(len(rows), bool)))
        )

    def posterior(self, mean: Array, variances: Array, noise: Array) -> tuple[Array, Array]:
        """The mean and the variance of each coefficient."""
        values, _, unread, triangle, basis = self._parts(variances, noise)
        mean, variances = values + unread * (mean - values), unread * variances
        if not len(self.rows):
            return mean, variances
        left = self.values[len(self.places) :] - matmul(self.rows, mean)
        white = solve_triangular(hermitian(triangle), left, lower=True)
        kept = jnp.maximum(1 - jnp.sum(squared(basis), axis=1), epsilon(noise))
        return mean + sqrt(variances) * matmul(basis, white), variances * kept

    def _parts(self, variances: Array, noise: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Each coefficient's mean, its share and the part of its variance that is left; and the rows' QR."""
        count = len(self.places)
        shares = jnp.zeros_like(variances).at[self.places].add(self.shares[:count])
        sums = (
            jnp.zeros(len(variances), self.values.dtype)
            .at[self.places]
            .add((self.shares * self.values)[:count])
        )
        unread, basis, triangle = noise / (noise + shares * variances), self.rows, self.rows
        if len(self.rows):
            roots = sqrt(unread * variances)[:, None] * hermitian(self.rows)
            basis, triangle = qr(
                lax.stop_gradient(jnp.vstack([roots, jnp.diag(sqrt(noise / self.shares[count:]))]))
            )
        return sums * divide(1.0, shares), shares, unread, triangle, basis[: len(variances)]
