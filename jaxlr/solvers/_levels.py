"""How far to turn down the rows that are far stronger than the rest.

After whitening, least squares weighs each row by its gain. A row that is known far better than L can be
adds nothing more by being stronger, but it makes the problem ill-conditioned. So rows are turned down to a
level: a whole number of octaves above the weakest. Whole numbers keep the derivatives of a solution exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.checks import is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._linalg import norm, real_dtype
from jaxlr.maps._base import Map
from jaxlr.maps._entries import Entries
from jaxlr.maps._fast import Fast
from jaxlr.solvers._whitening import whitened

TOP = 63
"""The level that turns no row down."""

_EVEN = 1.6  # octaves; gains within a factor of three are left as they are


def _octaves(powers: Array) -> Array:
    """How far each row's gain is above the weakest. A row of zeros counts as one of the weakest."""
    logarithms = jnp.log2(jnp.where(powers > 0, powers, 1)) / 2
    return jnp.where(
        powers > 0, logarithms - jnp.min(jnp.where(powers > 0, logarithms, jnp.inf), initial=TOP + 1e3), 0
    )


def shares_at(powers: Array, level: Array) -> Array:
    """What each row is multiplied by at this level."""
    excess = _octaves(powers) - level.astype(powers.dtype)
    return jnp.exp2(-jnp.where((excess > 0) & (level < TOP), excess, 0))


def is_even(powers: Array) -> Array:
    """Whether the rows are alike enough to need no levelling."""
    return ~(jnp.max(_octaves(powers)) > _EVEN)


def is_uniform(sensing: Map, noise: Array) -> bool:
    """Whether the kinds of map and noise alone show that all the rows are alike."""
    return noise.ndim == 0 and isinstance(sensing, Entries | Fast)


def is_known_even(sensing: Map, noise: Array) -> bool:
    """`is_even`, if it can be told before tracing. That spares compiling the levelling."""
    if is_uniform(sensing, noise):
        return True
    colour = noise if noise.ndim else None
    if not is_concrete(sensing, colour):
        return False
    with jax.core.eval_context():
        return bool(_is_even(sensing, colour))


@quick_jit
def _is_even(sensing: Map, noise: Array | None) -> Array:
    precision = real_dtype(sensing.dtype)
    return is_even(whitened(sensing, jnp.ones(()) if noise is None else noise, precision).row_powers)


def for_each_level(function: Callable[[Array], Array]) -> Array:
    """The function's value at every level."""
    return lax.map(function, jnp.arange(TOP + 1, dtype=jnp.int32))


def likeliest_level(powers: Array, values: Array) -> Array:
    """The level at which these values, one a row, are most like white noise.

    Below it they are noise, which is the same in every row. Above it they grow with the gain.
    """

    def surprise(level: Array) -> Array:
        shares = shares_at(powers, level)
        return jnp.log(norm(values * shares)) - jnp.mean(jnp.log(shares))

    return jnp.argmin(for_each_level(surprise)).astype(jnp.int32)


def sufficient_level(powers: Array, count: Array | float) -> Array:
    """The least level that at most `count` rows stand above, each counted by its leverage.

    Fitting that many unknowns leaves an error that a row at this level would just see.
    """
    octaves = jnp.where(powers > 0, _octaves(powers), -jnp.inf)
    above = for_each_level(
        lambda level: jnp.sum(1 / (1 + jnp.exp2(2 * (level.astype(powers.dtype) - octaves))))
    )
    return jnp.sum(above > count, dtype=jnp.int32)


def highest_level(powers: Array) -> Array:
    """The least level that turns no row down."""
    return jnp.minimum(jnp.ceil(jnp.max(_octaves(powers))), TOP).astype(jnp.int32)
