"""The paper's second baseline: whole columns, then a random map on the rest."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, as_count
from jaxlr._core.covariance import noise_at
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import static
from jaxlr._core.status import Status
from jaxlr._linalg import real_dtype
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._policy import Query
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._steps.pilots import Piloted
from jaxlr.adaptive._steps.query import Decoded, following, relative_noise
from jaxlr.adaptive._steps.subspace import Subspace, conclude, from_pilots
from jaxlr.maps._combined import OnColumns
from jaxlr.maps._fast import random_map_for
from jaxlr.maps._frames import complement
from jaxlr.solvers._least_squares import in_subspace


def subspace_aware(
    key: Array,
    instrument: Instrument,
    rank: int,
    *,
    pilots: int | ArrayLike,
    count: int,
    power: Scalar,
    split: Scalar = 0.5,
    denoise: str | None = None,
) -> AdaptiveEstimate:
    """Subspace-aware recovery (Biswas et al., 2017): measure pilot columns, then the rest by a Gaussian map.

    `count` is the total over both steps. Where the Gaussian map would pass two million entries,
    `maps.fast` stands in for it. The other arguments are those of `two_step`.
    """
    return drive(SubspaceAware, **locals())


class SubspaceAware(Piloted):
    """Its `second` round is a random query of the `others` columns, to `count` measurements in all."""

    name: ClassVar[str] = "subspace-aware"
    count: int = static(default=0)

    def checked(self) -> Self:
        (height, width), rank = self.spec.shape, as_count("rank", self.settings.rank, 1)
        pilots = as_count("pilots", self.settings.pilots, 1, width - 1, "a column must be left for step 2")
        least, why = pilots * height + rank * (width - pilots), "at least mM + r(N - m), at most MN"
        return self._replace(count=as_count("count", self.count, least, height * width, why))

    def counts_at(self, rank: int) -> tuple[int, ...]:
        first = self.settings.pilots * self.spec.shape[0]
        return first, self.count - first

    def design(self, step: int) -> Query:
        pilot_key, map_key = jax.random.split(self.key)
        if step == 1:
            return self.design_pilots(pilot_key)
        subspace, height = self.subspace, self.spec.shape[0]
        others, count = complement(subspace.frame), self.count - self.settings.pilots * height
        draw = random_map_for((height, others.size), count)
        inner = draw(
            map_key, (height, others.size), count, self.later_power, dtype=real_dtype(subspace.basis)
        )
        return Query(OnColumns(self.spec.shape, inner, others), subspace.pilots.count + jnp.arange(count))

    def absorb_second(self, query: Query, measurements: Array) -> Self:
        return self._replace(others=query, second=measurements)

    def estimate(self) -> AdaptiveEstimate:
        if self.second is None:
            return from_pilots(self.subspace)
        noise = noise_at(relative_noise(self.spec), self.others.slots)
        return _fit_random(self.subspace, self.others.sensing, self.second, noise)


@jax.jit
def _fit_random(
    subspace: Subspace, sensing: OnColumns, measurements: Array, noise: Array
) -> AdaptiveEstimate:
    fit = in_subspace(sensing.inner, measurements, subspace.basis, noise, None, False)
    found = Factored(subspace.basis, subspace.join_columns(sensing.frame, subspace.coefficients, fit.right))
    (height, others), count = sensing.inner.shape, sensing.count
    inflation = at_precision(float(count * height * others) / fit.power, measurements.dtype)
    block = following(subspace.pilots, Decoded(fit.right, inflation, fit.count, fit.power))
    lost, unknowns = subspace.typical_lost_energy(), fit.right.size
    inside = (subspace.noise * inflation + lost + subspace.tail_energy()) * (
        unknowns / max(count - unknowns - 1, 1)
    )
    inside += subspace.block_error(subspace.pilots, subspace.frame.size)
    subspace = subspace.failing(fit.code == Status.UNDERDETERMINED.value, Status.UNDERDETERMINED)
    return conclude(subspace, block, found, inside, lost, subspace.untypical_energy(found.right))
