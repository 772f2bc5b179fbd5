"""Counts, bounds and predicted errors for an M x N matrix of rank r, measured with m pilots."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core.checks import Scalar, Shape, as_array, as_positive, as_rank, as_shape, check_choice
from jaxlr._core.estimate import unknowns
from jaxlr._core.hardware import PhaseShifters, check_hardware
from jaxlr._core.methods import PILOTED
from jaxlr._linalg import hermitian, left_singular, matmul, norm
from jaxlr.theory._error_model import as_host_number, as_pilot_count, error_model, least_mse, step_counts

__all__ = ["count", "degrees_of_freedom", "error_bound", "floor", "predicted_mse", "wedin_bound"]


def degrees_of_freedom(shape: Shape, rank: int) -> int:
    """r(M + N - r), the fewest measurements that can determine the matrix."""
    shape = as_shape(shape)
    return unknowns(shape, as_rank(rank, shape))


def count(
    shape: Shape, rank: int, pilots: int, *, method: str = "two-step", hardware: PhaseShifters | None = None
) -> int:
    """The measurements of "two-step", mM + r(N - m), or of "three-step", which takes r(M - r) more.

    On `hardware`, three-step takes rM more, and the M or r measurements of a precoder are rounded up to fill
    the RF chains. Divide by the RF chains for the channel uses.
    """
    check_choice("method", method, PILOTED)
    shape = as_shape(shape)
    rank = as_rank(rank, shape)
    pilots = as_pilot_count(pilots, shape, rank)
    first, second, third = step_counts(shape, rank, pilots, method)
    if hardware is None:
        return first + second + third
    check_hardware(hardware, shape)
    whole = pilots + (rank if method == "three-step" and second + third else 0)
    return whole * hardware._filling(shape[0]) + (shape[1] - pilots) * hardware._filling(rank)


def floor(shape: Shape, rank: int, power: Scalar, noise: Scalar) -> Array:
    """The oracle Cramér-Rao bound for unbiased estimators in white noise: dof^2 sigma^2 / P.

    It is Lemma 2 on the tangent space at L, as if both subspaces were known. It is not a least error:
    shrinkage, a prior or a model of the arrays can do better.

    Examples:
        >>> import jaxlr
        >>> print(f"{jaxlr.theory.floor((20, 50), rank=6, power=2000.0, noise=0.1):.2f}")
        7.37
    """
    ratio = as_positive("noise", noise, zero_ok=True) / as_positive("power", power)
    return least_mse(degrees_of_freedom(shape, rank), ratio)


def predicted_mse(
    shape: Shape,
    rank: int,
    pilots: int,
    power: Scalar,
    noise: Scalar,
    *,
    method: str = "two-step",
    split: Scalar = 0.5,
    signal: Scalar | None = None,
    singular_values: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """The first-order MSE of "two-step" or "three-step" in white noise, for generic singular vectors.

    It is good for m >= r + 3 at an SNR of 20 dB and up, and rough otherwise. The matrix is described by
    its `singular_values`, or has Gaussian factors and mean |L_ij|^2 = `signal` (by default the rank, as
    from `synthetic.low_rank`). `dtype` tells real from complex.
    """
    check_choice("method", method, PILOTED)
    model = error_model(shape, rank, signal, singular_values, dtype)
    ratio = as_host_number("noise", noise, zero_ok=True) / as_host_number("power", power)
    pilots, split = as_pilot_count(pilots, model.shape, model.rank), as_host_number("split", split, below=1)
    return jnp.asarray(model.mse(method, pilots, split, ratio))


def _gap(clean: Array, noise: Array, rank: int) -> tuple[Array, Array, Array]:
    """The paper's delta, with the clean pilots' singular vectors U_p and V_p."""
    if clean.shape != noise.shape:
        raise ValueError(
            f"the pilots have shape {clean.shape} and their noise {noise.shape}; they must be equal."
        )
    left, values = left_singular(clean)
    noisy_values = jnp.append(left_singular(clean + noise)[1], 0)
    return values[rank - 1] - noisy_values[rank], left[:, :rank], left_singular(hermitian(clean))[0][:, :rank]


def _spectral_norm(matrix: Array) -> Array:
    return left_singular(matrix)[1][0]


def _as_pilots(clean_pilots: ArrayLike, pilot_noise: ArrayLike, rank: int) -> tuple[Array, Array, int]:
    clean, noise = as_array("clean_pilots", clean_pilots, 2), as_array("pilot_noise", pilot_noise, 2)
    if as_rank(rank, (len(clean), clean.shape[1])) == 0:
        raise ValueError("rank must be at least 1 for a bound on the subspace, got 0.")
    return clean, noise, rank


def wedin_bound(clean_pilots: ArrayLike, pilot_noise: ArrayLike, rank: int) -> Array:
    """Lemma 5: a bound on the distance between the true subspace and the one that the pilots give.

    The arguments are the (M, m) matrices L_1 and W_s, whose sum is Y_1. Where the gap delta is not
    positive there is no bound, and the result is infinite.
    """
    clean, noise, rank = _as_pilots(clean_pilots, pilot_noise, rank)
    gap, left, right = _gap(clean, noise, rank)
    size = jnp.maximum(_spectral_norm(matmul(noise, right)), _spectral_norm(matmul(hermitian(noise), left)))
    return jnp.where(gap > 0, size / gap, jnp.inf)


def error_bound(
    truth: ArrayLike, clean_pilots: ArrayLike, pilot_noise: ArrayLike, coefficient_noise: ArrayLike, rank: int
) -> Array:
    """Lemma 6: a bound on two-step's ||L_hat - L||_F that holds for any noise, or infinity as in Lemma 5.

    `coefficient_noise` is W_r, the (r, N - m) error of step 2's coefficients.
    """
    clean, noise, rank = _as_pilots(clean_pilots, pilot_noise, rank)
    gap = _gap(clean, noise, rank)[0]
    lost = jnp.where(gap > 0, _spectral_norm(noise) / gap * norm(as_array("truth", truth, 2)), jnp.inf)
    return norm(noise) + lost + norm(as_array("coefficient_noise", coefficient_noise, 2))
