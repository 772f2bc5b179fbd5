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
from jaxlr._core.pytree import either, static
from jaxlr._core.status import Status, first_fault, is_bad_input, nan_on_error
from jaxlr._inference.spectrum import largest_variance
from jaxlr._prior.modes import require_modes
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.adaptive._guided.choice import AnySurvey, Choice, belief_of, choose
from jaxlr.adaptive._guided.eigenpilots import Survey
from jaxlr.adaptive._guided.phased import PhasedSurvey
from jaxlr.adaptive._guided.survey import Belief, Sizes
from jaxlr.adaptive._instrument import Simulation
from jaxlr.adaptive._krylov.policy import Krylov, KrylovQuery
from jaxlr.adaptive._policy import Policy, Query, Spec, bad_input
from jaxlr.adaptive._result import AdaptiveEstimate, GuidedEstimate
from jaxlr.adaptive._steps.query import relative_noise
from jaxlr.maps import Beams, Bilinear, Map, Weighted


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
    prior: Any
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
        spec, prior = spec.on(hardware), as_prior(prior, spec.shape, "the instrument")
        sizes, key, power = Sizes.of(spec, budget, checks), as_key(key), as_positive("power", power)
        if rounds is not None:
            rounds = as_count("rounds", rounds, 2, why="for one, use design.for_prior")
        total = sizes.count(0) + sizes.count(1)
        size = 4 * (total if hardware else 1 + sum(sizes.probes)) * sizes.entries * prior.dtype.itemsize
        require_device_memory(size, "Sensing with a prior", "Lower the budget, or use design.for_prior.")
        if hardware is None:
            require_modes(prior, sizes.modes)
        search = search_after(spec, sizes, key, int(budget), power, rounds, sum(spec.shape) / 2)
        return cls(spec, sizes, int(budget), rounds, key, power, prior, search)

    @property
    def steps(self) -> int:
        return self._before_search + (self.search.steps if self.search and self.searches else 0)

    def arguments(self) -> dict[str, Any]:
        sizes = {"budget": self.budget, "rounds": self.rounds, "checks": self.sizes.checks}
        return sizes | {"key": self.key, "power": self.power, "prior": self.prior}

    def design(self, step: int) -> GuidedQuery:
        survey, reads, own, first = None, None, None, self.sizes.count(0) * (step > 1)
        if step > self._before_search:
            assert self.search is not None
            own = self.search.design(step - self._before_search)
            sensing, slots = own.sensing, own.slots
        else:
            survey = self.survey or self._begun()
            reads = _look(survey) if step == 1 else self.choice.reads
            sensing = _next_map(survey, reads)
            slots = jax.device_put(np.arange(sensing.count))
        if self.rereads and self.searches:
            sensing = _times(sensing, (self.choice.explores == (own is not None)).astype(self.spec.precision))
        return GuidedQuery(sensing, first + slots, survey, reads, own)

    def absorb(self, step: int, query: GuidedQuery, measurements: Array) -> Self:
        if query.own is not None:
            assert self.search is not None
            if not is_concrete(self.choice) or self.choice.has_base:
                measurements = measurements - query.sensing(self.choice.base * self.survey.unit)
            return self._replace(
                search=self.search.absorb(step - self._before_search, query.own, measurements)
            )
        policy = self._replace(survey=_absorb(query.survey, query.reads, measurements))
        if step > 1:
            return policy
        choice = policy._chosen()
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
        return _conclude(self.survey, self._belief(), self.choice, found, self.spec, self.power)

    @property
    def judges_outliers(self) -> Any:
        return self.choice is None or ~self.choice.explores | self.choice.has_base

    def amended_prior(self) -> Prior | None:
        if self.choice.explores and not self.choice.has_base:
            return None
        belief, unit = self._belief(), self.survey.unit
        mean = self.estimate().matrix if self.choice.has_base else belief.mean * unit
        prior = self.survey.prior._rescaled(jnp.sqrt(belief.scale) * unit, belief.floor * unit * unit)
        return prior._replace(mean=mean)

    @property
    def _before_search(self) -> int:
        return 1 + self.rereads

    def _begun(self) -> Any:
        """The survey, before any measurement."""
        return _start(self.spec, self.sizes, self.key, self.prior, self.power)

    def _chosen(self) -> Choice:
        return _choose(self.survey, self.search.schedule if self.search else None)

    def _belief(self) -> Belief:
        return _belief_of(self.survey)


