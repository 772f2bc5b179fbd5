"""What every adaptive method is: a pure state machine that calls nothing."""

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxlr._core.checks import Shape, is_positive
from jaxlr._core.covariance import is_valid
from jaxlr._core.hardware import PhaseShifters, check_hardware
from jaxlr._core.pytree import Pytree, static
from jaxlr._core.status import Status, first_fault
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.maps._base import Map


class Spec(Pytree):
    """All that a method is told of its instrument.

    Attributes:
        precision: The dtype of the first map; later ones follow the measurements.
        takes_padding: Whether maps may have all-zero rows, which an estimated rank needs under a trace.
        hardware: The phase shifters that the maps must suit, if any.
        depth: K, if the instrument measures a stack of matrices of this shape.
    """

    shape: Shape = static()
    noise: Array | None
    precision: np.dtype = static()
    takes_padding: bool = static()
    hardware: Any = static(default=None)
    depth: int | None = static(default=None)

    @property
    def whole_shape(self) -> Any:
        """(M, N), or (K, M, N)."""
        return (self.depth, *self.shape)[not self.depth :]

    def require_matrix(self, method: str) -> None:
        """Raise if the instrument measures a stack."""
        if self.depth:
            raise ValueError(
                f"{method} measures one matrix, but this is a stack of shape {self.whole_shape}. Use sense; "
                "or vmap, if each matrix can have beams of its own."
            )

    def on(self, hardware: PhaseShifters | None) -> Self:
        """With this hardware, once it is known to suit the instrument."""
        if hardware is not None:
            check_hardware(hardware, self.shape)
            if self.noise is not None and self.noise.ndim:
                raise ValueError(
                    f"with hardware, the noise must be one variance or None, got shape {self.noise.shape}. "
                    "For noise at the antennas, give one and PhaseShifters(..., noise_before_combiner=True)."
                )
        return self._replace(hardware=hardware)

    def check_run_length(self, count: int, *, exact: bool = True) -> None:
        """Raise, before anything is measured, unless coloured noise describes `count` measurements."""
        noise = self.noise
        if noise is not None and noise.ndim and (len(noise) < count or (exact and len(noise) > count)):
            raise ValueError(
                f"the instrument's noise describes {len(noise)} measurements, but this run takes "
                f"{'' if exact else 'up to '}{count}; give the noise of all its steps, in order, "
                "or one variance."
            )


def bad_input(power: Array, split: Array | None, noise: Array | None) -> Array:
    """The status of traced arguments, which could not be checked beforehand."""
    return first_fault(
        (~is_positive(power) | (split is not None and ~((split > 0) & (split < 1))), Status.BAD_POWER),
        (noise is not None and ~is_valid(noise), Status.BAD_NOISE),
    )


class Query(Pytree):
    """A map to measure, and the place of each of its measurements in the run."""

    sensing: Map
    slots: Array


class Policy(Pytree):
    """Design a map, absorb its measurements, and give the estimate so far. A step may be empty.

    One that `finds_rank` keeps only what stands above the noise, and counts the rest in its predicted MSE.
    One that `pools` takes a stack, and absorbs whichever beams were applied in place of its own.
    """

    name: ClassVar[str]
    finds_rank: ClassVar[bool] = False
    pools: ClassVar[bool] = False
    spec: Spec

    @classmethod
    def begin(cls, spec: Spec, *arguments: Any, **keywords: Any) -> "Policy":
        """Check every argument of the method's function, and make the policy."""
        raise NotImplementedError

    @classmethod
    def for_spec(cls, spec: Spec, key: Any, **keywords: Any) -> "Policy":
        """`begin`, if the method can measure what the instrument does."""
        if not cls.pools:
            spec.require_matrix(cls.name)
        return cls.begin(spec, key, **keywords)

    @property
    def steps(self) -> int:
        """How many steps the method has."""
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """The key and the keywords, but for the hardware, with every default settled."""
        raise NotImplementedError

    def design(self, step: int) -> Query:
        """The map of this step, counted from 1."""
        raise NotImplementedError

    def absorb(self, step: int, query: Any, measurements: Array) -> Self:
        """The policy after the measurements of `design(step)`."""
        raise NotImplementedError

    def scanned(self, simulation: Any) -> Self | None:
        """The policy after all its rounds, if one `scan` can measure what a `Run` would."""
        return None

    def estimate(self) -> AdaptiveEstimate:
        """What the measurements so far say, once there are any."""
        raise NotImplementedError

    def amended_prior(self) -> Prior | None:
        """If the estimate is a posterior mean, the prior as its measurements have amended it."""
        return None

    @property
    def judges_outliers(self) -> Any:
        """Whether it knows how large each measurement should be, so that one may dwarf the others."""
        return False

    @property
    def counts(self) -> tuple[int, ...] | None:
        """The measurements of each step, if they are fixed, and the maps are real for a real matrix."""
        return None
