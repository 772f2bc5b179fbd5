"""A search over maps that also turns their row space within itself.

At a high SNR it hardly matters which strong direction of a prior meets which quiet direction of the noise.
That leaves a curved valley, many orders flatter than the rest, so it gets a search of its own.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr._core import random
from jaxlr._linalg import hermitian, matmul, qr
from jaxlr.optimize._descent import Descent, Loss, Search, best_of, minimise

_ROUNDS = 4


def minimise_with_turns(
    loss: Loss, shape: tuple[int, int], dtype: jnp.dtype, key: Array, search: Search
) -> Descent:
    """Minimise a loss over matrices of this shape, by turns and by free steps in alternation."""
    brief = search._replace(starts=1, max_steps=max(search.max_steps // (2 * _ROUNDS), 1))
    size = min(shape)

    def round_(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Descent]:
        matrix, history, steps = state
        space = qr(hermitian(matrix))[0] if size < shape[1] else jnp.eye(size, dtype=dtype)
        inside = matmul(matrix, space)
        turn = minimise(
            lambda free: loss(matmul(inside, qr(free)[0], hermitian(space))),
            lambda _: jnp.eye(size, dtype=dtype) * size**0.5,
            key,
            brief,
        )
        free = minimise(loss, lambda _: matmul(inside, qr(turn.parameters)[0], hermitian(space)), key, brief)
        for stage in (turn, free):
            history = lax.dynamic_update_slice_in_dim(history, stage.history[0], steps, 0)
            steps += stage.steps[0]
        return (free.parameters, history, steps), free._replace(parameters=None)

    def run(start: Array) -> Descent:
        history = jnp.zeros(2 * _ROUNDS * brief.max_steps + 1, search.tolerance.dtype)
        state = random.normal(start, shape, dtype), history, jnp.int32(0)
        (matrix, history, steps), rounds = lax.scan(round_, state, length=_ROUNDS)
        last = jax.tree.map(lambda leaf: leaf[-1], rounds)
        history = jnp.where(jnp.arange(len(history)) <= steps, history, history[steps])
        return last._replace(parameters=matrix, history=history, steps=steps)

    return best_of(run, jax.random.split(key, search.starts))
