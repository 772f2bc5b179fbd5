"""Check Lemma 4: for each d, search for the best d-dimensional subspace and its map together."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlr import design
from jaxlr._core import random
from jaxlr._core.checks import Scalar, as_array, as_count, as_key
from jaxlr._core.covariance import whiten
from jaxlr._core.status import Status
from jaxlr._linalg import divide, hermitian, matmul, qr, squared_norm, svd
from jaxlr.optimize._descent import Descent, Search, as_search, minimise, require_room, trimmed
from jaxlr.optimize._objective import trace_of_inverse
from jaxlr.optimize._problem import SubspaceProblem, as_problem
from jaxlr.optimize._verdict import Verdict, Verification, first_verdict, weigh

Point = tuple[Array, Array]  # vectors that span F_1, and A_1


class RankReport(Verification):
    """A `Verification` of Lemma 4. All but its verdict and status have a first axis for d = 0..r.

    Attributes:
        rank: The d of least optimised MSE.
        closed_form_rank: Lemma 4's d_opt.
        bases: (r + 1, M, r) subspaces F_1 that were found; the first d columns of `bases[d]` are
            orthonormal, and the rest zero.
    """

    rank: Array
    closed_form_rank: Array
    bases: Array


def verify_rank(
    key: Array,
    matrix: ArrayLike,
    rank: int,
    power: Scalar,
    noise: ArrayLike,
    *,
    starts: int = 3,
    max_steps: int = 5000,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Scalar | None = None,
) -> RankReport:
    """Check `design.optimal_rank` on the (M, N) `matrix` L, for each d from 0 to `rank`.

    The search minimises tr((A_1^H C^-1 A_1)^-1) + ||L - F_1 F_1^H L||_F^2 over both the orthonormal (M, d)
    F_1 and the map A_1 (I kron F_1)^H, and never sees the singular vectors of L. The other arguments are
    those of `verify_design`.
    """
    key, matrix = as_key(key), as_array("matrix", matrix, 2)
    rows, columns = matrix.shape
    rank = as_count("rank", rank, 1, min(rows, columns), f"the matrix is {rows} x {columns}")
    problem = as_problem(np.eye(rows, rank, dtype=matrix.dtype), columns, power, noise)
    search = as_search(starts, max_steps, optimizer, tolerance, problem.dtype)
    require_room(search, problem.count, problem.unknowns, problem.dtype)
    choice = design.optimal_rank(svd(matrix)[1], columns=columns, power=problem.power, noise=problem.noise)
    return trimmed(_report(problem, _search(key, matrix, problem, search), search.tolerance, choice))


@jax.jit
def _search(key: Array, matrix: Array, problem: SubspaceProblem, search: Search) -> Descent:
    matrix = matrix / jnp.sqrt(problem.unit)
    rank, shape = problem.basis.shape[1], (problem.count, problem.unknowns)

    def draw(start: Array) -> Point:
        span_key, map_key = jax.random.split(start)
        # Neither part's length matters to the loss; equal lengths give the two a like curvature.
        length = (shape[0] * shape[1] / problem.basis.size) ** 0.5 / 4
        span = length * random.normal(span_key, problem.basis.shape, problem.dtype)
        return span, random.normal(map_key, shape, problem.dtype)

    def search_one(dimension: Array) -> Descent:
        # Masks stand in for shapes, so that one compilation serves every d.
        kept = (jnp.arange(rank) < dimension).astype(problem.power.dtype)
        read = jnp.tile(kept, problem.columns)

        def basis_of(span: Array) -> Array:
            return qr(span)[0] * kept[None, :]

        def errors(point: Point) -> tuple[Array, Array]:
            basis, restricted = basis_of(point[0]), point[1] * read[None, :]
            spread = trace_of_inverse(whiten(problem.factor, restricted), read / len(read) ** 2, 1 - read)
            discarded = squared_norm(matrix - matmul(basis, matmul(hermitian(basis), matrix)))
            return squared_norm(restricted) * spread, discarded

        def balanced(point: Point) -> Array:
            # The two errors are orders of magnitude apart at high SNR, and their plain sum stalls a descent.
            # One depends on the map and the other on the subspace, so rescaling them moves no minimum.
            noisy, discarded = errors(point)
            return jnp.log(jnp.where(dimension > 0, noisy, 1)) + divide(discarded, squared_norm(matrix))

        found = minimise(balanced, draw, key, search, score=lambda point: jnp.log(jnp.add(*errors(point))))
        return found._replace(parameters=basis_of(found.parameters[0]))

    return lax.map(search_one, jnp.arange(rank + 1))


@jax.jit
def _report(
    problem: SubspaceProblem, found: Descent, tolerance: Array, choice: design.RankChoice
) -> RankReport:
    optimized = problem.unit * jnp.exp(found.loss)
    report = weigh(problem, found, tolerance, claimed=choice.mse[: len(optimized)], optimized=optimized)
    # Every MSE may be right and the choice among them wrong.
    beaten = (report.code == Status.OK.value) & (choice.mse[choice.rank] > choice.mse.min() * (1 + tolerance))
    verdict = first_verdict((beaten, Verdict.BEATEN), otherwise=report.verdict_code)
    return RankReport(
        **vars(report._replace(verdict_code=verdict)),
        rank=jnp.argmin(optimized),
        closed_form_rank=choice.rank,
        bases=found.parameters,
    )
