"""Check measurements: random ones that the fit did not see, whose residual shows its error with no model."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import Shape
from jaxlr._core.hardware import PhaseShifters
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import quantile
from jaxlr._linalg import divide, sqrt
from jaxlr.maps._beams import Beams


def draws_for(shape: Shape, count: int, hardware: PhaseShifters | None) -> int:
    """How many random numbers `check_map` takes."""
    return shape[0] * count + shape[1] * count // (hardware.chains if hardware else 1)


def check_map(draws: Array, shape: Shape, count: int, gain: Array, hardware: PhaseShifters | None) -> Beams:
    """Pairs of beams of random signs, which any phase shifters can make. Each pair has this gain."""
    (rows, columns), signs = shape, jnp.where(draws < 0, -1, 1).astype(gain.dtype)
    combiners = signs[: rows * count].reshape(rows, count) / rows**0.5
    chains = hardware.chains if hardware else 1
    precoders = signs[rows * count :].reshape(columns, count // chains) * (gain / columns**0.5)
    precoders = jnp.repeat(precoders, chains, axis=1)
    return Beams._unchecked(shape=shape, receive=combiners, send=precoders, hardware=hardware)


class Evidence(NamedTuple):
    """A mean squared residual, scaled so that its expected value is the squared error plus `noise`.

    Attributes:
        freedom: Its degrees of freedom if it is noise alone, counted as real numbers.
        least: Those that it has for an error of rank one, which varies most.
        doubt: One over those of the noise's own estimate, or zero.
    """

    total: Array
    noise: Array
    freedom: Array | float
    least: Array | float
    doubt: Array | float = 0.0

    @classmethod
    def of_checks(
        cls,
        sensing: Beams,
        energy: Array,
        noise: Array,
        is_complex: bool,
        doubt: Array | float = 0.0,
        depth: int = 1,
    ) -> Self:
        """From the mean squared residual of a `check_map` and its noise, both at a gain of one.

        On a stack of this `depth` the noise is fresh in every matrix, but the error may be alike in all.
        """
        entries, chains = float(depth * math.prod(sensing.shape)), sensing.count // sensing.uses
        variance_factor = 2 / (1 + is_complex)  # the variance of a normal number's squared size
        least = 2 * sensing.uses / ((1 + variance_factor) * (1 + variance_factor / chains) - 1)
        return cls(
            entries * energy, entries * noise, 2 * depth * sensing.count / variance_factor, least, doubt
        )

    def freedom_at(self, error: Array, least: Array | float | None = None) -> Array:
        """The degrees of freedom, were this the squared error."""
        noisy = divide(self.noise, self.noise + error)
        signal = (1 - noisy) ** 2
        least = self.least if least is None else least
        return 1 / (signal / least + (1 - signal) / self.freedom + noisy**2 * self.doubt)

    def refutes(self, error: Array, deviations: float) -> Array:
        """Whether the squared error is larger than this, by so many normal deviations."""
        return self.total > (error + self.noise) * quantile(self.freedom_at(error), deviations)

    def lower(self, deviations: float) -> Array:
        """The least squared error that is not refuted."""
        freedom = self.freedom_at(jnp.maximum(self.total - self.noise, 0))
        return jnp.maximum(self.total / quantile(freedom, deviations) - self.noise, 0)

    def upper(self, deviations: float, *, is_strict: bool = False) -> Array:
        """The most that it can be. A residual under the noise counts as the noise itself.

        Unless it `is_strict`, the error is taken to lie between rank one and full rank.
        """
        total = jnp.maximum(self.total, self.noise)
        freedom = self.freedom_at(total, None if is_strict else (self.least * self.freedom) ** 0.5)
        return total / quantile(freedom, -deviations) - self.noise

    def deviation(self, error: Array) -> Array:
        return (error + self.noise) * jnp.sqrt(2 / self.freedom_at(error))

    def beyond(self, error: Array, deviations: Array | float) -> Array:
        """How much more than this the squared error is, shrunk to zero within so many deviations."""
        excess, chance = self.total - self.noise - error, deviations * self.deviation(error)
        is_clear = excess > chance
        return jnp.where(is_clear, excess - chance * (chance / jnp.where(is_clear, excess, 1)), 0)


def unseen_energy(modelled: Array, weakest: Array, most: Array, deviation: Array) -> Array:
    """What to add to a `modelled` error for the directions that are too faint for the evidence to show.

    That bounds the error by `most`, with a standard `deviation`. A spectrum whose `weakest` known energy is
    near that bound is likely to go on under it, and one with a wide gap is not.
    """
    nearness = divide(most, jnp.maximum(weakest, most))
    least = most * sqrt(jnp.minimum(nearness * thresholds.WIDE_GAP, 1)) / thresholds.WORST_MISS
    return jnp.maximum(nearness**2 * deviation, least - modelled)
