"""The rows of chosen populations, from files of the whole world that need not fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.gather import choose_populations
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import Block, Sheet, tidy
from bayesmort.errors import DataError

Row = tuple[int, list[Any]]
_TITLE_ROWS = 50


def find_header(rows: Iterator[Row], is_header: Callable[[list[Any]], bool]) -> list[Any] | None:
    """Advance to just after the header, and return it."""
    return next((tidy(row) for _, row in islice(rows, _TITLE_ROWS) if is_header(tidy(row))), None)


def rows_by_population(
    sheet: Sheet,
    rows: Iterator[Row],
    names_of: Callable[[list[Any]], Sequence[str]],
    options: ReadOptions,
) -> dict[str, tuple[tuple[str, ...], Block]]:
    """The aliases and the rows of each chosen population.

    `names_of` gives a row's population, followed by its aliases; it may raise IndexError.
    """
    wanted = {name.strip().casefold() for name in options.listed("population")}
    offered: dict[str, tuple[str, ...]] = {}
    targets: dict[Sequence[str], list[Row] | None] = {}
    kept: dict[str, list[Row]] = {}
    cells = 0
    for line, row in rows:
        try:
            names = names_of(row)
        except IndexError:
            if any(cell != "" for cell in tidy(row)[1:]):
                raise DataError(
                    f"{sheet.place(line)} has too few cells. The file may be cut off: download it "
                    "again."
                ) from None
            continue
        if names not in targets:
            name, *aliases = (text.strip() for text in names)
            if not name and not any(cell != "" for cell in tidy(row)[1:]):
                continue
            if not name:
                raise DataError(f"{sheet.place(line)} names no population. Fill it in.")
            if offered.get(name, tuple(aliases)) != tuple(aliases):
                name = f"{name} ({aliases[0]})"
            offered[name] = tuple(aliases)
            matches = wanted & {text.casefold() for text in (name, *aliases)}
            is_kept = matches or (not wanted and len(offered) == 1)
            targets[names] = kept.setdefault(name, []) if is_kept else None
            check_table_size(sheet.origin, cells := cells + 20 * len(row))
        if (target := targets[names]) is not None:
            target.append((line, row))
            check_table_size(sheet.origin, cells := cells + len(row))
    if not offered:
        raise DataError(f"{sheet.origin} has no rows under its header. Download it again.")
    chosen = choose_populations(offered, options, sheet.origin)
    return {name: (offered[name], sheet.block(kept[name])) for name in chosen}
