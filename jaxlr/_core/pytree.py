"""The base of every map and result: a frozen dataclass that JAX can transform."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxlr._core.printing import describe, public_fields

Tree = TypeVar("Tree")


def either(condition: jax.Array | bool, first: Tree, second: Tree) -> Tree:
    """`jnp.where`, on whole pytrees."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def static(**options: Any) -> Any:
    """Declare a field that is part of the pytree's structure, such as a shape."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses list their fields, and may write an `__init__` that checks them and calls `_set`."""

    def __init_subclass__(cls) -> None:
        has_init = "__init__" in vars(cls)
        record: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not has_init)(cls)
        fields = dataclasses.fields(record)
        statics = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in statics]

        def flatten(node: Pytree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children]
            return keyed, tuple(getattr(node, name) for name in statics)

        def unflatten(structure: tuple[Any, ...], values: Iterable[Any]) -> Pytree:
            return cls._unchecked(**dict(zip(statics + children, [*structure, *values], strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        # `_headlines` gives what to print first, and None for a field that it stands in for.
        headlines: dict[str, str | None] = getattr(self, "_headlines", dict)()
        shown = headlines | public_fields(self) | headlines
        return describe(type(self).__name__, {name: text for name, text in shown.items() if text})

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        # JAX rebuilds pytrees around batched arrays and placeholders, which `__init__` would refuse.
        node = object.__new__(cls)
        node._set(**fields)
        return node

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        return self._unchecked(**(vars(self) | fields))
