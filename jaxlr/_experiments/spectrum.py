"""A first guess at the rank of a matrix in hand."""

import numpy as np

ENERGY_SHARE = 0.99
_CLIFF = 10  # a fall between neighbouring singular values that marks the end of the signal


def suggest_rank(matrix: np.ndarray, values: np.ndarray) -> int:
    """The rank at a cliff in the matrix's singular `values`, or else the least that holds 99% of the energy.

    The second is held to a quarter of the shorter side, past which low rank saves few measurements.
    """
    if values[0] == 0:
        return 0
    values = values[: _shorter_side(matrix)]
    values = np.maximum(values / values[0], len(values) * np.finfo(values.dtype).eps)
    energy = np.cumsum(values**2)
    holding = int(np.searchsorted(energy, ENERGY_SHARE * energy[-1])) + 1
    # The last value of a square matrix is often far below the rest, by chance.
    falls = values[:-2] / values[1:-1]
    if falls[holding - 1 :].max(initial=0) >= _CLIFF:
        return holding + int(falls[holding - 1 :].argmax())
    return min(holding, max(len(values) // 4, 1))


def _shorter_side(matrix: np.ndarray) -> int:
    """Not counting zero lines, or a few copied ones: each adds a zero value, which would pass for a cliff."""
    kept = matrix[np.ix_(matrix.any(axis=1), matrix.any(axis=0))]
    distinct = min(len({line.tobytes() for line in lines}) for lines in (kept, kept.T))
    # Where many lines are copies, as in a block matrix, the copying is the low rank.
    return distinct if distinct > 0.75 * min(kept.shape) else min(kept.shape)
