"""Staircase sensing: measure a small block, then grow its rows and columns in turn, each along the other."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr._core import random
from jaxlr._core.checks import Scalar, Shape, all_finite, as_count, as_key, as_positive, as_rank
from jaxlr._core.compiling import quick_jit
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import Pytree, static
from jaxlr._core.status import Status, first_fault, nan_on_error
from jaxlr._linalg import hermitian, take, unvec
from jaxlr.adaptive._instrument import Instrument, Simulation
from jaxlr.adaptive._policy import Policy, Query, Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._staircase import rounds as by_round
from jaxlr.adaptive._staircase.result import conclude
from jaxlr.adaptive._staircase.schedule import Round, Schedule, as_schedule, best_schedule, by_axis
from jaxlr.maps._bilinear import between
from jaxlr.maps._frames import Frame, Product, Reflected, Scrambled, Selection, Span, Vectors


def staircase(
    key: Array,
    instrument: Instrument,
    rank: int,
    *,
    budget: int,
    power: Scalar,
    rounds: int | None = None,
    mixed: bool = False,
    schedule: Sequence[Shape] | None = None,
    split: Scalar | None = None,
    hardware: PhaseShifters | None = None,
) -> AdaptiveEstimate:
    """For a known rank: near the Cramér-Rao bound from dof = r(M + N - r) measurements up.

    It measures a small initial block, and then new rows and new columns in turn, r measurements each, along
    the subspaces that it has seen. What is left of the budget measures the first ones again. The estimate is
    a weighted fit to all of it. A status other than OK also gives a warning, outside a trace.

    Args:
        key: Chooses the order of the rows and the columns.
        instrument: Measures the matrix. Coloured noise describes the first `budget` measurements.
        rank: r.
        budget: The most measurements to take.
        power: P, over all the rounds.
        rounds: The most rounds, the first included. By default, as many as gain 0.05 dB each.
        mixed: Measure orthonormal mixtures of the rows and of the columns, by a fast transform. They cannot
            miss a direction that lives in a few rows or columns.
        schedule: The (rows, columns) measured so far after each round, as in `Plan.schedule`. A count past
            the end of a side measures its first ones again. By default it suits a wide range of matrices.
        split: The initial block's share of the power. It goes with `schedule`.
        hardware: Must be None: it does not work on phase shifters.

    Notes:
        - At or just above dof, the initial block has nothing to spare. If it is nearly singular, the status
          is `UNCONFIRMED`, which is common for a sparse or ill-conditioned matrix, or too high a rank.
        - At equal singular values, only the initial block can show a direction too many. At an SNR of 10 dB
          that test flags about one sound run in fifteen.
        - Exact results may be flagged if a direction lives in a few rows, if rows or noise variances spread
          over six decades, or near the rounding of float32.
        - A jump in gain goes unseen if the last round covers a whole side, as it mostly does in three or four
          rounds.
        - A full noise covariance is factored whole. With an instrument of your own, `jit` unrolls the rounds.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> estimate = jaxlr.staircase(key, instrument, rank=2, budget=110, power=1024.0)
        >>> print(estimate.status, estimate.count <= 110, jaxlr.nmse(estimate, channel) < 0.01)
        ok True True
    """
    return drive(Staircase, **locals())


class Order(Pytree):
    """The random order in which one side is measured, after mixing by `signs` if there are any."""

    indices: Array
    signs: Array | None

    def frame(self, start: int = 0, stop: int | None = None) -> Frame:
        """That of these rows or columns, wrapping round at the end."""
        length = len(self.indices)
        selection = Selection(length, jnp.concatenate([self.indices] * 2)[start : stop or length])
        return selection if self.signs is None else Scrambled(length, self.signs, selection)

    def restore(self, vectors: Array) -> Array:
        """Padded vectors, in the matrix's own order."""
        return self.frame().synthesise(vectors[: len(self.indices)])


class RoundQuery(Query):
    """`design` is the initial block's gain, or a later round's `Design`."""

    orders: tuple[Order, Order]
    design: Any


