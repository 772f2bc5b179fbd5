"""The iterative solvers, as the commands spell them."""

from collections.abc import Callable

from jaxlr import solvers

SOLVERS: dict[str, Callable[..., solvers.Solution]] = {
    "gauss-newton": solvers.gauss_newton,
    "nuclear-norm": solvers.nuclear_norm,
    "altmin": solvers.altmin,
    "svp": solvers.svp,
    "niht": solvers.niht,
    "irls": solvers.irls,
    "variable-projection": solvers.variable_projection,
}
