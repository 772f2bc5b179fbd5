"""Maps whose every measurement is a pair of beams."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import as_array, as_shape, is_concrete
from jaxlr._core.estimate import Factored
from jaxlr._core.hardware import PhaseShifters, check_hardware
from jaxlr._core.pytree import static
from jaxlr._linalg import epsilon, hermitian, matmul, squared
from jaxlr.maps._base import Map
from jaxlr.maps._bilinear import Bilinear


class Beams(Map):
    """Measurement i is `receive[:, i]^H L send[:, i]`.

    Args:
        receive: (M, p) combiners.
        send: (N, p) precoders.
        hardware: The array that applies them, if the measurements come in channel uses: each `chains` in a
            row share a precoder. `simulate` then adds the noise where this hardware has it. Moduli and phases
            are not checked, so the beams may include an array's known errors.
    """

    receive: Array
    send: Array
    hardware: PhaseShifters | None = static()

    def __init__(self, receive: ArrayLike, send: ArrayLike, *, hardware: PhaseShifters | None = None) -> None:
        receive, send = as_array("receive", receive, 2), as_array("send", send, 2)
        if receive.shape[1] != send.shape[1]:
            raise ValueError(
                f"receive has shape {receive.shape} and send {send.shape}; they must be (M, p) and (N, p), "
                "a column for each measurement. For every combiner against every precoder, use Bilinear."
            )
        shape = as_shape((len(receive), len(send)))
        if hardware is not None:
            check_hardware(hardware, shape)
            _check_uses(send, hardware.chains)
        self._set(shape=shape, receive=receive, send=send, hardware=hardware)

    @property
    def count(self) -> int:
        return self.send.shape[-1]

    @property
    def uses(self) -> int:
        """The number of channel uses."""
        return self.count // (self.hardware.chains if self.hardware else 1)

    @property
    def row_powers(self) -> Array:
        return jnp.sum(squared(self.receive), axis=0) * jnp.sum(squared(self.send), axis=0)

    def _beams(self) -> tuple[Array, Array]:
        return self.receive, self.send

    def _apply(self, matrix: Array) -> Array:
        return jnp.sum(jnp.conj(self.receive) * matmul(matrix, self.send), axis=0)

    def _adjoint(self, measurements: Array) -> Array:
        return matmul(self.receive * measurements[None, :], hermitian(self.send))

    def _through(self, matrix: Factored) -> tuple[Array, Array]:
        """Each factor as its beams see it, both (k, p)."""
        return matmul(hermitian(matrix.left), self.receive), matmul(matrix.right, self.send)

    def _apply_factored(self, matrix: Factored) -> Array:
        left, right = self._through(matrix)
        return jnp.sum(jnp.conj(left) * right, axis=0)

    def _adjoint_factored(self, measurements: Array, at: Factored) -> Factored:
        left, right = self._through(at)
        return Factored(
            matmul(self.receive * measurements[None, :], hermitian(right)),
            matmul(left * measurements[None, :], hermitian(self.send)),
        )

    def _restrict(self, basis: Array) -> Array:
        seen = matmul(hermitian(self.receive), basis)
        return (self.send.T[:, :, None] * seen[:, None, :]).reshape(self.count, -1)


class Swept(Bilinear):
    """Every combiner against each precoder in turn, on this `hardware`."""

    hardware: PhaseShifters = static()

    @property
    def uses(self) -> int:
        return self.count // self.hardware.chains


def hardware_of(sensing: Map) -> PhaseShifters | None:
    """The array that a map is meant for, if it names one."""
    return sensing.hardware if isinstance(sensing, Beams | Swept) else None


def spent_by(sensing: Map) -> Array:
    """The map's power, as its hardware counts it."""
    hardware = hardware_of(sensing)
    return sensing.power / (1 if hardware is None else hardware._reuse_of_power)


def check_grouping(sensing: Map, hardware: PhaseShifters | None) -> None:
    """Raise unless the map says which measurements share their noise, on hardware where some do."""
    if hardware is not None and hardware.noise_before_combiner:
        _check_uses(sensing.beams()[1], hardware.chains)


def with_white_noise(sensing: Map, measurements: Array, hardware: PhaseShifters | None) -> tuple[Map, Array]:
    """A map and measurements that say the same, in white noise."""
    if hardware is None or not hardware.noise_before_combiner:
        return sensing, measurements
    receive, send = sensing.beams()
    white = hardware._whiten(receive, jnp.atleast_2d(measurements).T).T.reshape(measurements.shape)
    return Beams(hardware._whitened(receive), send), white


def _check_uses(send: Array, chains: int) -> None:
    if send.shape[1] % chains:
        raise ValueError(
            f"{send.shape[1]} measurements are no whole number of channel uses of {chains} RF chains."
        )
    if is_concrete(send) and send.size:
        by_use = np.asarray(send).reshape(len(send), -1, chains)
        differs = abs(by_use - by_use[:, :, :1]).max(axis=(0, 2)) > 100 * epsilon(send) * abs(by_use).max()
        for use in np.flatnonzero(differs)[:1]:
            raise ValueError(
                f"measurements {use * chains} to {(use + 1) * chains - 1} are one use of {chains} RF chains, "
                "so they must share a precoder, but they differ."
            )