class Staircase(Policy):
    """Its `state` holds the initial block, and the later rounds that are `done`."""

    name: ClassVar[str] = "staircase"
    schedule: Schedule = static()
    mixed: bool = static()
    key: Array
    power: Array
    split: Array | None
    orders: Any = None
    state: Any = None
    done: int = static(default=0)

    @classmethod
    def begin(
        cls,
        spec: Spec,
        key: Array,
        *,
        rank: int,
        budget: int,
        power: Scalar,
        rounds: int | None,
        mixed: bool,
        schedule: Sequence[Shape] | None,
        split: Scalar | None,
        hardware: PhaseShifters | None,
    ) -> Self:
        if hardware is not None:
            raise ValueError(
                "staircase does not work on phase shifters: its beams must be zero on the antennas that it "
                "has not measured yet. Use three_step with this hardware."
            )
        if rank is None:
            raise TypeError("staircase needs the rank; three_step can estimate it from its pilots.")
        rank, budget = as_rank(as_count("rank", rank, 1), spec.shape), as_count("budget", budget)
        rounds, total = None if rounds is None else as_count("rounds", rounds, 1), as_positive("power", power)
        if schedule is None:
            chosen, default = best_schedule(spec.shape, rank, budget, rounds)
            split = default if split is None else split
        else:
            chosen = as_schedule(schedule, spec.shape, rank)
            if split is None:
                raise ValueError(
                    "schedule needs its split, the initial block's share of the power; give both."
                )
            if sum(chosen.counts) > budget or len(chosen.reach) > (rounds or np.inf):
                raise ValueError(
                    f"the schedule takes {sum(chosen.counts)} measurements in {len(chosen.reach)} rounds, "
                    "which is more than budget or rounds allows."
                )
        spec.check_run_length(sum(chosen.counts), exact=False)
        share = as_positive("split", split, below=1) if chosen.later else None
        return cls(spec, chosen, bool(mixed), as_key(key), total, share)

    @property
    def steps(self) -> int:
        return len(self.schedule.reach)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(self.schedule.counts)

    def arguments(self) -> dict[str, Any]:
        schedule, split = self.schedule, 1.0 if self.split is None else self.split
        sizes = {"rank": schedule.rank, "budget": sum(schedule.counts), "schedule": schedule.reach}
        return sizes | {"key": self.key, "power": self.power, "mixed": self.mixed, "split": split}

    def design(self, step: int) -> RoundQuery:
        if step == 1:
            return _design_initial(self)
        design = by_round.design(self.state, step - 2)
        return _as_query(self.orders, design, self.state.gain, self.schedule.later[step - 2])

    def absorb(self, step: int, query: RoundQuery, measurements: Array) -> Self:
        if step == 1:
            block = unvec(measurements, self.schedule.reach[0])
            state = by_round.begin(self.spec, self.schedule, block, query.design, self.power, self.split)
            return self._replace(orders=query.orders, state=state)
        table = _as_table(measurements, self.state, query.design, self.schedule.later[step - 2])
        return self._replace(state=by_round.absorb(self.state, step - 2, query.design, table), done=step - 1)

    def scanned(self, simulation: Simulation) -> Self:
        query, shape, later = self.design(1), self.spec.shape, len(self.schedule.later)
        simulation = simulation._seen_through(*(order.frame() for order in query.orders))
        rows, columns = (Span(shape[axis], 0, self.schedule.reach[0][axis]) for axis in (0, 1))
        policy = self.absorb(1, query, simulation._read(1, between(rows, columns, query.design), query.slots))

        def measure(axis: int, vectors: Array) -> Array:
            sides = by_axis(axis, Frame(shape[axis]), Vectors(shape[1 - axis], vectors[: shape[1 - axis]]))
            sensing = between(*sides, jnp.ones_like(query.design))
            block = sensing._block(sensing(simulation._truth))
            return by_round.padded(hermitian(block) if axis else block, max(shape))

        def one_round(state: by_round.Progress, index: Array) -> tuple[by_round.Progress, None]:
            this, design = by_round.round_at(self.schedule, index), by_round.design(state, index)
            clean = lax.switch(this.axis, [functools.partial(measure, axis) for axis in (0, 1)], design.basis)
            clean = by_round.reflected(self.schedule, this, design, clean, adjoint=True)
            places, mask = by_round.places_in(this, *clean.shape)
            noise = take(simulation._drawn, jnp.where(mask, this.first_slot + places, 0))
            noise = jnp.where(this.axis == 1, jnp.conj(noise), noise) / (state.gain * design.gains[None, :])
            return by_round.absorb(state, index, design, jnp.where(mask, clean + noise, 0) / state.unit), None

        state = lax.scan(one_round, policy.state, jnp.arange(later))[0] if later else policy.state
        return policy._replace(state=state, done=later)

    def estimate(self) -> AdaptiveEstimate:
        return _assemble(self)


