"""The noise, from values that were measured twice."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.pytree import Pytree, static
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import chance_range
from jaxlr._linalg import divide, real_dtype, sqrt


class Repeats(Pytree):
    """Differences with the mean b s and the variance s / q, for a noise s, biases b and precisions q.

    A measurement that chose its own direction has such a bias. Along noise alone the bias is all of it, and
    one repeat then tells as much as a whole sweep.

    Attributes:
        sums: Of q times the squared differences, of q b^2, and of 1.
        ceiling: The most that the noise can be, given the quietest measurements.
    """

    is_complex: bool = static()
    sums: Array
    ceiling: Array

    @classmethod
    def none(cls, dtype: np.dtype) -> Self:
        real = real_dtype(dtype)
        return cls(real != dtype, jnp.zeros(3, real), jnp.asarray(jnp.finfo(real).max ** 0.5, real))

    def add(self, difference: Array, bias: Array, precision: Array) -> Self:
        """With one more squared difference, unless its precision is zero."""
        terms = precision * jnp.maximum(difference, 0), precision * bias * bias, precision > 0
        return self._replace(sums=self.sums + jnp.stack(terms))

    def bounded(self, energy: Array, count: Array) -> Self:
        """Knowing that so many measurements, at a precision of one, had this energy in all."""
        most = energy / jnp.maximum(count, 1) / chance_range(count, self.is_complex)[0]
        return self._replace(ceiling=jnp.where(count > 0, jnp.minimum(self.ceiling, most), self.ceiling))

    @property
    def measured(self) -> Array:
        """The maximum-likelihood noise; zero with no repeat."""
        differences, biases, count = self.sums
        return divide(2 * differences, count + sqrt(count**2 + 4 * differences * biases))

    @property
    def freedom(self) -> Array:
        """The number of plain draws of the noise that would tell as much, at the least."""
        return self.sums[2] + self.sums[1] * self.measured

    def exceed(self, noise: Array, margin: float) -> Array:
        """Whether the repeats show more than `margin` times this noise, beyond chance."""
        return self.measured > margin * noise * chance_range(self.freedom, self.is_complex)[1]

    def bear_out(self, stated: Array | None) -> Array:
        if stated is None:
            return jnp.asarray(False)
        return (stated <= self.ceiling) & ~self.exceed(stated, thresholds.BETWEEN_ROUNDS)

    def doubt(self, stated: Array | None) -> Array:
        """One over the real degrees of freedom behind `noise`."""
        return jnp.where(self.bear_out(stated), 0, 1 / jnp.maximum(self.freedom * (1 + self.is_complex), 1))

    def noise(self, stated: Array | None) -> Array:
        """The stated noise, unless the measurements refute it."""
        shown = jnp.minimum(self.measured, self.ceiling)
        return shown if stated is None else jnp.where(self.bear_out(stated), stated, shown)
