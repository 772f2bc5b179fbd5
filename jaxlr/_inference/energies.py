"""Variances from the energies of independent measurements, by penalised maximum likelihood on a grid."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._inference import thresholds
from jaxlr._linalg import divide, epsilon, sqrt

_DECADES, _FINE, _COARSE = 9, 181, 46  # the candidates: under the most that any measurement shows
_NOISE_STEPS = np.linspace(-2, 5, 15)  # deviations of its logarithm


class Term(NamedTuple):
    """Signals of variance x `slopes`. A factor of e off the `expected` x costs `inertia` nats."""

    slopes: Any
    expected: Any
    inertia: float


class Energies(NamedTuple):
    """Squared measurements of so many real `halves` each, with their `noises` and the variances of `others`.

    If the noise is estimated, `doubt` is one over the degrees of freedom behind it, and it is fitted too.
    """

    energies: Array
    noises: Array
    others: Array
    is_used: Array
    halves: int
    doubt: Array | None

    def among(self, places: np.ndarray) -> Self:
        names = "energies", "noises", "others", "is_used"
        return self._replace(**{name: getattr(self, name)[places] for name in names})

    def beside(self, variances: Array) -> Self:
        return self._replace(others=self.others + variances)

    def likeliest(self, *terms: Term, price: float, is_robust: bool = False) -> list[Array]:
        """The x of each term. Evidence of `price` nats overrules all that was expected.

        If it `is_robust`, a few large measurements count for little.
        """
        grids = jnp.meshgrid(*(self._candidates(term, _COARSE if terms[1:] else _FINE) for term in terms))
        signals = changes = jnp.zeros((), self.noises.dtype)
        for grid, term in zip(grids, terms, strict=True):
            signals = signals + grid.reshape(-1, 1) * jnp.atleast_1d(term.slopes)[None, :]
            changes = changes + term.inertia * jnp.where(
                grid == term.expected, 0, jnp.abs(jnp.log(grid / term.expected))
            )
        costs = self._costs(signals, is_robust)[1].min(axis=0) + jnp.minimum(changes, price).ravel()
        return [grid.ravel()[jnp.argmin(costs)] for grid in grids]

    def noise_factor(self) -> Array:
        """The likeliest factor on the noise, if the others are all the rest."""
        factors, costs = self._costs(jnp.zeros_like(self.energies)[None], True)
        return factors[jnp.argmin(costs[:, 0])]

    def _candidates(self, term: Term, count: int) -> Array:
        slopes = jnp.where(self.is_used, term.slopes, jnp.zeros_like(self.energies))
        most = jnp.max(divide(self.energies, slopes * (slopes > epsilon(slopes) ** 0.5 * slopes.max())))
        return jnp.append(term.expected, most * np.geomspace(1, 10**-_DECADES, count).astype(most.dtype))

    def _costs(self, signals: Any, is_robust: bool) -> tuple[Array, Array]:
        """Factors on the noise, and the negative log-likelihood for each and for each row of signals."""
        factors, prices = jnp.ones(1, signals.dtype), jnp.zeros(1, signals.dtype)
        if self.doubt is not None:
            logarithms = sqrt(2 * self.doubt) * _NOISE_STEPS.astype(signals.dtype)
            factors, prices = jnp.exp(logarithms), (logarithms + jnp.expm1(-logarithms)) / (2 * self.doubt)
        variances = jnp.outer(factors, self.noises)[:, None, :] + (signals + self.others[None, :])[None]
        misfits = self.halves * self.energies[None, None, :] / variances
        if is_robust:  # the law has a power for its tail
            knee = thresholds.CLEAR**2 * self.halves
            misfits = jnp.minimum(misfits, knee) + knee * jnp.log(jnp.maximum(misfits / knee, 1))
        costs = jnp.sum(self.halves * jnp.log(variances) + misfits, axis=2, where=self.is_used[None, None, :])
        return factors, costs / 2 + prices[:, None]
