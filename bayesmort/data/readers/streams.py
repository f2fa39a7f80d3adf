"""The rows of chosen populations, from files of the whole world that need not fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

from bayesmort.data.limits import check_table_size
from bayesmort.data.names import folded
from bayesmort.data.readers.gather import choose_populations
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import TOTAL, code_label
from bayesmort.data.readers.sheets import Block, Sheet, tidy
from bayesmort.errors import DataError

Row = tuple[int, list[Any]]
_TITLE_ROWS = 50
# Names are kept for all rows, so they count towards the limit too.
_CELLS_FOR_A_NAME = 100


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
    wanted = set(map(folded, options.listed("population")))
    offered: dict[str, tuple[str, ...]] = {}
    known: dict[tuple[str, ...], str] = {}
    targets: dict[Sequence[str], list[Row] | None] = {}
    kept: dict[str, list[Row]] = {}
    cells = 0
    for line, row in rows:
        try:
            names = names_of(row)
        except IndexError:
            names = ("",)
        if names not in targets:
            name, *aliases = (text.strip() for text in names)
            if not name:
                _check_is_no_data(sheet, line, tidy(row))
                continue
            # Two places may share a name, as a region and a group of countries do, but not a code.
            identity = folded(name), *map(folded, aliases[:1])
            if identity not in known:
                known[identity] = f"{name} ({aliases[0]})" if name in offered else name
                offered[known[identity]] = tuple(aliases)
            name = known[identity]
            matches = wanted & set(map(folded, (name, *offered[name])))
            is_kept = matches or (not wanted and len(offered) == 1)
            targets[names] = kept.setdefault(name, []) if is_kept else None
            cells += _CELLS_FOR_A_NAME
        if (target := targets[names]) is not None:
            target.append((line, row))
            cells += len(row)
        check_table_size(sheet.origin, cells)
    if not offered:
        raise DataError(f"{sheet.origin} has no rows under its header. Download it again.")
    chosen = choose_populations(offered, options, sheet.origin)
    return {name: (offered[name], sheet.block(kept[name])) for name in chosen}


def _check_is_no_data(sheet: Sheet, line: int, row: list[Any]) -> None:
    """Let blank rows, notes and totals pass, but no other row that lacks its population."""
    is_note = not any(str(cell)[:1].isdigit() for cell in row[1:])
    if not (is_note or code_label("year", row[0]) == TOTAL):
        raise DataError(
            f"{sheet.place(line)} names no population. The file may be cut off or edited: "
            "download it again."
        )
