"""The manual's equations are the models' own, and its pictures are complete."""

import re
import runpy
from pathlib import Path

import pytest

import bayesmort as bm

DOCS = Path(__file__).parents[1] / "docs"
with_current_equations = runpy.run_path(str(DOCS / "tools" / "equations.py"))[
    "with_current_equations"
]
PAGES = {page: page.read_text(encoding="utf-8") for page in sorted(DOCS.rglob("*.md"))}
WITH_EQUATIONS = [page for page, text in PAGES.items() if "<!-- equations:" in text]


@pytest.mark.parametrize("page", WITH_EQUATIONS, ids=lambda page: page.stem)
def test_the_equations_of_a_page_are_current(page):
    assert with_current_equations(PAGES[page]) == PAGES[page], "Run `make equations`."


def test_an_equation_that_has_drifted_is_rewritten():
    stale = "<!-- equations: bm.Gompertz() -->\n\n```math\nx = 1\n```\n"
    assert with_current_equations(stale) == stale.replace("x = 1", bm.Gompertz().to_latex())


def test_the_gallery_draws_every_plot():
    drawn = re.findall(r"bm\.plots\.(\w+)\(", PAGES[DOCS / "gallery.md"])
    assert sorted(drawn) == sorted(bm.plots.__all__)
