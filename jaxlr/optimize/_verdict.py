"""What a check concludes, and how a search and a claim are weighed against each other."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import is_concrete
from jaxlr._core.covariance import eigenvalues_of
from jaxlr._core.printing import in_words
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Checked, Status, first_fault, nan_on_error
from jaxlr._linalg import epsilon
from jaxlr.optimize._descent import Descent
from jaxlr.optimize._problem import DesignProblem


class Verdict(enum.IntEnum):
    """The conclusion of a check. Printing one gives it in words.

    Under a trace or in a batch, `report.verdict` is an integer array of these codes.
    """

    VERIFIED = 0
    NOT_CONVERGED = 1
    BEATEN = 2
    NOT_ATTAINED = 3
    IMPRECISE = 4
    BAD_INPUT = 5
    CERTIFIED = 6
    OVER_BUDGET = 7
    BLIND = 8
    UNDER_BUDGET = 9
    LEAKS = 10
    NOT_STATIONARY = 11
    SADDLE = 12
    OFF_OPTIMUM = 13

    def __str__(self) -> str:
        return _WORDS[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_WORDS = {
    Verdict.VERIFIED: "verified: the optimiser reached the closed form and found nothing better",
    Verdict.NOT_CONVERGED: "the optimiser did not converge; raise max_steps, or change the optimizer",
    Verdict.BEATEN: "the closed form was beaten: the optimiser found a design of lower MSE",
    Verdict.NOT_ATTAINED: "the claimed MSE was not attained within the power budget",
    Verdict.IMPRECISE: "undecided: the covariance is too ill-conditioned for this precision; use float64",
    Verdict.BAD_INPUT: "nothing was checked, because an input is bad; see the status",
    Verdict.CERTIFIED: "certified: the map is within the budget and optimal",
    Verdict.OVER_BUDGET: "the map spends more than the power budget; scale it down",
    Verdict.BLIND: "the map misses part of the subspace, so its MSE is infinite; measure more of it",
    Verdict.UNDER_BUDGET: "the map leaves power unspent; scale it up",
    Verdict.LEAKS: "the map spends power outside the subspace; project its rows onto it",
    Verdict.NOT_STATIONARY: "the map does not meet the KKT conditions: a small change lowers its MSE",
    Verdict.SADDLE: "the map meets the KKT conditions but is a saddle: it measures the wrong directions",
    Verdict.OFF_OPTIMUM: "the map is nearly stationary, but its MSE differs from the closed form",
}


class Judged(Pytree, Checked):
    """A result with a `verdict`. Its `ok` says whether the check could be made, not whether it passed."""

    code: Array
    verdict_code: Array

    @property
    def verdict(self) -> Any:
        """A `Verdict`; under a trace or in a batch, an array of its codes."""
        code = self.verdict_code
        return Verdict(int(code)) if is_concrete(code) and jnp.ndim(code) == 0 else code

    def _headlines(self) -> dict[str, str | None]:
        return {"verdict": in_words(Verdict, self.verdict_code), "verdict_code": None} | super()._headlines()


class Verification(Judged):
    """A closed form beside the best that a search found.

    Attributes:
        closed_form_mse: The claimed least MSE.
        optimized_mse: The least MSE of any start.
        gap: optimized_mse / closed_form_mse - 1.
        converged: Whether the best start reached a minimum before `max_steps`.
        history: (starts, steps + 1) MSE of each start at each step, held at its last value once it stops.
            Under a trace its length is max_steps + 1.
        steps: (starts,) steps taken.
    """

    closed_form_mse: Array
    optimized_mse: Array
    gap: Array
    converged: Array
    history: Array
    steps: Array

    @property
    def verified(self) -> Array:
        """Whether the search converged on the closed form, to within the tolerance."""
        return self.verdict_code == Verdict.VERIFIED.value


def first_verdict(*findings: tuple[Array, Verdict], otherwise: Verdict | Array) -> Array:
    """The code of the first (condition, verdict) whose condition holds anywhere."""
    conditions = [jnp.any(condition) for condition, _ in findings]
    return jnp.select(conditions, [jnp.int32(verdict) for _, verdict in findings], jnp.int32(otherwise))


def slope_tolerance(tolerance: Array) -> Array:
    """The largest derivative that counts as zero: near a minimum the gap goes as its square."""
    return 10 * jnp.sqrt(tolerance)


def is_rounding(difference: Array, problem: DesignProblem) -> Array:
    """Whether rounding the covariance could explain this relative difference between two MSEs."""
    if problem.noise.ndim < 2:
        return jnp.zeros(difference.shape, bool)
    values = eigenvalues_of(problem.noise, problem.count)
    return jnp.abs(difference) * values[0] <= epsilon(values) * values[-1]


def weigh(
    problem: DesignProblem,
    found: Descent,
    tolerance: Array,
    *,
    claimed: Array,
    optimized: Array,
    witness: tuple[Array, Array] | None = None,
) -> Verification:
    """Judge the `claimed` MSE by a search on log MSE in the problem's unit.

    `witness` is the MSE and the power of a map that is said to attain the claim. If it does, a search that
    ends above the claim is at fault. Without one, the claim is at fault if every start ends at one minimum.
    """
    gap, is_level = optimized / claimed - 1, found.slope <= slope_tolerance(tolerance)
    if witness is None:
        agreed = jnp.ptp(found.history.min(axis=-1), axis=-1) <= tolerance
        shortfall = jnp.where(found.settled & agreed & is_level, gap, 0)
    else:
        shortfall = jnp.maximum(witness[0] / claimed, witness[1] / problem.power) - 1
    beaten, unattained = gap < -tolerance, ~(shortfall <= tolerance)
    code = first_fault(
        (problem.code != Status.OK.value, problem.code),
        (~jnp.all((claimed > 0) & jnp.isfinite(claimed)), Status.NOT_FINITE),
    )
    verdict = first_verdict(
        (code != Status.OK.value, Verdict.BAD_INPUT),
        (beaten & ~is_rounding(gap, problem), Verdict.BEATEN),
        (unattained & ~is_rounding(shortfall, problem), Verdict.NOT_ATTAINED),
        (~found.settled, Verdict.NOT_CONVERGED),
        (beaten | unattained | ((gap > tolerance) & is_rounding(gap, problem)), Verdict.IMPRECISE),
        (~(gap <= tolerance), Verdict.NOT_CONVERGED),
        otherwise=Verdict.VERIFIED,
    )
    return Verification(
        code=first_fault((verdict == Verdict.NOT_CONVERGED.value, Status.NOT_CONVERGED), (True, code)),
        verdict_code=verdict,
        closed_form_mse=nan_on_error(code, claimed),
        optimized_mse=nan_on_error(code, optimized),
        gap=nan_on_error(code, gap),
        converged=found.settled & (is_level | (gap <= tolerance)),
        history=nan_on_error(code, problem.unit * jnp.exp(found.history)),
        steps=found.steps,
    )
