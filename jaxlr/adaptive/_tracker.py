"""Sensing a matrix again and again."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr._core.checks import Scalar, Shape, as_count, as_positive, as_shape, is_concrete
from jaxlr._core.compiling import quick_jit
from jaxlr._core.hardware import PhaseShifters
from jaxlr._core.memory import require_device_memory
from jaxlr._core.precision import float_dtype
from jaxlr._core.printing import brief
from jaxlr._core.pytree import Pytree, static
from jaxlr._core.status import warn_unless_ok
from jaxlr._linalg import real_dtype
from jaxlr._prior.prior import Prior, as_prior
from jaxlr.adaptive._instrument import Instrument, Simulation, spec_of
from jaxlr.adaptive._policy import Spec
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._run import Run, completed
from jaxlr.adaptive._start import start
from jaxlr.adaptive._tracking.frame import FrameSizes
from jaxlr.adaptive._tracking.memory import Memory, first_memory
from jaxlr.adaptive._tracking.policy import Tracked
from jaxlr.maps._beams import Beams

_COPIES = 12  # of its largest arrays, at once


class Tracker(Pytree):
    """`sense` for a matrix that changes, with a prior that each frame's measurements update.

    It learns whether the entries persist from frame to frame, or only the subspaces, or nothing, and spends
    each frame's budget accordingly. It is an immutable pytree of fixed size, so it can be the carry of
    `lax.scan`.

    Args:
        shape: (M, N).
        budget: The most measurements in a frame, checks included. It may be far under M + N.
        power: P, for one frame.
        prior: The prior of the first frame. Its mean and covariance are kept for as long as they predict
            well.
        rounds: The most rounds in a frame, from 2 up. Only a frame that searches takes more than two.
        checks: How many random measurements end a frame; by default one in 16, and at most 12 channel uses.
            Without any, nothing corrects the predicted error.
        hardware: Ask only for beams that these phase shifters can make.
        dtype: The precision of what it keeps.

    Notes:
        - A frame in which there is only noise is `LOST`. The subspaces are then forgotten, and found again
          later. If a fresh search has once done badly, hundreds of frames can pass before the next.
        - The prediction allows for a drift too small to see, so it is about 5 dB too high if the subspaces
          are exactly fixed. It is never under 100 rounding units of the matrix. It can stay too low after an
          unstated drop in the noise, from a prior fitted to a noisy past, or on quantised measurements.
        - Given its true prior, it is within 1 dB of a dense Kalman filter that knows rho. It can be 2 dB
          behind for a nearly white prior, and over 4 dB at an SNR of -20 dB.
        - It weights each measurement by its own variance, but ignores correlations, and does not move power
          to suit the noise.
        - It takes two eigendecompositions a frame, so sides are limited to a few thousand.
        - Its choices turn on rounding, so a long run repeats exactly only in the same program on the same
          device. Derivatives see the learned bases and variances as constants.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> tracker = jaxlr.Tracker((16, 32), budget=32, power=1024.0)
        >>> tracker, estimate = tracker.step(key, instrument)
        >>> print(tracker.frames, estimate.count <= 32)
        1 True
    """

    shape: Shape = static()
    budget: int = static()
    power: Array
    rounds: int | None = static()
    checks: int | None = static()
    hardware: PhaseShifters | None = static()
    _is_complex: bool = static()  # known to be, before any frame
    _memory: Memory

    def __init__(
        self,
        shape: Shape,
        budget: int,
        power: Scalar,
        prior: Prior | None = None,
        *,
        rounds: int | None = None,
        checks: int | None = None,
        hardware: PhaseShifters | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        shape, dtype = as_shape(shape), float_dtype(dtype)
        real, prior = real_dtype(dtype), None if prior is None else as_prior(prior, shape, "the tracker")
        sizes = FrameSizes.of(Spec(shape, None, real, False).on(hardware), budget, checks)
        stored, dense = jnp.result_type(real, 1j), int(budget) if hardware else 1 + sum(sizes.probes)
        size = _COPIES * (dense * math.prod(shape) + max(shape) ** 2 + int(budget)) * stored.itemsize
        require_device_memory(size, f"Tracking a {shape[0]} x {shape[1]} matrix", "Use sense on each frame.")
        kinds = dtype, real if prior is None else prior.dtype, hardware._dtype(real) if hardware else real
        self._set(
            shape=shape,
            budget=int(budget),
            power=as_positive("power", power).astype(real),
            rounds=None if rounds is None else as_count("rounds", rounds, 2, why="a look, and the reads"),
            checks=None if checks is None else sizes.checks,
            hardware=hardware,
            _is_complex=jnp.result_type(*kinds).kind == "c",
            _memory=first_memory(shape, int(budget), stored, prior),
        )

    @property
    def frames(self) -> Array:
        """How many frames it has learned from."""
        return self._memory.frames

    @property
    def changed(self) -> Array:
        """Whether the last frame was far from its forecast: in other directions, or 10 dB off in energy."""
        return self._memory.has_changed

    @property
    def correlation(self) -> Array:
        """The size of the correlation between one frame's values and the next's, as learned so far."""
        return jnp.abs(self._memory.correlation) * (self._memory.spread > 0)

    @property
    def lasts(self) -> str:
        """What it now takes from one frame to the next: "values", "subspaces" or "nothing"."""
        if not is_concrete(self._memory) or self.frames.ndim:
            raise TypeError("lasts is a word, for one tracker outside a trace; use correlation there.")
        if self._memory.is_blank or self._memory.is_afresh:
            return "nothing"
        return "values" if self.correlation**2 > 0.5 else "subspaces"

    def step(self, key: Array, instrument: Instrument) -> tuple[Self, AdaptiveEstimate]:
        """Measure the next frame. It gives the tracker after that frame, and an estimate as `sense` does.

        A frame that is not finite, clipped or silent teaches nothing, and the tracker comes back as it was.
        An exception from the instrument carries the frame so far as its `run`, for `update` once finished.
        """
        after, found = (_compiled if isinstance(instrument, Simulation) else _stepped)(self, key, instrument)
        warn_unless_ok(found, stacklevel=2)
        return after, found

    def start(self, key: Array, noise: ArrayLike | None = None) -> Run:
        """The next frame as a `Run`, to ask and tell. `noise` is as for an `Instrument`."""
        return start(key, Tracked.name, self.shape, noise, dtype=self._memory.unit.dtype, tracker=self)

    def update(self, run: Run) -> Self:
        """The tracker after a run that its `start` began, and that is done."""
        if not (isinstance(run, Run) and isinstance(run._machine, Tracked)):
            raise TypeError(f"update takes the run that tracker.start gave, got {brief(run)}.")
        if not run.done:
            raise ValueError(
                f"the run still asks for step {run.step}. Finish it; or, to skip this frame, go on with the "
                "tracker as it is."
            )
        own = run._machine.tracker
        if is_concrete(self, own) and not all(map(np.array_equal, *map(jax.tree.leaves, (self, own)))):
            raise ValueError(
                f"the run was started by another tracker, of {own.frames} frames, and this one has "
                f"{self.frames}. Give each run once, to the tracker that started it."
            )
        # A run that was stored when done holds its estimate, and has not been played again.
        policy: Any = run._machine if run._stored is None else Run._after(run._machine, run.rounds)._machine
        return self._replace(_memory=policy.memory_after(run._estimate()))

    def _headlines(self) -> dict[str, str | None]:
        try:
            learned = {"frames": brief(self.frames), "lasts": repr(self.lasts)}
        except (AttributeError, TypeError):  # it is traced, a batch, or holds placeholders
            learned = {}
        unset = (name for name in ("rounds", "checks", "hardware") if getattr(self, name) is None)
        return {"shape": brief(self.shape)} | learned | dict.fromkeys(unset)


def _stepped(tracker: Any, key: Array, instrument: Instrument) -> tuple[Any, AdaptiveEstimate]:
    spec = spec_of(instrument)
    spec.require_matrix("a Tracker")
    policy = Tracked.begin(spec, key, tracker=tracker)
    if instrument.traceable and policy.dtype.kind != "c" and not is_concrete(tracker._memory):
        # A traced memory cannot say whether it is complex, but the type of a measurement can.
        probe = Beams(*(jnp.ones((side, 1), spec.precision) for side in spec.shape))
        policy = policy._replace(dtype=jax.eval_shape(lambda: instrument._read(1, probe, None)).dtype)
    policy, found = completed(policy, instrument)
    return tracker._replace(_memory=policy.memory_after(found)), found


_compiled = quick_jit(_stepped)
