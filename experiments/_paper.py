"""The paper's setting, its trial, and its methods at a count p of measurements."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxlr
from jaxlr import Estimate, Instrument, solvers

SHAPE, RANK, POWER = (20, 50), 6, 2000.0
NOISES = (1e-3, 1e-2, 1e-1, 1.0)
AXES: dict[str, Any] = {"xlabel": "noise variance", "ylabel": "NMSE (dB)"}


def trial(key: Array, method: Callable[..., Estimate], noise: Array, **settings: Any) -> Array:
    """The NMSE of a method. Every method and setting sees the same matrices."""
    truth_key, noise_key, method_key = jax.random.split(key, 3)
    truth = jaxlr.synthetic.low_rank(truth_key, SHAPE, RANK)
    return jaxlr.nmse(method(method_key, jaxlr.simulate(noise_key, truth, noise), **settings).matrix, truth)


def two_step(key: Array, instrument: Instrument, p: int) -> Estimate:
    pilots = (p - RANK * SHAPE[1]) // (SHAPE[0] - RANK)  # p = mM + r(N - m)
    return jaxlr.two_step(key, instrument, RANK, pilots=pilots, power=POWER)


def sp(key: Array, instrument: Instrument, p: int) -> Estimate:
    lines = p // sum(SHAPE)
    return jaxlr.adaptive.subspace_pursuit(key, instrument, RANK, pilots=lines, rows=lines, power=POWER)


def on_gaussian_map(
    solver: Callable[..., Estimate], dtype: Any, key: Array, instrument: Instrument, p: int
) -> Estimate:
    """One map serves all the trials, at the adaptive methods' power."""
    with jax.ensure_compile_time_eval():
        sensing = jaxlr.maps.gaussian(jax.random.key(p), SHAPE, p, POWER, dtype=dtype)
    return solver(sensing, instrument.measure(1, sensing).astype(dtype), noise=instrument.noise)


nnm = partial(on_gaussian_map, solvers.nuclear_norm, float)
# The fixed-rank solvers spend their time in products with the map, which float32 halves.
mf = partial(on_gaussian_map, partial(solvers.altmin, rank=RANK), np.float32)
gauss_newton = partial(on_gaussian_map, partial(solvers.gauss_newton, rank=RANK), np.float32)
