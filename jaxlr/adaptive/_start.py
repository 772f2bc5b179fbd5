"""Begin any adaptive method by name, to step it by hand."""

import inspect
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core.checks import check_choice
from jaxlr._core.covariance import as_noise
from jaxlr._core.precision import float_dtype
from jaxlr._linalg import real_dtype
from jaxlr.adaptive._instrument import spec_for
from jaxlr.adaptive._policy import Policy, Spec
from jaxlr.adaptive._reuse import Reuse, reuse
from jaxlr.adaptive._run import Run
from jaxlr.adaptive._sense import Sense, sense
from jaxlr.adaptive._staircase.policy import Staircase, staircase
from jaxlr.adaptive._subspace_aware import SubspaceAware, subspace_aware
from jaxlr.adaptive._subspace_pursuit import SubspacePursuit, subspace_pursuit
from jaxlr.adaptive._three_step import ThreeStep, three_step
from jaxlr.adaptive._tracking.policy import Tracked, track
from jaxlr.adaptive._two_step import TwoStep, two_step

# Each method's function, whose signature holds its keywords and their defaults, and its policy.
POLICIES: dict[str, tuple[Callable[..., Any], type[Policy]]] = {
    policy.name: (function, policy)
    for function, policy in (
        (staircase, Staircase),
        (three_step, ThreeStep),
        (two_step, TwoStep),
        (sense, Sense),
        (track, Tracked),
        (reuse, Reuse),
        (subspace_pursuit, SubspacePursuit),
        (subspace_aware, SubspaceAware),
    )
}


def start(
    key: Array | None,
    method: str,
    shape: tuple[int, ...],
    noise: ArrayLike | None = None,
    *,
    dtype: DTypeLike | None = None,
    **keywords: Any,
) -> Run:
    """A `Run` of an adaptive method: ask it for a map, and tell it the measurements, until it is done.

    It asks for the same maps as the method's function does with this key.

    Args:
        key: The method's key. "reuse" takes none, and ignores it.
        method: "sense", "staircase", "three-step", "two-step", "reuse", "subspace-pursuit" or
            "subspace-aware". A `Tracker` has its own `start`.
        shape: (M, N), or for "sense" that of a stack, (K, M, N).
        noise: As for an `Instrument`.
        dtype: The precision of the first map. Later ones follow the measurements.
        keywords: The method's own, such as `rank` and `power`.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> run = jaxlr.start(key, "three-step", (16, 32), 0.01, rank=2, pilots=5, power=1024.0)
        >>> while not run.done:
        ...     run = run.tell(instrument.measure(run.step, run.ask()))
        >>> print(len(run.rounds), run.estimate().status)
        3 ok
    """
    precision = real_dtype(float_dtype(dtype))
    spec = spec_for(shape, None if noise is None else as_noise(noise), precision, takes_padding=False)
    return Run._of(begin(spec, key, method, keywords))


def begin(spec: Spec, key: Array | None, method: str, keywords: dict[str, Any]) -> Policy:
    """The named method's policy, with its function's defaults."""
    method = method.replace("_", "-") if isinstance(method, str) else method
    check_choice("method", method, POLICIES)
    function, policy = POLICIES[method]
    parameters = inspect.signature(function).parameters
    own = [parameter for name, parameter in parameters.items() if name not in ("key", "instrument")]
    try:
        bound = inspect.Signature(own).bind(**keywords)
    except TypeError as error:
        names = ", ".join(parameter.name for parameter in own)
        raise TypeError(f"{method}: {error}. Its keywords are {names}.") from None
    bound.apply_defaults()
    return policy.for_spec(spec, key, **bound.arguments)


def to_record(run: Run) -> dict[str, Any]:
    """What a file must hold of a run. The names are part of its format."""
    spec, settled = run._machine.spec, run._machine.arguments()
    settled |= {} if spec.hardware is None else {"hardware": spec.hardware}
    own = inspect.signature(POLICIES[run.method][0]).parameters
    return {
        "method": run.method,
        "shape": run.shape,
        "noise": spec.noise,
        "precision": spec.precision.name,
        "takes_padding": spec.takes_padding,
        "key": settled.pop("key"),
        "keywords": {name: value for name, value in settled.items() if name in own},
        "rounds": run.rounds,
        "asked": run._asked,
        "estimate": run._estimate() if run.done else None,
    }


def from_record(record: dict[str, Any]) -> Run:
    """Undo `to_record`. An unfinished run is played again from its measurements.

    Should the method now ask for other maps than it did, the stored ones count as applied in their place.
    """
    noise = None if record["noise"] is None else as_noise(record["noise"])
    spec = spec_for(record["shape"], noise, float_dtype(record["precision"]), record["takes_padding"])
    policy = begin(spec, record["key"], record["method"], record["keywords"])
    if record["estimate"] is not None:
        return Run(policy.steps + 1, record["rounds"], policy, None, None, False, record["estimate"])
    return Run._after(policy, record["rounds"])._replace(_asked=record["asked"])
