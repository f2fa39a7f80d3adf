"""Typesets the mathematics as MathML, which a browser shows with no script and no network."""

from __future__ import annotations

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

# Displayed equations are fenced, because GitHub leaves the backslashes of a fence alone.
FENCE = re.compile(r"^```math\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# How the extension arithmatex marks what it found between dollar signs.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
CONVERTER = LatexToMathML()


def on_page_markdown(markdown: str, **_: object) -> str:
    return FENCE.sub(r"$$\n\1$$", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: {error}") from error
        return f'<{tag} class="mathematics">{mathml}</{tag}>'

    return MARKED.sub(typeset, content)
