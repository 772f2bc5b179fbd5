"""Recover a matrix from the measurements of a fixed map.

Coloured noise is whitened to its mean variance sigma^2. With P the power of the whitened map and g^2 = P /
MN, the default ridge of `gauss_newton`, `irls` and `variable_projection` is 2 sigma^2 g (M + N) sqrt(r) /
||y||.

A measurement that is far more accurate than the estimate can be adds only ill-conditioning. So where the
whitened gains differ by more than a factor of three, the strong rows are turned down to a common level, which
rises from one solve to the next. Those solves share `max_steps`, which cannot be traced.

On an entry mask, only `svp`, `niht`, the direct form of `variable_projection` and `nuclear_norm` without thin
factors form an M x N array. Under `vmap` a batch runs as long as its slowest trial, so on CPU the
second-order solvers take their trials in turn. Trials that share a map share its factoring.
"""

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
