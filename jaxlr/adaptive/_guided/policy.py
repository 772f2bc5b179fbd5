"""Sensing with a prior: one round to read and test it, and then another along it, or a Krylov search."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core import random
from jaxlr._core.checks import Scalar, all_finite, as_count, as_key, as_positive, is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.estimate import as_dense, as_factors
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import at_precision
from jaxlr._core.pytree import static
from jaxlr._core.status import Status, first_fault, is_bad_input, spoil
from jaxlr._inference.spectrum import largest_variance
from jaxlr._prior.modes import require_modes
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.adaptive._guided.belief import belief_of
from jaxlr.adaptive._guided.choice import Choice, choose
from jaxlr.adaptive._guided.reads import Sizes, Survey
from jaxlr.adaptive._instrument import Simulation
from jaxlr.adaptive._krylov.policy import Krylov, KrylovQuery
from jaxlr.adaptive._policy import Policy, Query, Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate, GuidedEstimate
from jaxlr.adaptive._steps.query import relative_noise
from jaxlr.maps import Weighted


class GuidedQuery(Query):
    """A round of `reads` along the prior, or one of the search, whose `own` query this stands for."""

    survey: Any
    reads: Any
    own: KrylovQuery | None


class Guided(Policy):
    """The `search` is None if the budget or the rounds allow none.

    Where the `choice` is traced, both ways on are taken, and the maps of one of them are zero. Otherwise
    the policy `rereads` or `searches`, but not both.
    """

    name: ClassVar[str] = "sense"
    finds_rank: ClassVar[bool] = True
    sizes: Sizes = static()
    budget: int = static()
    rounds: int | None = static()
    key: Array
    power: Array
    prior: Prior
    search: Krylov | None
    survey: Any = None
    choice: Any = None
    rereads: bool = static(default=True)
    searches: bool = static(default=False)

    @classmethod
    def begin(
        cls,
        spec: Spec,
        key: Array,
        *,
        budget: int,
        power: Scalar,
        rounds: int | None,
        checks: int | None,
        prior: Prior | None,
        hardware: PhaseShifters | None,
    ) -> Policy:
        if prior is None:
            return Krylov.begin(
                spec, key, budget=budget, power=power, rounds=rounds, checks=checks, hardware=hardware
            )
        if hardware is not None:
            raise ValueError(
                "sense does not take a prior on phase shifters. Learn beams for it with "
                "optimize.design_map(key, prior, hardware=...), and estimate with solvers.lmmse."
            )
        prior, key, power = (
            as_prior(prior, spec.shape, "the instrument"),
            as_key(key),
            as_positive("power", power),
        )
        sizes = Sizes.of(spec.shape, budget, checks, spec.noise is not None)
        rounds = (
            None if rounds is None else as_count("rounds", rounds, 2, why="for one, use design.for_prior")
        )
        spec.check_run_length(sizes.count(0) + sizes.count(1), exact=False)
        require_modes(prior, sizes.modes)
        size = 4 * (1 + sum(sizes.probes)) * sizes.entries * prior.dtype.itemsize
        require_device_memory(size, "The test of a prior", "Lower the checks, or use design.for_prior.")
        search, left = None, int(budget) - sizes.count(0)
        if rounds != 2 and left - sizes.probes[1] >= sum(spec.shape):
            spec.check_run_length(int(budget), exact=False)
            search = Krylov.begin(
                spec,
                random.fold_in(key, jnp.uint32(2)),
                budget=left,
                power=power * sizes.power_left,
                rounds=rounds and rounds - 1,
                checks=sizes.probes[1],
                hardware=None,
            )
        return cls(spec, sizes, int(budget), rounds, key, power, prior, search)

    @property
    def steps(self) -> int:
        return self._before_search + (self.search.steps if self.search and self.searches else 0)

    def arguments(self) -> dict[str, Any]:
        sizes = {"budget": self.budget, "rounds": self.rounds, "checks": self.sizes.probes[1]}
        return sizes | {"key": self.key, "power": self.power, "prior": self.prior}

    def design(self, step: int) -> GuidedQuery:
        survey, reads, own, first = None, None, None, self.sizes.count(0) * (step > 1)
        if step > self._before_search:
            assert self.search is not None
            own = self.search.design(step - self._before_search)
            sensing, slots = own.sensing, own.slots
        else:
            survey = self.survey or _start(self.spec, self.sizes, self.key, self.prior, self.power)
            reads = survey.look() if step == 1 else self.choice.reads
            sensing = _next_map(survey, reads)
            slots = jax.device_put(np.arange(sensing.count))
        if self.rereads and self.searches:
            is_taken = self.choice.explores == (own is not None)
            sensing = Weighted(sensing, jnp.full(sensing.count, is_taken, self.spec.precision))
        return GuidedQuery(sensing, first + slots, survey, reads, own)

    def absorb(self, step: int, query: GuidedQuery, readings: Array) -> Self:
        if query.own is not None:
            assert self.search is not None
            if not is_concrete(self.choice) or self.choice.has_base:
                readings = readings - query.sensing(self.choice.base * self.survey.unit)
            return self._replace(search=self.search.absorb(step - self._before_search, query.own, readings))
        policy = self._replace(survey=_absorb(query.survey, query.reads, readings))
        if step > 1:
            return policy
        choice = _choose(policy.survey, self.search.schedule.count if self.search else 0)
        if self.spec.takes_padding or not is_concrete(choice):
            return policy._replace(choice=choice, searches=self.search is not None)
        return policy._replace(choice=choice, rereads=not choice.explores, searches=bool(choice.explores))

    def scanned(self, simulation: Simulation) -> Self | None:
        if self.search is not None and self.search.schedule.is_joined:
            return None
        policy = self
        for step in (1, 2):
            query = policy._replace(searches=False).design(step)
            policy = policy.absorb(step, query, simulation._read(step, query.sensing, query.slots))
        if self.search is None:
            return policy
        rest = as_dense(simulation._truth) - policy.choice.base * policy.survey.unit
        later = simulation._replace(_truth=rest, _before=(1, self.sizes.count(0)))
        return policy._replace(search=self.search.scanned(later))

    def estimate(self) -> AdaptiveEstimate:
        found = None
        if self.search is not None and self.searches and self.search.stage:
            found = self.search.estimate()
            if not self.rereads and not self.choice.has_base:
                return _after(self.survey, found)
        return _conclude(self.survey, self.choice, found, self.spec, self.power)

    @property
    def judges_outliers(self) -> Any:
        return self.choice is None or ~self.choice.explores | self.choice.has_base

    def amended_prior(self) -> Prior | None:
        if self.choice.explores and not self.choice.has_base:
            return None
        belief, unit = belief_of(self.survey), self.survey.unit
        mean = self.estimate().matrix if self.choice.has_base else belief.mean * unit
        prior = self.survey.prior._rescaled(jnp.sqrt(belief.scale) * unit, belief.floor * unit * unit)
        return prior._replace(mean=mean)

    @property
    def _before_search(self) -> int:
        return 1 + self.rereads


def _after(survey: Survey, found: AdaptiveEstimate) -> GuidedEstimate:
    """The search's estimate, with the cost of the first round."""
    sizes = survey.sizes
    cost = {
        "count": found.count + sizes.count(0),
        "power": found.power + (1 - sizes.power_left) * survey.gain**2,
    }
    code = first_fault((_fault(survey) != 0, _fault(survey)), (True, found.code))
    return GuidedEstimate(
        **vars(found) | cost | {"code": code}, explored=jnp.asarray(True), mse_bound=found.predicted_mse
    )


