"""The sizes of the rounds of `sense`, which depend on the budget alone.

Side 0 is the shorter one. A round sweeps one side along a few beams of the other. The sides alternate, and
random probes that sweep side 0 come first.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax

from jaxlr._core.checks import Shape, as_count
from jaxlr._core.hardware import PhaseShifters

_FEWEST_CHECKS, _MOST_CHECKS, _BUDGET_PER_CHECK = 12, 24, 40  # in channel uses
_PROBE_SHARE = 0.02  # of the count, for more probes where they cost next to nothing
_LEAST_PROBE = 0.25  # of its length
_MOST_PATIENCE = 6
_MOST_SWEEPS = 3  # of each side for each direction, which is more than any run takes


class Read(NamedTuple):
    """`width` beams, each swept over `size` coordinates after the first `skip`, of so many that are `known`.

    If it `repeats`, the last known coordinate is measured again, which shows the noise.
    """

    width: Any
    skip: Any
    size: Any
    known: Any = 0
    repeats: Any = False

    @property
    def count(self) -> Any:
        return self.width * self.size


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """The `reads` that explore if nothing stops them: the probes, and then pairs of at most `block` beams.

    Attributes:
        lengths: Of a whole sweep of each side.
        short_axis: The axis of the matrix that side 0 runs along.
        count: The most measurements before the `checks`.
        rounds: Their limit, if there is one.
        chains: Of any phase shifters; None for an instrument that applies any map.
    """

    lengths: Shape
    short_axis: int
    count: int
    checks: int
    rounds: int | None
    chains: int | None
    block: int = 1
    reads: tuple[Read, ...] = ()

    def axis(self, side: int) -> int:
        return side ^ self.short_axis

    def grain(self, side: int) -> int:
        """A side's widths are multiples of this, and so are the other's sizes: no RF chain is idle."""
        return (self.chains or 1) if self.axis(side) else 1

    @property
    def directions(self) -> int:
        """The most that the estimate can have, with padding."""
        return len(self.reads) // 2 * self.block

    def widest(self, side: int) -> int:
        """The most beams that it takes to measure them all again."""
        return -_down(-min(self.directions, self.lengths[0]), self.grain(side))

    @property
    def last_read(self) -> int:
        return len(self.reads) - 1 - (self.reads[-1].count == 0)

    @property
    def patience(self) -> int:
        """How many directions in a row must show only noise: two, and one more for every ten steps."""
        return min(2 + self.count // sum(self.lengths) // 10 * (self.block == 1), _MOST_PATIENCE)

    @property
    def probe_share(self) -> float:
        """A probe only steers, so it gets less than the even share of the power where that saves much."""
        return self.lengths[1] / sum(self.lengths) / self.usable

    @property
    def is_whole(self) -> bool:
        """Whether the reads cover the whole matrix."""
        short, long = self.lengths
        return sum(read.width for read in self.reads[1::2] if read.skip + read.size == long) >= short

    @property
    def is_joined(self) -> bool:
        """Whether rounds are so few that the checks go in the last one."""
        return self.rounds is not None and self.rounds <= 3

    @property
    def last_stop(self) -> int:
        """The last read after which there are rounds left to measure both sides again."""
        last = len(self.reads) - 1
        return last if self.rounds is None else min(self.rounds - bool(self.checks) - 3, last)

    @property
    def explored(self) -> int:
        return sum(read.count for read in self.reads)

    @property
    def usable(self) -> int:
        """The count that the power is planned for."""
        again = self.directions * sum(self.lengths) * (self.last_stop > 0 and self.is_whole)
        return min(self.count, self.explored + again)


def as_schedule(
    shape: Shape, budget: Any, rounds: Any, checks: Any, hardware: PhaseShifters | None
) -> Schedule:
    """Check the arguments, and plan the narrowest rounds that spend the budget."""
    chains = 1 if hardware is None else hardware.chains
    why = "a probe, a measurement along what it shows, and a check" + f", on {chains} RF chains" * (
        chains > 1
    )
    uses = as_count("budget", budget, 3 * chains, why=why) // chains
    if rounds is not None:
        rounds = as_count("rounds", rounds, 2, why="with no feedback, use a random map and a solver")
    if checks is None:
        checks = chains * default_checks(uses)
    checks = as_checks(checks, uses - 2, chains, budget)

    sweeps = shape[0] + -shape[0] % chains, shape[1]
    lengths, count = (min(sweeps), max(sweeps)), uses * chains - checks
    count = min(count, _MOST_SWEEPS * (lengths[0] + chains) * sum(lengths))
    bare = Schedule(lengths, int(sweeps[0] > sweeps[1]), count, checks, rounds, chains if hardware else None)
    most = rounds and rounds - (checks > 0 and not bare.is_joined)
    for block in itertools.count(chains, chains):
        schedule = _planned(dataclasses.replace(bare, block=block), most)
        if most is None or schedule.is_whole or count - schedule.explored < chains * sum(lengths):
            return schedule
    raise AssertionError


def as_checks(checks: Any, most: int, chains: int, budget: int) -> int:
    """A count that fills whole channel uses, and at `most` so many."""
    count = as_count("checks", checks, 0, most * chains, f"they are part of the budget of {budget}")
    if count % chains:
        raise ValueError(f"checks must fill whole channel uses of {chains} RF chains, got {count}.")
    return count


def default_checks(uses: int) -> int:
    return min(max(uses // _BUDGET_PER_CHECK, _FEWEST_CHECKS), _MOST_CHECKS, uses // 3)


def _down(number: float, step: int) -> int:
    return int(number // step) * step


def _planned(bare: Schedule, most: int | None) -> Schedule:
    """With the reads that its count buys, in at most so many rounds."""
    (short, long), count, block, chains = bare.lengths, bare.count, bare.block, bare.chains or 1
    if count < chains * (
        short + max(short, bare.grain(0))
    ):  # equal parts of a column and of a row then find the most
        size = max(_down(min(count / 2 / bare.grain(0), short), bare.grain(1)), bare.grain(1))
        probes = Read(bare.grain(0), 0, size)
        size = _down(min((count - probes.count) / bare.grain(1), long), bare.grain(0))
        return _paired(bare, [probes, Read(bare.grain(1), 0, size)])

    more = _down(min(_PROBE_SHARE * count * (1 / short - 1 / long), max(short - block, 0)), bare.grain(0))
    reads, left = [Read(block + more, 0, short)], count - (block + more) * short
    # The probes are cut short to pay for the checks and the repeats, if that makes the last sweep whole.
    spare = min((1 - _LEAST_PROBE) * short, _MOST_CHECKS + 2 * count / (short + long)) * (not more)
    spare = block * int(spare) * (bare.chains is None)
    while len(reads) != most and (read := _next_read(bare, reads, left, spare, most)).count > 0:
        reads.append(read)
        left -= read.count
    width, size = reads[0].width, short + min(left, 0) // block
    if left < chains * (short + long):  # too little for another direction
        width += _down(max(min(left // short, short - width), 0), bare.grain(0))
    return _paired(bare, [Read(width, 0, size), *reads[1:]])


def _next_read(bare: Schedule, reads: list[Read], left: int, spare: int, most: int | None) -> Read:
    """The whole sweep that comes next, or the part of it that the count buys."""
    (short, long), block, chains, last = bare.lengths, bare.block, bare.chains or 1, reads[-1]
    side, skips, is_first = len(reads) % 2, bare.chains is None, len(reads) == 1
    known, width, kept = (len(reads) - 1) // 2 * block, last.width, 0
    if side:
        if known >= short or not (is_first or (last.width == block and last.skip + last.size == short)):
            return Read(0, 0, 0)
        closing = (short - known * skips) * (len(reads) + 1 != most)
        affordable = _down((left + spare) // (long - known * skips + closing), chains)
        width = min(block, short - known + (known - short) % chains, max(affordable, chains))
        # The sweep of the short side that follows is worth more than the end of this one.
        kept = width * closing * (2 * short <= long and left >= 4 * width * max(short, chains))
    else:
        known += width
        if (
            last.skip + last.size < long
        ):  # short probes cost a direction, which part of a sweep does not repay
            spare = min(spare, width)
    length = bare.lengths[side]
    repeats = width == block and known < length
    whole = Read(width, skip := max(known - repeats, 0) * skips, max(length - skip, 0), known, repeats)
    if whole.count + kept <= left + spare:
        return whole
    size = _down(max(left - kept, 0) / width, bare.grain(1 - side)) * (skips or is_first)
    return Read(width, known * skips, min(size, length - known * skips), known)


def _paired(bare: Schedule, reads: list[Read]) -> Schedule:
    """With an empty read of side 0 at the end, if none is there."""
    empty = Read(0, 0, 0, reads[-1].known + reads[-1].width)
    return dataclasses.replace(bare, reads=(*reads, *[empty] * (1 - len(reads) % 2)))
