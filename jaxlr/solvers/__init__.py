"""Recover a matrix from the readings of a fixed map."""

from jaxlr.solvers._altmin import altmin
from jaxlr.solvers._error_bar import error_bar
from jaxlr.solvers._gauss_newton import gauss_newton
from jaxlr.solvers._irls import irls
from jaxlr.solvers._least_squares import least_squares
from jaxlr.solvers._lmmse import BayesEstimate, lmmse
from jaxlr.solvers._nuclear_norm import nuclear_norm
from jaxlr.solvers._projected import niht, svp
from jaxlr.solvers._solution import Solution
from jaxlr.solvers._variable_projection import variable_projection

__all__ = [
    "BayesEstimate",
    "Solution",
    "altmin",
    "error_bar",
    "gauss_newton",
    "irls",
    "least_squares",
    "lmmse",
    "niht",
    "nuclear_norm",
    "svp",
    "variable_projection",
]
