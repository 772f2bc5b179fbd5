"""Sense with a subspace that is already known."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.basis import as_basis, orthonormalise, padded_basis
from jaxlr._core.checks import Scalar, all_finite, as_positive, is_concrete
from jaxlr._core.covariance import mean_variance
from jaxlr._core.estimate import Estimate, frobenius_norm
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import static
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import chance_range
from jaxlr._linalg import divide, sqrt, squared_norm
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._phased.known import coefficients_in, design_in
from jaxlr.adaptive._policy import Policy, Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._steps.query import BlockQuery, Decoded, design_block
from jaxlr.maps._frames import Frame, Vectors


def reuse(
    instrument: Instrument,
    earlier: Estimate | ArrayLike,
    *,
    power: Scalar,
    hardware: PhaseShifters | None = None,
) -> AdaptiveEstimate:
    """Sense new columns, or the next matrix, in the column space of an earlier one: r measurements a column.

    Nothing outside that space is measured. So a drift shows only once most of an earlier estimate's energy
    has gone, and `validate` must check for less; a `Tracker` follows one. The predicted error carries over
    the earlier estimate's error in the subspace, and any doubt about its rank.

    Args:
        instrument: Measures an M x N' matrix, in a single step.
        earlier: An estimate of an M x N matrix, or an (M, r) basis.
        power: The power of this step.
        hardware: As for `two_step`. Such beams let in a little of what lies outside the space, as error.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> earlier = jaxlr.three_step(key, instrument, rank=2, pilots=5, power=1024.0)
        >>> later = jaxlr.simulate(key, 1j * channel, noise=0.01)
        >>> estimate = jaxlr.reuse(later, earlier, power=1024.0)
        >>> print(estimate.count, jaxlr.nmse(estimate, 1j * channel) < 0.01)
        64 True
    """
    return drive(Reuse, **locals())


class Reuse(Policy):
    """One step in the `earlier` column space. `is_padded` if its rank is traced, and so under `width`.

    `leak` is the share of the energy outside that space which the beams of any hardware take in.
    """

    name: ClassVar[str] = "reuse"
    steps: ClassVar[int] = 1
    earlier: Estimate
    width: int = static()
    is_padded: bool = static()
    power: Array
    fixed_basis: Any = None
    block: Any = None
    leak: Any = 0

    @classmethod
    def begin(
        cls,
        spec: Spec,
        key: None,
        *,
        earlier: Estimate | ArrayLike,
        power: Scalar,
        hardware: PhaseShifters | None,
    ) -> Self:
        spec, earlier = spec.on(hardware), _as_earlier(earlier, spec.shape[0])
        is_padded = not is_concrete(earlier.rank)
        width = earlier.left.shape[1] if is_padded else int(earlier.rank)
        spec.check_run_length(width * spec.shape[1], exact=not is_padded)
        return cls(spec, earlier, width, is_padded, as_positive("power", power))

    def arguments(self) -> dict[str, Any]:
        return {"key": None, "earlier": self.earlier, "power": self.power}

    def design(self, step: int) -> BlockQuery:
        (rows, columns), basis, active = self.spec.shape, self._orthonormal(), None
        power, rank = at_precision(self.power, basis.dtype), self.earlier.rank
        if self.spec.hardware is not None:
            return design_in(self.spec.hardware, basis, rank, columns, power)
        if self.is_padded:
            active = jnp.broadcast_to((jnp.arange(self.width) < rank)[:, None], (self.width, columns))
        return design_block(self.spec, Vectors(rows, basis), Frame(columns), power, active=active)

    def absorb(self, step: int, query: Any, measurements: Array) -> Self:
        combiners, block = query.left.vectors, query.decode(measurements)
        if self.spec.hardware is None:
            return self._replace(fixed_basis=combiners, block=block)
        basis = self._orthonormal()
        block, leak = coefficients_in(self.spec.hardware, basis, self.earlier.rank, combiners, block)
        return self._replace(fixed_basis=basis, block=block, leak=leak)

    def _orthonormal(self) -> Array:
        return padded_basis(self.earlier.left[:, : self.width], self.earlier.rank)

    def estimate(self) -> AdaptiveEstimate:
        return _assemble(self)


def _as_earlier(earlier: Estimate | ArrayLike, rows: int) -> Estimate:
    if not isinstance(earlier, Estimate):
        return _from_basis(as_basis(earlier, rows, "earlier"))
    if earlier.left.ndim != 2:
        raise ValueError(
            f"earlier is a batch of shape {earlier.left.shape[:-2]}; map reuse over it with jax.vmap."
        )
    if earlier.shape[0] != rows:
        raise ValueError(
            f"the earlier estimate has {earlier.shape[0]} rows and the instrument {rows}; they must match."
        )
    if is_concrete(earlier) and not np.isfinite(earlier.left).all():
        raise ValueError(f"the earlier estimate is not finite ({earlier.status}).")
    return earlier


def _from_basis(basis: Array) -> Estimate:
    orthonormal, independent = orthonormalise(basis)
    code, rank = first_fault((~independent, Status.BAD_BASIS)), basis.shape[1]
    return Estimate._unchecked(
        left=orthonormal, right=jnp.eye(rank, dtype=basis.dtype), rank=rank, count=0, power=0.0, code=code
    )


@jax.jit
def _assemble(policy: Reuse) -> AdaptiveEstimate:
    earlier, basis, block, stated = policy.earlier, policy.fixed_basis, policy.block, policy.spec.noise
    fault = bad_input(policy.power, None, stated)
    code = first_fault(
        (fault != 0, fault),
        (earlier.code == Status.BAD_BASIS.value, Status.BAD_BASIS),
        (~all_finite(basis, block.values), Status.NOT_FINITE),
        (True, earlier.code),
    )
    noise, leak = jnp.asarray(jnp.nan), jnp.asarray(0.0)
    if isinstance(earlier, AdaptiveEstimate):
        noise, leak = earlier.noise, divide(earlier.subspace_mse, frobenius_norm(earlier) ** 2)
    if stated is not None:
        noise = mean_variance(stated)
    noise = at_precision(noise, block.values.dtype)
    outside = nan_on_error(code, leak * squared_norm(block.values))
    predicted = noise * block.inflation * block.count + (1 + policy.leak) * outside
    rank = jnp.asarray(earlier.rank)
    if isinstance(earlier, AdaptiveEstimate):
        code = first_fault((code != 0, code), (_has_faded(earlier, block, noise), Status.FADED))
    return AdaptiveEstimate(
        basis,
        nan_on_error(code, block.values),
        rank,
        block.count,
        block.power,
        code,
        noise,
        predicted,
        outside,
    )


def _has_faded(earlier: AdaptiveEstimate, block: Decoded, noise: Array) -> Array:
    """Whether the new columns hold far less energy in the subspace than the earlier ones did."""
    size, count = frobenius_norm(earlier), block.values.shape[1]
    before = (1 - divide(sqrt(earlier.predicted_mse), size) ** 2) * (count / earlier.shape[1])
    energy = squared_norm(divide(block.values, size))
    blur = divide(sqrt(noise * block.inflation * block.count), size)
    chance = chance_range(
        jnp.asarray(count, size.dtype), jnp.iscomplexobj(block.values), thresholds.FALSE_FADE
    )[0]
    return (size > 0) & (energy < (before / thresholds.FADED + blur**2) * chance)
