"""The paper's first baseline: whole columns, then whole rows, chosen without regard to them."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_count
from jaxlr._core.estimate import Factored
from jaxlr._core.pytree import static
from jaxlr._core.status import Status
from jaxlr._inference import thresholds
from jaxlr._inference.chi_squared import is_too_large, margin_for
from jaxlr._linalg import (
    epsilon,
    hermitian,
    is_full_rank,
    magnitude,
    matmul,
    qr,
    solve_triangular,
    squared_norm,
)
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._steps.pilots import Piloted
from jaxlr.adaptive._steps.query import BlockQuery, design_block
from jaxlr.adaptive._steps.subspace import conclude, from_pilots
from jaxlr.maps._frames import Frame, Selection

_MOST_ROUNDING = 1e-6  # of ||L||_F^2, once the fit has amplified it


def subspace_pursuit(
    key: Array,
    instrument: Instrument,
    rank: int,
    *,
    pilots: int | ArrayLike,
    rows: int,
    power: Scalar,
    split: Scalar = 0.5,
    denoise: str | None = None,
) -> AdaptiveEstimate:
    """The paper's SP baseline (Rahmani and Atia, 2017): measure pilot columns, then `rows` random whole rows.

    It takes mM + rows * N measurements. The other arguments are those of `two_step`.
    """
    return drive(SubspacePursuit, **locals())


class SubspacePursuit(Piloted):
    """Its second round measures so many `rows`, and `others` is their frame."""

    name: ClassVar[str] = "subspace-pursuit"
    rows: int = static(default=0)

    def checked(self) -> Self:
        rank, why = as_count("rank", self.settings.rank, 1), "at least the rank, at most the matrix's rows"
        return self._replace(rows=as_count("rows", self.rows, rank, self.spec.shape[0], why))

    def counts_at(self, rank: int) -> tuple[int, ...]:
        return self.settings.pilots * self.spec.shape[0], self.rows * self.spec.shape[1]

    def design(self, step: int) -> BlockQuery:
        (height, width), (pilot_key, row_key) = self.spec.shape, jax.random.split(self.key)
        if step == 1:
            return self.design_pilots(pilot_key)
        chosen = Selection(height, random.choose(row_key, height, self.rows))
        return design_block(
            self.spec, chosen, Frame(width), self.later_power, self.subspace.pilots, evenly=True
        )

    def absorb_second(self, query: BlockQuery, measurements: Array) -> Self:
        return self._replace(others=query.left, second=query.decode(measurements, self.subspace.pilots))

    def estimate(self) -> AdaptiveEstimate:
        return from_pilots(self.subspace) if self.second is None else _fit_rows(self)


@jax.jit
def _fit_rows(policy: SubspacePursuit) -> AdaptiveEstimate:
    subspace, block = policy.subspace, policy.second
    height, rank = subspace.basis.shape
    orthonormal, triangle = qr(policy.others.analyse(subspace.basis))
    inverse = solve_triangular(triangle, hermitian(orthonormal), lower=False)
    coefficients = matmul(inverse, block.values)
    # The fit amplifies both the noise and whatever lies outside the subspace.
    gain, lost = squared_norm(inverse), subspace.typical_lost_energy()
    inside = subspace.block_error(block, coefficients.shape[1]) * gain / rank
    inside += (lost + subspace.tail_energy()) * (gain - rank) / max(height - rank, 1)
    subspace = subspace.failing(~is_full_rank(triangle), Status.UNDERDETERMINED).doubting(
        gain * epsilon(gain) ** 2 > _MOST_ROUNDING, Status.UNDERDETERMINED
    )
    found = Factored(subspace.basis, coefficients)
    return conclude(
        subspace, block, found, inside, lost, subspace.untypical_energy(coefficients), _disagree(policy)
    )


def _disagree(policy: SubspacePursuit) -> Array:
    """Whether the entries that both steps measure differ by more than their noise."""
    subspace, block = policy.subspace, policy.second
    first, second = policy.others.analyse(subspace.pilots.values), subspace.frame.combine(block.values)
    scale = magnitude(first)
    most = subspace.variance_range(policy.spec, scale)[1] * (1 + block.inflation / subspace.pilots.inflation)
    excess = squared_norm((first - second) / scale) - thresholds.NEGLIGIBLE**2 * squared_norm(first / scale)
    expected = margin_for(subspace.doubt) * most * first.size
    return is_too_large(excess, expected, first.size, jnp.iscomplexobj(first))
