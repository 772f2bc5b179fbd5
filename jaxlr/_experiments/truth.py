"""The matrix that a comparison senses, or the way that each trial draws one."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr import synthetic
from jaxlr._core.antennas import Arrays, as_layouts, shape_of
from jaxlr._core.checks import Shape, as_array, as_count, as_rank
from jaxlr._core.defaults import PAPER_NOISE, PAPER_RANK, PAPER_SHAPE
from jaxlr._core.estimate import Factored, as_dense, as_matrices
from jaxlr._core.precision import float_dtype
from jaxlr._experiments.spectrum import suggest_rank
from jaxlr.montecarlo._jaxprs import fingerprint
from jaxlr.montecarlo._trial import trace

_CHANNEL_SHAPE, _CHANNEL_PATHS = (32, 128), 4
_SURVEYED_ENTRIES, _FEWEST_DRAWS, _MOST_DRAWS = 4e6, 9, 1000

Draw = Callable[[Array], Any]


@dataclasses.dataclass(frozen=True)
class Truth:
    """What is known of the matrices that `draw` gives.

    Attributes:
        signal: The mean |L_ij|^2.
        rank: The rank that they have, or with `shares` the one that their singular values suggest.
        shares: The mean share of the energy in each singular value.
        noise: The variance that goes with this setting, if there is one.
        frames: The sequence that they come from, if there is one.
        depth: K, if each draw is a stack of matrices of this shape.
    """

    draw: Draw
    shape: Shape
    dtype: np.dtype
    signal: float
    rank: int
    shares: np.ndarray | None = None
    noise: float | None = None
    is_traceable: bool = True
    frames: Array | None = None
    depth: int | None = None

    @property
    def length(self) -> int:
        """That of the sequence, or zero."""
        return 0 if self.frames is None else len(self.frames)

    def tail(self, rank: int) -> float:
        """The share of the energy beyond a rank."""
        return 0.0 if self.shares is None else float(self.shares[rank:].sum())


def of_the_paper(rank: int | None) -> Truth:
    rank = checked_rank(PAPER_RANK if rank is None else rank, PAPER_SHAPE)
    draw = functools.partial(synthetic.low_rank, shape=PAPER_SHAPE, rank=rank)
    return Truth(draw, PAPER_SHAPE, float_dtype(), float(rank), rank, noise=PAPER_NOISE)


def of_a_channel(paths: int | None, arrays: Arrays | None) -> Truth:
    layouts = as_layouts("arrays", _CHANNEL_SHAPE if arrays is None else arrays)
    shape = shape_of(layouts)
    paths = checked_rank(min(_CHANNEL_PATHS, *shape) if paths is None else paths, shape)

    def draw(key: Array) -> Array:
        return synthetic.clustered_channel(key, layouts, paths, rays=1, spread_degrees=0.0)

    return Truth(draw, shape, jnp.result_type(float_dtype(), 1j), 1.0, paths)


def of_a_matrix(matrix: Any) -> Truth:
    checked = as_dense(as_matrices("matrix", matrix))
    return _surveyed("matrix", lambda key: checked, checked, ())


def of_a_sequence(sequence: Any) -> Truth:
    frames = as_array("sequence", sequence, finite=False)
    if frames.ndim != 3 or len(frames) < 2:
        raise ValueError(f"sequence must be two or more frames, as (frames, M, N); got shape {frames.shape}.")
    host = np.asarray(frames)
    if (bad := np.flatnonzero(~np.isfinite(host).all(axis=(1, 2)) | ~host.any(axis=(1, 2)))).size:
        raise ValueError(
            f"frame {bad[0]} of the sequence, counted from 0, holds NaN or infinity or is all zeros, so it "
            f"has no relative error. Leave out such frames: there are {bad.size}."
        )
    each: Any = host
    return dataclasses.replace(_surveyed("sequence", lambda key: frames[0], each[0], each[1:]), frames=frames)


def of_a_function(function: Draw, key_of_trial: Callable[[int], Array]) -> Truth:
    """It is surveyed on the matrices of the first trials."""
    name = "the matrix that the function drew"

    def draw(key: Array) -> Array | Factored:
        return as_matrices(name, function(key))

    first, again = draw(key_of_trial(0)), draw(key_of_trial(0))
    if not all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(again))):
        raise ValueError(
            "the function drew two different matrices from one key, so the methods would not see the same "
            "ones. Take all its randomness from the key; for NumPy, use "
            "np.random.default_rng(jax.random.key_data(key).tolist())."
        )
    is_traceable = can_trace(draw, key_of_trial(0))
    quick = jax.jit(draw) if is_traceable else draw
    count = int(np.clip(_SURVEYED_ENTRIES // max(math.prod(first.shape), 1), _FEWEST_DRAWS, _MOST_DRAWS))
    others = (as_matrices(name, quick(key_of_trial(index))) for index in range(1, count))
    return dataclasses.replace(_surveyed(name, draw, first, others), is_traceable=is_traceable)


def can_trace(trial: Callable[..., Any], key: Array, *arguments: Any) -> bool:
    """Whether a user's function can be compiled. One that is simply wrong will fail again when it is run.

    It must trace to the same program twice, or NumPy's random numbers would be frozen into it.
    """
    try:
        programs = [trace(trial, key, arguments, None) for _ in range(2)]
    except Exception:
        return False
    return len({fingerprint(program.jaxpr, program.captured) for program in programs}) == 1


def checked_rank(rank: Any, shape: Shape) -> int:
    return as_count("rank", as_rank(rank, shape), 1)


def _surveyed(name: str, draw: Draw, first: Array | Factored, others: Iterable[Array | Factored]) -> Truth:
    depth, shape = first.shape[0] if len(first.shape) == 3 else None, (first.shape[-2], first.shape[-1])
    energies, shares = [], np.zeros(min(shape))
    ranks: list[int] = []
    for matrix in itertools.chain([first], others):
        if (matrix.shape, matrix.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"{name} was {first.dtype} of shape {first.shape}, and then {matrix.dtype} of shape "
                f"{matrix.shape}; it must be the same in every trial."
            )
        core = _core(matrix)
        if not core.any():
            raise ValueError(f"{name} is empty or all zeros, so it has no SNR and no relative error.")
        values = np.linalg.svd(core, compute_uv=False)
        relative = (values.astype(float) / values[0]) ** 2
        energies.append(float(values[0]) ** 2 * relative.sum())
        shares[: len(values)] += relative / relative.sum()
        if len(ranks) < _FEWEST_DRAWS:
            ranks.append(len(values) if isinstance(matrix, Factored) else suggest_rank(core, values))
    signal, rank = float(np.mean(energies)) / math.prod(first.shape), int(np.median(ranks))
    return Truth(draw, shape, first.dtype, signal, rank, shares / len(energies), depth=depth)


def _core(matrix: Array | Factored) -> np.ndarray:
    """An array with the same singular values: for a stack, those that are pooled along its shorter side."""
    if not isinstance(matrix, Factored):
        host = np.asarray(matrix)
        tall = host if host.shape[-2] >= host.shape[-1] else host.swapaxes(-1, -2)
        return host if host.ndim == 2 else tall.reshape(-1, tall.shape[-1])
    left, right = (np.linalg.qr(np.asarray(factor), mode="r") for factor in (matrix.left, matrix.right.T))
    return np.asarray(left) @ np.transpose(right)
