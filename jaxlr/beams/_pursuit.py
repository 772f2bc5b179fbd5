"""Orthogonal matching pursuit over a grid of angles."""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.antennas import (
    Arrays,
    Layout,
    grid_of,
    layouts_for,
    on_grid,
    pair_matches,
    pair_powers,
    pair_weights,
    sides_of,
    steering,
)
from jaxlr._core.checks import Scalar, Shape, all_finite, as_count, as_positive
from jaxlr._core.covariance import is_valid
from jaxlr._core.estimate import Estimate, Factored
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import either
from jaxlr._core.status import Status, first_fault, nan_on_error, warn_unless_ok
from jaxlr._linalg import (
    divide,
    epsilon,
    hermitian,
    left_singular,
    magnitude,
    matmul,
    norm,
    qr,
    solve_triangular,
    sqrt,
    squared,
    squared_norm,
)
from jaxlr.maps import Beams, Map
from jaxlr.maps._base import as_any_measurements, check_map, over_stack
from jaxlr.maps._beams import hardware_of, spent_by, with_white_noise

_MOST_ATOMS = 128
_SURE = 3.5  # added to the log of the number of directions, for the threshold
_POOR = 4.0  # times the noise
_BLIND = 0.01  # of the mean power that reaches a pair of angles, or an antenna
_PROBES = 8
_EACH = 3  # beams, for each thing that is found and for one more


class Pursuit(Estimate):
    """What `matching_pursuit` found.

    Attributes:
        atoms: The number of pairs of angles that it took. A path between grid points takes several.
        predicted_mse: A prediction of ||L_hat - L||_F^2 for random beams, often 3 to 6 dB too high.
    """

    atoms: Array
    predicted_mse: Array


