"""Progress bars that stay out of logs and out of quick jobs."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
_QUICK_SECONDS = 1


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
    # A bar of plain text, since a notebook may have no widgets.
    from tqdm import tqdm

    return iter(tqdm(items, label, total, leave=False, delay=0 if progress else _QUICK_SECONDS))
