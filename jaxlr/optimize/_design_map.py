"""Design a map by gradient descent, under limits for which there is no closed form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core.checks import Scalar, as_count, as_key
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Checked, Status, first_fault, nan_on_error
from jaxlr._linalg import real_dtype
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.maps import Beams, Dense
from jaxlr.optimize._descent import Descent, Search, as_search, is_stuck, minimise, require_room, trimmed
from jaxlr.optimize._design_beams import best_power, search_beams, suited, whitened
from jaxlr.optimize._limits import Limit
from jaxlr.optimize._problem import DesignProblem, as_prior_problem, as_problem, assess

Objective = Callable[[Any], Array]


class FoundDesign(Pytree, Checked):
    """The best map that a search found. It obeys its limit, and `mse` is true of it, converged or not.

    Attributes:
        map: The map: a `maps.Dense`, or with `hardware` a `maps.Beams`.
        parameters: What the limit built it from.
        mse: Its tr((A^H C^-1 A)^-1), or that of its LMMSE estimate.
        closed_form_mse: The least MSE at this power without the limit, by Lemma 2 or `design.for_prior`.
        gap: mse / closed_form_mse - 1.
        excess_db: The same ratio in dB.
        converged: Whether the best start reached a minimum before `max_steps`. If not, the status is
            `NOT_CONVERGED`, or `BAD_GRADIENT` if it met a gradient that is not finite.
        history: (starts, steps + 1) MSE, or your objective, as in `Verification`. Its first column is
            that of the starts: random maps under the same limit, but for the last with `hardware`.
        steps: (starts,) steps taken.
    """

    map: Dense | Beams
    parameters: Any
    mse: Array
    closed_form_mse: Array
    gap: Array
    excess_db: Array
    converged: Array
    history: Array
    steps: Array
    code: Array


def design_map(
    key: Array,
    basis: ArrayLike | Prior,
    columns: int | None = None,
    power: Scalar | None = None,
    noise: ArrayLike | None = None,
    *,
    limit: Limit | None = None,
    hardware: PhaseShifters | None = None,
    objective: Objective | None = None,
    count: int | None = None,
    starts: int = 3,
    max_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Scalar | None = None,
) -> FoundDesign:
    """Search for the best (p, MN) map S under a limit. The minimum may be a local one.

    Args:
        basis: The column space, or a `Prior`. That needs a `count` and no `columns`, and the MSE is then
            that of `solvers.lmmse`.
        limit: `ConstantModulus()`, `PowerCap(cap)` or `Parametrised(draw, build)`; by default, only the
            power budget.
        hardware: In place of a limit, design pairs of beams for these phase shifters, with a gain for each
            channel use. One start has the beams of `reuse`, whose count is the default, or the eigenvectors
            of a prior's sides. With a few bits, `max_steps` is spent once on the phases and once on the
            gains, which decide `converged`.
        objective: A real function of the map to minimise in place of the MSE. Keep it of order one,
            for instance by a logarithm, since `tolerance` then applies to its differences.

    The other arguments are those of `verify_design`.

    Notes:
        A search that fails still returns the best map that it saw, unless it saw no finite value. With the
        noise before the combiner, the bound is taken at min(chains, r) times the power.
    """
    if isinstance(limit, PhaseShifters) or (limit is not None and hardware is not None):
        raise TypeError("phase shifters are given as hardware=, and then there is no other limit.")
    limit = Limit() if limit is None else limit
    if not isinstance(limit, Limit):
        raise TypeError(
            f"limit must be ConstantModulus(), PowerCap(cap) or Parametrised(draw, build), got {limit!r}."
        )
    key, problem = as_key(key), _as_problem(basis, columns, power, noise, count)
    search = as_search(starts, max_steps, optimizer, tolerance, problem.dtype)
    if hardware is None:
        require_room(search, problem.count, problem.entries, problem.dtype)
        found, sensing, code = _search(key, problem, limit, search, objective)
        error = assess(sensing, problem).mse
    else:
        problem = suited(problem, hardware, is_count_given=count is not None)
        require_room(search, problem.count, problem.unknowns + sum(problem.shape), problem.dtype)
        found, sensing, code = _search(key, problem, hardware, search, objective)
        error = problem.mse(whitened(sensing))
        problem = problem._replace(power=best_power(problem, hardware))
    return trimmed(_report(found, sensing, code, error, problem.closed_form().mse))


def _as_problem(known: Any, columns: Any, power: Any, noise: Any, count: int | None) -> DesignProblem:
    if power is None or noise is None or (columns is None and not isinstance(known, Prior)):
        raise TypeError(
            "design_map takes (key, basis, columns, power, noise), or (key, prior, power=, noise=, count=)."
        )
    if not isinstance(known, Prior):
        return as_problem(known, columns, power, noise, count)
    shape = None if columns is None else (known.shape[0], as_count("columns", columns, 1))
    return as_prior_problem(as_prior(known, shape, "a matrix of these columns"), power, noise, count)


@functools.partial(jax.jit, static_argnames="objective")
def _search(
    key: Array,
    problem: DesignProblem,
    limit: Limit | PhaseShifters,
    search: Search,
    objective: Objective | None,
) -> tuple[Descent, Dense | Beams, Array]:
    def checked(sensing: Dense | Beams) -> Array:
        assert objective is not None
        value = jnp.asarray(objective(sensing))
        if value.ndim or jnp.iscomplexobj(value):
            raise TypeError(
                f"objective must return one real number, got {value.dtype} of shape {value.shape}."
            )
        return value.astype(real_dtype(problem.dtype))

    run: Any = _search_dense if isinstance(limit, Limit) else search_beams
    found, sensing = run(key, problem, limit, search, None if objective is None else checked)
    if objective is None:
        found = found._replace(history=problem.unit * jnp.exp(found.history))
    code = first_fault(
        (problem.code != Status.OK.value, problem.code),
        (isinstance(limit, Limit) and ~limit._is_valid(), Status.BAD_POWER),
        (~jnp.isfinite(found.loss), Status.UNDERDETERMINED if objective is None else Status.NOT_FINITE),
    )
    return found, sensing, code


def _search_dense(
    key: Array, problem: DesignProblem, limit: Limit, search: Search, objective: Objective | None
) -> tuple[Descent, Dense]:
    def loss(parameters: Any) -> Array:
        matrix = limit._build(parameters, problem)
        if objective is None:
            return problem.log_error(problem.restrict(problem.as_map(matrix)), problem.power)
        return objective(problem.as_map(matrix))

    found = minimise(loss, lambda start: limit._draw(start, problem), key, search)
    found = found._replace(settled=found.settled & ~is_stuck(loss, found, search))
    with jax.default_matmul_precision("highest"):
        return found, problem.as_map(limit._build(found.parameters, problem))


@jax.jit
def _report(found: Descent, sensing: Dense | Beams, code: Array, error: Array, bound: Array) -> FoundDesign:
    code = first_fault((code != Status.OK.value, code), (jnp.isinf(error), Status.UNDERDETERMINED))
    error = nan_on_error(code, error)
    return FoundDesign(
        map=jax.tree.map(functools.partial(nan_on_error, code), sensing),
        parameters=found.parameters,
        mse=error,
        closed_form_mse=nan_on_error(code, bound),
        gap=error / bound - 1,
        excess_db=10 * jnp.log10(error / bound),
        converged=found.settled,
        history=found.history,
        steps=found.steps,
        code=first_fault((code != Status.OK.value, code), (True, found.code(found.settled))),
    )