def search_after(
    spec: Spec, sizes: Sizes, key: Array, budget: int, power: Array, rounds: int | None, least: float
) -> Krylov | None:
    """What may follow the first round, if that leaves at `least` so many measurements."""
    left = budget - sizes.count(0)
    if rounds == 2 or left - sizes.checks < max(least, 2 * sizes.chains):
        spec.check_run_length(sizes.count(0) + sizes.count(1), exact=False)
        return None
    spec.check_run_length(budget, exact=False)
    return Krylov.begin(
        spec,
        random.fold_in(key, jnp.uint32(2)),
        budget=left,
        power=power * sizes.power_left,
        rounds=rounds and rounds - 1,
        checks=sizes.checks,
        hardware=spec.hardware,
    )


def _times(sensing: Map, factor: Array) -> Map:
    """The map at another gain, still naming its hardware."""
    if isinstance(sensing, Beams):
        return sensing._replace(send=sensing.send * factor)
    if isinstance(sensing, Bilinear):
        return sensing._replace(gain=sensing.gain * factor)
    return Weighted(sensing, jnp.full(sensing.count, factor))


def _after(survey: AnySurvey, found: AdaptiveEstimate) -> GuidedEstimate:
    """The search's estimate, with the cost of the first round."""
    whole = found._replace(
        count=found.count + survey.sizes.count(0),
        power=found.power + (1 - survey.sizes.power_left) * survey.gain**2,
        code=first_fault((survey.code != 0, survey.code), (True, found.code)),
    )
    return GuidedEstimate(**vars(whole), explored=jnp.asarray(True), mse_bound=found.predicted_mse)


@quick_jit
def _conclude(
    survey: AnySurvey,
    belief: Belief,
    choice: Choice,
    searched: AdaptiveEstimate | None,
    spec: Spec,
    power: Array,
) -> GuidedEstimate:
    unit, sizes, full = survey.unit, survey.sizes, min(spec.shape)
    matrix, worst = belief.matrix * unit, at_precision(largest_variance(relative_noise(spec)), unit.dtype)
    allowed = belief.noise if survey.stated is None else worst * survey.stated
    factors = as_factors(matrix)
    found = GuidedEstimate(
        left=factors.left,
        right=factors.right,
        rank=jnp.asarray(full),
        count=jnp.asarray(sum(map(sizes.count, range(survey.rounds)))),
        power=survey.gain**2 * (1 if survey.rounds > 1 else 1 - sizes.power_left),
        code=first_fault(
            (survey.code != 0, survey.code),
            (~all_finite(matrix), Status.NOT_FINITE),
            (survey.rounds < 2, Status.UNFINISHED),
            (belief.repeats.disagree(allowed), Status.NOT_REPEATABLE),
            (belief.has_outlier, Status.OUTLIER),
        ),
        noise=belief.noise * (unit * survey.gain) ** 2,
        predicted_mse=belief.mse * unit * unit,
        subspace_mse=0 * unit,
        explored=jnp.asarray(False),
        mse_bound=belief.bound * unit * unit,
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
        found = either(choice.explores, own, found)
    fault = bad_input(power, None, spec.noise)
    code = first_fault((is_bad_input(fault), fault), (True, found.code))
    return found._replace(
        left=nan_on_error(code, found.left), predicted_mse=nan_on_error(code, found.predicted_mse), code=code
    )


def _begun(spec: Spec, sizes: Sizes, key: Array, prior: Prior, power: Array) -> AnySurvey:
    return (PhasedSurvey if spec.hardware else Survey).start(spec, sizes, key, prior, power)


_start, _choose, _belief_of = quick_jit(_begun, 1), quick_jit(choose), quick_jit(belief_of)
_look = quick_jit(lambda survey: survey.look())
_next_map = quick_jit(lambda survey, reads: survey.next_map(reads))
_absorb = quick_jit(lambda survey, reads, measurements: survey.absorb(reads, measurements))
