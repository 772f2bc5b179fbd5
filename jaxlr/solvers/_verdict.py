"""Whether the point at which a solver stopped is the matrix that the measurements came from.

All is in the solvers' units, where ||y|| = 1. `experiments/benchmarks/trust.py` measures these rules.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import Factored, unknowns
from jaxlr._core.status import Status, first_fault
from jaxlr._linalg import diagonals, divide, epsilon, inner, sqrt, squared, squared_norm
from jaxlr.solvers._factors import pack, strongest, values_of
from jaxlr.solvers._loop import probe, size, typical
from jaxlr.solvers._problem import Problem, Request
from jaxlr.solvers._tangent import THOROUGH_STEPS, Tangent, fit_by_levels

_FIT_TOLERANCE, _FIT_STEPS = 1e-2, 100  # of conjugate gradients, for a fit in the tangent space
_POWER_STEPS = 12
_STALL = 0.3  # of the error that the noise causes
_BURIED = 10.0  # a component under this many times the error of the whole fit may be made of noise
_WEAK = 20.0  # and one under this many may be that of a local minimum
_UNSEEN = 0.7  # of the map's mean gain
_LARGE, _USELESS = 1.1, 0.2  # a fit's energy and its error, over the energy that the measurements show
_ROOM = 3.0  # times the spectral norm of the noise
_SWAMPED = 0.5  # the error of a fit without shrinkage, beyond which the measurements say too little
_ROUGH = 0.01  # an error at which a fit needs as many spare measurements as unknowns
_FEW_SPARE = 0.4  # of the unknowns: what a finer fit needs if the noise is not known
_STRUCTURED, _PEAKED = 1.6, 4.0  # times the spectral norm and the fourth moment that noise would leave
_ROUNDING, _VISIBLE = 3e-6, 1e-6  # a residual beyond float32's rounding, and an error of -60 dB
_COUPLING = 4.0  # the most by which loosely coupled lines can fall short of their own curvature
_THIN, _MARGIN = 100.0, 1.2  # times a typical line's variance; and room for a residual that was not refitted
_CONVEX_DUST = 3e-4  # of ||L||; the convex solvers leave components of up to about this size


def negligible(like: Array) -> float:
    """The share of y below which a residual counts as none at this precision."""
    return max(1e-6, 0.3 * epsilon(like) ** 0.5)


def is_poor_fit(misfit: Array, deviation: Array, spare: Array | int) -> Array:
    """Whether a residual with `spare` degrees of freedom is too large for this noise, even if understated."""
    usual = jnp.maximum(spare, 0) ** 0.5
    return misfit > deviation * jnp.maximum(1.5 * usual, usual + 3.5) + negligible(misfit)


def judge_fit(request: Request, problem: Problem, found: Factored, ridge: Array) -> Array:
    """The status of a fit at a fixed rank, from the best fit in its tangent space."""
    values, residual = values_of(found), problem.residual(found)
    tiny = negligible(values)
    tangent = Tangent(problem.sensing, found, values > jnp.maximum(3 * tiny * values[0], ridge / 10))

    evidence = request, problem, tangent, residual, ridge
    if tangent.system is None or not problem.is_even:
        return _judge_thoroughly(*evidence)
    return lax.cond(_is_plainly_sound(*evidence), first_fault, lambda: _judge_thoroughly(*evidence))


def _is_plainly_sound(
    request: Request, problem: Problem, tangent: Tangent, residual: Array, ridge: Array
) -> Array:
    """Whether a fit to a large mask would pass every check with room to spare.

    Where the lines are hardly coupled, their own small systems bound all that the linear solves would find.
    """
    system = tangent.system
    assert system is not None
    spare, misfit, tiny = len(residual) - tangent.dimension, size(residual), negligible(residual)
    downhill = tangent.back(residual)
    downhills = downhill, downhill - ridge * pack(tangent.at)
    changes = [_COUPLING * system.line_by_line(each) for each in downhills]
    gain = sqrt(sqrt(inner(downhills[0], changes[0])) * sqrt(inner(downhills[1], changes[1])))
    is_exact = misfit <= tiny + 3 * ridge
    is_settled = gain <= _STALL * misfit * jnp.sqrt(tangent.dimension / len(residual))
    is_settled |= (misfit <= tiny) & (size(changes[0]) <= 10 * tiny * size(tangent.values))

    variances = [jnp.sum(diagonals(inverses), axis=1) for inverses in system.inverses]
    error = _COUPLING * (misfit**2 / spare + problem.deviation**2) * sum(map(jnp.sum, variances))
    may_be_rough = (misfit < 2 * tiny) & (problem.deviation == 0) & (ridge == 0)
    is_sound = (
        is_settled & tangent.kept.all() & (spare > tangent.dimension) & (tangent.gains() >= _UNSEEN).all()
    )
    is_sound &= error < jnp.where(may_be_rough, _VISIBLE, _USELESS)
    is_sound &= ~(request.knows_noise & is_poor_fit(misfit, problem.deviation, spare))
    for own, grams in zip(variances, system.grams, strict=True):
        is_sound &= own.max() * jnp.sum(diagonals(grams)) < _THIN * len(own) * len(tangent.values) ** 2

    is_unexplained = is_sound & ~is_exact & ~request.knows_noise
    white = probe(residual.shape, residual.dtype)
    is_sound &= ~_has_structure(tangent, residual, white, is_unexplained, _MARGIN)
    return tangent.is_loosely_coupled(is_sound)


def _judge_thoroughly(
    request: Request, problem: Problem, tangent: Tangent, residual: Array, ridge: Array
) -> Array:
    values, tiny = tangent.values, negligible(tangent.values)
    spare = problem.sensing.count - tangent.dimension
    downhill = tangent.back(residual)
    change = tangent.solve(downhill, _FIT_TOLERANCE, _FIT_STEPS)
    rest = residual - tangent.read(change)

    gain = sqrt(jnp.maximum(inner(downhill - ridge * pack(tangent.at), change), 0))
    matters = jnp.maximum(size(residual), problem.noise_size()) * jnp.sqrt(tangent.dimension / len(residual))
    is_stalled = (gain > _STALL * matters) & (size(tangent.plain(change)) > 10 * tiny * size(values))
    # A component that the ridge removed may have held as much as the ridge.
    misfit = size(rest) - 1.5 * ridge * jnp.sqrt(jnp.sum(~tangent.kept, dtype=ridge.dtype))
    is_poor = is_poor_fit(misfit, problem.deviation, spare)
    if request.weight is None:
        is_poor |= is_poor_fit(size(residual), problem.deviation, len(residual))
    doubt = _judge_residual(problem, tangent, rest, ridge, request.knows_noise)
    is_open = _is_ambiguous(tangent, spare) | ~_is_determined(problem, tangent)
    # A component that is absent, or no more than noise, leaves room for an offset that no measurement sees.
    has_room = ~tangent.kept.all() | (values[-1] < _ROOM * problem.spectral_norm(typical(rest)))
    is_open |= has_room & _hides_an_offset(problem, rest)
    return first_fault(
        (is_stalled, Status.STALLED),
        (request.knows_noise & is_poor, Status.POOR_FIT),
        (doubt == Status.RUNAWAY.value, doubt),
        (is_open | _is_swamped(problem, tangent, residual), Status.UNDERDETERMINED),
        (True, doubt),
    )


def _is_determined(problem: Problem, tangent: Tangent, is_wanted: Array | bool = True) -> Array:
    """The rows' gains have no bearing on it, and would only make the test ill-conditioned."""
    return tangent.through(problem.at_level(jnp.int32(0)).sensing).is_determined(is_wanted)


