"""Algorithm 1 of the paper."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr._checks import Scalar, as_key, as_positive
from jaxlr._covariance import at_precision
from jaxlr._error_model import step_counts
from jaxlr._estimate import Factored
from jaxlr.adaptive._instrument import Instrument, check_run_length
from jaxlr.adaptive._pilots import Settings, Subspace, as_settings, learn_subspace
from jaxlr.adaptive._reading import Block, read_block
from jaxlr.adaptive._result import AdaptiveEstimate, adaptive_method, conclude
from jaxlr.maps._frames import Frame, Vectors, complement


def two_step(
    key: Array,
    instrument: Instrument,
    rank: int | None = None,
    *,
    pilots: int | ArrayLike,
    power: Scalar,
    split: Scalar = 0.5,
    mixed: bool = False,
    rank_rule: str = "scaled",
    denoise: str | None = None,
) -> AdaptiveEstimate:
    """Read m pilot columns to learn the column space, then read only that subspace of the other columns.

    It takes mM + r(N - m) measurements. A status other than OK also gives a warning, outside a trace.

    Args:
        key: Chooses the pilots.
        instrument: Measures the matrix.
        rank: r, or None to estimate it from the pilots (Remark 1).
        pilots: m, the number of random pilot columns; or the indices of your own.
        power: P, over both steps.
        split: Step 1's share of the power. It gets all if no later step has anything to read.
        mixed: Read orthonormal random combinations of all the columns, which cannot miss a direction
            that lives in a few of them.
        rank_rule: "scaled" sets the rank threshold by the noise in the pilots; "printed" follows the paper,
            which leaves out their gain.
        denoise: Denoise the pilots by the nuclear norm (section 4.1), for "gaussian" or "sparse" errors.
            The second needs ten times as many pilots and rows as the rank.
    """
    settings, columns = as_settings(instrument, rank, pilots, mixed, rank_rule, denoise)
    power, split = as_positive("power", power), as_positive("split", split, below=1)
    has_later_steps = check_counts(instrument, settings, "two-step")
    return _two_step(instrument, settings, as_key(key), columns, power, split if has_later_steps else None)


def check_counts(instrument: Instrument, settings: Settings, method: str) -> bool:
    """Check the instrument's noise against the run, and say whether anything follows the pilots."""
    ranks = range(min(instrument.shape[0], settings.pilots) + 1) if settings.rank is None else [settings.rank]
    first, *later = max(
        (step_counts(instrument.shape, rank, settings.pilots, method) for rank in ranks), key=sum
    )
    check_run_length(instrument, first + sum(later), exact=settings.rank is not None)
    return sum(later) > 0


@adaptive_method
def _two_step(
    instrument: Instrument,
    settings: Settings,
    key: Array,
    columns: Array | None,
    power: Array,
    split: Array | None,
) -> AdaptiveEstimate:
    subspace = learn_subspace(key, instrument, settings, columns, power, split)
    others, block = read_other_columns(instrument, subspace, later_power(subspace, power, split))
    return _assemble(subspace, others, block)


def later_power(subspace: Subspace, power: Array, split: Array | None) -> Array:
    """The power that the pilots leave."""
    return at_precision(power * (0 if split is None else 1 - split), subspace.basis.dtype)


def read_other_columns(instrument: Instrument, subspace: Subspace, power: Array) -> tuple[Frame, Block]:
    """Step 2: the frame that the pilots left out, and the coefficients Q_2 there."""
    others, active = complement(subspace.frame), subspace.active
    if active is not None:
        active = jnp.broadcast_to(active[:, None], (len(active), others.size))
    left = Vectors(len(subspace.basis), subspace.basis)
    return others, read_block(instrument, 2, left, others, power, subspace.pilots, active=active)


def join_columns(subspace: Subspace, others: Frame, on_pilots: Array, on_others: Array) -> Array:
    """[Q_1, Q_2] P: coefficients back in the matrix's own column order."""
    return subspace.frame.spread(on_pilots) + others.spread(on_others)


def block_error(subspace: Subspace, block: Block, columns: int) -> Array:
    """The noise energy in the coefficients of this many columns of a block."""
    return subspace.noise * block.spread * subspace.rank * columns


@jax.jit
def _assemble(subspace: Subspace, others: Frame, block: Block) -> AdaptiveEstimate:
    coefficients = join_columns(subspace, others, subspace.coefficients, block.values)
    inside = block_error(subspace, subspace.pilots, subspace.frame.size) + block_error(
        subspace, block, others.size
    )
    return conclude(
        subspace, block, Factored(subspace.basis, coefficients), inside, subspace.lost_energy(coefficients)
    )
