"""The one rule for an argument that takes several models or results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from bayesmort.errors import ArgumentError


def by_name(
    argument: str, stated: Any, kind: Any, wanted: str, name_of: Callable[[Any], str]
) -> dict[str, Any]:
    """Entries of class `kind` by name, from one, a list or a dictionary.

    Without a dictionary they are named by `name_of`. Names that repeat are numbered, as in "CBD 1"
    and "CBD 2". `wanted` describes an entry, for a refusal.
    """
    keyed = isinstance(stated, Mapping)
    listed = stated if isinstance(stated, list | tuple) else [stated]
    entries = list(stated.values() if keyed else listed)
    wrong = [entry for entry in entries if not isinstance(entry, kind)]
    if wrong or not entries:
        raise ArgumentError(
            f"{argument} must be {wanted}, or a list or dictionary of them; "
            f"got {_in_words(wrong[0]) if wrong else 'none'}."
        )
    names = [str(name) for name in (stated if keyed else map(name_of, entries))]
    named = {
        name if names.count(name) == 1 else f"{name} {names[: place + 1].count(name)}": entry
        for place, (name, entry) in enumerate(zip(names, entries, strict=True))
    }
    if len(named) < len(entries):
        raise ArgumentError(f"The names in {argument} clash: {names}. Give each its own.")
    return named


def _in_words(entry: Any) -> str:
    return f"the class {entry.__name__}" if isinstance(entry, type) else type(entry).__name__
