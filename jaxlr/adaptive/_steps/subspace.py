"""What pilots show of the column space, and the estimates and predicted MSEs that rest on it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import all_finite
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._inference import thresholds
from jaxlr._inference.checks import Evidence, unseen_energy
from jaxlr._inference.chi_squared import variance_range
from jaxlr._inference.spectrum import FirstRound, is_buried, largest_variance
from jaxlr._linalg import divide, norm, squared, squared_norm, take
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._steps.query import Decoded, relative_noise
from jaxlr.maps._frames import Frame, Selection, Vectors


class Subspace(Pytree):
    """What the pilots show.

    Attributes:
        frame: The columns, or combinations of columns, that were measured.
        pilots: Their measurements, Y_1.
        basis: (M, k) the leading left singular vectors, zero beyond `rank`.
        coefficients: (k, m) the pilots in that basis, Q_1.
        values: (k,) their singular values.
        active: (k,) which directions count, where the rank is traced; else None.
        noise: The mean variance of a measurement, as given or estimated; NaN if neither is possible.
        shown: What the rank leaves of the pilots.
        excess: The variance of a pilot entry that neither the rank nor the noise explains.
        unseen: For an estimated rank, the evidence of energy beyond it, and its weakest direction's energy.
        fault: The status of bad input, which turns the estimate to NaN.
        doubt: The status of an estimate that may be poor.
    """

    frame: Selection | Vectors
    pilots: Decoded
    basis: Array
    coefficients: Array
    values: Array
    rank: Array
    active: Array | None
    noise: Array
    shown: FirstRound
    excess: Array
    unseen: tuple[Evidence, Array] | None
    fault: Array
    doubt: Array

    def squared_sines(self) -> Array:
        """(k,) the expected squared angle between each basis vector and the true column space."""
        variance = self.noise * self.pilots.inflation + self.excess
        return (len(self.basis) - self.rank) * divide(variance, self.values**2)

    def lost_energy(self, coefficients: Array) -> Array:
        """The expected energy that those angles leave out of columns with these coefficients."""
        return jnp.sum(self.squared_sines() * jnp.sum(squared(coefficients), axis=1))

    def is_buried(self) -> Array:
        """Whether noise could have made the last direction."""
        return is_buried(self.values, self.noise * self.pilots.inflation, (len(self.basis), self.frame.size))

    def missed_energy(self, coefficients: Array) -> Array:
        """The energy of a direction that lives in a few columns, none of them a pilot; zero if none shows.

        The last basis vector is then made of noise, and catches one part in M - r of it, as a spike.
        """
        if self.values.size == 0:
            return jnp.zeros((), self.values.dtype)
        sizes = jnp.abs(coefficients[-1])
        is_spike = self.is_buried() & (jnp.max(sizes) > thresholds.SPIKE * jnp.mean(sizes))
        return jnp.where(is_spike, jnp.max(sizes) ** 2 * (len(self.basis) - self.rank), 0)

    def typical_lost_energy(self) -> Array:
        """`lost_energy` for the whole matrix, if its other columns are like the pilots."""
        pilots, rank = self.frame.size, self.basis.shape[1]
        return self.lost_energy(self.coefficients) * (
            1 + (self.frame.length - pilots) / max(pilots - rank - 1, 1)
        )

    def untypical_energy(self, coefficients: Array) -> Array:
        """The loss that a fit shows, for a method that predicts only `typical_lost_energy`."""
        return self.lost_energy(coefficients) + self.missed_energy(coefficients)

    def variance_range(self, spec: Spec, scale: Array) -> tuple[Array, Array]:
        """Bounds on the variance of a pilot entry, in units of `scale`. Coloured noise has no lower one."""
        largest = self.noise * largest_variance(relative_noise(spec)) * self.pilots.inflation
        residual = self.shown.residual / scale / scale
        stated = None if spec.noise is None else largest / scale / scale
        least, most = variance_range(residual, self.shown.freedom, stated, jnp.iscomplexobj(self.basis))
        return least * (spec.noise is None or spec.noise.ndim == 0), most

    def tail_energy(self, modelled: Array | float = 0.0) -> Array:
        """The energy beyond the rank, beside a `modelled` error. An estimated one omits what is faint."""
        shown = self.excess * (len(self.basis) - self.rank) * (self.frame.length - self.rank)
        if self.unseen is None:
            return shown
        (evidence, weakest), zero = self.unseen, jnp.zeros_like(shown)
        # The directions that were kept took the most that they could of the pilots, so the rest shows little.
        most = modelled + evidence.upper(thresholds.QUIET)
        deviation = thresholds.QUIET * evidence.deviation(zero)
        faint = jnp.maximum(
            evidence.beyond(zero, 1), unseen_energy(modelled + zero, weakest, most, deviation)
        )
        return jnp.maximum(shown, faint)

    def block_error(self, block: Decoded, columns: int) -> Array:
        """The noise energy in the coefficients of this many columns of a block."""
        return self.noise * block.inflation * self.rank * columns

    def join_columns(self, others: Frame, on_pilots: Array, on_others: Array) -> Array:
        """[Q_1, Q_2] P: coefficients back in the matrix's own column order."""
        if not (isinstance(self.frame, Selection) and isinstance(others, Selection)):
            return self.frame.spread(on_pilots) + others.spread(on_others)
        # Moving only the indices, and then gathering once, is quicker.
        columns = jnp.concatenate([self.frame.indices, others.indices])
        places = jnp.zeros_like(columns).at[columns].set(jnp.arange(len(columns), dtype=columns.dtype))
        return take(jnp.concatenate([on_pilots.T, on_others.T]), places).T

    def doubting(self, condition: Array | bool, status: Status) -> "Subspace":
        """With this status ahead of any other doubt, where the condition holds."""
        return self._replace(doubt=first_fault((condition, status), (True, self.doubt)))

    def failing(self, condition: Array, status: Status) -> "Subspace":
        """With this fault, where the condition holds and there is no other."""
        return self._replace(fault=first_fault((self.fault != 0, self.fault), (condition, status)))


