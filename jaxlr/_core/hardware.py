"""What an analog array can do."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr._core.checks import Shape, as_array, as_count
from jaxlr._linalg import cholesky, hermitian, matmul, real_dtype, solve_triangular

_MOST_BITS = 16
_OWN_NOISE = 1e-3  # the share that each RF chain is taken to add itself, so that equal beams can be whitened


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PhaseShifters:
    """Analog arrays at both ends: all the entries of a beam have one modulus.

    A channel use sends one precoder, and receives it through `chains` combiners at once, one for each RF
    chain. Combiners have unit norm, and the precoder carries the gain.

    Attributes:
        bits: Each phase is a multiple of 2 pi / 2^bits. None allows any phase.
        chains: The receiver's RF chains.
        noise_before_combiner: The noise enters at the antennas, so within a use its covariance is
            sigma^2 W^H W, and only the transmitter's power counts. By default each RF chain adds its own, and
            the power is ||S||_F^2.

    Notes:
        With the noise before the combiner, each chain is taken to add a thousandth of it itself, so that
        equal beams can be whitened. `simulate`, OMP, `lmmse` and the adaptive methods allow for that
        covariance; the other solvers take it for white. On hardware, `denoise` and `refine=False` are
        refused, and `mixed` has no effect.
    """

    bits: int | None = None
    chains: int = 1
    _: dataclasses.KW_ONLY
    noise_before_combiner: bool = False

    def __post_init__(self) -> None:
        why = "or None for any phase"
        vars(self).update(
            bits=None if self.bits is None else as_count("bits", self.bits, 1, _MOST_BITS, why),
            chains=as_count("chains", self.chains, 1),
            noise_before_combiner=bool(self.noise_before_combiner),
        )

    def round(self, vectors: ArrayLike) -> Array:
        """The nearest beam of unit norm to a vector, or to each column. With one bit, beams are real."""
        values = as_array("vectors", vectors, finite=False)
        if values.ndim == 0:
            raise ValueError("vectors must be a vector, or a matrix with one in each column.")
        return self._nearest(values).astype(self._dtype(values.dtype)) / len(values) ** 0.5

    def _nearest(self, values: Array) -> Array:
        across, up = (jnp.where(part < 0, -1, 1) for part in (values.real, values.imag))
        if self.bits == 1:
            return across
        if self.bits == 2:
            return jnp.where(abs(values.real) >= abs(values.imag), across, 1j * up)
        values = jnp.where(values == 0, 1, values)
        if self.bits is None:
            return values / abs(values)
        step = 2 * math.pi / 2**self.bits
        phases = step * jnp.round(jnp.angle(values) / step)
        return lax.complex(jnp.cos(phases), jnp.sin(phases))

    def _dtype(self, precision: Any) -> np.dtype:
        return real_dtype(precision) if self.bits == 1 else jnp.result_type(precision, 1j)

    @property
    def _reuse_of_power(self) -> int:
        """||S||_F^2 over the power that counts."""
        return self.chains if self.noise_before_combiner else 1

    def _filling(self, beams: Any) -> Any:
        """The least number of combiners, from this one up, that leaves no RF chain idle."""
        return -(-beams // self.chains) * self.chains

    def _whiten(self, combiners: Array, values: Array) -> Array:
        """(p, k) values, one row for each of the p `receive` beams, combined so that their noise is white."""
        if not self.noise_before_combiner or values.size == 0:
            return values

        def within_use(rows: Array, own: Array) -> Array:
            gram = matmul(rows, hermitian(rows))
            powers = jnp.diag(gram)
            gram = (1 - _OWN_NOISE) * gram + jnp.diag(jnp.where(powers == 0, 1, _OWN_NOISE * powers))
            return solve_triangular(cholesky(gram), own, lower=True)

        by_use = (part.reshape(-1, self.chains, part.shape[1]) for part in (hermitian(combiners), values))
        return jax.vmap(within_use)(*by_use).reshape(values.shape)

    def _whitened(self, combiners: Array) -> Array:
        """The combiners whose measurements `_whiten` gives."""
        return hermitian(self._whiten(combiners, hermitian(combiners)))


def check_hardware(hardware: Any, shape: Shape) -> None:
    """Raise unless these are phase shifters that suit a channel of this shape."""
    if not isinstance(hardware, PhaseShifters):
        raise TypeError(f"hardware must be a jaxlr.beams.PhaseShifters, got {hardware!r:.60}.")
    if hardware.chains > shape[0]:
        raise ValueError(
            f"the hardware has {hardware.chains} RF chains, but the receiver only {shape[0]} antennas; "
            "give at most one RF chain for each row of the matrix."
        )
