"""Calculus on the factors of L = U V, under the objective that all the solvers share:

    1/2 ||y - A(U V)||^2 + ridge/2 (||U||^2 + ||V||^2).

At balanced factors the second term is ridge ||L||_*. A change of both factors is held as one
(M + N, r) array, U above the transpose of V.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.estimate import Factored
from jaxlr._linalg import divide, hermitian, inner, matmul, qr, squared, squared_norm, svd
from jaxlr.maps._base import Map
from jaxlr.solvers._loop import iterate, probe, size

_SPARE_VECTORS = 6
_POWER_STEPS = 4
_LENGTHS = np.append(0, 2.0 ** (np.arange(-40, 9) / 4))


def pack(factors: Factored) -> Array:
    """Both factors as one (M + N, r) array."""
    return jnp.concatenate([factors.left, factors.right.T])


def unpack(packed: Array, like: Factored) -> Factored:
    """Undo `pack`."""
    return Factored(packed[: like.shape[0]], packed[like.shape[0] :].T)


def jvp(sensing: Map, at: Factored, change: Array) -> Array:
    """The Jacobian of A(U V) times a packed change: A(dU V + U dV)."""
    moved = unpack(change, at)
    return sensing._apply_factored(
        Factored(jnp.concatenate([moved.left, at.left], axis=1), jnp.concatenate([at.right, moved.right]))
    )


def vjp(sensing: Map, at: Factored, measurements: Array) -> Array:
    """The adjoint of `jvp`."""
    return pack(sensing._adjoint_factored(measurements, at))


def jacobi_diagonal(sensing: Map, at: Factored) -> Array:
    """The diagonal of `vjp` after `jvp`: exact for a mask, and otherwise as if A^H A were the identity."""
    energies = Factored(squared(at.left), squared(at.right))
    rows, columns = at.shape
    if sensing._is_mask:
        ones = Factored(jnp.ones((rows, 1), energies.dtype), jnp.ones((1, columns), energies.dtype))
        return jnp.real(vjp(sensing, energies, sensing._apply_factored(ones)))
    on_left, on_right = energies.right.sum(axis=1)[None, :], energies.left.sum(axis=0)[:, None]
    return pack(
        Factored(jnp.broadcast_to(on_left, at.left.shape), jnp.broadcast_to(on_right, at.right.shape))
    )


def values_of(balanced: Factored) -> Array:
    """The singular values of balanced factors."""
    return jnp.sum(squared(balanced.left), axis=0)


def balance(factors: Factored, least: Array | float = 0.0) -> tuple[Factored, Array]:
    """The same matrix as U sqrt(s) times sqrt(s) V^H, and its singular values s, raised to `least`."""
    (left, left_core), (right, right_core) = qr(factors.left), qr(hermitian(factors.right))
    turn_left, values, turn_right = svd(matmul(left_core, hermitian(right_core)))
    values = jnp.maximum(values, least)
    roots = jnp.sqrt(values)
    balanced = Factored(
        matmul(left, turn_left * roots[None, :]), matmul(roots[:, None] * turn_right, hermitian(right))
    )
    return balanced, values


def best_length(
    residual: Array, linear: Array, quadratic: Array, slope: Array, penalty: Array
) -> tuple[Array, Array]:
    """Search a line, and give the length and the objective's fall.

    At length t the residual is down by t linear + t^2 quadratic. The objective begins to fall at `slope`, and
    the ridge adds `penalty` to its curvature.
    """
    quartic = [
        squared_norm(quadratic) / 2,
        inner(linear, quadratic),
        (squared_norm(linear) + penalty) / 2 - inner(residual, quadratic),
        -slope,
    ]
    lengths = jnp.asarray(_LENGTHS, slope.dtype)
    rise = jnp.zeros_like(lengths)
    for coefficient in quartic:
        rise = (rise + coefficient) * lengths
    return lengths[jnp.argmin(rise)], -jnp.min(rise)


def leading(
    sensing: Map, measurements: Array, right: Array, steps: int, low: Factored | None = None
) -> tuple[Factored, Array]:
    """The leading singular vectors and values of A^H(measurements) + low, by subspace iteration from `right`.

    An entry mask thus never forms an M x N array.
    """

    def times(at: Factored) -> Factored:
        sparse = sensing._adjoint_factored(measurements, at)
        if low is None:
            return sparse
        return Factored(
            sparse.left + matmul(low.left, matmul(low.right, hermitian(at.right))),
            sparse.right + matmul(hermitian(at.left), low.left, low.right),
        )

    def refine(_: Array, state: tuple[Factored, Array]) -> tuple[Factored, Array]:
        left = qr(times(state[0]).left)[0]
        basis, core = qr(hermitian(times(Factored(left, state[0].right)).right))
        return Factored(left, hermitian(basis)), hermitian(core)

    zeros = jnp.zeros((sensing.shape[0], len(right)), right.dtype)
    bases, core = lax.fori_loop(0, steps, refine, (Factored(zeros, right), zeros[: len(right)]))
    turn_left, values, turn_right = svd(core)
    return Factored(matmul(bases.left, turn_left), matmul(turn_right, bases.right)), values


def strongest(
    sensing: Map, measurements: Array, steps: Array | int, enough: Array | float = jnp.inf
) -> tuple[Factored, Array]:
    """The first component u (s v^H) of A^H(measurements), and s from below. It stops once s is `enough`."""

    def step(state: tuple[Factored, Array]) -> tuple[Factored, Array]:
        at = state[0]
        left = sensing._adjoint_factored(measurements, at).left
        left = divide(left, size(left))
        right = sensing._adjoint_factored(measurements, Factored(left, at.right)).right
        return Factored(left, right), size(right)

    rows, columns = sensing.shape
    start = Factored(jnp.zeros((rows, 1), measurements.dtype), probe((1, columns), measurements.dtype))
    return iterate((start, 0 * size(start.right)), step, lambda state: state[1] >= enough, steps)[0]


def truncated(vectors: Factored, values: Array, rank: int) -> Factored:
    """The first components, as U (s V^H)."""
    return Factored(vectors.left[:, :rank], values[:rank, None] * vectors.right[:rank])


def spectral_start(sensing: Map, y: Array, rank: int) -> Factored:
    """The leading part of A^H(y), scaled to fit y, with an orthonormal left factor."""
    right = probe((min(rank + _SPARE_VECTORS, *sensing.shape), sensing.shape[1]), y.dtype)
    part = truncated(*leading(sensing, y, right, _POWER_STEPS), rank)
    measurements = sensing._apply_factored(part)
    return Factored(part.left, part.right * divide(inner(measurements, y), squared_norm(measurements)))
