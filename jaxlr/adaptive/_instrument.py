"""The only way in which an adaptive method learns about the matrix."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlr._core import random
from jaxlr._core.checks import as_count, as_key, as_stack_shape, is_concrete
from jaxlr._core.covariance import as_noise, colour, noise_at
from jaxlr._core.estimate import Factored, as_matrices
from jaxlr._core.precision import at_precision, float_dtype
from jaxlr._core.pytree import Pytree, static
from jaxlr._linalg import real_dtype
from jaxlr.adaptive._policy import Spec
from jaxlr.maps._base import Map, as_measurements, check_map, over_stack
from jaxlr.maps._beams import hardware_of
from jaxlr.maps._frames import Frame


class Instrument(Pytree):
    """A device that measures an unknown matrix.

    Args:
        measure: `measure(step, map)` returns the `(map.count,)` noisy measurements of `map(L)`. It is called
            once a step, from step 1, and may be plain Python with side effects: it gets concrete arrays and
            no all-zero row.
        shape: (M, N); or (K, M, N) for a stack of K matrices that every map measures at once, such as the
            subcarriers of a channel. `measure` then returns `(K, map.count)`.
        noise: The variance of a measurement, or None to estimate it. A vector or a covariance
            describes all the measurements of a run, in the order in which they are taken.
        traceable: Set it if `measure` is a pure JAX function, to use the instrument under `jit`, `vmap`
            or `grad`. With an estimated rank, its maps are then padded with all-zero rows.

    Examples:
        >>> import jax, jaxlr, numpy as np
        >>> hidden = np.outer(np.arange(1.0, 9.0), np.arange(1.0, 11.0))
        >>> def measure(step, sensing):  # your device
        ...     return np.asarray(sensing.to_dense()) @ hidden.ravel(order="F")
        >>> device = jaxlr.Instrument(measure, shape=(8, 10), noise=0.0)
        >>> estimate = jaxlr.two_step(jax.random.key(0), device, rank=1, pilots=5, power=160.0)
        >>> print(np.allclose(estimate, hidden, rtol=1e-3))
        True
    """

    shape: tuple[int, ...] = static()
    noise: Array | None
    traceable: bool = static()
    _measure: Any = static()

    def __init__(
        self,
        measure: Callable[[int, Map], ArrayLike],
        shape: tuple[int, ...],
        noise: ArrayLike | None = None,
        *,
        traceable: bool = False,
    ) -> None:
        if not callable(measure):
            raise TypeError(
                f"measure must be a function (step, map) -> measurements, got {type(measure).__name__}."
            )
        noise = None if noise is None else as_noise(noise)
        self._set(shape=checked_shape(shape, noise), noise=noise, traceable=traceable, _measure=measure)

    def measure(self, step: int, sensing: Map) -> Array:
        """The checked measurements of one map. Coloured noise is that of a run's first measurements."""
        step = as_count("step", step, 0, 2**15)
        check_map(sensing)
        if self.noise is not None and self.noise.ndim and len(self.noise) < sensing.count:
            raise ValueError(
                f"noise describes {len(self.noise)} measurements, but the map makes {sensing.count}."
            )
        return self._read(step, sensing, None)

    @property
    def _precision(self) -> np.dtype:
        return float_dtype()

    @property
    def _depth(self) -> int | None:
        return self.shape[0] if len(self.shape) == 3 else None

    def _read(self, step: int, sensing: Map, slots: Array | None) -> Array:
        """Measure. `slots` gives each measurement's place in the run, if there is a run."""
        if not (self.traceable or is_concrete(sensing)):
            raise TypeError(
                "this instrument's measure is never traced, so it cannot run under jit, vmap, grad or "
                "monte_carlo. Call the method directly, use jaxlr.simulate, or pass traceable=True."
            )
        try:
            measurements = self._measure(step, sensing)
        except Exception as error:
            error.add_note(
                f"Raised by the instrument in step {step}, asked for {sensing.count} measurements."
            )
            raise
        return as_measurements(
            f"what measure returned in step {step}", measurements, sensing.count, self._depth
        )


