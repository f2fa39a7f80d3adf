"""What the header of a table says: which column holds what, long or wide."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesmort.data.labels import parse_age, parse_year
from bayesmort.data.names import key, quantity_and_sex, role_of, sex_of
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.errors import DataError

QUANTITIES = ("deaths", "exposure", "death_rates")
_VALUE_NAMES = {"value", "values", "count", "counts", "number", "n", "obsvalue"}
_CALENDAR = range(1500, 2300)
_SAMPLE_ROWS = 200


@dataclass
class Layout:
    """The columns of a table.

    `keys` maps "age", "year", "sex", "population", "measure" and widths to columns. `values` maps
    columns to their quantity and sex, either of which may be None. In a wide table `across` is
    "year" or "age", and the header over each column of values gives that.
    """

    header: list[Any]
    keys: dict[str, int] = field(default_factory=dict)
    values: dict[int, tuple[str | None, str | None]] = field(default_factory=dict)
    across: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def down(self) -> list[str]:
        return [name for name in ("age", "year") if name != self.across]

    @property
    def listed(self) -> str:
        return ", ".join([as_text(name)[:30] for name in self.header if name != ""][:20])


def find_column(header: Sequence[Any], name: Any) -> int | None:
    """The column of exactly this name, or else the only one that differs in case or spacing."""
    texts = [as_text(cell) for cell in header]
    if as_text(name) in texts:
        return texts.index(as_text(name))
    matches = [index for index, text in enumerate(texts) if key(text) == key(name) != ""]
    return matches[0] if len(matches) == 1 else None


def find_layout(block: Block, row: int, options: ReadOptions) -> Layout | None:
    """The layout under this row, if it is a header."""
    header = list(block.cells[row])
    below = block[row + 1 : row + 1 + _SAMPLE_ROWS]
    if not len(below) or sum(cell != "" for cell in header) < 2:
        return None
    if block.sheet.separator == " " and (below.lengths == block.lengths[row] + 1).all():
        header = ["", *header[:-1]]  # R writes no name over its row names
    roles = _roles(header, below, options)
    if {"age", "year"} <= {role_of(cell) for cell in below.cells[0] if isinstance(cell, str)}:
        return None  # a title that mentions the columns
    named = {name for name in ("age", "year") if name in roles.values()}
    layout = Layout(header)
    if len(named) < 2 and not _find_wide(layout, roles, named, below):
        return None
    if not any(parse_age(cell) or parse_year(cell) for cell in below.cells[:20].ravel()):
        return None
    place = block.place(row)
    for role in ("age", "year", "sex", "age_width", "year_width", "open_age"):
        if columns := [index for index in roles if roles[index] == role]:
            layout.keys[role] = _only(role, columns, header, place)
    _find_other_keys(layout, roles, below, options)
    if not layout.across:
        _find_values(layout, roles, place, options)
    return layout


def _explicit(header: list[Any], options: ReadOptions) -> dict[int, str]:
    columns = {role: find_column(header, name) for role, name in options.columns.items()}
    return {column: role for role, column in columns.items() if column is not None}


def _roles(header: list[Any], below: Block, options: ReadOptions) -> dict[int, str]:
    explicit = _explicit(header, options)
    roles = {}
    for index, name in enumerate(header):
        role = role_of(name) if isinstance(name, str) and len(name) < 80 else None
        if role == "exposure" and key(name).startswith("pop") and _is_text(below.cells[:, index]):
            role = "population"
        if index in explicit:
            roles[index] = explicit[index]
        elif role is not None and role not in explicit.values():
            roles[index] = role
    return roles


def _is_text(cells: Iterable[Any]) -> bool:
    filled = [cell for cell in cells if cell not in ("", "NA")]
    return sum(isinstance(c, str) and c[0].isalpha() for c in filled) > len(filled) / 2


def _find_wide(layout: Layout, roles: dict[int, str], named: set[str], below: Block) -> bool:
    """Look for years across with ages down, or the reverse."""
    header = layout.header
    free = [i for i, cell in enumerate(header) if i not in roles and len(str(cell)) < 60]
    years = {i: group for i in free if (group := parse_year(header[i]))}
    in_calendar = sum(group.start in _CALENDAR for group in years.values())
    if "year" not in named and in_calendar >= max(len(years) / 2, 1):
        layout.across, down, columns = "year", "age", list(years)
    elif "age" not in named:
        layout.across, down = "age", "year"
        columns = [index for index in free if parse_age(header[index])]
    else:
        return False
    if len(columns) < (1 if "age" in named else 2):
        return False
    if down not in named:
        # The labels then stand just left of the values, under a blank or a name like "Age/Year".
        index = columns[0] - 1
        first = [cell for cell in below.cells[:3, index] if len(str(cell)) < 60]
        if down == "age":
            fits = any(parse_age(cell) for cell in first)
        else:
            fits = any((group := parse_year(cell)) and group.start in _CALENDAR for cell in first)
        if index < 0 or not fits or roles.get(index) in ("sex", "population"):
            return False
        roles[index] = down
    layout.values = dict.fromkeys(columns, (None, None))
    return True


def _find_other_keys(
    layout: Layout, roles: dict[int, str], below: Block, options: ReadOptions
) -> None:
    if places := [index for index in roles if roles[index] == "population"]:
        layout.keys |= {f"population{number or ''}": index for number, index in enumerate(places)}
    for index in range(len(layout.header)):
        if index not in roles and index not in layout.values:
            labels = {str(cell) for cell in below.cells[:, index]} - {""}
            if labels and all(len(text) > 1 and role_of(text) in QUANTITIES for text in labels):
                layout.keys.setdefault("measure", index)


def _find_values(layout: Layout, roles: dict[int, str], place: str, options: ReadOptions) -> None:
    header = layout.header
    names = [key(name) for name in header]
    given = _explicit(header, options)
    found: dict[int, tuple[str | None, str | None]] = {}
    for index, name in enumerate(header):
        role, sex = roles.get(index), None
        if index in layout.keys.values() or role not in (*QUANTITIES, "weights", None):
            continue
        if index in given:
            _only(
                given[index], [i for i, other in enumerate(header) if other == name], header, place
            )
            sex = quantity_and_sex(name)[1] if "sex" not in layout.keys else None
        elif sex_of(name) and (len(names[index]) > 1 or {"f", "m"} <= set(names)):
            role, sex = None, sex_of(name)
        elif role is None:
            role, sex = quantity_and_sex(name)
            if names[index] in _VALUE_NAMES:
                found[index] = None, None
            if role is None or role in given.values():
                continue
        # A user's column "weight" may mean anything; only that of `to_frame` is taken unasked.
        if role != "weights" or index in given or "year_width" in layout.keys:
            found[index] = role, sex
    if "lx" in names and "dx" in names and not set(given) & set(found):
        found = {index: pair for index, pair in found.items() if pair[0] == "death_rates"}
        if not found:
            raise DataError(
                f"{place}: this is a life table, whose dx and Lx are not deaths and exposure. "
                "Give observed counts, or name a column of central rates with death_rates=."
            )
        layout.notes.append("A life table gives its rates alone.")
    if "agegrpspan" in names:
        layout.notes.append("The UN counts in thousands, which named columns do not convert.")
    present = {quantity for quantity, _ in found.values()}
    unwanted: set[str | None] = {None} if present - {None, "weights"} else set()
    if {"deaths", "exposure"} <= present:
        # Any two of the three give the third, and a column that the user named must be used.
        spare = [q for q in reversed(QUANTITIES) if q not in options.columns] or ["death_rates"]
        unwanted.add(spare[0] if "death_rates" in present else "death_rates")
    layout.values = {index: pair for index, pair in found.items() if pair[0] not in unwanted}
    for pair in set(layout.values.values()):
        columns = [index for index in layout.values if layout.values[index] == pair]
        _only(pair[0] or "deaths", columns, header, place)
    if not layout.values:
        rates = " Probabilities q are not central rates; m = -log(1 - q)." * ("qx" in names)
        raise DataError(
            f"{place}: none of the columns ({layout.listed}) is known as deaths, exposure or "
            f"rates. Name them with deaths= and exposure=, or death_rates=.{rates}"
        )


def _only(role: str, columns: list[int], header: list[Any], place: str) -> int:
    if len(columns) > 1 and role in ("age", "year", "sex"):
        # Beside "Year", a column "Period" or "t" is something else.
        columns = [index for index in columns if key(header[index]) == role] or columns
    if len(columns) > 1:
        first, second = (as_text(header[index]) for index in columns[:2])
        is_option = re.fullmatch("age|year|deaths|exposure|death_rates", role) and first != second
        raise DataError(
            f"{place}: both {first!r} and {second!r} could be the column of {role}. "
            + (f"Choose with {role}={first!r}." if is_option else "Rename or remove one.")
        )
    return columns[0]
