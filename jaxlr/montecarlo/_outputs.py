"""The names of a trial's outputs, which stand for its pytree in a file or a table."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax

_STEP = re.compile(r"""\.(\w+)|\[((?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^\]])*)\]""")


def names_of(outputs: Any) -> list[str]:
    """The path of each leaf, such as "['errors'][0]"."""
    return [jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(outputs)]


def steps_of(name: str) -> list[Any]:
    """The keys, indices and attributes along such a path."""
    return [attribute or _literal(key) for attribute, key in _STEP.findall(name)]


def structure_from(names: Sequence[str]) -> Callable[[Sequence[Any]], Any]:
    """What puts leaves back at these paths. A sequence becomes a tuple, and a class a dict of its fields."""
    paths = [steps_of(name) for name in names]
    return lambda leaves: _nested(list(zip(paths, leaves, strict=True)))


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):  # a key that is no plain value
        return text


def _nested(leaves: list[tuple[list[Any], Any]]) -> Any:
    if not leaves[0][0]:
        return leaves[0][1]
    branches: dict[Any, list[tuple[list[Any], Any]]] = {}
    for (step, *rest), leaf in leaves:
        branches.setdefault(step, []).append((rest, leaf))
    parts = {step: _nested(branch) for step, branch in branches.items()}
    return tuple(parts.values()) if list(parts) == list(range(len(parts))) else parts
