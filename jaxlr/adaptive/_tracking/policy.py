"""A frame of a tracker: `sense`, with a forecast for its prior."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr._core.checks import all_finite, as_key, is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.estimate import frobenius_norm
from jaxlr._core.pytree import static
from jaxlr._core.status import Status, first_fault, is_bad_input
from jaxlr._inference import thresholds
from jaxlr._inference.repeats import Repeats
from jaxlr._linalg import epsilon, hermitian, matmul, norm, sqrt
from jaxlr._prior.prior import Prior
from jaxlr.adaptive._guided.choice import Choice
from jaxlr.adaptive._guided.policy import Guided, GuidedQuery, search_after
from jaxlr.adaptive._guided.survey import Belief
from jaxlr.adaptive._instrument import Instrument
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import drive
from jaxlr.adaptive._tracking.frame import Frame, FrameSizes
from jaxlr.adaptive._tracking.learning import learned
from jaxlr.adaptive._tracking.memory import Memory
from jaxlr.adaptive._tracking.outcome import outcome_of

_ROUNDING = 100  # units, that build up over the frames and that no check can tell from the noise
_SEARCHABLE = 0.95  # of M + N; with fewer measurements left, a search cannot find even one direction whole


def track(key: Array, instrument: Instrument, *, tracker: Any) -> AdaptiveEstimate:
    """One frame, with the signature by which `start` and a stored run know a method."""
    return drive(Tracked, **locals())


class Tracked(Guided):
    """The `tracker` at work in this `dtype`. `looked` is the frame after its first round."""

    name: ClassVar[str] = "track"
    tracker: Any = None
    looked: Any = None
    dtype: Any = static(default=None)

    @classmethod
    def begin(cls, spec: Spec, key: Array, *, tracker: Any) -> Self:  # type: ignore[override]
        if not isinstance(getattr(tracker, "_memory", None), Memory):
            raise TypeError(f"tracker must be a jaxlr.Tracker, got {type(tracker).__name__}.")
        if spec.shape != tracker.shape:
            raise ValueError(
                f"the tracker is for shape {tracker.shape}, but the instrument has {spec.shape}."
            )
        if tracker._memory.unit.ndim:
            raise ValueError("this is a batch of trackers; take them one at a time, with vmap.")
        spec, key, budget = spec.on(tracker.hardware), as_key(key), tracker.budget
        sizes = FrameSizes.of(spec, budget, tracker.checks)
        search = search_after(
            spec, sizes, key, budget, tracker.power, tracker.rounds, _SEARCHABLE * sum(spec.shape)
        )
        was_complex = tracker._memory.is_complex
        is_complex = tracker._is_complex or (is_concrete(was_complex) and bool(was_complex))
        dtype = jnp.result_type(spec.precision, 1j) if is_complex else spec.precision
        return cls(
            spec,
            sizes,
            budget,
            tracker.rounds,
            key,
            tracker.power,
            None,
            search,
            tracker=tracker,
            dtype=dtype,
        )

    def arguments(self) -> dict[str, Any]:
        return {"key": self.key, "tracker": self.tracker}

    def absorb(self, step: int, query: GuidedQuery, measurements: Array) -> Self:
        policy = super().absorb(step, query, measurements)
        return policy._replace(looked=policy.survey) if step == 1 else policy

    def estimate(self) -> AdaptiveEstimate:
        return _judged(super().estimate(), self.tracker._memory, self.looked, self.survey, self.choice)

    def amended_prior(self) -> Prior | None:
        if self.choice.explores and not self.choice.has_base:
            return None
        frame, unit = self.survey, self.survey.unit
        table, bases = (
            frame.amended.variances.reshape(self.spec.shape),
            (frame.forecast.left, frame.forecast.right),
        )
        rows, columns = (
            matmul(basis * (table.sum(axis) * unit / sqrt(table.sum()))[None, :], hermitian(basis))
            for basis, axis in zip(bases, (1, 0), strict=True)
        )
        mean = self.estimate().matrix if self.choice.has_base else self._belief().mean * unit
        return Prior._of_sides(rows, columns, mean)

    def memory_after(self, found: AdaptiveEstimate) -> Memory:
        """As the tracker stores it, given the finished estimate."""
        return _memory_after(self.tracker._memory, self.looked, self.survey, self.choice, found)

    def _begun(self) -> Frame:
        return _start(self.spec, self.sizes, self.dtype, self.key, self.tracker._memory, self.power)

    def _chosen(self) -> Choice:
        return _choose(self.survey, self.search is not None)

    def _belief(self) -> Belief:
        return _belief(self.survey)


def _begun(spec: Spec, sizes: Any, dtype: np.dtype, key: Array, memory: Memory, power: Array) -> Frame:
    return Frame.start(spec, sizes, key, memory.working(dtype), power)


@quick_jit
def _belief(frame: Frame) -> Belief:
    now = frame.amended
    return Belief(
        matrix=frame.matrix,
        mse=now.errors.sum(),
        mean=now.level * frame.forecast.matrix,
        scale=now.scale,
        floor=now.floor,
        repeats=Repeats.none(1, now.coefficients.dtype),
        noise=frame.noise,
        bound=now.errors.sum(),
        stale=now.floor * frame.sizes.entries,
        has_outlier=now.has_outlier,
    )


@quick_jit
def _judged(
    found: AdaptiveEstimate, before: Memory, looked: Frame, last: Frame, choice: Choice
) -> AdaptiveEstimate:
    # A search that finds little has only noisy checks to go by, and the first round knew better.
    unit, predicted = looked.unit, found.predicted_mse
    more = thresholds.MISSED * norm(found.matrix / unit - choice.base) ** 2
    most = jnp.maximum(looked.amended.errors.sum(), more) * unit * unit
    predicted = jnp.where(choice.has_base & (found.code == 0), jnp.minimum(predicted, most), predicted)
    predicted = jnp.maximum(predicted, (_ROUNDING * epsilon(predicted) * frobenius_norm(found)) ** 2)
    is_noisy = (before.deviation if looked.given is None else looked.given) > 0
    code = first_fault(
        (is_bad_input(found.code), found.code),
        (is_noisy & (looked.is_silent | (last.is_silent & ~choice.explores)), Status.SILENT),
        (found.code != 0, found.code),
        (sqrt(predicted) > frobenius_norm(found), Status.LOST),
    )
    return found._replace(predicted_mse=predicted, code=code)


@quick_jit
def _memory_after(
    before: Memory, looked: Frame, last: Frame, choice: Choice, found: AdaptiveEstimate
) -> Memory:
    after = learned(outcome_of(looked, last, choice, found), found.matrix)
    is_zero = looked.is_silent & jnp.where(choice.explores, found.rank == 0, last.is_silent)
    is_faulty = (found.code == Status.SATURATED.value) | (found.code == Status.SILENT.value)
    is_void = is_bad_input(found.code) | is_faulty | is_zero | ~all_finite(after) | ~(after.unit > 0)
    return jax.tree.map(lambda old, new: jnp.where(is_void, old, new.astype(old.dtype)), before, after)


_start, _choose = quick_jit(_begun, 1, 2), quick_jit(Frame.choose, 1)