def matching_pursuit(
    sensing: Map,
    y: ArrayLike,
    *,
    noise: Scalar,
    arrays: Arrays | None = None,
    oversampling: int | None = None,
    max_atoms: int | None = None,
) -> Pursuit:
    """Orthogonal matching pursuit (OMP) over a grid of angles, for a channel of a few paths.

    Each step takes the pair of angles that best fits the residual and refits all the gains, until no pair
    stands out. It needs no rank, but relies on calibrated arrays. The status is `POOR_FIT` if the paths leave
    far more than the noise, and `UNDERDETERMINED` if the beams are too few or too alike to pin them down.
    Either also gives a warning, outside a trace. Its derivatives are those with the angles held fixed.

    On a stack all the subcarriers share the angles, and each has its own gains. With the noise whitened, as
    it is where the beams name their hardware, that is the SW-OMP of J. Rodriguez-Fernandez and others (2018).

    Args:
        sensing: Any map that has beams, as from `random`.
        y: Its (p,) measurements, or (K, p) of a stack.
        noise: Their variance.
        arrays: (receiver, transmitter), each a number of antennas in a line or the (rows, columns) of a plane
            that is numbered row by row. For MATLAB's and Sionna's numbering, give
            (rows, columns, "by columns"). By default both are lines.
        oversampling: Grid points for each antenna along each axis. By default 8 for two lines, 4 for a line
            and a plane, and 3 for two planes.
        max_atoms: By default 128, or a fifth of the measurements if that is less.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> hardware = jaxlr.beams.PhaseShifters(bits=2, chains=2)
        >>> sensing = jaxlr.beams.random(key, (16, 32), uses=80, power=1024.0, hardware=hardware)
        >>> estimate = jaxlr.beams.matching_pursuit(sensing, instrument.measure(1, sensing), noise=0.01)
        >>> print(jaxlr.nmse(estimate, channel) < 0.01)
        True
    """
    check_map(sensing)
    layouts = layouts_for(sensing.shape, arrays)
    count = as_count("the number of measurements", sensing.count, 1)
    measurements, axes = (
        as_any_measurements("y", y, count),
        sum(size > 1 for own in layouts for size in own[:2]),
    )
    finer = as_count("oversampling", {3: 4, 4: 3}.get(axes, 8) if oversampling is None else oversampling, 1)
    most = max(min(_MOST_ATOMS, count // 5), 1) if max_atoms is None else max_atoms
    points = math.prod(sensing.shape) * finer**axes
    require_device_memory(64 * points, f"A grid of {points} pairs of angles", "Lower oversampling.")

    white, measurements = with_white_noise(sensing, measurements, hardware_of(sensing))
    found = _pursue(
        Beams(*white.beams()),
        measurements,
        as_positive("noise", noise, zero_ok=True),
        layouts,
        finer,
        as_count("max_atoms", most, 1, count, "at most one for each measurement"),
    )
    found = found._replace(power=at_precision(spent_by(sensing), found.dtype))
    warn_unless_ok(found, stacklevel=2)
    return found


class _Grid(NamedTuple):
    """Pairs of angles, `finer` to an antenna along each axis, and the `powers` that the beams put in each."""

    sensing: Beams
    layouts: tuple[Layout, Layout]
    finer: int
    powers: Array

    @classmethod
    def of(cls, sensing: Beams, layouts: tuple[Layout, Layout], finer: int) -> Self:
        return cls(sensing, layouts, finer, pair_powers(layouts, finer, sensing.receive, sensing.send))

    def matches(self, values: Array) -> Array:
        """The inner products of (p,) values with what the beams measure of each pair."""
        return pair_matches(self.layouts, self.finer, self.sensing._adjoint(values))

    def responses(self, points: Array) -> Factored:
        sides = grid_of(self.layouts[0], self.finer) + grid_of(self.layouts[1], self.finer)
        places = zip(jnp.unravel_index(points, sides), sides, strict=True)
        cosines = [2 * place.astype(self.powers.dtype) / size for place, size in places]
        receiver, sender = map(sides_of, self.layouts)
        return Factored(steering(receiver, *cosines[:2]), steering(sender, *cosines[2:]).T)


class _State(NamedTuple):
    """The atoms at these `points` of the grid span `basis`. Each pair has its `energies` in the residual."""

    residual: Array
    energies: Array
    basis: Array
    points: Array
    atoms: Array
    is_done: Array


def _threshold(shape: Shape, residual: Array) -> Array:
    """How many times the mean energy a pair must have to stand out of a (p, J) residual.

    That of J independent columns varies less than that of one. Under twice the mean, it would add more noise
    than it takes away.
    """
    alone = math.log(math.prod(shape)) + _SURE
    gram = matmul(hermitian(residual), residual)
    share = squared_norm(divide(gram, jnp.trace(gram).real))
    return jnp.maximum(1 + (alone - 1) * share + (1 - share) * jnp.sqrt(2 * alone * share), 2)


def _search(grid: _Grid, y: Array, noise: Array, most: int) -> _State:
    """The support that all the columns of y share. `noise` is the sum of their variances."""
    (count, width), powers = y.shape, grid.powers
    weights = pair_weights(powers)

    def energies_of(residual: Array) -> Array:
        return lax.scan(lambda sums, own: (sums + squared(grid.matches(own)), None), 0 * powers, residual.T)[
            0
        ]

    def take(state: _State) -> _State:
        scores = (state.energies * weights).ravel()
        point, index = jnp.argmax(scores).astype(jnp.int32), state.atoms
        new = grid.sensing._apply_factored(grid.responses(point[None]))
        for _ in range(2):  # once is not enough for neighbours on a fine grid
            new -= matmul(state.basis, matmul(hermitian(state.basis), new))
        new = divide(new, norm(new))
        amounts = matmul(jnp.conj(new), state.residual)
        residual = state.residual - jnp.outer(new, amounts)
        if width == 1:
            energies = squared(grid.matches(residual[:, 0]))
        else:  # two transforms, however many columns there are
            mean = matmul(state.residual + residual, jnp.conj(amounts))
            energies = state.energies - (grid.matches(new) * jnp.conj(grid.matches(mean))).real
        basis, points = state.basis.at[:, index].set(new), state.points.at[index].set(point)
        taken = _State(residual, energies, basis, points, index + 1, state.is_done)
        level = jnp.maximum(noise, squared_norm(state.residual) / count)
        is_done = ~(scores[point] > _threshold(grid.sensing.shape, state.residual) * level)
        return either(is_done, state._replace(is_done=is_done), taken)

    def goes_on(state: _State) -> Array:
        return ~state.is_done & (state.atoms < most)

    def afresh(state: _State) -> _State:
        """Subtracting loses digits, so the energies are summed anew once half of those are gone."""
        least = epsilon(y) ** 0.5 * squared_norm(state.residual)
        state = state._replace(energies=energies_of(state.residual))
        return lax.while_loop(lambda own: goes_on(own) & ~(squared_norm(own.residual) < least), take, state)

    empty = 0 * powers, jnp.zeros((count, most), y.dtype), jnp.zeros(most, jnp.int32)
    return lax.while_loop(goes_on, afresh, _State(y, *empty, jnp.int32(0), jnp.asarray(False)))


@functools.partial(jax.jit, static_argnames=("layouts", "finer", "most"))
def _pursue(
    sensing: Beams, y: Array, noise: Array, layouts: tuple[Layout, Layout], finer: int, most: int
) -> Pursuit:
    count, dtype, depth = sensing.count, jnp.result_type(y, 1j), y.size // sensing.count
    code = first_fault((~all_finite(sensing, y), Status.NOT_FINITE), (~is_valid(noise), Status.BAD_NOISE))
    # In units of the largest measurement, through beams of about unit norm.
    scale, gains = magnitude(y), [norm(part) / count**0.5 for part in sensing.beams()]
    unit = Beams(
        *(divide(part, gain).astype(dtype) for part, gain in zip(sensing.beams(), gains, strict=True))
    )
    values = (jnp.atleast_2d(y).T / scale).astype(dtype)
    noise = depth * ((sqrt(at_precision(noise, dtype)) / scale) ** 2 + (4 * epsilon(values)) ** 2)

    # The search sees only the values' Gram matrix, which p columns can hold.
    fixed, held = lax.stop_gradient((unit, values))
    grid, held = (
        _Grid.of(fixed, layouts, finer),
        held if depth <= count else hermitian(qr(hermitian(held))[1]),
    )
    state = _search(grid, held, lax.stop_gradient(noise), most)
    paths, is_used = grid.responses(state.points), jnp.arange(most) < state.atoms
    atoms = matmul(hermitian(unit.receive), paths.left) * matmul(paths.right, unit.send).T * is_used[None, :]
    amounts = _least_squares(atoms, state.basis, values, is_used)

    # An atom that is the best of many takes more of the noise than one unknown would.
    threshold = _threshold(sensing.shape, state.residual)
    spent = state.atoms.astype(noise.dtype) * threshold / 2
    variance = jnp.maximum(squared_norm(state.residual) / jnp.maximum(count - spent, count / 10), noise)
    unseen = count * (variance - noise) + variance * (spent + threshold + (count / depth) ** 0.5)
    to_channel = divide(scale, gains[0] * gains[1])
    is_blind = _is_short_of_beams(grid, paths, lax.stop_gradient(amounts), state.atoms)
    code = first_fault(
        (code != 0, code), (is_blind, Status.UNDERDETERMINED), (variance > _POOR * noise, Status.POOR_FIT)
    )
    left, right = _factors(paths, amounts * to_channel, is_used)
    return Pursuit(
        left=nan_on_error(code, left if y.ndim == 2 else left[0]),
        right=right if y.ndim == 2 else right[0],
        rank=jnp.minimum(state.atoms, min(sensing.shape)),
        count=jnp.asarray(count),
        power=sensing.power,
        code=code,
        atoms=state.atoms,
        predicted_mse=nan_on_error(
            code, unseen * math.prod(sensing.shape) / jnp.mean(grid.powers) * to_channel**2
        ),
    )


def _least_squares(atoms: Array, basis: Array, values: Array, is_used: Array) -> Array:
    """The amounts of the atoms, given a constant orthonormal `basis` that is their Q factor.

    The term in the residual is zero, but has the derivative that the basis lacks.
    """
    triangle = matmul(hermitian(basis), atoms) + jnp.diag(~is_used).astype(atoms.dtype)
    fixed = lax.stop_gradient(triangle)
    amounts = lax.stop_gradient(solve_triangular(fixed, matmul(hermitian(basis), values), lower=False))
    residual = values - matmul(atoms, amounts)
    turn = matmul(hermitian(atoms - lax.stop_gradient(atoms)), lax.stop_gradient(residual))
    change = matmul(hermitian(basis), residual) + solve_triangular(hermitian(fixed), turn, lower=True)
    return amounts + solve_triangular(fixed, change, lower=False)


def _factors(paths: Factored, amounts: Array, is_used: Array) -> tuple[Array, Array]:
    """Those of a stack, with the span of the shorter side's responses in one of them."""
    if paths.shape[0] > paths.shape[1]:
        right, left = _factors(Factored(paths.right.T, paths.left.T), amounts, is_used)
        return left.mT, right.mT
    span = left_singular(paths.left * is_used[None, :])[0]
    span *= is_used[None, : span.shape[1]]
    within = matmul(hermitian(span), paths.left)
    right = over_stack(lambda own: matmul(within * own[None, :], paths.right), amounts.T)
    return jnp.broadcast_to(span, (len(right), *span.shape)), right


def _is_short_of_beams(grid: _Grid, paths: Factored, amounts: Array, atoms: Array) -> Array:
    """Whether the beams are too alike to pin down a sparse channel. A small residual cannot tell."""
    sensing, faults, amounts = grid.sensing, [_is_blind(grid.powers)], amounts / magnitude(amounts)
    for own, other, layout, near, far in (
        (sensing.receive, sensing.send, grid.layouts[0], paths.left, paths.right),
        (sensing.send, sensing.receive, grid.layouts[1], paths.right.T, paths.left.T),
    ):
        gram = matmul(own * jnp.sum(squared(other), axis=0)[None, :], hermitian(own))
        spectra = on_grid(layout, 1, near).T
        together = matmul(amounts, hermitian(amounts)) * matmul(far, hermitian(far))
        by_angle = jnp.sum(matmul(spectra, together) * jnp.conj(spectra), axis=1).real
        # A fit to very few beams may look sparser than the channel is.
        angles = jnp.maximum(divide(jnp.sum(by_angle) ** 2, squared_norm(by_angle)), math.log2(len(own)) - 2)
        crowding = squared_norm(gram) / jnp.trace(gram).real ** 2
        faults += [_is_blind(jnp.diag(gram).real), _are_too_few(crowding, len(own), angles)]
    probes = random.normal(random.fixed_key(), (_PROBES, sensing.count), amounts.dtype)
    crowding = squared_norm(lax.map(sensing._gram, probes)) / _PROBES / sensing.power**2
    return jnp.stack([*faults, _are_too_few(crowding, math.prod(sensing.shape), atoms)]).any()


def _is_blind(powers: Array) -> Array:
    return jnp.min(powers) <= _BLIND * jnp.mean(powers)


def _are_too_few(crowding: Array, size: int, found: Array) -> Array:
    """`crowding` is ||G||_F^2 / tr(G)^2 of the beams' Gram matrix: 1 / size + 1 / n for n random ones."""
    return (crowding - 1 / size) * _EACH * (found + 1) > 1
