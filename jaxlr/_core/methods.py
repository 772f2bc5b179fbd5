"""The table of methods. It needs no JAX, so the command line can read it at once."""

from typing import Literal, NamedTuple


class Method(NamedTuple):
    """A method needs `any` map, or works on phase shifters too. `alias` is its name in the literature."""

    colour: str
    marker: str
    needs: Literal["any", "both"] = "both"
    alias: str = ""
    is_solver: bool = False


METHODS = {
    "sense": Method("#1a237e", "*"),
    "three-step": Method("#ff7f0e", "s"),
    "two-step": Method("#1f77b4", "o"),
    "subspace-pursuit": Method("#8c564b", "<", "any", alias="sp"),
    "subspace-aware": Method("#c49c94", ">", "any"),
    "gauss-newton": Method("#9467bd", "D", is_solver=True),
    "nuclear-norm": Method("#d62728", "v", alias="nnm", is_solver=True),
    "altmin": Method("#17becf", "x", alias="mf", is_solver=True),
    "svp": Method("#bcbd22", "+", is_solver=True),
    "niht": Method("#7f7f7f", "1", is_solver=True),
    "irls": Method("#e377c2", "2", is_solver=True),
    "variable-projection": Method("#9ecae1", "3", "any", is_solver=True),
    "staircase": Method("#2ca02c", "^", "any"),
    "matching-pursuit": Method("#556b2f", "4", alias="omp"),
    "lmmse": Method("#008080", "P"),
    "least-squares": Method("#daa520", "X", alias="ls"),
}
ON_A_SEQUENCE = {"track": Method("#c2185b", "h"), "reuse": Method("#8d8d00", "d")}
DEFAULT_METHODS = (
    "sense",
    "three-step",
    "two-step",
    "subspace-pursuit",
    "gauss-newton",
    "nuclear-norm",
    "staircase",
)
DEFAULT_ON_HARDWARE = ("sense", "three-step", "two-step", "matching-pursuit", "nuclear-norm")
DEFAULT_ON_A_SEQUENCE = ("track", "sense", "reuse")
ON_A_STACK = ("sense", "matching-pursuit", "lmmse", "least-squares")
WITH_A_PRIOR = ("lmmse", "least-squares")
PILOTED = ("two-step", "three-step")  # in the order of their rounds
PLANNED = (*PILOTED, "staircase")
SOLVERS = tuple(name for name, method in METHODS.items() if method.is_solver)
BAYES = "bayes"  # the fit of `recover`, which works on tables alone
FITS = (BAYES, *SOLVERS)
UNIT_CHOICES = ("auto", "none", "rows", "columns")  # what `recover` centres or scales


def canonical(name: str) -> str:
    """A method's name in the table, from any of its spellings; any other name as it is."""
    spelled = name.strip().lower().replace("_", "-").replace(" ", "-")
    return next((own for own, method in METHODS.items() if spelled in (own, method.alias or own)), name)


def function_name(name: str) -> str:
    return name.replace("-", "_")


def methods_for(*, on_hardware: bool, on_a_stack: bool = False) -> list[str]:
    """The methods that work there."""
    names = ON_A_STACK if on_a_stack else METHODS
    return [name for name in names if not (on_hardware and METHODS[name].needs == "any")]
