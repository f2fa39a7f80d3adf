"""Rewrites the manual's equations from the models' own LaTeX: python docs/tools/equations.py

A page asks for them with a comment like `<!-- equations: bm.LeeCarter() -->`, above a math fence.
"""

from __future__ import annotations

import re
from pathlib import Path

import bayesmort as bm

DOCS = Path(__file__).parents[1]
MARKED = re.compile(r"^<!-- equations: ([^\n]+) -->\n\n```math\n.*?^```$", re.MULTILINE | re.DOTALL)


def with_current_equations(text: str) -> str:
    def block(match: re.Match[str]) -> str:
        model = eval(match[1], {"bm": bm})
        return f"<!-- equations: {match[1]} -->\n\n```math\n{model.to_latex()}\n```"

    return MARKED.sub(block, text)


if __name__ == "__main__":
    for page in sorted(DOCS.rglob("*.md")):
        text = page.read_text(encoding="utf-8")
        if (current := with_current_equations(text)) != text:
            page.write_text(current, encoding="utf-8")
            print(f"Rewrote {page.relative_to(DOCS)}")