@jax.jit
def _design_initial(policy: Staircase) -> RoundQuery:
    def order(key: Array, length: int) -> Order:
        signs = jnp.where(random.normal(key, (length,), precision) < 0, -1, 1) if policy.mixed else None
        return Order(random.choose(key, length, length), None if signs is None else signs.astype(precision))

    precision, (rows, columns) = policy.spec.precision, policy.schedule.reach[0]
    by_row, by_column = map(order, jax.random.split(policy.key), policy.spec.shape)
    power = at_precision(policy.power * (1 if policy.split is None else policy.split), precision)
    gain = jnp.sqrt(power / (rows * columns))
    sensing = between(by_row.frame(0, rows), by_column.frame(0, columns), gain)
    return RoundQuery(sensing, jnp.arange(rows * columns), (by_row, by_column), gain)


@functools.partial(jax.jit, static_argnames="this")
def _as_query(orders: tuple[Order, Order], design: by_round.Design, gain: Array, this: Round) -> RoundQuery:
    """The map of a round, without its padding."""
    own, rank = orders[this.axis].frame(this.start, this.stop), len(design.gains)
    if this.skips:
        outside = Reflected(this.length, design.normals[:, : this.length], rank)
        own = Product(this.length, orders[this.axis].frame(), outside)
    vectors = orders[1 - this.axis].restore(design.basis * (gain * design.gains)[None, :])
    sensing = between(*by_axis(this.axis, own, Vectors(len(vectors), vectors)), jnp.ones_like(gain))
    return RoundQuery(sensing, this.first_slot + jnp.arange(sensing.count), orders, design)


@functools.partial(jax.jit, static_argnames="this")
def _as_table(measurements: Array, state: by_round.Progress, design: by_round.Design, this: Round) -> Array:
    """The measurements of `_as_query`, with a padded row for each row or column of the matrix."""
    places, mask = by_round.places_in(this, *design.basis.shape)
    table = jnp.where(mask, measurements[places], 0) / (state.unit * state.gain) / design.gains[None, :]
    return jnp.conj(table) if this.axis else table


@quick_jit
def _assemble(policy: Staircase) -> AdaptiveEstimate:
    state, stated, schedule = policy.state, policy.spec.noise, policy.schedule.until(1 + policy.done)
    found, predicted, outside, noise, code = conclude(schedule, state, stated)
    fault = bad_input(policy.power, policy.split, stated)
    fault = first_fault((fault != 0, fault), (~all_finite(found, state.unit), Status.NOT_FINITE))
    counts = np.array(policy.counts, state.gain.dtype)
    return AdaptiveEstimate(
        left=nan_on_error(fault, policy.orders[0].restore(found.left)),
        right=state.unit * hermitian(policy.orders[1].restore(hermitian(found.right))),
        rank=jnp.asarray(schedule.rank),
        count=jnp.asarray(sum(schedule.counts)),
        power=state.gain**2 * (counts[0] + jnp.sum(counts[1:] * jnp.mean(state.gains**2, axis=1))),
        code=first_fault((fault != 0, fault), (True, code)),
        noise=noise * (state.unit * state.gain) ** 2,
        predicted_mse=nan_on_error(fault, predicted * state.unit**2),
        subspace_mse=nan_on_error(fault, outside * state.unit**2),
    )
