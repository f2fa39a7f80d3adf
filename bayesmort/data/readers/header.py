"""A header of several rows, in which a label may stand over several columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from bayesmort.data.labels import parse_age, parse_year
from bayesmort.data.names import meaning_of, role_of
from bayesmort.data.readers.series import INVALID, TOTAL, code_label
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.vocabulary import key

# The cells over one column, from the top down.
Name = tuple[Any, ...]
_MORE_ROWS = 2


class Header(NamedTuple):
    """The name of each column, and the rows of a block that they come from, up to `stop`."""

    names: list[Name]
    first: int
    stop: int


def one_row(cells: Sequence[Any]) -> list[Name]:
    return [() if cell == "" else (cell,) for cell in cells]


def joined(name: Name) -> str:
    return " ".join(map(as_text, name))


def stacked(block: Block, row: int) -> tuple[list[Name], int]:
    """The name of each column, and how many rows under this one are part of the header.

    Other rows count only where this one leaves columns without a name, or with the same name.
    """
    last = row
    while last < min(row + _MORE_ROWS, len(block) - 2) and _divides(*block.cells[last : last + 2]):
        last += 1
    names = one_row(block.cells[last])
    for above in reversed(range(max(0, row - _MORE_ROWS), last)):
        cells = block.cells[above]
        if above < row and (not _repeated(names) or (cells != "").sum() < 2):
            break
        names = spread(list(cells), names)
    return names, last - row


def find_column(names: Sequence[Name], name: Any) -> int | None:
    """The column of exactly this name, or else the only one that differs in case or spacing."""
    texts = [joined(one) for one in names]
    if as_text(name) in texts:
        return texts.index(as_text(name))
    matches = [index for index, text in enumerate(texts) if key(text) == key(name) != ""]
    return matches[0] if len(matches) == 1 else None


def _divides(upper: Sequence[Any], lower: Sequence[Any]) -> bool:
    """Whether the lower row holds words alone, which tell columns apart that the upper does not."""
    words = [index for index, cell in enumerate(lower) if cell != ""]
    if len(words) < 2 or not all(_is_word(lower[index]) for index in words):
        return False
    first = next(index for index, cell in enumerate(upper) if cell != "")
    return any(index > first and upper[index] in ("", *upper[:index]) for index in words)


def _is_word(cell: Any) -> bool:
    return (
        isinstance(cell, str)
        and not re.match(r"-?\d", cell)
        and code_label("age", cell) in (INVALID, TOTAL)
    )


def _repeated(names: Sequence[Name]) -> list[int]:
    """The columns that share a name which means something."""
    counts = Counter(names)
    return [
        index
        for index, name in enumerate(names)
        if name
        and counts[name] > 1
        and not _is_key(name[-1])
        and (parse_year(name[0]) or parse_age(name[0]) or not meaning_of(joined(name)).rest)
    ]


def _is_key(cell: Any) -> bool:
    return isinstance(cell, str) and role_of(cell) in ("age", "year", "sex", "place")


def spread(upper: list[Any], lower: list[Name]) -> list[Name]:
    """Put each label over the columns up to the next, as a merged cell would stand."""
    if repeats := _repeated(lower):
        # A label may also be centred over its group of columns.
        groups = [index for index in repeats if lower[index] == lower[repeats[0]]]
        labels = [cell for cell in upper[repeats[0] :] if cell != ""]
        if len(labels) == len(groups) and upper[repeats[0]] == "":
            placed = dict(zip(groups, labels, strict=True))
            upper[repeats[0] :] = [placed.get(i, "") for i in range(repeats[0], len(upper))]
    names: list[Name] = []
    label: Name = ()
    for cell, name in zip(upper, lower, strict=True):
        if cell != "":
            label = () if _is_key(cell) else (cell,)
        if name and _is_key(name[-1]):
            names.append(name)
        else:
            names.append((*label, *name) if name else one_row([cell])[0])
    return names
