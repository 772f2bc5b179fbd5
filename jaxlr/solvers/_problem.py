"""The way into every iterative solver: checked arguments, and the units that it works in."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import as_count, as_positive
from jaxlr._core.covariance import as_noise, mean_variance
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import norm, real_dtype, sqrt
from jaxlr.maps._base import Map, as_measurements, check_map, float_leaves
from jaxlr.solvers._coverage import check_observed
from jaxlr.solvers._levels import is_known_even, is_uniform, shares_at
from jaxlr.solvers._loop import Limits
from jaxlr.solvers._packing import packed
from jaxlr.solvers._whitening import Whitened, whitened


class Request(Pytree):
    """The checked arguments of a solver. `noise` is zero if it was not given."""

    sensing: Map
    y: Array
    noise: Array
    knows_noise: Array
    weight: Array | None
    limits: Limits
    is_even: bool = static()

    def __init__(self, sensing: Map, y: Any, noise: Any, weight: Any, max_steps: Any, tolerance: Any) -> None:
        check_map(sensing)
        if sensing.count == 0:
            raise ValueError("the map makes no measurements; give it at least one.")
        check_observed(sensing)
        self._set(
            sensing=sensing,
            y=as_measurements("y", y, sensing.count),
            noise=as_noise(0.0 if noise is None else noise, sensing.count),
            knows_noise=jnp.bool_(noise is not None),
            weight=None if weight is None else as_positive("weight", weight, zero_ok=True),
            limits=Limits(
                jnp.int32(as_count("max_steps", max_steps, 1, 2**31 - 1)),
                as_positive("tolerance", tolerance, zero_ok=True, below=1),
            ),
        )
        self._set(is_even=is_known_even(sensing, self.noise))

    @property
    def is_mask(self) -> bool:
        """Whether the whitened map is an entry mask."""
        return _stays_a_mask(self.sensing, self.noise)

    @property
    def is_weighted(self) -> Array:
        """Whether the user has set an objective of their own, in which the rows' gains count."""
        return jnp.asarray(self.weight is not None and self.weight > 0)


class Problem(Pytree):
    """A request in the units that the solvers work in, so that their constants hold at any scale.

    The noise is white, ||y|| = 1, and the map has power MN. Then A^H A is the identity on average,
    and ||L||_F is near 1.

    Attributes:
        deviation: The noise's sigma in these units.
        shares: What each row was turned down to, and with it its noise, or one for all; see `_levels`.
        unit: What the whitened measurements were divided by.
        gain: What the whitened map was divided by.
        is_even: Whether the rows are known to be so alike that none is ever turned down.
    """

    sensing: Whitened
    y: Array
    deviation: Array
    shares: Array
    unit: Array
    gain: Array
    is_even: bool = static()

    def residual(self, matrix: Factored) -> Array:
        """y - A(matrix)."""
        return self.y - self.sensing._apply_factored(matrix)

    def noise_size(self) -> Array:
        """The typical norm of the noise on y."""
        return self.deviation * norm(jnp.broadcast_to(self.shares, self.y.shape))

    def spectral_norm(self, deviation: Array) -> Array:
        """The typical ||A^H(n)||_2 for white noise n of this deviation."""
        return deviation * sum(side**0.5 for side in self.sensing.shape)

    def weight_or(self, given: Array | None, default: Array) -> Array:
        """A user's weight in these units, or else the default."""
        return default if given is None else given.astype(default.dtype) / self.unit / self.gain

    def outward(self, balanced: Factored) -> Factored:
        """The factors in the user's units."""
        root = jnp.sqrt(self.unit) / jnp.sqrt(self.gain)
        return Factored(balanced.left * root, balanced.right * root)

    def inward(self, balanced: Factored) -> Factored:
        """Undo `outward`."""
        root = jnp.sqrt(self.gain) / jnp.sqrt(self.unit)
        return Factored(balanced.left * root, balanced.right * root)

    def at_level(self, level: Array) -> "Problem":
        """The problem with its strong rows turned down to this level."""
        return self if self.is_even else self._rescaled(shares_at(self.sensing.row_powers, level))

    def _rescaled(self, shares: Array) -> "Problem":
        rows, columns = self.sensing.shape
        gain = norm(sqrt(self.sensing.row_powers) * shares) / (rows * columns) ** 0.5
        gain, unit = (jnp.where(size == 0, 1, size) for size in (gain, norm(self.y * shares)))
        return Problem(
            self.sensing.times(shares / gain),
            self.y * shares / unit,
            self.deviation / unit,
            shares,
            self.unit * unit,
            self.gain * gain,
            self.is_even,
        )


def _stays_a_mask(sensing: Map, noise: Array) -> bool:
    return sensing._is_mask and noise.ndim < 2


def normalise(sensing: Map, y: Array, noise: Array, packs: bool = True, is_even: bool = False) -> Problem:
    """Whiten and rescale, and pack a mask. Only `unit`, `y` and `deviation` depend on the measurements."""
    is_even |= is_uniform(sensing, noise)
    sensing = packed(sensing) if packs and _stays_a_mask(sensing, noise) else sensing
    precision = real_dtype(y, *float_leaves(sensing))
    white, one = whitened(sensing, noise, precision), jnp.ones((), precision)
    y = white._forward(y.astype(jnp.result_type(y, *float_leaves(white))))
    deviation = sqrt(mean_variance(at_precision(noise, precision)))
    shares = jnp.ones(1 if is_even else sensing.count, precision)
    return Problem(white, y, deviation, shares, one, one, is_even)._rescaled(shares)
