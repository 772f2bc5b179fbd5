"""Small problems. Tests share their shapes and dtypes, so that each solver compiles only a few times."""

import cvxpy
import numpy as np
import scipy.optimize

from jaxlr import maps, solvers
from tests.reference import low_rank, normal, vec

SHAPE = M, N = 6, 8
RANK, COUNT = 2, 40
FIXED_RANK = ["gauss_newton", "irls", "variable_projection", "altmin", "svp", "niht"]
SOLVERS = ["nuclear_norm", *FIXED_RANK]


def solve(name, sensing, y, rank=RANK, **options):
    if name == "nuclear_norm":
        return solvers.nuclear_norm(sensing, y, **options)
    if name == "variable_projection" and isinstance(sensing, maps.Dense):
        sensing = as_mask(sensing.matrix)
    return getattr(solvers, name)(sensing, y, rank, **options)


def gaussian_case(dtype=np.float64, deviation=0.0, rank=RANK, *, solver=None):
    """S, L and y. For a `solver` that takes only masks, each row of S reads one entry."""
    matrix, truth = normal(0, (COUNT, M * N), dtype), low_rank(1, SHAPE, rank, dtype)
    if solver == "variable_projection":
        gains = (M * N) ** 0.5 * np.linspace(0.8, 1.2, COUNT) * matrix[:, 0] / abs(matrix[:, 0])
        matrix = gains[:, None] * np.eye(M * N)[np.arange(M * N) % 7 != 0][:COUNT]
    return matrix, truth, matrix @ vec(truth) + deviation * normal(2, COUNT, dtype)


def dense(matrix):
    return maps.Dense(matrix, SHAPE)


def as_mask(matrix):
    places = abs(matrix).argmax(axis=1)
    return maps.Weighted(maps.Entries(places % M, places // M, SHAPE), matrix.sum(axis=1))


def mask_of(known):
    return maps.Entries(*np.nonzero(known), known.shape)


def best_fit(matrix, y, start, ridge=0.0):
    """The regularised fit of rank RANK, by SciPy."""

    def product(x):
        return x[: M * RANK].reshape(M, RANK) @ x[M * RANK :].reshape(RANK, N)

    u, s, vt = np.linalg.svd(start)
    x = np.append(u[:, :RANK] * s[:RANK], vt[:RANK])
    fit = scipy.optimize.least_squares(
        lambda x: np.append(y - matrix @ vec(product(x)), ridge**0.5 * x), x, ftol=1e-14, xtol=1e-14
    )
    return product(fit.x)


def by_cvxpy(matrix, y, weight):
    """The least objective; at zero weight, the least nuclear norm that fits."""
    x = cvxpy.Variable(SHAPE, complex=np.iscomplexobj(y))
    residual = y - matrix @ cvxpy.vec(x, order="F")
    if weight:
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(residual) / 2 + weight * cvxpy.normNuc(x)))
    else:
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.normNuc(x)), [residual == 0])
    return problem.solve(solver="SCS", eps=1e-9)
