"""Find the entries that are mistakes: a slipped decimal, or a code such as -999.

A table's own heavy tail is no mistake, and its missing entries will have one too. So an entry is an outlier
only if it stands well clear of all those that are kept.
"""

import numpy as np

from jaxlr._recover import bayes
from jaxlr._recover.entries import Observed, energy
from jaxlr._recover.units import drawn_together

_SUSPECT, _CLEAR = 10.0, 3.0  # deviations; and times as many as the worst entry that is kept
_MOST_SHARE, _MOST_SUSPECTS = 0.15, 10_000
_FINEST = 0.01  # of a column's spread: the least deviation that counts
_FEWEST = 8  # entries in a typical column, for its median to mean something
_REPEATS, _MOST_CODES = 3, 5
_RANK, _STEPS = 16, 30
_MEDIAN_DEVIATION = 0.6745  # of a standard normal


def find_outliers(entries: Observed) -> np.ndarray:
    """Their indices."""
    if len(entries) < _FEWEST**2 or min(entries.shape) < 3:
        return np.zeros(0, int)
    is_code = _codes(entries)
    rest = np.flatnonzero(~is_code)
    return np.union1d(np.flatnonzero(is_code), rest[_misfits(entries[rest])])


def _deviations(entries: Observed) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Each value less its column's median, over a robust spread; whether that was zero; and the axis."""
    has_columns = np.median(entries.counts[1]) >= _FEWEST
    lines = entries if has_columns else entries.as_one_column()
    apart = lines.values - lines.medians(1, lines.values)[lines.columns]
    spreads = lines.medians(1, abs(apart)) / _MEDIAN_DEVIATION
    is_flat = spreads == 0
    spreads[is_flat] = np.sqrt(lines.holding(energy(apart)).means(1))[is_flat]
    spreads = drawn_together(spreads, lines.counts[1])
    return apart / spreads[lines.columns], is_flat[lines.columns], 1 if has_columns else None


def _codes(entries: Observed) -> np.ndarray:
    """One value, again and again, far beyond all the others in its columns."""
    deviations, is_flat, _ = _deviations(entries)
    sizes, found = abs(deviations), np.zeros(len(entries), bool)
    is_far = (sizes > _SUSPECT) & ~is_flat & (entries.values != 0)
    values, counts = np.unique(entries.values[is_far], return_counts=True)
    common = np.argsort(-counts)[:_MOST_CODES]
    candidates = values[common[counts[common] >= _REPEATS]]
    reach = np.zeros(entries.shape[1])
    np.maximum.at(reach, entries.columns, np.where(np.isin(entries.values, candidates), 0, sizes))
    for value in candidates:
        is_it = entries.values == value
        if np.mean((sizes > _CLEAR * reach[entries.columns])[is_it & is_far]) > 0.5:
            found |= is_it & ((sizes > reach[entries.columns]) | is_flat)
    return found


def _misfits(entries: Observed) -> np.ndarray:
    """The indices of those that a heavy-tailed fit leaves far beyond any other."""
    deviations, is_flat, axis = _deviations(entries)
    beliefs = 1 / (1 + (abs(deviations) / _CLEAR) ** 4)
    model, most = bayes.Model(axis, "heavy"), min(_RANK, bayes.widest(entries))
    *_, fit = bayes.stages(entries.holding(deviations), model, most, _STEPS, beliefs)
    # In a column that is mostly one value, the rest may be its whole point.
    squares, variances = np.where(is_flat, 0, energy(fit.residual)), 1 / fit.precisions + _FINEST**2
    worst = np.argsort(-squares / variances)[: min(int(_MOST_SHARE * len(entries)), _MOST_SUSPECTS) + 1]
    surprises = np.sqrt(squares[worst] / (variances[worst] + fit.doubts(worst)))
    order = np.argsort(-surprises)
    above, below = surprises[order[:-1]], surprises[order[1:]]
    breaks = np.flatnonzero((above > _SUSPECT) & (above > _CLEAR * below))
    return worst[order[: breaks[-1] + 1 if len(breaks) else 0]]
