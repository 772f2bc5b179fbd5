"""Limits that hardware puts on a map. Each turns free parameters into a map that obeys it exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import as_array, as_numbers, is_concrete, is_positive
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import divide, real_dtype, squared
from jaxlr.design._allocation import with_power
from jaxlr.maps import Map
from jaxlr.optimize._problem import DesignProblem

_BISECTIONS = 60
_WIDEST_LEVEL = 60.0  # its exponential fits in float32


class Limit(Pytree):
    """A family of maps within the power budget. This base is the family of them all."""

    def _draw(self, key: Array, problem: DesignProblem) -> Any:
        """Random parameters to start from."""
        return random.normal(key, (problem.count, problem.entries), problem.dtype)

    def _build(self, parameters: Any, problem: DesignProblem) -> Array:
        """The (p, MN) matrix S that the parameters stand for."""
        return with_power(parameters, problem.power)

    def _is_valid(self) -> Array:
        return jnp.array(True)


class ConstantModulus(Limit):
    """Every entry of S has the modulus sqrt(P / (p MN)), as with a phase shifter for each entry of L.

    An antenna array cannot make such a map; for one, give `hardware`. The parameters are the (p, MN) phases,
    so the map is complex even for a real basis.
    """

    def _draw(self, key: Array, problem: DesignProblem) -> Array:
        shape = (problem.count, problem.entries)
        return jax.random.uniform(key, shape, real_dtype(problem.dtype), -np.pi, np.pi)

    def _build(self, parameters: Array, problem: DesignProblem) -> Array:
        return jnp.sqrt(problem.power / parameters.size) * lax.complex(
            jnp.cos(parameters), jnp.sin(parameters)
        )


class PowerCap(Limit):
    """No measurement has more power than `cap`, which is one number or one for each of the p rows of S.

    The map spends the budget or the sum of the caps, whichever is less.
    """

    cap: Array

    def __init__(self, cap: ArrayLike) -> None:
        values = as_numbers("cap", cap)
        if (
            values.ndim > 1
            or jnp.iscomplexobj(values)
            or (is_concrete(values) and not np.all(np.asarray(values) > 0))
        ):
            raise ValueError(f"cap must be a positive number, or a vector with one a measurement, got {cap}.")
        self._set(cap=as_array("cap", cap))

    def _draw(self, key: Array, problem: DesignProblem) -> tuple[Array, Array]:
        if self.cap.shape not in ((), (problem.count,)):
            raise ValueError(f"cap has shape {self.cap.shape}; give one number, or {problem.count}.")
        return super()._draw(key, problem), jnp.full(problem.count, problem.entries**0.5, problem.power.dtype)

    def _build(self, parameters: tuple[Array, Array], problem: DesignProblem) -> Array:
        # A row takes the share u / (u + v) of its cap, for its own squared length u and a squared slack v.
        # That reaches the cap smoothly, where clipping would leave a kink exactly at the optimum.
        rows, slack = parameters
        cap = jnp.broadcast_to(at_precision(self.cap, problem.dtype), slack.shape)
        used = jnp.sum(squared(rows), axis=1)
        spare = jnp.where(cap.sum() > problem.power, slack**2, 0)
        level = _solve(lambda level: jnp.sum(cap * (used / (used + spare * jnp.exp(-level)))), problem.power)
        return rows * jnp.sqrt(cap / (used + spare * jnp.exp(-level)))[:, None]

    def _is_valid(self) -> Array:
        return jnp.all(is_positive(self.cap))


def _solve(rising: Callable[[Array], Array], target: Array) -> Array:
    """Where a rising function meets the target: by bisection, then a Newton step for the gradient."""

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = state
        return middle + jnp.where(lax.stop_gradient(rising(middle) < target), width, -width), width / 2

    start = (jnp.zeros_like(target), jnp.full_like(target, _WIDEST_LEVEL / 2))
    root = lax.fori_loop(0, _BISECTIONS, halve, start)[0]
    value, slope = jax.jvp(rising, (root,), (jnp.ones_like(root),))
    return root - divide(value - lax.stop_gradient(value), lax.stop_gradient(slope))


class Parametrised(Limit):
    """A family of your own. One gain scales each of its maps to the power budget.

    Attributes:
        draw: Makes starting parameters, any pytree of real or complex arrays, from a random key.
        build: Makes a map, or its (p, MN) matrix S, from parameters. JAX must be able to differentiate it.
    """

    draw: Callable[[Array], Any] = static()
    build: Callable[[Any], Map | Array] = static()

    def _draw(self, key: Array, problem: DesignProblem) -> Any:
        return jax.tree.map(lambda leaf: at_precision(jnp.asarray(leaf), problem.dtype), self.draw(key))

    def _build(self, parameters: Any, problem: DesignProblem) -> Array:
        built = self.build(parameters)
        if isinstance(built, Map) and built.shape != problem.shape:
            raise ValueError(f"build made a map on {built.shape} matrices; it must take {problem.shape}.")
        matrix = built.to_dense() if isinstance(built, Map) else as_array("the result of build", built)
        if matrix.shape != (problem.count, problem.entries):
            raise ValueError(
                f"build made a map of shape {matrix.shape}, but (count, MN) is "
                f"{(problem.count, problem.entries)}; change it, or pass count=."
            )
        return with_power(at_precision(matrix, problem.dtype), problem.power)
