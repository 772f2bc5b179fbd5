"""The last stage of a staircase: a weighted fit to all its readings, and its shrinkage.

A change of the fit is X columns^T + rows Z^T, held as one (M + N, r) array: X above Z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._linalg import (
    Operator,
    begin_search,
    diagonals,
    epsilon,
    left_singular,
    matmul,
    qr,
    search_on,
    solve_semidefinite,
    squared,
)
from jaxlr.adaptive._stairs.readings import Readings, Sketch

_PASSES, _INNER_STEPS = 2, 10
_COLOURED = 4  # times as many inner steps, since the preconditioner knows nothing of correlations
_SETTLED = 1e-12  # a gain in the weighted residual, to which each reading adds about 1
_DAMPING = 10  # rounding units
_BLIND = 0.3  # of a direction of a line: if the damping holds this much, no reading does
_SHRINK = 0.6  # of the Wiener cut; the aiming has already shrunk the weakest lines


class Fit(NamedTuple):
    """L = rows core columns^T, with orthonormal sides and a core that is diagonal to first order.

    Attributes:
        tail: The variance of an entry beyond the rank.
        is_suspect: Whether the residual hints at such a tail.
        priors: (groups, r) for each group of lines, the inverse variance of all its side's coefficients.
        covariances: (groups, r, r) that of a line's error, given that prior and the other side.
        variances: (groups, r) their diagonals, but the prior's for what only the damping holds.
    """

    rows: Array
    core: Array
    columns: Array
    noise: Array
    tail: Array
    is_suspect: Array
    priors: Array
    covariances: Array
    variances: Array

    @property
    def unresolved(self) -> Array:
        """(groups, r) the share of each coefficient's prior variance that the readings leave."""
        return self.variances * self.priors


def fit(readings: Readings, sketch: Sketch) -> Fit:
    """A few damped Gauss-Newton steps from the sketch."""
    record, rank, groups = readings.record, readings.schedule.rank, len(readings.groups.sizes)
    rows, first = qr(sketch.rows.astype(readings.dtype))
    columns, second = qr(jnp.conj(sketch.columns).astype(readings.dtype))
    tail = readings.corner_tail
    zeros = jnp.zeros((groups, rank), tail.dtype)
    unset = zeros, jnp.zeros((groups, rank, rank), readings.dtype), zeros

    def one_pass(index: Array, at: Fit) -> Fit:
        residual = readings.values - readings.of(matmul(at.rows, at.core), at.columns)
        unfitted = jnp.sum(at.unresolved**2 * readings.groups.sizes[:, None].astype(at.noise.dtype))
        # The sketch's residual is not yet that of a fit, so the first pass goes by the corner.
        noise, tail, is_suspect = readings.assess(residual, at.noise, unfitted)
        at = at._replace(
            noise=jnp.where(index > 0, noise, at.noise),
            tail=jnp.where(index > 0, tail, at.tail),
            is_suspect=is_suspect,
        )
        weigh, weights = readings.weigher(at.noise, at.tail)
        at = _with_covariances(readings, at, weights)
        return lax.cond(index < _PASSES, lambda: _improved(readings, at, residual, weigh), lambda: at)

    start = Fit(rows, matmul(first, second.T), columns, record.noise, tail, record.is_suspect, *unset)
    fitted: Fit = lax.fori_loop(0, _PASSES + 1, one_pass, start)
    return fitted


def _energies(readings: Readings, at: Fit) -> Array:
    return squared(jnp.diag(at.core))[None, :] + readings.rounding


def _with_covariances(readings: Readings, at: Fit, weights: Array) -> Fit:
    lengths = np.array(readings.schedule.shape)[readings.groups.axes, None]
    priors, identity = (
        lengths.astype(weights.dtype) / _energies(readings, at),
        jnp.eye(len(at.core), dtype=at.core.dtype),
    )
    known = readings.information((at.rows, at.columns), weights)
    damping = _DAMPING * epsilon(known) * diagonals(known)
    grams = known + (damping + priors)[:, :, None] * identity[None]
    covariances = jax.vmap(lambda gram: solve_semidefinite(gram, identity, tolerance=0))(grams)
    # Beside nearly exact readings the damping outweighs the prior, and would pass for a reading itself.
    variances = diagonals(covariances)
    held = damping * variances
    variances += jnp.where(held.sum(axis=1, keepdims=True) > _BLIND, held / priors, 0)
    return at._replace(priors=priors, covariances=covariances, variances=variances)


def _solve_lines(readings: Readings, at: Fit, sides: Array) -> Array:
    """Each line on its own, as if the other side were exact."""
    if readings.colour is not None:  # each line is a group
        return jnp.sum(sides[:, :, None] * at.covariances, axis=1)
    groups = jnp.split(sides, np.cumsum(readings.groups.sizes)[:-1])
    return jnp.concatenate(list(map(matmul, groups, at.covariances)))


def _improved(readings: Readings, at: Fit, residual: Array, weigh: Operator) -> Fit:
    split, sides = len(at.rows), jnp.concatenate([at.rows, at.columns])
    push = jax.linearize(lambda packed: readings.of(packed[:split], packed[split:]), sides)[1]
    transposed = jax.linear_transpose(push, sides)

    def pull(values: Array) -> Array:
        return jnp.conj(transposed(jnp.conj(weigh(values)))[0])

    change = _solve_in_steps(
        lambda change: pull(push(change)) + at.priors[readings.groups.of_lines] * change,
        pull(residual),
        lambda sides: _solve_lines(readings, at, sides),
        _INNER_STEPS * (1 if readings.colour is None else _COLOURED),
    )
    # One step of subspace iteration takes the sum back to rank r.
    left, right = matmul(at.rows, at.core) + change[:split], change[split:]
    rows = left_singular(left + matmul(at.rows, matmul(right.T, jnp.conj(at.columns))))[0]
    columns, triangle = qr(
        matmul(at.columns, matmul(left.T, jnp.conj(rows))) + matmul(right, matmul(at.rows.T, jnp.conj(rows)))
    )
    return at._replace(rows=rows, core=triangle.T, columns=columns)


def _solve_in_steps(operator: Operator, target: Array, precondition: Operator, steps: int) -> Array:
    """A fixed number of them, which reverse mode can follow."""
    start = begin_search(target, precondition, _SETTLED)
    return lax.fori_loop(
        0, steps, lambda _, state: search_on(state, operator, precondition, _SETTLED), start
    ).solution


def shrunk(readings: Readings, at: Fit) -> Sketch:
    """The fit, with each line times its own Wiener factor."""
    values, sides = jnp.sqrt(_energies(readings, at)), jnp.concatenate([at.rows, at.columns])
    cuts = _solve_lines(readings, at, sides * values * at.priors[readings.groups.of_lines]) / values
    rows, columns = jnp.split(sides - _SHRINK * cuts, [len(at.rows)])
    return Sketch(rows, jnp.conj(matmul(columns, at.core.T)))
