"""The gains of a staircase's rounds, and the error to expect of it before anything is measured.

A staircase is held as its `stops`: the lines measured so far on the side that grows first, then on the other,
and so on in turn. The first two make the initial block. After it, round i measures from `stops[i]` to
`stops[i + 2]`, and past the end of a side goes on at its start. A last round over a whole side skips r of its
lines' worth: the directions that the round before it measured. Leading axes run over candidates.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlr._core.defaults import TYPICAL_STRENGTH

GAIN_STEPS = 4
_LEAST_GAIN = 0.03  # of a well-aligned last measurement's; it costs under 0.02 dB, and keeps the fit benign
_HOPELESS = 16.0  # power to steer a direction peaks where more would be wasted on noise


class Rounds(NamedTuple):
    """The rounds after the initial block. Each array is (..., rounds, 1).

    Attributes:
        lines: How many lines each measures.
        looks: The lines of the other side that its design rests on, less those that r unknowns use up.
        need: The amplification of its noise, times the share of its lines that are not measured again.
        feeds: (..., rounds, rounds, 1) ones where a round's lines align a later round.
    """

    lines: Any
    looks: Any
    need: Any
    feeds: Any


def _side_sizes(stops: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return sizes[..., np.arange(stops.shape[-1]) % 2]


def rounds_of(stops: np.ndarray, sizes: np.ndarray, rank: int) -> Rounds:
    """`sizes` holds the lengths of the side that grows first, and of the other."""
    whole, index = _side_sizes(stops, sizes), np.arange(stops.shape[-1] - 2)
    lines, known = stops[..., 2:] - stops[..., :-2], np.minimum(stops, whole)[..., 1:-1]
    last = len(index) + 1 - (len(index) - 1 - index) % 2  # the last stop on each round's side
    again = np.where(last == index + 2, 0, np.clip((stops - whole)[..., last] - stops[..., :-2], 0, lines))
    looks = np.maximum(known - rank, 1)
    need = np.maximum(whole[..., 1:-1] - rank, 1) / looks * (1 - again / np.maximum(lines, 1))
    later = index[None, :] - index[:, None]
    feeds = ((later > 0) & (later % 2 == 1)).reshape((1,) * (stops.ndim - 1) + later.shape)
    lines = lines - rank * ((index == len(index) - 1) & (lines == whole[..., 2:]))
    return Rounds(*(part[..., None].astype(float) for part in (lines, looks, need, feeds)))


def first_gains(later: Rounds, strengths: Any) -> tuple[Any, Any]:
    """A start for `improve_gains`."""
    gains = later.need**0.5 + _LEAST_GAIN + 0 * strengths
    return gains, gains[..., :1, :1] * 0 + 1


def improve_gains(later: Rounds, strengths: Any, shares: Any, gains: Any, level: Any) -> tuple[Any, Any]:
    """One step towards the best squared gains, (..., rounds, directions), whose mean under `shares` is 1.

    A last measurement with amplification a costs a / g of error and g of power, so g = level sqrt(a). A line
    also aligns later rounds, which spend u for each line that aligns them. Measure at an SNR of k g, it
    wastes the share 1 / (k g) of that, so g^2 gains u / k. `strengths` are the directions' SNR in one entry
    at g = 1. Only arithmetic is used, so this serves NumPy and JAX alike.
    """
    stake = (later.feeds * (later.lines * gains / later.looks)[..., None, :, :]).sum(axis=-2)
    steering = stake**2 / (stake * strengths * later.looks + _HOPELESS)
    gains = (level**2 * (later.need + _LEAST_GAIN**2) + steering) ** 0.5
    mean = (shares * gains.mean(axis=-1, keepdims=True)).sum(axis=-2, keepdims=True)
    return gains / mean, level / mean


def _snr_of_line(snr: np.ndarray, aligned: np.ndarray, unknowns: float) -> np.ndarray:
    """The SNR of a line's coefficient from `aimed` looks at this `snr`, beside the other `unknowns`.

    This is Tse and Hanly's fixed point. At a high SNR it is snr (aligned - unknowns), as for a Wishart
    matrix.
    """
    slope = snr * (aligned - np.minimum(unknowns, aligned + 0.5)) - 1
    return (slope + np.sqrt(slope**2 + 4 * snr * aligned)) / 2


def forecast(
    stops: np.ndarray,
    sizes: np.ndarray,
    rank: int,
    split: np.ndarray,
    strengths: np.ndarray,
    tail: np.ndarray | float = 0.0,
    is_complex: bool = False,
) -> np.ndarray:
    """(..., directions) the share of each direction's energy that the estimate will miss.

    Args:
        split: (..., 1) the initial block's share of the power.
        strengths: (..., directions) their energy in one entry, times the power, over the noise variance.
        tail: The energy of an entry beyond the rank, in the same units.
    """
    unknowns, ends = rank + (not is_complex), [stops[..., index, None] for index in range(stops.shape[-1])]
    whole, later = [sizes[..., side, None] for side in (0, 1)], rounds_of(stops, sizes, rank)
    count = rank * later.lines.sum(axis=-2)
    each = (1 - split) / np.maximum(count, 1)
    relative = (strengths * each)[..., None, :]
    state = first_gains(later, relative)
    for _ in range(GAIN_STEPS if len(ends) > 2 else 0):
        state = improve_gains(later, relative, rank * later.lines / count[..., None], *state)

    snr, aligned = strengths / (ends[0] * ends[1] / split + tail), [ends[0], ends[1]]
    for _ in range(2):
        initial = [_snr_of_line(snr, aligned[1 - side], unknowns) for side in (0, 1)]
        aligned = [ends[side] / (1 + 1 / initial[side]) for side in (0, 1)]
    # The two sides share r^2 unknowns. That spares r lines: those that the last round skips, or else some of
    # the initial block's, mostly on its longer side.
    last = (len(ends) - 1) % 2
    skips = ends[-1] - ends[-3] == whole[last] if len(ends) > 2 else False
    counted = [1 - np.where(skips, 0, rank * end / (ends[0] ** 2 + ends[1] ** 2)) for end in ends[:2]]
    blocks: list[list[Any]] = [[(0, ends[side], initial[side], counted[side])] for side in (0, 1)]
    lost = [ends[side] * counted[side] / (1 + initial[side]) for side in (0, 1)]
    for step, (start, stop) in enumerate(zip(ends[:-2], ends[2:], strict=True)):
        side, new = step % 2, np.minimum(stop, whole[step % 2]) - start
        line = _snr_of_line(
            strengths / (1 / (each * state[0][..., step, :]) + tail), aligned[1 - side], unknowns
        )
        for first, lines, earlier, weight in blocks[side] if step + 4 >= len(ends) else ():
            saved = (
                np.clip(stop - whole[side] - first, 0, lines) * line / (1 + earlier) / (1 + earlier + line)
            )
            aligned[side], lost[side] = aligned[side] + saved, lost[side] - weight * saved
        aligned[side], lost[side] = aligned[side] + new / (1 + 1 / line), lost[side] + new / (1 + line)
        blocks[side].append((start, new, line, 1))
    lost[last] = lost[last] * (1 - skips * rank / whole[last])
    first, second = (
        lost[side] / whole[side] * np.maximum(whole[1 - side] - unknowns, 0.5) / whole[1 - side]
        for side in (0, 1)
    )
    return first + second - first * second


class Scenario(NamedTuple):
    """A kind of matrix that the schedule should suit, and how much that matters.

    `strengths` are the energies of a few typical directions, each as the SNR of an entry times P / MN that
    the matrix would have if all r were like it. `tail` is the share of energy beyond the rank.
    """

    weight: float
    strengths: tuple[float, ...]
    tail: float = 0.0


# Counts are fixed before anything is known of the matrix, so by default they are a compromise.
UNSEEN = (
    Scenario(1.0, (TYPICAL_STRENGTH,)),
    Scenario(0.7, (TYPICAL_STRENGTH / 100,)),
    Scenario(0.2, (TYPICAL_STRENGTH / 1000,)),
    Scenario(1.0, (TYPICAL_STRENGTH,), tail=0.1),
)


def expected_nmse(
    stops: np.ndarray,
    sizes: np.ndarray,
    rank: int,
    split: np.ndarray,
    scenarios: tuple[Scenario, ...],
    is_complex: bool,
) -> np.ndarray:
    """(..., scenarios) for candidates on the leading axes."""
    new_axes = (None,) * (stops.ndim - 1)
    strengths = np.array([scenario.strengths for scenario in scenarios])[new_axes]
    tails = np.array([[scenario.tail] for scenario in scenarios])[new_axes]
    entries = sizes.prod(axis=-1, dtype=float)[..., None, None]
    missed = forecast(
        stops[..., None, :],
        sizes[..., None, :],
        rank,
        split[..., None, None],
        strengths * entries / rank,
        tails * strengths.mean(axis=-1, keepdims=True) * entries,
        is_complex,
    )
    return (missed * strengths).sum(axis=-1) / strengths.sum(axis=-1) + tails[..., 0]
