"""Linear least squares for Q in L = F Q, with rows of any gain and columns that may go unseen."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import Pytree
from jaxlr._linalg import (
    Operator,
    divide,
    epsilon,
    hermitian,
    inner,
    magnitude,
    matmul,
    qr,
    solve_triangular,
    sqrt,
    squared,
    squared_norm,
    unvec,
    vec,
)
from jaxlr.maps._dense import Dense
from jaxlr.solvers._factors import jacobi_diagonal, unpack
from jaxlr.solvers._levels import shares_at, sufficient_level
from jaxlr.solvers._loop import probe
from jaxlr.solvers._whitening import Whitened

_LARGEST_DIRECT = 2**23  # entries of S that are worth forming for a QR solve
_MOST_STEPS = 2000
_PASSES = 2  # the second takes out the rounding and the damping of the first


class System(Pytree):
    """The measurements of F Q, and then `ridge` times Q itself, which stands for a prior."""

    sensing: Whitened
    basis: Array
    ridge: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[1], self.sensing.shape[1]

    def extend(self, measurements: Array, prior: Callable[[Array], Array]) -> Array:
        """Append the prior's rows, if there is one."""
        return measurements if self.ridge is None else jnp.concatenate([measurements, prior(self.ridge)])

    def read(self, coefficients: Array) -> Array:
        measurements = self.sensing._apply_factored(Factored(self.basis, coefficients))
        return self.extend(measurements, lambda ridge: ridge * vec(coefficients))


def fit(system: System, y: Array) -> tuple[Array, Array, Array]:
    """The best Q, which of its columns the measurements determine, and the shares that their rows were given.

    Both are first found with all rows alike, which is as well conditioned as the map allows. The rows' own
    gains then decide only how the residual is shared.
    """
    sensing, unknowns = system.sensing, system.shape[0] * system.shape[1]
    entries = sensing.count * sensing.shape[0] * sensing.shape[1]
    is_direct = isinstance(sensing.inner, Dense) or entries <= _LARGEST_DIRECT
    invert = _by_qr if is_direct else _by_conjugate_gradients
    powers = system.extend(sensing.row_powers, lambda ridge: jnp.full(unknowns, ridge**2))
    target = system.extend(y, lambda _: jnp.zeros(unknowns, y.dtype))

    def improve(coefficients: Array, target: Array, inverse: Operator) -> Array:
        return lax.fori_loop(
            0, _PASSES, lambda _, now: now + inverse(target - system.read(now)), coefficients
        )

    alike = invert(system, shares_at(powers, jnp.int32(0)), True)
    unseen = lax.stop_gradient(improve(probe(system.shape, y.dtype), jnp.zeros_like(target), alike))
    determined = jnp.all(jnp.abs(unseen) <= epsilon(y) ** 0.4, axis=0)
    # A row this far above the sufficient level is exact for all purposes; further up it would cost digits.
    headroom = round(-0.2 * jnp.finfo(y.dtype).machep) if is_direct else 4
    shares = shares_at(powers, sufficient_level(powers, unknowns) + headroom)
    rough = improve(jnp.zeros(system.shape, y.dtype), target, alike)
    return improve(rough, target, invert(system, shares, False)), determined, shares[: sensing.count]


def _by_qr(system: System, shares: Array, is_first: bool) -> Operator:
    """The first fit must see weak directions. The second leaves those be, as it would amplify rounding."""
    matrix = system.sensing._restrict(system.basis).astype(system.basis.dtype)
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    matrix = shares[:, None] * system.extend(matrix, lambda ridge: ridge * identity)
    unit = magnitude(matrix)
    sizes = sqrt(jnp.sum(squared(lax.stop_gradient(matrix) / unit), axis=0))
    scales = divide(1 / unit, jnp.full_like(sizes, magnitude(sizes)) if is_first else sizes)
    damping = epsilon(matrix) ** (0.75 if is_first else 0.5)
    orthonormal, triangle = qr(jnp.concatenate([matrix * scales[None, :], damping * identity]))

    def inverse(residual: Array) -> Array:
        turned = matmul(hermitian(orthonormal[: len(shares)]), shares * residual)
        return unvec(scales * solve_triangular(triangle, turned, lower=False), system.shape)

    return inverse


def _by_conjugate_gradients(system: System, shares: Array, _: bool) -> Operator:
    count, sensing = system.sensing.count, system.sensing.times(shares[: system.sensing.count])
    at = Factored(system.basis, probe(system.shape, system.basis.dtype))
    ridges = 0 if system.ridge is None else system.ridge * unvec(shares[count:], system.shape)

    def back(measurements: Array) -> Array:
        weighted = shares * measurements
        shrinkage = 0 if system.ridge is None else ridges * unvec(weighted[count:], system.shape)
        return sensing._adjoint_factored(weighted[:count], at).right + shrinkage

    diagonal = unpack(jacobi_diagonal(sensing, at), at).right
    diagonal *= divide(squared_norm(sensing._apply_factored(at)), inner(at.right, diagonal * at.right))
    scales = lax.stop_gradient(divide(1.0, sqrt(diagonal + ridges**2)))
    rounding = epsilon(shares)

    def normal(change: Array) -> Array:
        return scales * back(system.read(scales * change)) + 10 * rounding * change

    def inverse(residual: Array) -> Array:
        target = scales * back(residual)
        unit = magnitude(target)
        found, _ = jax.scipy.sparse.linalg.cg(normal, target / unit, tol=rounding**0.6, maxiter=_MOST_STEPS)
        return scales * found * unit

    return inverse
