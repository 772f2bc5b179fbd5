"""Count the flops of NumPy's matrix products, and find the best rate at which this machine does them."""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


class _Counted(np.ndarray):
    """An array that tallies each product that it enters. Whatever is made from it does the same."""

    flops = 0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        result = getattr(ufunc, method)(*_viewed(inputs, np.ndarray), **_viewed(options, np.ndarray))
        if ufunc is np.matmul:
            _Counted.flops += (8 if np.iscomplexobj(result) else 2) * result.size * inputs[0].shape[-1]
        return _viewed(result, _Counted)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _viewed(function(*_viewed(args, np.ndarray), **_viewed(options, np.ndarray)), _Counted)


def _viewed(tree: Any, kind: type) -> Any:
    return jax.tree.map(lambda leaf: leaf.view(kind) if isinstance(leaf, np.ndarray) else leaf, tree)


class Generator:
    """Stands for NumPy's, so that all the work on its numbers is counted."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)

    def standard_normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._random.standard_normal(shape).view(_Counted)


def count(run: Callable[[], object]) -> int:
    """The flops of the products that `run` makes of a `Generator`'s numbers."""
    before = _Counted.flops
    run()
    return _Counted.flops - before


def peak_rate(side: int = 1500) -> float:
    """Flops a second in one large float64 product on every core, by the quicker of XLA and NumPy."""
    matrix = np.random.default_rng(0).standard_normal((side, side))
    other, placed = matrix.copy(), jax.device_put(matrix)
    runs = [lambda: matrix @ other, lambda: (placed @ placed).block_until_ready()]
    return 2 * side**3 / min(min(timeit.repeat(run, number=1, repeat=10)) for run in runs)
