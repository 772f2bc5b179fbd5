"""Find the cells that are mistakes: a slipped decimal, or a code such as -999.

A table's own heavy tail is no mistake, and its gaps will have one too. So a cell is wild only if it stands
well clear of all those that are kept.
"""

import numpy as np

from jaxlr._recover import bayes
from jaxlr._recover.cells import Cells, energy
from jaxlr._recover.units import drawn_together

_SUSPECT, _CLEAR = 10.0, 3.0  # deviations; and times as many as the worst cell that is kept
_MOST_SHARE, _MOST_SUSPECTS = 0.15, 10_000
_FINEST = 0.01  # of a column's spread: the least deviation that counts
_FEWEST = 8  # cells in a typical column, for its median to mean something
_REPEATS, _MOST_CODES = 3, 5
_RANK, _STEPS = 16, 30
_MEDIAN_DEVIATION = 0.6745  # of a standard normal


def wild_cells(cells: Cells) -> np.ndarray:
    """Their indices."""
    if len(cells) < _FEWEST**2 or min(cells.shape) < 3:
        return np.zeros(0, int)
    is_code = _codes(cells)
    rest = np.flatnonzero(~is_code)
    return np.union1d(np.flatnonzero(is_code), rest[_misfits(cells[rest])])


def _deviations(cells: Cells) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Each value less its column's median, over a robust spread; whether that was zero; and the axis."""
    has_columns = np.median(cells.counts[1]) >= _FEWEST
    lines = cells if has_columns else cells.as_one_column()
    apart = lines.values - lines.medians(1, lines.values)[lines.columns]
    spreads = lines.medians(1, abs(apart)) / _MEDIAN_DEVIATION
    is_flat = spreads == 0
    spreads[is_flat] = np.sqrt(lines.holding(energy(apart)).means(1))[is_flat]
    spreads = drawn_together(spreads, lines.counts[1])
    return apart / spreads[lines.columns], is_flat[lines.columns], 1 if has_columns else None


def _codes(cells: Cells) -> np.ndarray:
    """One value, again and again, far beyond all the others in its columns."""
    deviations, is_flat, _ = _deviations(cells)
    sizes, found = abs(deviations), np.zeros(len(cells), bool)
    is_far = (sizes > _SUSPECT) & ~is_flat & (cells.values != 0)
    values, counts = np.unique(cells.values[is_far], return_counts=True)
    common = np.argsort(-counts)[:_MOST_CODES]
    candidates = values[common[counts[common] >= _REPEATS]]
    reach = np.zeros(cells.shape[1])
    np.maximum.at(reach, cells.columns, np.where(np.isin(cells.values, candidates), 0, sizes))
    for value in candidates:
        is_it = cells.values == value
        if np.mean((sizes > _CLEAR * reach[cells.columns])[is_it & is_far]) > 0.5:
            found |= is_it & ((sizes > reach[cells.columns]) | is_flat)
    return found


def _misfits(cells: Cells) -> np.ndarray:
    """The indices of those that a heavy-tailed fit leaves far beyond any other."""
    deviations, is_flat, axis = _deviations(cells)
    beliefs = 1 / (1 + (abs(deviations) / _CLEAR) ** 4)
    model, most = bayes.Model(axis, "heavy"), min(_RANK, bayes.widest(cells))
    *_, fit = bayes.stages(cells.holding(deviations), model, most, _STEPS, beliefs)
    # In a column that is mostly one value, the rest may be its whole point.
    squares, variances = np.where(is_flat, 0, energy(fit.residual)), 1 / fit.precisions + _FINEST**2
    worst = np.argsort(-squares / variances)[: min(int(_MOST_SHARE * len(cells)), _MOST_SUSPECTS) + 1]
    surprises = np.sqrt(squares[worst] / (variances[worst] + fit.doubts(worst)))
    order = np.argsort(-surprises)
    above, below = surprises[order[:-1]], surprises[order[1:]]
    breaks = np.flatnonzero((above > _SUSPECT) & (above > _CLEAR * below))
    return worst[order[: breaks[-1] + 1 if len(breaks) else 0]]
