"""One step of an adaptive method: measure a block left^H L right through the best map at a given power."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core.covariance import mean_variance, noise_at
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree
from jaxlr._linalg import cholesky, cholesky_solve, divide, fourth_root, squared_norm, unvec, vec
from jaxlr.adaptive._policy import Query, Spec
from jaxlr.design._allocation import with_power
from jaxlr.maps import Bilinear, Map, Mixed, Weighted
from jaxlr.maps._base import float_leaves
from jaxlr.maps._bilinear import between
from jaxlr.maps._frames import Frame


class Decoded(Pytree):
    """The `values` of a block, and the cost of the run up to and including it.

    `inflation` is the variance factor: the mean variance of a value over that of the instrument's noise.
    """

    values: Array
    inflation: Array
    count: Array
    power: Array


class BlockQuery(Query):
    """Asks for left^H L right. `active` marks the entries that are measured, if not all are."""

    left: Frame
    right: Frame
    inflation: Array
    active: Array | None

    def decode(self, measurements: Array, after: Decoded | None = None) -> Decoded:
        """The block behind these measurements. `after` is the previous one of the run."""
        shape = self.left.size, self.right.size
        if len(measurements) == 0:
            nothing = jnp.zeros_like(self.inflation)
            return following(
                after, Decoded(jnp.zeros(shape, nothing.dtype), nothing, jnp.asarray(0), nothing)
            )
        return _decode(self.sensing, measurements, self.inflation, self.active, after, shape)


def relative_noise(spec: Spec) -> Array:
    """The instrument's noise over its mean variance: 1 if it is white, zero or unknown."""
    noise = spec.noise
    return jnp.asarray(1.0) if noise is None or noise.ndim == 0 else noise / mean_variance(noise)


def design_block(
    spec: Spec,
    left: Frame,
    right: Frame,
    power: Array,
    after: Decoded | None = None,
    *,
    active: Array | None = None,
    evenly: bool = False,
) -> BlockQuery:
    """Ask for left^H L right, for orthonormal frames, shaping the power to coloured noise by Lemma 2.

    Args:
        after: The previous block of the run.
        active: Which entries of the block to measure; the others get all-zero rows, and cost nothing.
        evenly: Give every measurement the same power whatever the noise, as the paper's pilots do.
    """
    if left.size * right.size == 0:
        nothing = jnp.zeros((), power.dtype)
        return BlockQuery(between(left, right, nothing), jnp.arange(0), left, right, nothing, None)
    start = jnp.asarray(0) if after is None else after.count
    sensing, slots, inflation = _design(left, right, power, relative_noise(spec), start, active, evenly)
    return BlockQuery(sensing, slots, left, right, inflation, active)


@functools.partial(jax.jit, static_argnames="evenly")
def _design(
    left: Frame, right: Frame, power: Array, noise: Array, start: Array, active: Array | None, evenly: bool
) -> tuple[Map, Array, Array]:
    """The map, the place of each measurement in the run, and the block's inflation."""
    unit = between(left, right, jnp.ones((), power.dtype))
    used = jnp.ones(unit.count, bool) if active is None else vec(active)
    slots = start + (jnp.arange(unit.count) if active is None else jnp.maximum(jnp.cumsum(used) - 1, 0))
    noise = at_precision(noise_at(noise, slots), power.dtype)
    if active is None and (evenly or noise.ndim == 0):
        return (
            unit._replace(gain=jnp.sqrt(power / unit.count)),
            slots,
            mean_variance(noise) * unit.count / power,
        )
    sensing: Map
    if noise.ndim == 2:
        both = used[:, None] & used[None, :]
        root = jnp.where(both, fourth_root(jnp.where(both, noise, jnp.eye(unit.count, dtype=noise.dtype))), 0)
        sensing = Mixed(unit, with_power(root, power))
    else:
        root = jnp.where(used, noise**0.25, 0)
        sensing = Weighted(unit, with_power(root, power))
    return sensing, slots, divide(squared_norm(root) ** 2, power * jnp.sum(used, dtype=power.dtype))


@functools.partial(jax.jit, static_argnames="shape")
def _decode(
    sensing: Any,
    measurements: Array,
    inflation: Array,
    active: Array | None,
    after: Decoded | None,
    shape: tuple[int, int],
) -> Decoded:
    """The efficient estimator, which for these square maps undoes their weights."""
    used = jnp.ones(len(measurements), bool) if active is None else vec(active)
    if isinstance(sensing, Bilinear):
        values = measurements * (1 / at_precision(sensing.gain, measurements.dtype))
    elif isinstance(sensing, Weighted):
        values = divide(measurements, sensing.weights)
    else:
        values = cholesky_solve(cholesky(sensing.mixing + jnp.diag(~used)), jnp.where(used, measurements, 0))
    block = Decoded(unvec(values, shape), inflation, jnp.sum(used), sensing.power)
    return following(after, at_precision_of(block, measurements))


def following(after: Decoded | None, block: Decoded) -> Decoded:
    """The block, with the cost of the steps before it added."""
    if after is None:
        return block
    return block._replace(count=after.count + block.count, power=after.power + block.power)


def at_precision_of(tree: Any, measurements: Array) -> Any:
    """The tree with its floating-point arrays at the precision of the measurements."""
    return jax.tree.map(
        lambda leaf: at_precision(leaf, measurements.dtype) if float_leaves(leaf) else leaf, tree
    )
