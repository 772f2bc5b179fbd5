"""The way into every iterative solver, and the way out: checks, whitening, units and the status."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._checks import all_finite, as_count, as_positive, is_positive
from jaxlr._covariance import as_noise, at_precision, is_valid, mean_variance, whiten, whitener
from jaxlr._error_model import unknowns
from jaxlr._estimate import Estimate, Factored
from jaxlr._linalg import divide, norm, real_dtype, sqrt, squared
from jaxlr._pytree import Pytree
from jaxlr._status import Status, first_fault, spoil
from jaxlr.maps._base import Map, as_readings, check_map, float_leaves
from jaxlr.maps._combined import Processed
from jaxlr.solvers._coverage import check_observed, coverage
from jaxlr.solvers._loop import Limits, Progress


class Solution(Estimate):
    """The `Estimate` of an iterative solver. Its factors are balanced: U sqrt(s) and sqrt(s) V^H.

    Attributes:
        steps: The number of iterations that ran.
        residual: ||y - A(L)|| / ||y||, before any whitening.
        weight: The weight on the nuclear norm, or the final ridge; zero for a solver that has neither.
    """

    steps: Array
    residual: Array
    weight: Array


class Request(Pytree):
    """The checked arguments of a solver."""

    sensing: Map
    y: Array
    noise: Array
    weight: Array | None
    limits: Limits

    def __init__(self, sensing: Map, y: Any, noise: Any, weight: Any, max_steps: Any, tolerance: Any) -> None:
        check_map(sensing)
        if sensing.count == 0:
            raise ValueError("the map makes no measurements; give it at least one.")
        check_observed(sensing)
        self._set(
            sensing=sensing,
            y=as_readings("y", y, sensing.count),
            noise=as_noise(0.0 if noise is None else noise, sensing.count),
            weight=None if weight is None else as_positive("weight", weight, zero_ok=True),
            limits=Limits(
                jnp.int32(as_count("max_steps", max_steps, 1, 2**31 - 1)),
                as_positive("tolerance", tolerance, zero_ok=True, below=1),
            ),
        )


class Whitened(Processed):
    """F^-1 S, for a `factor` F in any of the forms that `whitener` gives."""

    factor: Array

    @property
    def count(self) -> int:
        return self.inner.count

    def _forward(self, readings: Array) -> Array:
        return whiten(self.factor, readings)

    def _backward(self, readings: Array) -> Array:
        return whiten(self.factor, readings, adjoint=True)


class Problem(Pytree):
    """A request in the units that the solvers work in, so that their constants hold at any scale.

    The noise is white, ||y|| = 1, and the map has power MN. Then A^H A is the identity on average,
    and ||L||_F is near 1.

    Attributes:
        deviation: The noise's sigma in these units.
        unit: What the whitened readings were divided by.
        gain: What the whitened map was divided by.
    """

    sensing: Whitened
    y: Array
    deviation: Array
    unit: Array
    gain: Array

    def residual(self, matrix: Factored) -> Array:
        """y - A(matrix)."""
        return self.y - self.sensing._apply_factored(matrix)

    def spectral_norm(self, deviation: Array) -> Array:
        """The typical ||A^H(n)||_2 for white noise n of this deviation."""
        return deviation * sum(side**0.5 for side in self.sensing.shape)

    def weight_or(self, given: Array | None, default: Array) -> Array:
        """A user's weight in these units, or else the default."""
        return default if given is None else given.astype(default.dtype) / self.unit / self.gain


def normalise(request: Request) -> Problem:
    """Whiten and rescale. Only `unit`, `y` and `deviation` depend on the readings."""
    sensing = request.sensing
    precision = real_dtype(request.y, *float_leaves(sensing))
    noise = at_precision(request.noise, precision)
    factor = whitener(noise)
    y = whiten(factor, request.y.astype(jnp.result_type(request.y, factor, *float_leaves(sensing))))
    # The whitened power, but for cross terms between rows that are correlated both in S and in the noise.
    if factor.ndim == 2:
        boosts = jnp.sum(squared(whiten(factor, jnp.eye(sensing.count, dtype=precision))), axis=0)
    else:
        boosts = 1 / factor**2
    gain = (
        sqrt(jnp.sum(boosts * sensing.row_powers.astype(precision)))
        / (sensing.shape[0] * sensing.shape[1]) ** 0.5
    )
    gain, unit = (jnp.where(size == 0, 1, size) for size in (gain, norm(y)))
    whitened = Whitened(sensing.shape, sensing, factor * gain)
    return Problem(whitened, y / unit, sqrt(mean_variance(noise)) / unit, unit, gain)


def _outgrows(balanced: Factored, count: int) -> Array:
    """Whether the rank that holds nine tenths of the energy has more unknowns than there are readings."""
    energies = jnp.sum(squared(lax.stop_gradient(balanced.left)), axis=0) ** 2
    rank = jnp.sum(jnp.cumsum(energies) - energies < 0.9 * jnp.sum(energies), dtype=energies.dtype)
    return unknowns(balanced.shape, rank) > count


def conclude(
    request: Request, problem: Problem, factors: Factored, weight: Array, progress: Progress, rank: int | None
) -> Solution:
    """Return to the user's units, and judge the result. A `rank` of None is read off the factors."""
    sensing, y = request.sensing, request.y
    root = jnp.sqrt(problem.unit) / jnp.sqrt(problem.gain)
    found = Factored(factors.left * root, factors.right * root)
    weight = weight * problem.unit * problem.gain if request.weight is None else request.weight
    covered = coverage(lax.stop_gradient(sensing), 1 if rank is None else rank)
    code = first_fault(
        (~all_finite(sensing, y), Status.NOT_FINITE),
        (~is_valid(request.noise), Status.BAD_NOISE),
        (~all_finite(problem), Status.NOT_FINITE),
        (request.weight is not None and ~(is_positive(weight) | (weight == 0)), Status.BAD_WEIGHT),
        (~all_finite(found, sensing._apply_factored(found)), Status.NOT_FINITE),
        (covered != Status.OK.value, covered),
        (rank is None and _outgrows(factors, sensing.count), Status.UNDERDETERMINED),
        (~progress.converged, Status.NOT_CONVERGED),
    )
    return Solution(
        left=spoil(code, found.left),
        right=spoil(code, found.right),
        rank=jnp.sum(jnp.any(factors.left != 0, axis=0)) if rank is None else jnp.asarray(rank),
        count=jnp.asarray(sensing.count),
        power=sensing.power.astype(root.dtype),
        code=code,
        steps=progress.steps,
        residual=spoil(code, divide(norm(y - sensing._apply_factored(found)), norm(y))),
        weight=weight.astype(root.dtype),
    )
