"""What a frame has shown, in one form whether it read along its forecast or searched."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr._inference import thresholds
from jaxlr._linalg import divide, squared_norm
from jaxlr.adaptive._guided.choice import Choice
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._tracking.frame import Frame


class Outcome(NamedTuple):
    """Between the forecast's bases. Derivatives see it as a constant.

    Attributes:
        look, last: The frame after its first round, and after its last.
        coefficients, errors: The estimate, and the variances of its error.
        mean, variances, level, scale, floor: The forecast, as the frame amended it.
    """

    look: Frame
    last: Frame
    choice: Choice
    coefficients: Array
    errors: Array
    mean: Array
    variances: Array
    level: Array
    scale: Array
    floor: Array

    @property
    def energy(self) -> Array:
        """That of the matrix. A posterior mean and its error are orthogonal."""
        return squared_norm(self.coefficients) + self.errors.sum()

    @property
    def carried(self) -> Array:
        return self.scale * self.last.forecast.carried

    @property
    def is_surprise(self) -> Array:
        """Whether the energy that was not forecast far exceeds the error that was.

        A scale that the matrix's own growth does not explain is such energy, as the floor is.
        """
        unread = jnp.sum(self.last.forecast.variances * divide(self.errors, self.variances))
        grown = jnp.minimum(self.scale, jnp.maximum(self.energy, 1))
        unexpected = self.floor * len(self.coefficients) + (self.scale - grown) * unread
        return (unexpected > thresholds.MISSED * grown * unread) & ~self.last.memory.is_blank

    @property
    def is_afresh(self) -> Array:
        return self.choice.explores & ~self.choice.has_base

    @property
    def starts_over(self) -> Array:
        """Whether the forecast was of no use, but only this once."""
        memory = self.last.memory
        return memory.is_blank | (self.is_surprise & self.is_afresh & ~memory.is_afresh)


def outcome_of(look: Frame, last: Frame, choice: Choice, found: AdaptiveEstimate) -> Outcome:
    own: Any = (
        (now.mean, now.variances, now.level, now.scale, now.floor) for now in (look.amended, last.amended)
    )
    mean, variances, *changes = (
        jnp.where(choice.explores, one, other) for one, other in zip(*own, strict=True)
    )
    # A search gives only its total error. That is spread as the first round left it, or evenly.
    errors = jnp.where(
        choice.explores, jnp.where(choice.has_base, look.amended.errors, 1), last.amended.errors
    )
    errors *= divide(found.predicted_mse / last.unit / last.unit, errors.sum())
    coefficients = last.forecast.turned(found.matrix / last.unit)
    outcome = Outcome(
        look, last, choice, coefficients, errors, mean, jnp.maximum(variances, errors), *changes
    )
    return lax.stop_gradient(outcome)
