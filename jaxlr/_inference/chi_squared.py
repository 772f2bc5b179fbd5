"""The residual test: could noise alone have left this much energy, or this little?"""

import math

import jax.numpy as jnp
from jax import Array

from jaxlr._inference import thresholds


def chance_range(
    freedom: Array, is_complex: bool, chance: float = thresholds.FALSE_ALARM
) -> tuple[Array, Array]:
    """Bounds on the mean energy of so many draws of unit noise (Laurent and Massart, 2000, Lemma 1)."""
    surprise = -math.log(chance) / jnp.maximum(freedom * (1 + is_complex), 1)
    low = jnp.maximum(1 - 2 * jnp.sqrt(surprise), jnp.exp(-1 - 2 * surprise))
    return low, 1 + 2 * jnp.sqrt(surprise) + 2 * surprise


def quantile(freedom: Array, deviations: float) -> Array:
    """The mean energy of real unit noise that is as rare as so many `deviations` of a normal number.

    It is Wilson and Hilferty's (1931) cube, which Chernoff's bound replaces far down the lower tail.
    """
    spread = 2 / 9 / freedom
    cube = (1 - spread + deviations * jnp.sqrt(spread)) ** 3
    chance = math.erfc(abs(deviations) / 2**0.5) / 2
    return jnp.maximum(cube, jnp.exp(2 * math.log(chance) / freedom - 1))


def is_too_large(
    energy: Array,
    expected: Array,
    freedom: Array | int,
    is_complex: bool,
    chance: float = thresholds.FALSE_ALARM,
) -> Array:
    """Whether `energy` exceeds what is `expected` of noise with these degrees of `freedom`, beyond chance."""
    return energy > expected * chance_range(jnp.asarray(freedom, energy.dtype), is_complex, chance)[1]


def is_too_small(energy: Array, expected: Array, freedom: Array, is_complex: bool) -> Array:
    """The other tail of `is_too_large`."""
    return energy < expected * chance_range(freedom, is_complex)[0]


def variance_range(
    residual: Array, freedom: Array, stated: Array | None, is_complex: bool
) -> tuple[Array, Array]:
    """The least and the most that a variance can be, given a `residual` and any `stated` value."""
    (low, high), known = chance_range(freedom, is_complex), jnp.where(freedom > 0, residual, 0)
    most = jnp.where(freedom > 0, known / low, jnp.inf) if stated is None else jnp.maximum(stated, known)
    return known / high, most


def margin_for(doubt: Array) -> Array:
    """How far rounds may disagree beyond chance, if there is a `doubt` about the rank and if not."""
    return jnp.where(doubt == 0, thresholds.BETWEEN_ROUNDS, thresholds.BETWEEN_ROUNDS_WITH_TAIL)
