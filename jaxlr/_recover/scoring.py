"""How well held-out entries are predicted, beside the means of their columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlr._recover.bounds import Bounds, clipped
from jaxlr._recover.entries import Observed, energy, ratio
from jaxlr._recover.fits import Fit
from jaxlr._recover.holdout import Folds

EXACT = 1e-12  # of the means' error
_PRECISE, _ROUGH = 1e-3, 0.1  # likewise
_STANDS_OUT = 40.0  # times the median of the squares
_MARGIN, _SIGNIFICANT, _OBVIOUS = 0.95, 2.0, 0.1


def _range_of(entries: Observed) -> tuple[float, float]:
    parts = entries.values.view(float)
    return parts.min(), parts.max()


def _widened(span: tuple[float, float], slack: float, within: Bounds) -> Bounds:
    more = slack * (span[1] - span[0])
    return np.clip([[span[0] - more], [span[1] + more]], *within)


class Errors(NamedTuple):
    """On held-out entries.

    Attributes:
        plain: Over the energy of the entries.
        of_means: The same for the means of the columns.
        share: Of the means' error, with every column counting alike.
        beats_means: Clearly, and the mean of the whole table too.
        bounds: What the predictions were held within.
        squares: The error of each entry.
        mean: The error of a missing entry, on average.
        top_share: The worst entry's share of that, if it stands out in its column.
    """

    plain: float
    of_means: float
    share: float
    beats_means: bool
    bounds: Bounds
    squares: np.ndarray
    mean: float
    top_share: float

    @property
    def score(self) -> float:
        """What the search lowers: the table's own units and those of each column count equally."""
        score = np.sqrt(ratio(self.plain, self.of_means) * self.share)
        return max(float(score), EXACT) if np.isfinite(score) else np.inf


class Trial:
    """Some folds of the entries. Each fit is of one of `kept`, and is judged on the fold that it lacks."""

    def __init__(self, entries: Observed, source: Folds, folds: np.ndarray, bounds: Bounds) -> None:
        self.kept, self.folds = [entries.without(fold) for fold in folds], [entries[fold] for fold in folds]
        self.held, self.bounds = entries[folds.ravel()], bounds
        self.weights = source.missing_behind(entries, folds.ravel()) * self.held.precisions
        pairs = list(zip(self.kept, self.folds, strict=True))
        by_column = np.concatenate([kept.means(1)[fold.columns] for kept, fold in pairs])
        overall = np.repeat(
            [np.average(kept.values, weights=kept.precisions) for kept in self.kept], folds.shape[1]
        )
        self.rivals = [energy(guess - self.held.values) for guess in (by_column, overall)]
        self.ranges = [_range_of(part) for part in (*self.kept, entries)]

    def errors(self, fits: Sequence[Fit]) -> Errors:
        """A product of two extreme lines can dwarf every real value. So the rougher a fit, the closer it is
        held to the range of its entries."""
        guesses = [fit.at(*fold.lines) for fit, fold in zip(fits, self.folds, strict=True)]
        errors = self._of(np.concatenate(guesses), self.bounds)
        for least, slack in (_PRECISE, 1), (_ROUGH, 0):
            if errors.share < least:
                break
            *own, whole = (_widened(span, slack, self.bounds) for span in self.ranges)
            own = [bounds[:, fold.columns] for bounds, fold in zip(own, self.folds, strict=True)]
            errors = self._of(np.concatenate(list(map(clipped, guesses, own))), whole)
        return errors

    def _of(self, guesses: np.ndarray, bounds: Bounds) -> Errors:
        squares = energy(clipped(guesses, bounds[:, self.held.columns]) - self.held.values)
        total = self.weights @ energy(self.held.values)
        plain, of_means = (float(ratio(self.weights @ own, total)) for own in (squares, self.rivals[0]))
        (share, by_column), (_, overall) = (self._against(squares, rival) for rival in self.rivals)
        beats_means, parts = (by_column and overall) or plain < EXACT**2, self.weights * squares
        worst, columns = parts.argmax(), self.held.columns
        stands_out = squares[worst] > _STANDS_OUT * np.median(squares[columns == columns[worst]])
        mean, top_share = ratio(
            [parts.sum(), stands_out * parts[worst]], np.array([self.weights.sum(), parts.sum()])
        )
        return Errors(plain, of_means, share, beats_means, bounds, squares, mean, top_share)

    def _against(self, squares: np.ndarray, rival: np.ndarray) -> tuple[float, bool]:
        """Each column's errors are divided by the sum of the two, so that no column can outweigh the rest."""
        held = self.held
        is_constant = held.sums(1, rival) <= EXACT**2 * held.sums(1, energy(held.values))
        floor = is_constant[held.columns] * _PRECISE * np.median(rival)
        both = held.sums(1, self.weights * (squares + rival + floor))
        weights = self.weights * ratio(held.sums(1, self.weights), both)[held.columns]
        gains, share = weights * (rival - squares), (weights @ squares + 1e-300) / (weights @ rival + 1e-300)
        is_sure = share < _OBVIOUS or gains.sum() > _SIGNIFICANT * np.std(gains) * len(gains) ** 0.5
        return float(share), bool(share < _MARGIN and is_sure)
