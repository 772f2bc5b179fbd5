"""Write reference.md from the docstrings of jaxlr's public names."""

import importlib
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxlr

MODULES = ("", "adaptive", "beams", "design", "io", "maps", "metrics", "montecarlo", "noise", "optimize")
MODULES += ("plot", "solvers", "synthetic", "theory")


def prose(docstring: str) -> str:
    """A Google-style docstring as Markdown: each entry under Args or Attributes becomes a list item."""
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {8}", "  ", text, flags=re.MULTILINE).replace("||", r"\|\|").replace("_*", r"_\*")


def signature(function: Any) -> str:
    """The parameters with their defaults, without annotations."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self" and not p.name.startswith("_")]))


def members(kind: type) -> Iterator[str]:
    """A line for each public method and property that the class defines, with its docstring."""
    for name, member in vars(kind).items():
        if isinstance(member, classmethod) and not name.startswith("_") and member.__doc__:
            call = f"{kind.__name__}.{name}{signature(getattr(kind, name))}"
            yield f"\n#### `{call}`\n\n{prose(member.__doc__)}\n"
        if (
            not name.startswith("_")
            and (isinstance(member, property | cached_property) or inspect.isfunction(member))
            and member.__doc__
        ):
            call = signature(member) if inspect.isfunction(member) else ""
            yield f"- `.{name}{call}`: {prose(member.__doc__).splitlines()[0]}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if not inspect.isclass(thing):
        yield f"`{name}{signature(thing)}`"
    elif hasattr(thing, "__members__"):
        yield prose(thing.__doc__ or "")
        yield "\n".join(f"- `{member.name}`: {member}" for member in thing)
        return
    elif thing.__module__.startswith(("jaxlr.maps", "jaxlr.adaptive._instrument")) or name == "Factored":
        yield f"`{name}{signature(thing)}`"
    if inspect.isclass(thing) and (
        bases := [b.__name__ for b in thing.__mro__[1:] if b.__name__ in public_names()]
    ):
        yield f"Extends `{bases[0]}`."
    yield prose(thing.__doc__)
    if inspect.isclass(thing) and (lines := list(members(thing))):
        yield "\n".join(lines)


def modules() -> list[Any]:
    return [importlib.import_module(f"jaxlr.{name}") if name else jaxlr for name in MODULES]


def public_names() -> set[str]:
    return {name for module in modules() for name in module.__all__}


def reference() -> str:
    parts = ["# Reference", "Built from the docstrings by `make reference`. Only the names here are public."]
    parts.append("A result with a `code` also has `ok`, and a `status` that is a `Status`.")
    seen: set[int] = set()
    for module in modules():
        parts += [f"## `{module.__name__}`", prose(module.__doc__)]
        things = {name: getattr(module, name) for name in module.__all__}
        if earlier := [f"`{name}`" for name, thing in things.items() if id(thing) in seen]:
            parts.append(f"It also holds {', '.join(earlier)}, described above.")
        for name, thing in things.items():
            if not inspect.ismodule(thing) and id(thing) not in seen:
                seen.add(id(thing))
                parts += entry(name, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