def _is_swamped(problem: Problem, tangent: Tangent, residual: Array, is_wanted: Array | bool = True) -> Array:
    """Whether the map says so little of this matrix that noise, or the shrinkage, decides the fit."""
    is_needed = is_wanted & (problem.deviation > 0)

    def check(_: Array, __: Array) -> Array:
        measurements = residual + problem.deviation * problem.shares * probe(residual.shape, residual.dtype)
        change = fit_by_levels(problem, tangent, measurements, is_needed * THOROUGH_STEPS)
        return squared_norm(tangent.plain(change)) > _SWAMPED

    # One turn or none. Under vmap, a `cond` would give each trial its own copy of the map.
    return lax.fori_loop(0, is_needed.astype(int), check, jnp.bool_(False))


def _hides_an_offset(problem: Problem, residual: Array) -> Array | bool:
    """Whether a constant could be added to L unseen, as under a derivative or a high-pass filter.

    Many maps miss some matrix of rank one, as a mask misses a spike. This is the one that data do hold.
    """
    if problem.sensing._is_mask:
        return False
    down, across = (jnp.full(side, side**-0.5, problem.y.dtype) for side in problem.sensing.shape)
    gain = size(problem.sensing._apply_factored(Factored(down[:, None], across[None, :])))
    return gain < negligible(gain) + typical(residual)


