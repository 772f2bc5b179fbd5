"""What is known of a matrix before it is measured."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core import random
from jaxlr._core.basis import as_basis, orthonormalise
from jaxlr._core.checks import Scalar, Shape, as_array, as_count, as_key, as_positive, as_shape, is_concrete
from jaxlr._core.covariance import as_covariance
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import at_precision, float_dtype
from jaxlr._core.printing import brief
from jaxlr._core.pytree import Pytree
from jaxlr._linalg import hermitian, magnitude, matmul, norm, real_dtype, sqrt, square_root, squared_norm
from jaxlr._prior.fit import as_past, fitted


class Prior(Pytree):
    """A Gaussian prior on an M x N matrix. Make one with `kronecker`, `subspace` or `fit`.

    It stands for L = mean + rows^(1/2) G columns^(1/2) + sum_k g_k principal[k] + floor^(1/2) G', in which
    G, G' and g are standard normal, or circular for complex matrices.

    Attributes:
        mean: (M, N).
        rows: (M, M) R, the covariance down a column, up to a scale.
        columns: (N, N) T, likewise along a row.
        principal: (K, M, N) matrices of the past, each times its standard deviation. K may be zero.
        floor: A white variance that is added to every entry.
        spectrum: For a fitted prior, the mean share of each singular value in a past matrix's energy.

    Examples:
        >>> import jax, jaxlr
        >>> prior = jaxlr.Prior.kronecker(jaxlr.noise.ar1(16, 0.98), jaxlr.noise.ar1(32, 0.95))
        >>> past = prior.sample(jax.random.key(0), 200)
        >>> jaxlr.Prior.fit(past).shape
        (16, 32)
    """

    mean: Array
    rows: Array
    columns: Array
    principal: Array
    floor: Array
    spectrum: Array | None

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        raise TypeError("make a prior with Prior.kronecker, Prior.subspace or Prior.fit.")

    @classmethod
    def kronecker(cls, rows: ArrayLike, columns: ArrayLike, mean: ArrayLike | None = None) -> Self:
        """L = mean + R^(1/2) G T^(1/2), so that cov(vec L) = kron(T.T, R).

        Args:
            rows: (M, M) R, positive semidefinite: the receive correlation. E[L L^H] is R tr(T).
            columns: (N, N) T: the transmit correlation. E[L^H L] is T tr(R).
            mean: (M, N); by default zero.
        """
        rows, columns = as_covariance("rows", rows), as_covariance("columns", columns)
        shape = len(rows), len(columns)
        given = None if mean is None else as_array("mean", mean)
        if given is not None and given.shape != shape:
            raise ValueError(f"mean has shape {given.shape}, but rows and columns describe a {shape} matrix.")
        return cls._of_sides(rows, columns, given)

    @classmethod
    def subspace(
        cls, left: ArrayLike, right: ArrayLike | int | None = None, energy: Scalar = 1.0, leak: Scalar = 0.0
    ) -> Self:
        """A matrix that lies in known subspaces, with the same variance in each of their directions.

        Args:
            left: (M, r), spanning the column space. It is orthonormalised.
            right: (N, s), spanning the column space of L^H, as V does in L = U S V^H. If it is unknown, give
                the number of columns N, or None to leave even that to the map or the instrument.
            energy: E||L||_F^2.
            leak: The share of the energy outside the subspaces. Two sides leak alike.
        """
        energy, leak = as_positive("energy", energy), as_positive("leak", leak, zero_ok=True, below=1)
        bases = [as_basis(left, name="left")]
        if right is not None and np.ndim(right):
            bases.append(as_basis(right, name="right"))
        for name, basis in zip(("left", "right"), bases, strict=False):
            as_count(f"the number of columns of {name}", basis.shape[1], 1)
            _require_side(len(basis), basis.dtype)
        leaky = sum(basis.shape[1] < len(basis) for basis in bases)
        rows, *others = (_around(basis, -jnp.expm1(jnp.log1p(-leak) / max(leaky, 1))) for basis in bases)
        rows *= at_precision(energy, rows.dtype)
        if others:
            return cls._of_sides(rows, others[0], None)
        unsized = cls._of_sides(rows, jnp.zeros((0, 0), rows.dtype), None)
        return unsized if right is None else unsized._sized(as_count("right", right, 1))

    @classmethod
    def fit(cls, past: ArrayLike, *, axis: int = 0, principal: int = 256) -> Self:
        """Fit a prior to two or more past matrices, by two-fold cross-validation.

        It weighs their principal components against a Kronecker covariance and a white term, and
        shrinks their mean. Keep a sequence in its order, so that its drift counts.

        Args:
            past: (count, M, N).
            axis: The axis that counts the matrices. For MATLAB's M x N x count it is -1.
            principal: The most principal matrices to keep. With 0 the prior is a Kronecker one with a floor.
        """
        stack = as_past(past, axis)
        _require_side(max(stack.shape[1:]), stack.dtype)
        kept = min(as_count("principal", principal), len(stack), stack[0].size)
        prior = cls._unchecked(**fitted(stack, kept))
        is_unused = is_concrete(prior) and not np.any(prior.principal)
        return prior._replace(principal=prior.principal[:0]) if is_unused else prior

    @property
    def shape(self) -> Shape:
        """(M, N). N is 0 for a one-sided `subspace` that leaves it open."""
        return self.rows.shape[-1], self.columns.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of its matrices."""
        return jnp.result_type(self.mean, self.rows, self.columns, self.principal)

    @property
    def variance(self) -> Array:
        """E||L - mean||_F^2, which is the MSE with no measurement."""
        kronecker = jnp.real(jnp.trace(self.rows)) * (
            jnp.real(jnp.trace(self.columns)) if self.shape[1] else 1
        )
        return kronecker + squared_norm(self.principal) + self.floor * float(math.prod(self.shape))

    def sample(self, key: Array, count: int | None = None, *, dtype: DTypeLike | None = None) -> Array:
        """One (M, N) matrix, or (count, M, N). A complex `dtype` draws complex ones from a real prior."""
        prior, number = as_prior(self), 1 if count is None else as_count("count", count)
        dtype = jnp.result_type(self.dtype, self.dtype if dtype is None else float_dtype(dtype))
        size = 4 * number * math.prod(self.shape) * dtype.itemsize
        require_device_memory(size, f"A stack of {number} matrices", "Draw fewer at a time.")
        drawn = _sample(prior, as_key(key), number, dtype)
        return drawn[0] if count is None else drawn

    def _headlines(self) -> dict[str, str | None]:
        try:
            return (
                {"shape": brief(self.shape), "variance": brief(self.variance)} if self.rows.ndim == 2 else {}
            )
        except (AttributeError, IndexError, TypeError, ValueError):  # its arrays are placeholders
            return {}

    @classmethod
    def _of_sides(cls, rows: Array, columns: Array, mean: Array | None) -> Self:
        real = real_dtype(rows, columns, rows if mean is None else mean)
        zeros = jnp.zeros((len(rows), len(columns)), real)
        mean, rows, columns = (
            at_precision(part, real) for part in (zeros if mean is None else mean, rows, columns)
        )
        parts = {"principal": zeros[None][:0], "floor": jnp.zeros((), real), "spectrum": None}
        return cls._unchecked(mean=mean, rows=rows, columns=columns, **parts)

    def _sized(self, columns: int) -> Self:
        """A one-sided prior, for so many columns."""
        _require_side(columns, self.dtype)
        return self._of_sides(self.rows, jnp.eye(columns, dtype=self.floor.dtype) / columns, None)

    def _times(self, matrices: Array) -> Array:
        """The covariance applied to each of a (p, M, N) stack."""
        flat = self.principal.reshape(len(self.principal), matrices[0].size)
        along = matmul(matrices.reshape(len(matrices), -1), hermitian(flat), flat).reshape(matrices.shape)
        return between(self.rows, matrices, self.columns) + along + self.floor * matrices

    def _rescaled(self, factor: Array, floor: Array | float = 0.0) -> Self:
        """With its deviations times a factor, and then this much more floor."""
        return self._replace(
            rows=self.rows * factor * factor,
            principal=self.principal * factor,
            floor=self.floor * factor * factor + floor,
        )

    def _normalised(self) -> tuple[Array, Self]:
        """A unit, and the prior in it, whose variances can be squared in single precision."""
        self = opaque(self)
        sides = magnitude(self.rows), magnitude(self.columns)
        unit = magnitude(
            jnp.stack(
                [sqrt(norm(self.rows)) * sqrt(norm(self.columns)), norm(self.principal), sqrt(self.floor)]
            )
        )
        share = (jnp.sqrt(sides[0]) * jnp.sqrt(sides[1]) / unit) ** 2
        return unit, self._replace(
            mean=self.mean / unit,
            rows=self.rows / sides[0] * share,
            columns=self.columns / sides[1],
            principal=self.principal / unit,
            floor=self.floor / unit / unit,
        )

    def _at_precision(self, dtype: DTypeLike) -> Self:
        return jax.tree.map(lambda leaf: at_precision(jnp.asarray(leaf), dtype), self)

    def _colouring(self) -> Callable[[Array, Array, Array], Array]:
        """What makes deviations from the mean out of two (p, M, N) stacks and (p, K) weights, all white."""
        left, right = square_root(self.rows), square_root(self.columns)
        flat = self.principal.reshape(len(self.principal), self.mean.size)
        return lambda white, others, weights: (
            between(left, white, right)
            + matmul(weights, flat).reshape(white.shape)
            + sqrt(self.floor) * others
        )


