"""Sense with a subspace that is already known."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._basis import as_basis, orthonormalise
from jaxlr._checks import Scalar, all_finite, as_positive, is_concrete, is_positive
from jaxlr._covariance import at_precision, is_valid, mean_variance
from jaxlr._estimate import Estimate, frobenius_norm
from jaxlr._linalg import divide, qr, squared_norm
from jaxlr._status import Status, first_fault, spoil
from jaxlr.adaptive._instrument import Instrument, check_instrument, check_run_length
from jaxlr.adaptive._reading import read_block
from jaxlr.adaptive._result import AdaptiveEstimate, adaptive_method
from jaxlr.maps._frames import Frame, Vectors


def reuse(instrument: Instrument, earlier: Estimate | ArrayLike, *, power: Scalar) -> AdaptiveEstimate:
    """Sense new columns, or the next matrix, in the column space of an earlier one: r measurements a column.

    Nothing outside that space is read, so a drift of the subspace goes unseen. The predicted error carries
    over the earlier estimate's error in the subspace, and any doubt about its rank.

    Args:
        instrument: Measures an M x N' matrix, in a single step.
        earlier: An estimate of an M x N matrix, or an (M, r) basis.
        power: The power of this step.
    """
    check_instrument(instrument)
    rows, columns = instrument.shape
    if not isinstance(earlier, Estimate):
        earlier = _from_basis(as_basis(earlier, rows, "earlier"))
    elif earlier.left.ndim != 2:
        raise ValueError(
            f"earlier is a batch of shape {earlier.left.shape[:-2]}; map reuse over it with jax.vmap."
        )
    elif earlier.shape[0] != rows:
        raise ValueError(
            f"the earlier estimate has {earlier.shape[0]} rows and the instrument {rows}; they must match."
        )
    elif is_concrete(earlier) and not np.isfinite(earlier.left).all():
        raise ValueError(f"the earlier estimate is not finite ({earlier.status}).")
    is_padded = not is_concrete(earlier.rank)
    width = earlier.left.shape[1] if is_padded else int(earlier.rank)
    check_run_length(instrument, width * columns, exact=not is_padded)
    return _reuse(instrument, (width, is_padded), earlier, as_positive("power", power))


def _from_basis(basis: Array) -> Estimate:
    orthonormal, independent = orthonormalise(basis)
    code, rank = first_fault((~independent, Status.BAD_BASIS)), basis.shape[1]
    return Estimate._unchecked(
        left=orthonormal, right=jnp.eye(rank, dtype=basis.dtype), rank=rank, count=0, power=0.0, code=code
    )


@adaptive_method
def _reuse(
    instrument: Instrument, padding: tuple[int, bool], earlier: Estimate, power: Array
) -> AdaptiveEstimate:
    (rows, columns), (width, is_padded) = instrument.shape, padding
    basis, active = qr(earlier.left[:, :width])[0], None
    if is_padded:
        active = jnp.broadcast_to((jnp.arange(width) < earlier.rank)[:, None], (width, columns))
        basis = jnp.where(active[:, :1].T, basis, 0)
    power = at_precision(power, basis.dtype)
    block = read_block(instrument, 1, Vectors(rows, basis), Frame(columns), power, active=active)
    code = first_fault(
        (~is_positive(power), Status.BAD_POWER),
        (instrument.noise is not None and ~is_valid(instrument.noise), Status.BAD_NOISE),
        (earlier.code == Status.BAD_BASIS.value, Status.BAD_BASIS),
        (~all_finite(basis, block.values), Status.NOT_FINITE),
        (True, earlier.code),
    )
    noise, leak = jnp.asarray(jnp.nan), jnp.asarray(0.0)
    if isinstance(earlier, AdaptiveEstimate):
        noise, leak = earlier.noise, divide(earlier.subspace_mse, frobenius_norm(earlier) ** 2)
    if instrument.noise is not None:
        noise = mean_variance(instrument.noise)
    noise = at_precision(noise, block.values.dtype)
    outside = spoil(code, leak * squared_norm(block.values))
    predicted = noise * block.spread * block.count + outside
    rank = jnp.asarray(earlier.rank)
    return AdaptiveEstimate(
        basis, spoil(code, block.values), rank, block.count, block.power, code, noise, predicted, outside
    )
