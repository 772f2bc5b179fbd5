"""The public interface as text, a line for each name, member and flag.

At a release, `python -m tests.interface > tests/released.txt` records what must keep working.
"""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import pkgutil
from unittest import mock

import jaxlr


def parameters(function):
    """Such as `key rank *noise=None`, where a star marks one that is passed only by name."""
    return [
        {part.KEYWORD_ONLY: "*", part.VAR_POSITIONAL: "...", part.VAR_KEYWORD: "*..."}.get(part.kind, "")
        + part.name
        + ("" if part.default is part.empty else f"={part.default!r}".replace(" ", ""))
        for part in inspect.signature(function).parameters.values()
    ]


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from ((f"{name}.{member.name}", [repr(member.value)]) for member in kind)
        return
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [part for base in kind.__mro__ if base.__module__.startswith("jaxlr") for part in vars(base)]
    for part in sorted({*fields, *own}):
        if not part.startswith("_"):
            value = getattr(kind, part, None)
            yield f"{name}.{part}", parameters(value) if inspect.isfunction(value) else []


def names():
    public = [found.name for found in pkgutil.iter_modules(jaxlr.__path__) if not found.name.startswith("_")]
    for module in [jaxlr, *(importlib.import_module(f"jaxlr.{name}") for name in public)]:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_enum = isinstance(thing, enum.EnumType)
            yield path, parameters(thing) if callable(thing) and not is_enum else []
            if inspect.isclass(thing):
                yield from members(path, thing)


def flags():
    """Each flag with its default, and each of its choices."""
    parsers = []

    def keep(parser, *_):
        parsers.append(parser)
        raise StopIteration

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_known_args", keep),
        contextlib.suppress(StopIteration),
    ):
        importlib.import_module("jaxlr.cli").main([])
    for command, parser in parsers[0]._actions[-1].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"{command}:{flag}", [f"default={action.default!r}".replace(" ", "")]
                yield from ((f"{command}:{flag}={choice}", []) for choice in action.choices or ())


def interface():
    return dict([*names(), *flags()])


if __name__ == "__main__":
    for name, parts in interface().items():
        print(name, *parts)
