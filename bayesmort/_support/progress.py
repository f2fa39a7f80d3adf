"""Progress bars that stay out of logs and out of quick jobs."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def wants_progress(progress: bool | None) -> bool:
    """Resolve `progress=None` to whether a person is watching a terminal or a notebook."""
    if progress is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return progress


def track(
    items: Iterable[Item], label: str, progress: bool | None = None, total: int | None = None
) -> Iterator[Item]:
    """Yield the items under a progress bar that disappears when they are done."""
    if not wants_progress(progress):
        return iter(items)
    from rich.console import Console
    from rich.progress import track as rich_track

    return iter(rich_track(items, label, total, console=Console(stderr=True), transient=True))
