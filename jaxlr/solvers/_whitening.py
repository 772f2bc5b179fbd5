"""A map whose measurements have white noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.covariance import noise_at, variances_of, whiten, whitener
from jaxlr._core.precision import at_precision
from jaxlr._linalg import matmul, squared
from jaxlr.maps._base import Map
from jaxlr.maps._combined import Processed


class Whitened(Processed):
    """The measurements of `inner`, times `scales`. Correlated ones are first put in `order` and whitened.

    Attributes:
        factor: The Cholesky factor of their covariance.
        powers: The power of each row after that, but for cross terms between rows that are correlated both
            in S and in the noise.
        scales: One for each row, or one for all.
    """

    order: Array | None
    factor: Array | None
    powers: Array | None
    scales: Array

    @property
    def count(self) -> int:
        return self.inner.count

    @property
    def row_powers(self) -> Array:
        powers = self.inner.row_powers.astype(self.scales.dtype) if self.powers is None else self.powers
        return powers * self.scales * self.scales

    @property
    def _is_mask(self) -> bool:
        return self.factor is None and self.inner._is_mask

    def _entries(self) -> tuple[Array, Array, Array]:
        rows, columns, gains = self.inner._entries()
        return rows, columns, self._forward(gains)

    def times(self, scales: Array) -> "Whitened":
        """The map with each row scaled."""
        return self._replace(scales=self.scales * scales)

    def _forward(self, measurements: Array) -> Array:
        if self.factor is not None:
            measurements = whiten(self.factor, measurements[self.order])
        return self.scales.reshape(-1, *(1,) * (measurements.ndim - 1)) * measurements

    def _backward(self, measurements: Array) -> Array:
        measurements = self.scales * measurements
        if self.factor is None:
            return measurements
        sorted_ = whiten(self.factor, measurements, adjoint=True)
        return jnp.zeros_like(sorted_).at[self.order].set(sorted_, unique_indices=True)

    def _restrict(self, basis: Array) -> Array:
        return self._forward(self.inner._restrict(basis))


def whitened(sensing: Map, noise: Array, precision: np.dtype) -> Whitened:
    """The map whose noise is white, at the mean variance of `noise`."""
    noise, powers = at_precision(noise, precision), sensing.row_powers.astype(precision)
    one = jnp.ones(1, precision)
    if noise.ndim < 2:
        return Whitened(sensing.shape, sensing, None, None, None, one / whitener(noise))
    # Whitening mixes each measurement into the later ones, so the strong go last and swamp no others.
    order = jnp.argsort(lax.stop_gradient(powers / variances_of(noise)))
    factor = whitener(noise_at(noise, order))
    boosts = squared(whiten(factor, jnp.eye(sensing.count, dtype=precision)))
    return Whitened(sensing.shape, sensing, order, factor, matmul(boosts, powers[order]), one)