def _fault(survey: Survey) -> Array:
    first = survey.anchors[: survey.sizes.anchors[0]], survey.probes[: survey.sizes.probes[0]]
    return first_fault((~survey.modes.is_valid, Status.BAD_WEIGHT), (~all_finite(first), Status.NOT_FINITE))


@quick_jit
def _conclude(
    survey: Survey, choice: Choice, searched: AdaptiveEstimate | None, spec: Spec, power: Array
) -> GuidedEstimate:
    belief, unit, sizes, full = belief_of(survey), survey.unit, survey.sizes, min(spec.shape)
    matrix, worst = (
        belief.matrix(survey) * unit,
        at_precision(largest_variance(relative_noise(spec)), unit.dtype),
    )
    allowed = belief.noise if survey.stated is None else worst * survey.stated
    factors = as_factors(matrix)
    found = GuidedEstimate(
        left=factors.left,
        right=factors.right,
        rank=jnp.asarray(full),
        count=jnp.asarray(sum(map(sizes.count, range(survey.rounds)))),
        power=survey.power,
        code=first_fault(
            (_fault(survey) != 0, _fault(survey)),
            (~all_finite(matrix, survey.anchors, survey.probes), Status.NOT_FINITE),
            (survey.rounds < 2, Status.UNFINISHED),
            (belief.repeats.disagree(allowed), Status.NOT_REPEATABLE),
            (belief.has_outlier, Status.OUTLIER),
        ),
        noise=belief.noise * (unit * survey.gain) ** 2,
        predicted_mse=belief.mse * unit * unit,
        subspace_mse=0 * unit,
        explored=jnp.asarray(False),
        mse_bound=jnp.maximum(belief.mse, belief.variances.sum() + belief.bound) * unit * unit,
    )
    if searched is not None:
        own, whole = _after(survey, searched), as_factors(choice.base * unit + searched.matrix)
        pad = max(full - own.left.shape[1], 0)
        own = own._replace(
            left=jnp.where(choice.has_base, whole.left, jnp.pad(own.left[:, :full], ((0, 0), (0, pad)))),
            right=jnp.where(choice.has_base, whole.right, jnp.pad(own.right[:full], ((0, pad), (0, 0)))),
            rank=jnp.where(choice.has_base, full, own.rank),
            subspace_mse=jnp.where(choice.has_base, 0, own.subspace_mse),
        )
        found = jax.tree.map(lambda new, old: jnp.where(choice.explores, new, old), own, found)
    fault = bad_input(power, None, spec.noise)
    code = first_fault((is_bad_input(fault), fault), (True, found.code))
    return found._replace(
        left=spoil(code, found.left), predicted_mse=spoil(code, found.predicted_mse), code=code
    )


_start, _choose = quick_jit(Survey.start, 1), quick_jit(choose, 1)
_next_map, _absorb = quick_jit(Survey.next_map), quick_jit(Survey.absorb)
