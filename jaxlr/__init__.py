"""Low-rank matrix recovery and measurement design in JAX.

Only the names in the reference are public. A result with a `code` also has `ok`, and a `status` that is a
`Status`. Every result prints in a few lines, and `np.asarray(estimate)` is its matrix.
"""

import importlib as _importlib
import typing as _typing

from jaxlr._core.environment import version_of as _version_of

if _typing.TYPE_CHECKING:
    from jaxlr import (
        adaptive,
        beams,
        design,
        io,
        maps,
        metrics,
        montecarlo,
        noise,
        optimize,
        solvers,
        synthetic,
        theory,
    )
    from jaxlr._core.estimate import Estimate, Factored
    from jaxlr._core.status import Status
    from jaxlr._experiments.compare import compare
    from jaxlr._experiments.comparison import Comparison, Curves
    from jaxlr._experiments.sweep import sweep
    from jaxlr._experiments.swept import Sweep
    from jaxlr._experiments.timeline import Timeline
    from jaxlr._prior.prior import Prior
    from jaxlr._recover import Recovery, recover
    from jaxlr.adaptive import (
        Instrument,
        Run,
        Tracker,
        plan,
        reuse,
        sense,
        simulate,
        staircase,
        start,
        three_step,
        two_step,
        validate,
    )
    from jaxlr.metrics import nmse
    from jaxlr.montecarlo import monte_carlo

__version__ = _version_of("jaxlr")

__all__ = [
    "Comparison",
    "Curves",
    "Estimate",
    "Factored",
    "Instrument",
    "Prior",
    "Recovery",
    "Run",
    "Status",
    "Sweep",
    "Timeline",
    "Tracker",
    "adaptive",
    "beams",
    "compare",
    "design",
    "io",
    "maps",
    "metrics",
    "monte_carlo",
    "montecarlo",
    "nmse",
    "noise",
    "optimize",
    "plan",
    "recover",
    "reuse",
    "sense",
    "simulate",
    "solvers",
    "staircase",
    "start",
    "sweep",
    "synthetic",
    "theory",
    "three_step",
    "two_step",
    "validate",
]

# Each name is imported on first use, so that `jaxlr --help` need not wait for JAX.
_HOMES = {
    "_core.estimate": ("Estimate", "Factored"),
    "_core.status": ("Status",),
    "_experiments.compare": ("compare",),
    "_experiments.comparison": ("Comparison", "Curves"),
    "_experiments.timeline": ("Timeline",),
    "_experiments.sweep": ("sweep",),
    "_experiments.swept": ("Sweep",),
    "_prior.prior": ("Prior",),
    "_recover": ("Recovery", "recover"),
    "adaptive": (
        "Instrument",
        "Run",
        "Tracker",
        "plan",
        "reuse",
        "sense",
        "simulate",
        "staircase",
        "start",
        "three_step",
        "two_step",
        "validate",
    ),
    "metrics": ("nmse",),
    "montecarlo": ("monte_carlo",),
}

if not _typing.TYPE_CHECKING:  # or a checker would pass any misspelt name

    def __getattr__(name: str) -> _typing.Any:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(_importlib.import_module(f"jaxlr.{home}"), name))
        if name in (*__all__, "plot"):
            return _importlib.import_module(f"jaxlr.{name}")
        raise AttributeError(f"module 'jaxlr' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
