"""Puts the notebooks into the built site, with the outputs that they were stored with."""

from __future__ import annotations

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    exporter = MarkdownExporter()
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, resources = exporter.from_filename(str(path), {"output_files_dir": path.stem})
        text = text.replace("](../docs/", "](../").replace(".ipynb)", ".md)")
        # A displayed model leaves its equations in HTML, where Markdown does not look for them.
        text = text.replace("<div>$$", '<div class="arithmatex">\\[').replace(
            "$$</div>", "\\]</div>"
        )
        pages = {f"{path.stem}.md": text, **resources["outputs"]}
        for name, content in pages.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
