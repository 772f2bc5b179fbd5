"""A method under way, and the one driver that takes it through an instrument."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.pytree import Pytree, static
from jaxlr._core.status import warn_unless_ok
from jaxlr.adaptive import _applied
from jaxlr.adaptive._instrument import Instrument, Simulation, spec_of
from jaxlr.adaptive._policy import Policy, Query
from jaxlr.adaptive._result import AdaptiveEstimate, nothing_read
from jaxlr.adaptive._verdict import finished, with_plausibility
from jaxlr.maps._base import Map, as_measurements, check_map
from jaxlr.maps._beams import check_grouping


class Round(Pytree):
    """The map that was `asked` for in one `step`, and its `readings`.

    `applied` is the map that the device used in its place, or None.
    """

    step: int = static()
    asked: Map
    applied: Map | None
    readings: Array

    @property
    def _measured(self) -> Map:
        return self.asked if self.applied is None else self.applied


class Run(Pytree):
    """An adaptive method that you step yourself. Make one with `start`. It is immutable.

    Attributes:
        step: The number of the step that `ask` is for, from 1.
        rounds: What has been asked and measured so far.
    """

    step: int = static()
    rounds: tuple[Round, ...]
    _machine: Policy  # the released constructor has these names
    _question: Query | None
    _asked: Map | None  # what the user is shown; in a loaded run, the map in the file
    _departed: bool = static()  # whether any measurements are not those of the policy's own map
    _stored: AdaptiveEstimate | None

    @classmethod
    def _of(cls, policy: Policy) -> Self:
        return cls(1, (), policy, None, None, False, None)._with_query()

    @classmethod
    def _after(cls, policy: Policy, rounds: tuple[Round, ...]) -> Self:
        """With these rounds played again."""
        run = cls._of(policy)
        for past in rounds:
            run = run._replace(_asked=past.asked).tell(past.readings, applied=past.applied)
        return run._replace(rounds=rounds)

    @property
    def method(self) -> str:
        """The method's name, as `start` takes it."""
        return self._machine.name

    @property
    def shape(self) -> tuple[int, ...]:
        """(M, N), or (K, M, N) for a stack."""
        return self._machine.spec.whole_shape

    @property
    def done(self) -> bool:
        """Whether nothing is left to measure."""
        return self._asked is None

    def ask(self) -> Map:
        """The map to measure next."""
        if self._asked is None:
            raise ValueError("the run is done, and has nothing more to measure; call estimate().")
        return self._asked

    def tell(self, readings: ArrayLike, *, applied: Map | None = None) -> Self:
        """The run after these measurements of `ask()`: (p,) of them, or (K, p) of a stack.

        If the device did otherwise, give the map that it `applied`. The estimate is then a fit to the maps
        that were really measured. With white noise, that map may make another number of measurements.
        On a stack, or with `arrays`, it must be as many pairs of beams as were asked for.

        Notes:
            With an `applied` map, the method goes on from its best guess at what its own map would have
            given. The estimate is then a weighted fit to the real maps, started by `solvers.gauss_newton`,
            whose statuses count too. That forms M x N arrays, and its predicted MSE holds only to first
            order. On a stack or with arrays, the applied map must have as many pairs of beams as were asked
            for.
        """
        asked = self.ask()
        if applied is not None:
            self._check_applied(applied)
        measured = asked if applied is None else applied
        depth = self._machine.spec.depth
        values = as_measurements(f"what was measured in step {self.step}", readings, measured.count, depth)
        # The record keeps all the digits that it was given, even where JAX computes with fewer.
        kept: Any = np.array(readings) if type(readings) is np.ndarray else values
        query, departed = self._question, self._departed
        assert query is not None
        if self._machine.pools:
            query = query._replace(sensing=measured)
        elif measured is not query.sensing and not _applied.is_same(query.sensing, measured):
            values, departed = _applied.as_if_asked(query.sensing, measured, values, self._guess()), True
        return self._replace(
            step=self.step + 1,
            rounds=(*self.rounds, Round(self.step, asked, applied, kept)),
            _machine=self._machine.absorb(self.step, query, values),
            _departed=departed,
        )._with_query()

    def finish(self, instrument: Instrument) -> Self:
        """The run once `instrument` has measured all that is left.

        The noise stays as the run was given it. An exception on the way carries the run so far as its
        attribute `run`.
        """
        if spec_of(instrument).whole_shape != self.shape:
            raise ValueError(f"the run is for shape {self.shape}, but the instrument has {instrument.shape}.")
        run = self
        try:
            while run._question is not None:
                run = run.tell(instrument._read(run.step, run.ask(), run._question.slots))
        except BaseException as error:
            if is_concrete(run):
                vars(error)["run"] = run
                error.add_note(
                    f"No measurement from before step {run.step} is lost: this exception's .run can give its "
                    ".estimate(), go on with .finish(instrument), or be saved with jaxlr.io.save."
                )
            raise
        return run

    def estimate(self) -> AdaptiveEstimate:
        """The estimate so far. Its status is `UNFINISHED` until every row and column is measured."""
        estimate = self._estimate()
        warn_unless_ok(estimate, stacklevel=2)
        return estimate

    def __repr__(self) -> str:
        count, size = sum(past.readings.shape[-1] for past in self.rounds), " x ".join(map(str, self.shape))
        state = "done" if self.done else f"step {self.step} asks for {self.ask().count}"
        return f"Run({self.method}, {size}: {count} measurements in {len(self.rounds)} rounds, {state})"

    def _estimate(self, *, is_simulated: bool = False) -> AdaptiveEstimate:
        if self._stored is not None:
            return self._stored
        powers: Array | float = 1.0
        if self._departed:
            measured = [past._measured for past in self.rounds]
            powers = jnp.concatenate([sensing.row_powers for sensing in measured])
            found = _applied.refit(self._machine, measured, [past.readings for past in self.rounds])
        else:
            found = self._guess()
        if self.rounds and not is_simulated:
            powers = jnp.where(self._machine.judges_outliers, jnp.inf, powers)
            found = with_plausibility(found, [past.readings.ravel() for past in self.rounds], powers)
        return finished(found, self._machine)

    def _guess(self) -> AdaptiveEstimate:
        """The method's own estimate, as if every map had been the one that it asked for."""
        if self.step == 1:
            return nothing_read(self.shape, self._machine.spec.precision)
        return self._machine.estimate()

    def _with_query(self) -> Self:
        """With the next query that has anything to measure."""
        policy = self._machine
        for step in range(self.step, policy.steps + 1):
            query = policy.design(step)
            if query.sensing.count:
                return self._replace(step=step, _machine=policy, _question=query, _asked=query.sensing)
            policy = policy.absorb(step, query, jnp.zeros(0, policy.spec.precision))
        return self._replace(step=policy.steps + 1, _machine=policy, _question=None, _asked=None)

    def _check_applied(self, applied: Map) -> None:
        check_map(applied)
        if applied.shape != self.shape[-2:] or applied.count == 0:
            raise ValueError(
                f"applied makes {applied.count} measurements of shape {applied.shape}; it must make at least "
                f"one, of the run's {self.shape} matrix."
            )
        check_grouping(applied, self._machine.spec.hardware)
        noise, count = self._machine.spec.noise, self.ask().count
        if self._machine.pools and applied.count != count:
            raise ValueError(
                f"step {self.step} asks for {count} pairs of beams, but applied makes {applied.count}; on a "
                "stack or with arrays, give as many."
            )
        if noise is not None and noise.ndim and applied.count != count:
            raise ValueError(
                f"the run's noise describes {count} measurements in step {self.step}, but applied makes "
                f"{applied.count}; give a map of as many rows."
            )


def drive(kind: type[Policy], instrument: Instrument, key: Any = None, **keywords: Any) -> AdaptiveEstimate:
    """Run a method from start to end: compiled whole for a simulation, and step by step otherwise."""
    policy = kind.for_spec(spec_of(instrument), key, **keywords)
    estimate = (_compiled if isinstance(instrument, Simulation) else _complete)(policy, instrument)
    warn_unless_ok(estimate, stacklevel=3)
    return estimate


def completed(policy: Policy, instrument: Instrument) -> tuple[Any, AdaptiveEstimate]:
    """The policy once the instrument has measured all its rounds, and its estimate."""
    if isinstance(instrument, Simulation):
        instrument = instrument if policy.counts is None else instrument._drawn_for(policy.counts)
        if (scanned := policy.scanned(instrument)) is not None:
            return scanned, finished(scanned.estimate(), policy)
    run = Run._of(policy).finish(instrument)
    return run._machine, run._estimate(is_simulated=isinstance(instrument, Simulation))


def _complete(policy: Policy, instrument: Instrument) -> AdaptiveEstimate:
    return completed(policy, instrument)[1]


_compiled = quick_jit(_complete)
