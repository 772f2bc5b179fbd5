"""`compare`: run each method on the same scenes, and score it."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr import theory
from jaxlr._core.antennas import Arrays, layouts_for
from jaxlr._core.checks import as_count, as_key, check_choice
from jaxlr._core.environment import describe_devices
from jaxlr._core.estimate import Factored
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.methods import (
    DEFAULT_METHODS,
    DEFAULT_ON_A_SEQUENCE,
    DEFAULT_ON_HARDWARE,
    METHODS,
    ON_A_STACK,
    WITH_A_PRIOR,
    canonical,
    methods_for,
)
from jaxlr._core.printing import brief
from jaxlr._experiments import sequence as sequences
from jaxlr._experiments import truth as truths
from jaxlr._experiments.comparison import Comparison, Curves
from jaxlr._experiments.contenders import SET_UP, Contender, Prepare
from jaxlr._experiments.own import check_spending, name_of, prepare_own
from jaxlr._experiments.scene import Scene, set_scenes
from jaxlr._experiments.timeline import Timeline
from jaxlr._experiments.trial import comparing, flag_of, is_traceable, keys_of, score, sensed
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.adaptive import plan
from jaxlr.metrics import in_decibels
from jaxlr.montecarlo import Summary
from jaxlr.montecarlo._program import side_by_side
from jaxlr.montecarlo._run import Case, run_untraced, start_cases
from jaxlr.montecarlo._summary import margin_of

_UNTRACED_TRIALS = 100


def compare(
    key: Array,
    matrix: ArrayLike | Factored | truths.Draw | None = None,
    *,
    rank: int | None = None,
    snr_db: float | Sequence[float] | None = None,
    budget: int | Sequence[int] | None = None,
    power: float | None = None,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    trials: int | None = None,
    hardware: PhaseShifters | None = None,
    arrays: Arrays | None = None,
    watch: Callable[[Any], object] | None = None,
    prior: Prior | None = None,
    sequence: ArrayLike | None = None,
) -> Any:
    """How well could this matrix be sensed with this many measurements, at this SNR?

    It gives a `Comparison`, `Curves` for a list of SNRs or of budgets, or a `Timeline` for a sequence.

    Args:
        matrix: The truth, or a function that draws one from a key for each trial. None gives the paper's
            setting: a new 20 x 50 matrix of rank 6 in each trial. A (K, M, N) stack is seen through one map,
            by sense, matching-pursuit, lmmse, least-squares or your own, by default on 2(M + N) measurements.
        rank: By default, suggested by the singular values.
        snr_db: 10 log10(mean |L_ij|^2 / sigma^2); by default 20, or sigma^2 = 0.1 in the paper's setting.
        budget: The most measurements; by default, what the planner would spend on three-step.
        power: By default 2MN, as in the paper.
        methods: Some of sense, three-step, two-step, subspace-pursuit, subspace-aware, gauss-newton,
            nuclear-norm, altmin, svp, niht, irls, variable-projection (which measures random entries),
            staircase, lmmse, least-squares, and matching-pursuit (OMP). One of your own is a function
            `(key, instrument, rank, budget, power)` that returns a matrix or an estimate; a dict gives it a
            name. It is refused if it overspends.
        trials: By default up to 1000, and fewer for the costly methods and your own.
        hardware: Keep every method to these phase shifters; the solvers get random beams. With no matrix,
            each trial draws a 32 x 128 channel of 4 paths, or of `rank`.
        arrays: The antennas, as for `sense`: a plane is numbered row by row, unless it says "by columns".
            With them sense fits angles, unless it follows a prior or a sequence, and matching-pursuit joins
            the default methods. Without them, OMP assumes two linear arrays. With no matrix, each trial draws
            a channel of 4 paths, or of `rank`, between these arrays.
        watch: Called with the result so far, each time that a method has finished.
        prior: The prior for sense, lmmse and least-squares. The last two then join the default methods, and
            measure its strongest eigenmatrices. With no prior, or on hardware, they use a random map. With
            no matrix, each trial draws one from the prior.
        sequence: (frames, M, N), in place of the matrix. Each frame has the SNR, the power and the budget,
            which is by default 2(M + N). The default methods are track, which is a `Tracker`; sense; reuse,
            in the column space that sense finds in the first frame; and with a prior lmmse. All but track
            and reuse take each frame alone.

    Notes:
        All methods get the same matrices and power, and as much of the budget as two-step can use. With
        hardware, arrays, a prior, a stack or a sequence, under dof, or for sense alone, they may use all of
        it. The time of a trial leaves out compiling; a short run is compiled lightly, so its trials can be
        eight times slower than a long one's.

        - sense has its defaults, and is not told the rank.
        - two-step and three-step take the most pilots that fit. Two-step splits its power evenly, and
        three-step as the planner would. The staircase has its default schedule. - subspace-pursuit takes as
        many rows as pilots. subspace-aware shares what is beyond dof evenly
          between its steps.
        - The solvers share one random map, which is Gaussian up to two million entries and `maps.fast`
          beyond. Those that take the rank are told the energy beyond it as noise.
        - matching-pursuit has one set of random beams, of any phase if no hardware is named.
        - lmmse uses the design for the prior. least-squares measures its strongest eigenmatrices at equal
          power, and does not shrink.
        - sp, nnm, mf, omp and ls are short for subspace-pursuit, nuclear-norm, altmin, matching-pursuit and
          least-squares.

        For a function that draws matrices, the SNR and the default rank come from its first 9 to 1000 draws.
        Curves have one rank throughout, and leave a method out where it cannot fit the budget.

    Examples:
        >>> import jax, jaxlr
        >>> table = jaxlr.compare(jax.random.key(0), budget=426, methods=["two-step"])
        >>> print(table.results[0]["count"], round(table.results[0]["nmse_db"]))
        426 -22
    """
    map_key, trial_key = jax.random.split(as_key(key))
    trials = None if trials is None else as_count("trials", trials, 1)
    if sequence is not None:
        defaults = DEFAULT_ON_A_SEQUENCE + WITH_A_PRIOR[:1] * (prior is not None)
        entrants = _entrants(defaults if methods is None else methods, hardware, is_sequence=True)
        if matrix is not None or _is_list(snr_db) or _is_list(budget):
            raise ValueError("a sequence stands in place of the matrix, and takes one SNR and one budget.")
        terms: Any = [snr_db], [budget], power, hardware, arrays, prior
        ((scene,),) = set_scenes(truths.of_a_sequence(sequence), rank, *terms)
        return _over_time(scene, entrants, methods is None, (map_key, trial_key), trials, watch)
    matrix = as_prior(prior).sample if matrix is None and prior is not None else matrix
    truth = _truth(matrix, rank, hardware, arrays, trial_key)
    chosen = _defaults(truth, hardware, arrays, prior) if methods is None else methods
    entrants = _entrants(chosen, hardware, is_stack=bool(truth.depth))
    grid = set_scenes(
        truth, rank, _listed("snr_db", snr_db), _listed("budget", budget), power, hardware, arrays, prior
    )
    if list(entrants) == ["sense"]:
        grid = [[dataclasses.replace(scene, is_shared=False) for scene in scenes] for scenes in grid]
    fields = [_set_up(entrants, scenes[0], map_key) for scenes in grid]
    if methods is None and "two-step" in fields[-1][1] and all(set(own) <= {"sense"} for own, _ in fields):
        raise ValueError(f"{fields[-1][1]['two-step']} Only the method sense needs no rank; name it alone.")
    for name in entrants if methods is not None else ():
        if all(name in skipped for _, skipped in fields):
            raise ValueError(fields[-1][1][name])
    points = [
        [_blank(scene, contenders, skipped, trial_key) for scene in scenes]
        for scenes, (contenders, skipped) in zip(grid, fields, strict=True)
    ]

    def found() -> Any:
        flat = tuple(itertools.chain(*points))
        return Curves(flat) if _is_list(snr_db) or _is_list(budget) else flat[0]

    # The user's own go first, so that a mistake shows at once. Of the defaults, two-step compiles soonest.
    def turn(name: str) -> bool:
        return name != "two-step" if methods is None else entrants[name] in SET_UP.values()

    runs = [
        (name, tables, functools.partial(_start, name, contenders[name], scenes, trial_key, trials))
        for name in sorted(entrants, key=turn)
        for tables, scenes, (contenders, _) in zip(points, grid, fields, strict=True)
        if name in contenders
    ]
    # The first row waits for no other program, if someone is watching.
    starts, alone = [start for *_, start in runs], 0 if watch is None else 1
    started = itertools.chain(side_by_side(starts[:alone]), side_by_side(starts[alone:]))
    for _, own in itertools.groupby(runs, key=operator.itemgetter(0)):
        for _, tables, _ in own:
            rows, device = next(started)()
            tables[:] = [_with_row(*pair, list(entrants), device) for pair in zip(tables, rows, strict=True)]
        if watch is not None:
            watch(found())
    return found()


def _over_time(
    scene: Scene,
    entrants: dict[str, Prepare],
    are_defaults: bool,
    keys: tuple[Array, Array],
    trials: int | None,
    watch: Callable[[Any], object] | None,
) -> Timeline:
    methods, skipped = _set_up(entrants, scene, keys[0])
    if skipped and not (are_defaults and methods):
        raise ValueError(next(iter(skipped.values())))
    found = Timeline(_settings(scene) | {"frames": scene.truth.length}, skipped, describe_devices())
    for run in side_by_side(
        [functools.partial(sequences.start, *pair, scene, keys[1], trials) for pair in methods.items()]
    ):
        course, device = run()
        found = dataclasses.replace(found, device=device, _courses=(*found._courses, course))
        if watch is not None:
            watch(found)
    return found


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _listed(name: str, value: Any) -> list[Any]:
    if not _is_list(value):
        return [value]
    values = np.asarray(list(value))
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number, or a list of one or more, got {brief(value)}.")
    if np.unique(values).size < values.size:
        raise ValueError(f"{name} repeats a value, got {values.tolist()}; give each once.")
    return values.tolist()


def _truth(
    matrix: Any, rank: int | None, hardware: PhaseShifters | None, arrays: Arrays | None, key: Array
) -> truths.Truth:
    if matrix is None:
        return truths.of_the_paper(rank) if hardware is arrays is None else truths.of_a_channel(rank, arrays)
    if callable(matrix):
        return truths.of_a_function(matrix, jax.jit(lambda index: keys_of(jax.random.fold_in(key, index))[0]))
    return truths.of_a_matrix(matrix)


def _defaults(
    truth: truths.Truth, hardware: PhaseShifters | None, arrays: Arrays | None, prior: Prior | None
) -> list[str]:
    if truth.depth:
        return list(ON_A_STACK)
    by_angles = () if arrays is None else ("matching-pursuit",)
    usual = DEFAULT_ON_HARDWARE if hardware else DEFAULT_METHODS + by_angles
    return [*usual, *WITH_A_PRIOR * (prior is not None)]


def _entrants(
    methods: Any, hardware: PhaseShifters | None, *, is_sequence: bool = False, is_stack: bool = False
) -> dict[str, Prepare]:
    """How to set up each method, by the name that it has in the results."""
    given = list(_named(methods)) if _is_list(methods) else []
    if not given:
        raise TypeError(f"methods must be a list of one or more names or functions, got {brief(methods)}.")
    entrants: dict[str, Any] = {}
    for name, method in given:
        if isinstance(method, str) and method in sequences.FOLLOWERS:
            if not is_sequence:
                raise ValueError(f"{method} goes from one frame to the next; give a sequence.")
        elif not callable(method):
            check_choice("each of methods", method, [*METHODS, *(sequences.FOLLOWERS if is_sequence else ())])
            if method not in (possible := methods_for(on_hardware=hardware is not None, on_a_stack=is_stack)):
                why = "does not work on phase shifters"
                if is_stack:
                    why = "measures one matrix, but this is a stack (for frames in time, give a sequence)"
                raise ValueError(f"{method} {why}; choose from {', '.join(possible)}.")
        if entrants.setdefault(name, method) != method:
            raise ValueError(
                f"two methods are called {name!r}; name them in a dict, as in {{'mine': function}}."
            )
    return {
        name: functools.partial(prepare_own, method)
        if callable(method)
        else (SET_UP | sequences.FOLLOWERS)[method]
        for name, method in entrants.items()
    }


def _named(methods: Any) -> Iterator[tuple[str, Any]]:
    for entry in [methods] if isinstance(methods, Mapping) else methods:
        if isinstance(entry, Mapping):
            yield from ((str(name), method) for name, each in entry.items() for _, method in _named([each]))
        elif callable(entry):
            name = name_of(entry)
            yield f"your {name}" if canonical(name) in METHODS else name, entry
        else:
            yield (canonical(entry),) * 2 if isinstance(entry, str) else ("", entry)


def _set_up(
    entrants: dict[str, Prepare], scene: Scene, key: Array
) -> tuple[dict[str, Contender], dict[str, str]]:
    """The methods that fit the budget, and for the others why not."""
    contenders, skipped = {}, {}
    for name, prepare in entrants.items():
        try:
            contenders[name] = prepare(scene, key)
        except ValueError as error:
            skipped[name] = str(error)
    return contenders, skipped


def _settings(scene: Scene) -> dict[str, Any]:
    settings = {name: getattr(scene, name) for name in ("shape", "rank", "noise", "power", "budget")}
    if scene.hardware is not None:
        settings |= {"hardware": dataclasses.asdict(scene.hardware)}
    if scene.hardware or scene.arrays:
        settings |= {"arrays": layouts_for(scene.shape, scene.arrays)}
    if scene.truth.depth:
        settings |= {"subcarriers": scene.truth.depth}
    return settings | {"snr_db": scene.snr_db, "dtype": scene.dtype.name}


def _blank(scene: Scene, contenders: dict[str, Contender], skipped: dict[str, str], key: Array) -> Comparison:
    """The comparison before any method has run."""
    bounds: tuple[float, float, Any] = math.nan, math.nan, None  # those of one matrix do not hold for a stack
    if not scene.truth.depth:
        least = theory.count(scene.shape, scene.rank, scene.rank)  # matching pursuit can do with less
        planned = plan(**scene.planning(), budget=max(scene.budget, least))
        bounds = in_decibels(scene.truth.tail(scene.rank)), in_decibels(planned.floor_nmse), planned
    return Comparison(
        _settings(scene),
        [],
        skipped,
        *bounds,
        describe_devices(),
        functools.partial(_first_trial, scene, contenders, key),
    )


def _with_row(table: Comparison, row: dict[str, Any], order: list[str], device: str) -> Comparison:
    rows = sorted([*table.results, row], key=lambda each: order.index(each["method"]))
    return dataclasses.replace(table, results=rows, device=device)


def _start(
    name: str, contender: Contender, scenes: list[Scene], key: Array, trials: int | None, pool: Executor
) -> Callable[[], tuple[list[dict[str, Any]], str]]:
    """Start to compile a method. The function returned gives its row at each SNR, and the device."""
    trial, tunings = functools.partial(score, scenes[0], contender), list(map(contender.tune, scenes))
    cases = [Case(trial, (scene.noise, tuning)) for scene, tuning in zip(scenes, tunings, strict=True)]
    with comparing(name):
        can_trace = is_traceable(scenes[0], contender, key)
        compiled = start_cases(cases, key, trials or contender.trials, pool) if can_trace else None

    def run() -> tuple[list[dict[str, Any]], str]:
        count = trials or min(contender.trials, _UNTRACED_TRIALS)
        with comparing(name):
            summaries = compiled() if compiled else [run_untraced(case, key, count) for case in cases]
        for summary in summaries if contender.is_own else ():
            check_spending(name, scenes[0], summary)
        settings = contender.settings | ({} if compiled else {"compiled": False})
        rows = [
            _row(name, summary, settings | tuning, scenes[0].hardware)
            for summary, tuning in zip(summaries, tunings, strict=True)
        ]
        return rows, summaries[0].device

    return run


def _first_trial(scene: Scene, contenders: dict[str, Contender], key: Array, name: str) -> tuple[Any, Any]:
    def sense(key: Array) -> tuple[Any, Any]:
        return sensed(scene, contenders[name], key, scene.noise, contenders[name].tune(scene))[:2]

    return (jax.jit(sense) if is_traceable(scene, contenders[name], key) else sense)(
        jax.random.fold_in(key, 0)
    )


def _row(
    name: str, summary: Summary, settings: dict[str, Any], hardware: PhaseShifters | None
) -> dict[str, Any]:
    mean, codes, count = summary.mean["nmse"], summary.values["code"], round(summary.mean["count"])
    margin = margin_of(summary.stderr["nmse"], summary.trials - summary.nonfinite)
    return {
        "method": name,
        "count": count,
        "power": float(f"{summary.mean['power']:.{np.finfo(summary.values['power'].dtype).precision - 1}g}"),
        "nmse_db": in_decibels(mean),
        "low_db": in_decibels(mean - margin),
        "high_db": in_decibels(mean + margin),
        "median_db": in_decibels(summary.median["nmse"]),
        "trials": summary.trials,
        "seconds_per_trial": summary.seconds / summary.trials,
        "flagged": round((1 - summary.mean["ok"]) * summary.trials),
        "nonfinite": summary.nonfinite,
        "status": flag_of(codes),
        "settings": settings,
        **({} if hardware is None else {"uses": count // hardware.chains}),
        "overconfident": round(summary.mean["overconfident"] * summary.trials),
    }
