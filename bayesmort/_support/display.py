"""A title over a list of facts, as text for terminals and as HTML for notebooks."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import Any


def as_text(title: str, facts: Mapping[str, str]) -> str:
    width = max(map(len, facts), default=0)
    indent = "\n" + " " * (width + 4)
    rows = [f"  {name:<{width}}  {indent.join(text.splitlines())}" for name, text in facts.items()]
    return "\n".join([title, *rows])


def as_html(title: str, facts: Mapping[str, str]) -> str:
    style = "text-align:left;vertical-align:top;white-space:pre-wrap"
    rows = "".join(
        f'<tr><th style="{style}">{escape(name)}</th><td style="{style}">{escape(text)}</td></tr>'
        for name, text in facts.items()
    )
    return f"<div><strong>{escape(title)}</strong><table>{rows}</table></div>"


def facts_of(shown: Any) -> dict[str, str]:
    """The lines under the title in the display of a model, a fit, a forecast or a summary."""
    facts = shown._facts  # noqa: SLF001 - the display's protocol, which is not public
    return dict(facts() if callable(facts) else facts)
