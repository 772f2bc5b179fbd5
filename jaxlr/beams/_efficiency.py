"""What an estimate of a channel is worth to a link."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, all_finite, as_count, as_positive
from jaxlr._core.estimate import Factored, as_dense, as_matrices
from jaxlr._core.printing import brief, describe
from jaxlr._linalg import epsilon, hermitian, left_singular, magnitude, matmul, qr


class Efficiency(NamedTuple):
    """Bits per second per hertz: `achieved` with the estimate, and with `perfect` knowledge."""

    achieved: Array
    perfect: Array

    def __repr__(self) -> str:
        return describe("Efficiency", {name: brief(value) for name, value in self._asdict().items()})


def spectral_efficiency(
    estimate: ArrayLike | Factored, truth: ArrayLike | Factored, streams: int, noise: Scalar
) -> Efficiency:
    """log2 det(I + G G^H / (streams noise)), where G = W^H L F is the true channel between the beams.

    W and F are the leading singular vectors of the estimate, applied digitally, and the streams share a unit
    of power evenly. A stream beyond the estimate's rank carries nothing. Training time is not deducted.
    For a (K, M, N) stack it is the mean over the subcarriers, each with its own W and F.
    """
    found, wanted = as_matrices("estimate", estimate, finite=False), as_matrices("truth", truth)
    if found.shape != wanted.shape:
        raise ValueError(f"estimate has shape {found.shape} and truth {wanted.shape}; they must be equal.")
    streams = as_count("streams", streams, 1, min(wanted.shape[-2:]), "at most the antennas at either end")
    return _efficiency(as_dense(found), as_dense(wanted), as_positive("noise", noise), streams)


@functools.partial(jax.jit, static_argnames="streams")
def _efficiency(estimate: Array, truth: Array, noise: Array, streams: int) -> Efficiency:
    if truth.ndim == 3:
        each = jax.vmap(lambda *pair: _efficiency(*pair, noise, streams))(estimate, truth)
        return jax.tree.map(jnp.mean, each)

    def rate(channel: Array) -> Array:
        gains = left_singular(channel)[1][:streams] / jnp.sqrt(streams * noise)
        return jnp.sum(jnp.log1p(gains**2)) / math.log(2)

    vectors, values = (part[..., :streams] for part in left_singular(estimate))
    precoders = qr(matmul(hermitian(estimate), vectors) / magnitude(estimate))[0]
    is_known = (values > max(estimate.shape) ** 0.5 * 8 * epsilon(values) * values[0])[None, :]
    between = matmul(hermitian(vectors * is_known), truth, precoders * is_known)
    return Efficiency(jnp.where(all_finite(estimate), rate(between), jnp.nan), rate(truth))