class Simulation(Instrument):
    """An instrument that adds Gaussian noise to the measurements of a matrix that it holds."""

    _key: Array
    _truth: Array | Factored
    _true_noise: Array
    _drawn: Any = None
    _counts: tuple[int, ...] = static(default=())
    _before: tuple[int, int] = static(default=(0, 0))  # the steps and the measurements of an earlier part

    @property
    def _precision(self) -> np.dtype:
        return real_dtype(self._truth.dtype)

    def _seen_through(self, rows: Frame, columns: Frame) -> Self:
        """The simulation of rows^H L columns, for unitary frames."""
        truth = self._truth
        if isinstance(truth, Factored):
            return self._replace(_truth=Factored(rows.analyse(truth.left), columns.combine(truth.right)))
        return self._replace(_truth=rows.analyse(columns.combine(truth)))

    def _run_noise(self, dtype: np.dtype, counts: tuple[int, ...] = ()) -> Array:
        """The noise of a whole run. Coloured noise is one draw, since the steps may be correlated."""
        noise = at_precision(self._true_noise, dtype)
        dtype = jnp.result_type(dtype, noise)
        if noise.ndim:
            return colour(noise, random.normal(self._key, noise.shape[:1], dtype, random.Stream.NOISE))
        return colour(noise, random.normal_runs(self._key, counts, dtype, random.Stream.NOISE + 1))

    def _drawn_for(self, counts: tuple[int, ...]) -> Self:
        """With the noise of a run of such steps drawn at once, which compiles one draw for them all."""
        return self._replace(_drawn=self._run_noise(self._truth.dtype, counts), _counts=counts)

    def _read(self, step: Any, sensing: Map, slots: Array | None) -> Array:
        clean = sensing(self._truth)
        if self._depth:
            places = jnp.arange(clean.size).reshape(clean.shape)
            return clean + over_stack(
                lambda own: self._noise(step, sensing, clean.dtype, None, own, clean.size), places
            )
        if self._drawn is not None:
            return clean + self._drawn[sum(self._counts[: step - 1]) : sum(self._counts[:step])]
        return clean + self._noise(step, sensing, clean.dtype, slots, jnp.arange(len(clean)), len(clean))

    def _noise(
        self, step: Any, sensing: Map, dtype: np.dtype, slots: Array | None, places: Array, count: Any
    ) -> Array:
        """That of the measurements at these `places` among a step's `count`, which padding may move."""
        noise, hardware = at_precision(self._true_noise, dtype), hardware_of(sensing)
        if noise.ndim and slots is not None:
            return self._run_noise(dtype)[self._before[1] + slots]
        own, stream = (
            noise_at(noise, places),
            jnp.uint32(random.Stream.NOISE + self._before[0]) + jnp.uint32(step),
        )
        dtype = jnp.result_type(dtype, own)
        if hardware is None or not hardware.noise_before_combiner:
            return colour(own, random.normal_at(self._key, stream, places, dtype))
        if own.ndim:
            raise ValueError(f"noise before the combiner must be one variance, got shape {noise.shape}.")
        chains, antennas = hardware.chains, jnp.arange(self.shape[-2])[:, None]
        by_use = antennas * (count // chains) + places[None, ::chains] // chains
        at_antennas = jnp.repeat(random.normal_at(self._key, stream, by_use, dtype), chains, axis=1)
        return colour(own, jnp.sum(jnp.conj(sensing.beams()[0]) * at_antennas, axis=0))


def simulate(
    key: Array, truth: ArrayLike | Factored, noise: ArrayLike, *, hide_noise: bool = False
) -> Instrument:
    """An instrument that measures `truth` in Gaussian noise, and works under `jit`, `vmap` and `grad`.

    The noise is a function of the key and the step, so take a new key for a new run. A `Factored` truth
    is not multiplied out. With `hide_noise`, methods are not told the noise and must estimate it.
    A (K, M, N) `truth` is a stack: each map measures all of it, in independent noise of one variance.

    Examples:
        >>> import jax, jaxlr
        >>> truth_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
        >>> channel = jaxlr.synthetic.mmwave_channel(truth_key, (16, 32), paths=2)
        >>> instrument = jaxlr.simulate(noise_key, channel, noise=0.01)
        >>> instrument.measure(1, jaxlr.maps.gaussian(key, (16, 32), count=60)).shape
        (60,)
    """
    truth, noise = as_matrices("truth", truth), as_noise(noise)
    if hide_noise and noise.ndim:
        raise ValueError(
            f"only white noise can be estimated; hide_noise needs one variance, got {noise.shape}."
        )
    return Simulation(
        checked_shape(truth.shape, noise),
        None if hide_noise else noise,
        True,
        None,
        as_key(key),
        truth,
        noise,
    )


def checked_shape(shape: Any, noise: Array | None) -> tuple[int, ...]:
    """That of a matrix, or of a stack in white noise."""
    depth, matrix = as_stack_shape(shape)
    if depth and noise is not None and noise.ndim:
        raise ValueError(
            f"the noise of a stack must be one variance or None, got shape {noise.shape}. If it differs "
            "between the subcarriers, divide each one's measurements by its own deviation."
        )
    return (depth, *matrix) if depth else matrix


def spec_for(shape: Any, noise: Array | None, precision: np.dtype, takes_padding: bool) -> Spec:
    """The spec of an instrument of this shape, which may be a stack's."""
    depth, matrix = as_stack_shape(checked_shape(shape, noise))
    return Spec(matrix, noise, precision, takes_padding, depth=depth)


def spec_of(instrument: Any) -> Spec:
    """What a method may know of an instrument."""
    if not isinstance(instrument, Instrument):
        raise TypeError(
            f"instrument must be an Instrument, got {type(instrument).__name__}; "
            "for a matrix in hand, use jaxlr.simulate(key, matrix, noise)."
        )
    return spec_for(instrument.shape, instrument.noise, instrument._precision, instrument.traceable)
