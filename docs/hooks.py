"""MkDocs hooks: formulas become MathML, which needs no script or network, and names link to the reference."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Links and headings are passed over. `noise` is nearly always the argument, not the module.
_NAME = re.compile(
    r"<(a|h\d|autoref)\b.*?</\1>|<code>(?!noise<)(?:jaxlr\.)?([A-Za-z][\w.]*)</code>", re.DOTALL
)


def _as_mathml(formula: re.Match[str]) -> str:
    return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")


def _as_link(name: re.Match[str]) -> str:
    return f'<autoref identifier="jaxlr.{name[2]}" optional>{name[0]}</autoref>' if name[2] else name[0]


def on_page_content(content: str, **_: Any) -> str:
    return _NAME.sub(_as_link, _FORMULA.sub(_as_mathml, content))
