"""Linear algebra that is safe to batch and to differentiate. The rest of jaxlr calls no other.

On CPU, a batch of small factorisations in double precision goes by Gram matrices or Jacobi rotations. Each
shortcut checks its own digits, and LAPACK takes the batch if one trial fails, so trials with very little
noise run more slowly. On an accelerator, a batch of QR factorisations uses Householder reflectors, and a thin
SVD decomposes their triangles, since cuSOLVER would take the matrices in turn.
"""

from jaxlr._linalg.arrays import (
    diagonal,
    diagonals,
    divide,
    epsilon,
    hartley,
    hermitian,
    in_runs,
    inner,
    magnitude,
    matmul,
    norm,
    real_dtype,
    sqrt,
    squared,
    squared_norm,
    unvec,
    vec,
)
from jaxlr._linalg.elimination import invert_stack, solve_semidefinite
from jaxlr._linalg.gathered import picked, picked_dots, picked_sums, take, unfused
from jaxlr._linalg.householder import normal_for, reflect, reflectors_of
from jaxlr._linalg.krylov import Operator, begin_search, ritz_values, search_on
from jaxlr._linalg.products import distance, product_norm
from jaxlr._linalg.spectral import (
    definite_eigh,
    eigh,
    fourth_root,
    left_singular,
    semidefinite_eigh,
    square_root,
    svd,
)
from jaxlr._linalg.triangular import cholesky, cholesky_solve, is_full_rank, qr, solve_triangular

__all__ = [
    "Operator",
    "begin_search",
    "cholesky",
    "cholesky_solve",
    "definite_eigh",
    "diagonal",
    "diagonals",
    "distance",
    "divide",
    "eigh",
    "epsilon",
    "fourth_root",
    "hartley",
    "hermitian",
    "in_runs",
    "inner",
    "invert_stack",
    "is_full_rank",
    "left_singular",
    "magnitude",
    "matmul",
    "norm",
    "normal_for",
    "picked",
    "picked_dots",
    "picked_sums",
    "product_norm",
    "qr",
    "real_dtype",
    "reflect",
    "reflectors_of",
    "ritz_values",
    "search_on",
    "semidefinite_eigh",
    "solve_semidefinite",
    "solve_triangular",
    "sqrt",
    "square_root",
    "squared",
    "squared_norm",
    "svd",
    "take",
    "unfused",
    "unvec",
    "vec",
]
