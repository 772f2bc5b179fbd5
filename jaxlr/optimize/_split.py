"""Find the best power split by gradient through simulated trials: a check on `plan` that uses no formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlr import synthetic
from jaxlr._core.checks import (
    Scalar,
    Shape,
    all_finite,
    as_count,
    as_key,
    as_positive,
    as_rank,
    as_shape,
    as_spectrum,
    check_choice,
)
from jaxlr._core.covariance import as_noise
from jaxlr._core.precision import float_dtype
from jaxlr._core.pytree import Pytree
from jaxlr._core.status import Checked, Status, first_fault
from jaxlr._linalg import real_dtype
from jaxlr.adaptive import simulate
from jaxlr.adaptive._plan import RUNNERS
from jaxlr.metrics import nmse
from jaxlr.optimize._descent import Search, as_search, minimise

# The loss is a mean over heavy-tailed trials, so only the sign of its slope is trusted.
_RPROP = optax.rprop(0.3, max_step_size=1.0)
_FLAT = 2e-3  # it has converged if log NMSE moves this little, 0.01 dB, over the last steps
# Rprop can stand still for three steps, and two points can be level astride the minimum, so span three.
_LAST_STEPS = 7


class TunedSplit(Pytree, Checked):
    """The best `split` found, its mean `nmse`, and the `history` of the mean NMSE at each step.

    It is `ok` only if the NMSE had stopped moving by `max_steps`.
    """

    split: Array
    nmse: Array
    history: Array
    code: Array


def tune_split(
    key: Array,
    shape: Shape,
    rank: int,
    *,
    pilots: int,
    power: Scalar,
    noise: ArrayLike,
    method: str = "three-step",
    singular_values: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    trials: int = 256,
    max_steps: int = 30,
) -> TunedSplit:
    """Minimise the mean NMSE of "two-step" or "three-step" over the split, starting from one half.

    The same `trials` matrices and noise draws serve every step. The matrices are those of
    `synthetic.low_rank` with this `rank`, `singular_values` and `dtype`.
    """
    check_choice("method", method, RUNNERS)
    shape, dtype = as_shape(shape), float_dtype(dtype)
    sizes = (
        shape,
        as_count("rank", as_rank(rank, shape), 1),
        as_count("pilots", pilots),
        as_count("trials", trials, 1),
    )
    values = None if singular_values is None else as_spectrum(singular_values)
    search = as_search(1, max_steps, _RPROP, None, dtype)
    return _tune(
        as_key(key), as_positive("power", power), as_noise(noise), values, search, method, sizes, dtype
    )


@functools.partial(jax.jit, static_argnames=("method", "sizes", "dtype"))
def _tune(
    key: Array,
    power: Array,
    noise: Array,
    values: Array | None,
    search: Search,
    method: str,
    sizes: tuple[Shape, int, int, int],
    dtype: np.dtype,
) -> TunedSplit:
    shape, rank, pilots, trials = sizes

    def trial(key: Array, split: Array) -> Array:
        truth = synthetic.low_rank(key, shape, rank, singular_values=values, dtype=dtype)
        return nmse(
            RUNNERS[method](key, simulate(key, truth, noise), rank, pilots=pilots, power=power, split=split),
            truth,
        )

    def loss(log_odds: Array) -> Array:
        errors = jax.vmap(trial, (0, None))(jax.random.split(key, trials), jax.nn.sigmoid(log_odds))
        return jnp.log(jnp.mean(errors))

    found = minimise(loss, lambda _: jnp.zeros((), real_dtype(dtype)), key, search)
    is_flat = (search.max_steps >= _LAST_STEPS) & (jnp.ptp(found.history[0, -_LAST_STEPS:]) <= _FLAT)
    code = first_fault((~all_finite(found.loss), Status.NOT_FINITE), (True, found.code(is_flat)))
    return TunedSplit(jax.nn.sigmoid(found.parameters), jnp.exp(found.loss), jnp.exp(found.history[0]), code)