def _is_ambiguous(tangent: Tangent, spare: Array) -> Array:
    """With no measurement to spare several matrices fit, but for a full rank or a mask at rank one."""
    rank = jnp.sum(tangent.kept)
    return (spare <= 0) & (rank < min(tangent.at.shape)) & ~(tangent.sensing._is_mask & (rank == 1))


def _judge_residual(
    problem: Problem, tangent: Tangent, rest: Array, ridge: Array, knows_noise: Array
) -> Array:
    """Set the fit beside one to white noise, which shows its error and how its residual should look."""
    is_inexact = size(rest) > negligible(rest) + 3 * ridge
    is_unexplained, is_unshrunk = is_inexact & ~knows_noise, is_inexact & (ridge == 0)
    # In float32, a residual that counts as none can still hide a visible error where the map is weak.
    is_rough = ~is_inexact & (size(rest) > _ROUNDING) & (problem.deviation == 0) & (ridge == 0)
    white = probe(rest.shape, rest.dtype)
    steps = jnp.where(is_unexplained | is_unshrunk | is_rough, THOROUGH_STEPS, 0)
    change = fit_by_levels(problem, tangent, white, steps)
    white -= tangent.read(change)
    error = divide(squared_norm(rest), squared_norm(white)) * squared_norm(tangent.plain(change))
    is_buried = tangent.kept & (tangent.values**2 < _BURIED * error)
    is_large = (squared_norm(tangent.values) > _LARGE) & (error > _USELESS)

    # With few measurements to spare, a wrong minimum leaves a residual that passes for noise.
    is_weak = tangent.kept & (tangent.values**2 < _WEAK * error)
    enough = tangent.dimension * jnp.where(error > _ROUGH, 1, jnp.where(knows_noise, 0, _FEW_SPARE))
    return first_fault(
        (is_large | jnp.any(is_buried & (tangent.gains() < _UNSEEN)), Status.RUNAWAY),
        (_has_structure(tangent, rest, white, is_unexplained), Status.NOT_NOISE),
        (is_weak.any() & (len(rest) - tangent.dimension < enough), Status.UNCONFIRMED),
        (is_rough & (error > _VISIBLE), Status.UNCONFIRMED),
    )


def _has_structure(
    tangent: Tangent, rest: Array, white: Array, is_wanted: Array, margin: float = 1.0
) -> Array:
    """Whether a residual has a stronger component, or higher peaks, than `white` noise leaves."""
    rest, white, steps = divide(rest, size(rest)), divide(white, size(white)), is_wanted * _POWER_STEPS
    spike = margin * strongest(tangent.sensing, rest, steps)[1] / _STRUCTURED
    is_peaked = margin * squared_norm(squared(rest)) > _PEAKED * squared_norm(squared(white))
    return is_wanted & (is_peaked | (spike > strongest(tangent.sensing, white, steps, spike)[1]))


def judge_convex(request: Request, problem: Problem, found: Factored, is_clear: Array) -> Array:
    """The status of a nuclear-norm solution, whose components that `is_clear` stand out of the noise.

    With too few measurements it solves the convex problem but is not L. It then spreads over more components
    than the measurements could determine.
    """
    energies = values_of(found) ** 2
    tails = jnp.cumsum(energies[::-1])[::-1]
    is_free = request.weight is None or request.knows_noise & (request.weight == 0)
    claims_exact = (problem.deviation == 0) & is_free
    dust = jnp.maximum(_CONVEX_DUST, 10 * request.limits.tolerance).astype(energies.dtype)
    # A weight with no noise does not say what is signal, so only the bulk of the energy is held to account.
    kept = tails > jnp.where(claims_exact, dust**2, 0.1) * tails[0]
    kept |= is_clear & (problem.deviation > 0) & (tails > dust**2 * tails[0])
    count, width = problem.sensing.count, len(kept)
    if width < min(found.shape):  # one more than the measurements could determine is enough to tell
        width = sum(unknowns(found.shape, rank) <= count for rank in range(width))
    tangent = Tangent(problem.sensing, Factored(found.left[:, :width], found.right[:width]), kept[:width])
    outgrows = (tangent.dimension > count) | (
        claims_exact & _is_ambiguous(tangent, count - tangent.dimension)
    )
    residual = problem.residual(found)
    is_open = outgrows | (is_free & _hides_an_offset(problem, residual))
    if request.weight is None:  # beside a weight of the user's own, the noise may be given only for its shape
        is_open |= _is_swamped(problem, tangent, residual, ~is_open)
    is_open |= ~_is_determined(problem, tangent, ~is_open)
    return first_fault(
        (is_open, Status.UNDERDETERMINED),
        (claims_exact & request.knows_noise & (size(residual) > dust), Status.POOR_FIT),
    )