def conclude(
    subspace: Subspace,
    last: Decoded,
    found: Factored,
    inside: Array,
    outside: Array,
    missed: Array | None = None,
    disagree: Array | bool = False,
) -> AdaptiveEstimate:
    """The estimate of a run that ended in `last`, with its predicted error in and out of its column space.

    `missed` is the error that the later measurements point to and the pilots did not; by default, that of a
    method whose left factor is the pilots' basis. `disagree` says that the rounds contradict each other.
    """
    fault = subspace.failing(~all_finite(found), Status.NOT_FINITE).fault
    outside = nan_on_error(fault, at_precision(outside + subspace.tail_energy(inside + outside), found.dtype))
    predicted = at_precision(inside, found.dtype) + outside
    missed = subspace.missed_energy(found.right) if missed is None else missed
    rounding = (thresholds.NEGLIGIBLE * norm(found.left) * norm(found.right)) ** 2
    is_missed = missed > thresholds.MISSED * predicted + rounding
    code = first_fault(
        (fault != 0, fault),
        (disagree & ~is_missed, Status.CONTRADICTED),
        (subspace.doubt != 0, subspace.doubt),
        (is_missed, Status.PILOTS_MISSED),
    )
    left, right = nan_on_error(fault, found.left), found.right
    return AdaptiveEstimate(
        left, right, subspace.rank, last.count, last.power, code, subspace.noise, predicted, outside
    )


@jax.jit
def from_pilots(subspace: Subspace) -> AdaptiveEstimate:
    """The estimate after step 1, which is zero on the columns that are still unmeasured."""
    frame, coefficients = subspace.frame, subspace.coefficients
    unread = squared_norm(coefficients) * (frame.length / frame.size - 1)
    return conclude(
        subspace.doubting(frame.size < frame.length, Status.UNFINISHED),
        subspace.pilots,
        Factored(subspace.basis, frame.spread(coefficients)),
        subspace.block_error(subspace.pilots, frame.size) + unread,
        subspace.lost_energy(coefficients),
    )


@jax.jit
def from_columns(subspace: Subspace, others: Frame, block: Decoded) -> AdaptiveEstimate:
    """The estimate once `block` holds the coefficients of the `others` columns: U [Q_1, Q_2] P."""
    coefficients = subspace.join_columns(others, subspace.coefficients, block.values)
    inside = subspace.block_error(subspace.pilots, subspace.frame.size)
    inside += subspace.block_error(block, others.size)
    return conclude(
        subspace, block, Factored(subspace.basis, coefficients), inside, subspace.lost_energy(coefficients)
    )
