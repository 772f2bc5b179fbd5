"""The noise, from values that were measured twice."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.pytree import Pytree, static
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import chance_range, quantile
from jaxlr._linalg import divide, epsilon, real_dtype, sqrt


class Repeats(Pytree):
    """Differences with the mean b s and the variance s / q, for a noise s, biases b and precisions q.

    A measurement that chose its own direction has such a bias. Along noise alone the bias is all of it, and
    one repeat then tells as much as a whole sweep.

    Attributes:
        table: (4, rounds) each round's sums of q times the squared differences, of 1, of q b^2, and of the
            most that it can be. Tests take the last, and the estimate the one before.
        ceiling: The most that the noise can be, given the quietest measurements.
    """

    is_complex: bool = static()
    table: Array
    ceiling: Array

    @classmethod
    def none(cls, rounds: int, dtype: np.dtype) -> Self:
        real = real_dtype(dtype)
        return cls(real != dtype, jnp.zeros((4, rounds), real), jnp.asarray(jnp.finfo(real).max ** 0.5, real))

    def add(self, round_: Array, differences: Array, biases: Array, precisions: Array) -> Self:
        """With these squared differences, and both squared biases, wherever there is any precision."""
        terms = jnp.vstack(
            [precisions * jnp.maximum(differences, 0), precisions > 0, precisions[None, :] * biases]
        )
        is_own = jnp.arange(self.table.shape[1])[None, :] == round_
        return self._replace(table=self.table + is_own * terms.sum(axis=1, keepdims=True))

    def bounded(self, energy: Array, count: Array) -> Self:
        """Knowing that so many measurements, at a precision of one, had this energy in all."""
        most = energy / jnp.maximum(count, 1) / chance_range(count, self.is_complex)[0]
        return self._replace(ceiling=jnp.where(count > 0, jnp.minimum(self.ceiling, most), self.ceiling))

    def _estimates(self) -> tuple[Array, Array]:
        """For both biases, the maximum-likelihood noise, and how many plain draws would tell no more.

        With no repeat they are zero.
        """
        sums = self.table.sum(axis=1)
        differences, count, biases = sums[0], sums[1], sums[2:]
        noises = divide(2 * differences, count + sqrt(count**2 + 4 * differences * biases))
        return noises, count + biases * noises

    def exceed(self, noise: Array, margin: float) -> Array:
        """Whether the repeats show more than `margin` times this noise, beyond chance."""
        noises, freedoms = self._estimates()
        return noises[1] > margin * noise * chance_range(freedoms[1], self.is_complex)[1]

    def disagree(self, noise: Array) -> Array:
        """Whether they are far above this noise, all together or in one round."""
        differences, counts, _, biases = self.table
        chance = quantile(jnp.maximum(counts, 1) * (1 + self.is_complex), thresholds.CLEAR)
        most = noise * (counts * chance + biases * noise)
        return self.exceed(noise, thresholds.MISSED) | jnp.any(differences > thresholds.MISSED * most)

    def bear_out(self, stated: Array | None) -> Array:
        if stated is None:
            return jnp.asarray(False)
        return (stated <= self.ceiling) & ~self.exceed(stated, thresholds.BETWEEN_ROUNDS)

    def doubt(self, stated: Array | None) -> Array:
        """One over the real degrees of freedom behind `noise`."""
        freedom = self._estimates()[1][0] * (1 + self.is_complex)
        return jnp.where(self.bear_out(stated), 0, 1 / jnp.maximum(freedom, 1))

    def understatement(self, stated: Array | None) -> Array:
        """How many times as large the noise may well be."""
        freedom = 1 / jnp.maximum(self.doubt(stated), epsilon(self.table))
        most = jnp.maximum(lax.stop_gradient(divide(self.ceiling, self.noise(stated))), 1)
        return jnp.minimum(1 / quantile(freedom, -thresholds.QUIET), jnp.minimum(most, thresholds.WORST_MISS))

    def noise(self, stated: Array | None) -> Array:
        """The stated noise, unless the measurements refute it."""
        shown = jnp.minimum(self._estimates()[0][0], self.ceiling)
        return shown if stated is None else jnp.where(self.bear_out(stated), stated, shown)
