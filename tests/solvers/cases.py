"""Small problems. Tests share their shapes and dtypes, so that each solver compiles only a few times."""

import numpy as np

from jaxlr import maps, solvers
from tests.reference import low_rank, normal, vec

SHAPE = M, N = 6, 8
RANK, COUNT = 2, 40
FIXED_RANK = ["gauss_newton", "altmin", "svp", "niht"]
SOLVERS = ["nuclear_norm", *FIXED_RANK]


def solve(name, sensing, y, rank=RANK, **options):
    if name == "nuclear_norm":
        return solvers.nuclear_norm(sensing, y, **options)
    return getattr(solvers, name)(sensing, y, rank, **options)


def gaussian_case(dtype=np.float64, deviation=0.0, rank=RANK):
    """S, L and y."""
    matrix, truth = normal(0, (COUNT, M * N), dtype), low_rank(1, SHAPE, rank, dtype)
    return matrix, truth, matrix @ vec(truth) + deviation * normal(2, COUNT, dtype)


def dense(matrix):
    return maps.Dense(matrix, SHAPE)


def mask_of(known):
    return maps.Entries(*np.nonzero(known), known.shape)
