"""How many pairs of beams each round has."""

import dataclasses
from typing import Any

from jaxlr._core.checks import as_count
from jaxlr.adaptive._krylov.schedule import as_checks, default_checks
from jaxlr.adaptive._policy import Spec

_FEWEST_USES = 12
_CHECKED = 0.04  # the least share of the budget for the checks
_REPEATED = 16  # values, which give the noise to a quarter
_OPENING, _BLIND = (
    0.2,
    0.7,
)  # shares of the budget: before the angles are tested, and before beams follow them


@dataclasses.dataclass(frozen=True)
class Schedule:
    """An `opening` round of random pairs, `steps` of two sweeps, and a last round with the rest.

    The opening starts with the `checks`, and then measures the first `repeats` of them again. So does the end
    of the last round. All the counts are measurements, in whole channel uses.

    Attributes:
        lengths: The measurements of a sweep of the receiver, and of the transmitter, along one beam.
        widths: The beams along which each of the two is swept.
    """

    chains: int
    count: int
    checks: int
    repeats: int
    opening: int
    steps: int
    lengths: tuple[int, int]
    widths: tuple[int, int]

    @property
    def sizes(self) -> tuple[int, int]:
        return self.lengths[0] * self.widths[0], self.lengths[1] * self.widths[1]

    @property
    def rounds(self) -> int:
        return 2 * self.steps + 2

    @property
    def aligning(self) -> int:
        """The sweep from which the beams follow the angles, if those hold. Till then they are random."""
        sweeps = range(1, 2 * self.steps + 1)
        return min(sweeps, key=lambda sweep: abs(self.start(sweep) - _BLIND * self.count), default=0)

    def start(self, sweep: Any) -> Any:
        """Where a sweep begins, counted from 0. The one after the last is the last round."""
        return self.opening + sweep // 2 * sum(self.sizes) + sweep % 2 * self.sizes[0]


def _default_checks(uses: int, chains: int) -> int:
    """Uses. More RF chains tell the error in fewer, and on a large budget they need a share of the power."""
    return max(-(-default_checks(uses) * (chains + 2) // (3 * chains)), int(_CHECKED * uses), 2)


def as_schedule(spec: Spec, budget: Any, rounds: Any, checks: Any, has_arrays: bool) -> Schedule:
    """Check the arguments, and plan the narrowest sweeps that spend the budget."""
    chains, (rows, columns) = spec.hardware.chains if spec.hardware else 1, spec.shape
    why = "on a stack or with arrays" + f", on {chains} RF chains" * (chains > 1)
    count = as_count("budget", budget, _FEWEST_USES * chains, why=why) // chains * chains
    if rounds is not None:
        why = "random beams, then aligned ones" if has_arrays else "the checks, a column, a row and the rest"
        rounds = as_count("rounds", rounds, 2 if has_arrays else 4, why=why)
    checks = chains * _default_checks(count // chains, chains) if checks is None else checks
    as_count(
        "checks", checks, 2 * chains, why="on a stack or with arrays, the error is known from them alone"
    )
    checks = as_checks(checks, count // chains // 3, chains, budget)
    repeats = chains * min(-(-_REPEATED // chains // (spec.depth or 1)), max(checks // chains // 3, 1))

    def uses(number: float) -> int:
        return int(number // chains) * chains

    opening = checks + repeats + uses(_OPENING * count) * has_arrays
    room, lengths = count - opening - repeats, (rows + -rows % chains, columns)
    most = room if rounds is None else rounds // 2 - 1
    width = max(uses(room / (most * sum(lengths))) if most else 0, chains)
    widths = min(max((room - width * columns) // lengths[0], 1), width, columns), min(width, lengths[0])
    if not has_arrays and lengths[0] + chains * columns > room:  # equal parts of a column and a row, then
        first = min(lengths[0], max(uses(room / 2), room - chains * columns))
        lengths, widths = (first, min((room - first) // chains, columns)), (1, chains)
    steps = min(room // (lengths[0] * widths[0] + lengths[1] * widths[1]), most)
    if not steps:  # only with arrays
        opening = max(opening, uses(_BLIND * count))
    return Schedule(chains, count, checks, repeats, opening, steps, lengths, widths)