def opaque(tree: Any) -> Any:
    """The same arrays. XLA would otherwise fold those that a `jit` has captured, which is slow."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def between(left: Array, matrices: Array, right: Array) -> Array:
    """left @ each of a stack @ right."""
    return jax.vmap(lambda matrix: matmul(left, matrix, right))(matrices)


def as_prior(prior: Any, shape: Shape | None = None, owner: str = "the map") -> Prior:
    """A prior of known size, for the `shape` of its `owner` if there is one."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a jaxlr.Prior, got {type(prior).__name__}; for a stack of past matrices use "
            "Prior.fit(past), and for two covariances Prior.kronecker(rows, columns)."
        )
    if prior.rows.ndim != 2:
        raise ValueError(f"this is a batch of {len(prior.rows)} priors; take them one at a time, with vmap.")
    if not prior.shape[1]:
        if shape is None:
            raise ValueError(
                "this prior does not say how many columns the matrix has; give Prior.subspace(left, N)."
            )
        prior = prior._sized(shape[1])
    if shape is not None and prior.shape != (shape := as_shape(shape)):
        hint = ""
        if prior.shape == shape[::-1]:
            hint = " It is transposed."
        elif prior.spectrum is not None and prior.shape[0] == shape[1]:
            hint = " If the past was M x N x count, as in MATLAB, use Prior.fit(past, axis=-1)."
        raise ValueError(f"the prior is for shape {prior.shape}, but {owner} has {shape}.{hint}")
    return prior


