"""Draws the manual's pictures by running its code: python docs/tools/pictures.py [PAGE ...]

An image in `images/drawn` shows the last figure of the block of Python directly above it.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([./]*images/drawn/[\w-]+\.png)\))?",
    re.MULTILINE | re.DOTALL,
)


def save_small(path: Path) -> None:
    """Save the current figure with a palette of colours, which takes a third of the space."""
    full = io.BytesIO()
    plt.gcf().savefig(full, format="png", dpi=90, facecolor="white")
    picture = Image.open(full).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    picture.save(path, optimize=True)


def draw(page: Path) -> None:
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    n_needed = max((n for n, (_, image) in enumerate(blocks, 1) if image), default=0)
    namespace = {"__name__": "manual"}
    for code, image in blocks[:n_needed]:
        exec(compile(code, str(page), "exec"), namespace)
        if image:
            if not plt.get_fignums():
                raise SystemExit(f"{page}: the code above {image} draws no figure.")
            save_small(page.parent / image)
            print(f"Drew {image}")
        plt.close("all")


if __name__ == "__main__":
    matplotlib.use("agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md"))
    # Some examples write files.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in pages:
            draw(page)
