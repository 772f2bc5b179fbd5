"""Bases that users bring: checked, and made orthonormal."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core.checks import as_array, as_numbers, check_finite, is_concrete
from jaxlr._linalg import is_full_rank, qr


def as_basis(basis: Any, rows: int | None = None, name: str = "basis") -> Array:
    """An (M, r) matrix with independent columns; a vector counts as one column."""
    values = as_numbers(name, basis)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.shape[1] > len(values) or rows not in (None, len(values)):
        raise ValueError(
            f"{name} has shape {values.shape}; it must be ({rows or 'M'}, r) with r <= {rows or 'M'}, "
            "one vector a column."
        )
    check_finite(name, values)
    if is_concrete(values) and values.size:
        sizes = np.abs(values).max(axis=0, keepdims=True)
        spectrum = np.linalg.svd(np.asarray(values) / np.where(sizes > 0, sizes, 1), compute_uv=False)
        rank = np.sum(spectrum > 50 * np.finfo(values.dtype).eps * spectrum[0])
        if rank < values.shape[1]:
            raise ValueError(
                f"{name} is rank-deficient: its {values.shape[1]} columns span {rank} dimensions. "
                "Drop the dependent columns."
            )
    return as_array(name, values, finite=False)


def orthonormalise(basis: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the columns, and whether they were independent."""
    orthonormal, triangle = qr(basis / jnp.max(jnp.abs(lax.stop_gradient(basis)), axis=0, keepdims=True))
    return orthonormal, is_full_rank(triangle)


def padded_basis(vectors: Array, rank: Array | int) -> Array:
    """An orthonormal basis of the first `rank` columns, with zeros in place of the others."""
    return jnp.where(jnp.arange(vectors.shape[1])[None, :] < rank, qr(vectors)[0], 0)