def _require_side(length: int, dtype: np.dtype) -> None:
    what = f"A prior with a side of {length}"
    require_device_memory(4 * length**2 * dtype.itemsize, what, "Use a smaller matrix, or no prior.")


@jax.jit
def _around(basis: Array, leak: Array) -> Array:
    """A covariance of unit trace, with this share outside the basis. It is NaN for a bad traced value."""
    basis, independent = orthonormalise(basis)
    (length, rank), inside = basis.shape, matmul(basis, hermitian(basis))
    leak = at_precision(leak, basis.dtype) * (rank < length)
    outside = (jnp.eye(length, dtype=basis.dtype) - inside) / max(length - rank, 1)
    return jnp.where(independent, (1 - leak) / rank * inside + leak * outside, jnp.nan)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sample(prior: Prior, key: Array, count: int, dtype: np.dtype) -> Array:
    entries, stack = math.prod(prior.shape), (count, *prior.shape)
    if not count:
        return jnp.zeros(stack, dtype)
    draws = random.normal(key, (count, 2 * entries + len(prior.principal)), dtype, random.Stream.MATRIX)
    white, others, weights = jnp.split(draws, [entries, 2 * entries], axis=1)
    return prior.mean[None] + prior._colouring()(white.reshape(stack), others.reshape(stack), weights)
