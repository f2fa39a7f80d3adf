"""Lists of cells as one grid: the years in common, one open age, and totals checked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayesmort.data.axis import Axis, build_axis, group_label
from bayesmort.data.grid import Grid
from bayesmort.data.labels import Group
from bayesmort.data.limits import check_grid_size
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import (
    AT_END,
    AT_START,
    TOTAL,
    UNKNOWN,
    Cells,
    are_open,
    decode,
    starts_of,
)
from bayesmort.errors import DataError, refusals_from

WORDS = {
    "deaths": "deaths",
    "exposure": "exposures",
    "death_rates": "rates",
    "weights": "weights",
    AT_START: "populations",
    AT_END: "populations",
}
# A stated total may differ from the sum of rounded cells by this share.
_TOTAL_TOLERANCE = 0.005


def to_grid(
    cells: Mapping[str, Sequence[Cells]], origin: str, options: ReadOptions, notes: list[str]
) -> Grid:
    """The unchecked grid of one sex and population, from the cells of each quantity."""
    with refusals_from(origin):
        axes = {quantity: _year_axis(parts, notes) for quantity, parts in cells.items()}
        year = _in_common(axes, None if options.years is not None else notes)
        year = year[
            year.locate(_clamped(options.years, year) if options.wants_pool else options.years)
        ]
    tables = {
        q: _table(q, parts, year, bool(options.open_age), notes) for q, parts in cells.items()
    }
    with refusals_from(origin):
        opens = [int(age.starts[-1]) for age, _ in tables.values() if age.is_open]
        if opens:
            tables = {q: _close_at(min(opens), q, *table, notes) for q, table in tables.items()}
        age = _in_common({quantity: axis for quantity, (axis, _) in tables.items()}, notes)
    arrays = {q: values[np.isin(axis.starts, age.starts)] for q, (axis, values) in tables.items()}
    if AT_START in arrays:
        arrays["exposure"] = (arrays.pop(AT_START) + arrays.pop(AT_END)) / 2
    return Grid(arrays, age, year)


def _clamped(span: object, year: Axis) -> object:
    """The part of a range that one population of a pool covers."""
    if not (isinstance(span, tuple | list) and len(span) == 2):
        return span
    low, high = span
    first, last = year.starts[0], year.starts[-1] + year.widths[-1] - 1
    whole = int | np.integer
    return (
        None if isinstance(low, whole) and low < first else low,
        None if isinstance(high, whole) and high > last else high,
    )


def _year_axis(parts: Sequence[Cells], notes: list[str]) -> Axis:
    codes = np.unique(np.concatenate([part.years[part.ages >= 0] for part in parts]))
    if not (codes >= 0).any():
        raise DataError("There are no rows with an age, a year and a value. Check the selection.")
    return _axis("year", [decode(code) for code in codes[codes >= 0]], notes)[0]


def _axis(name: str, groups: list[Group], notes: list[str]) -> tuple[Axis, np.ndarray]:
    axis, positions = build_axis(name, groups)
    guessed = [i for g, i in zip(groups, positions, strict=True) if math.isnan(g.width)]
    if wide := [index for index in guessed if axis.widths[index] > 1]:
        notes.append(
            f"The {name}s rise in steps, so they are read as the lower ends of groups such as "
            f"{axis.label(wide[0])}; a column {name}_width settles that."
        )
    return axis, positions


def _in_common(axes: Mapping[str, Axis], notes: list[str] | None) -> Axis:
    first = next(iter(axes.values()))
    low = max(axis.starts[0] for axis in axes.values())
    high = min(axis.starts[-1] for axis in axes.values())
    inside = {q: (axis.starts >= low) & (axis.starts <= high) for q, axis in axes.items()}
    parts = [Axis(a.name, a.starts[inside[q]], a.widths[inside[q]]) for q, a in axes.items()]
    if low > high or not all(len(part) and part.equals(parts[0]) for part in parts):
        said = {
            WORDS[q]: f"{axis} in {len(axis)} groups" for q, axis in axes.items() if q != AT_END
        }
        found = "; ".join(f"{word} {extent}" for word, extent in said.items())
        raise DataError(
            f"The {first.name}s do not match ({found}). Use files that cover the same "
            f"{first.name}s in the same groups."
        )
    for quantity, axis in axes.items():
        spare = first.name == "year" and quantity in (AT_START, AT_END)
        if notes is not None and not spare and not inside[quantity].all():
            notes.append(
                f"The {WORDS[quantity]} of {axis.name}s {axis.runs(~inside[quantity])} have no "
                "counterpart and are left out."
            )
    return parts[0]


def _table(
    quantity: str, parts: Sequence[Cells], year: Axis, open_last: bool, notes: list[str]
) -> tuple[Axis, np.ndarray]:
    """The ages and the values (age, year) of one quantity."""
    parts = [part[np.isin(starts_of(part.years), year.starts)] for part in parts]
    origin = " and ".join(dict.fromkeys(part.sheet.origin for part in parts))
    codes, rows = np.unique(np.concatenate([part.ages for part in parts]), return_inverse=True)
    columns = year.starts.searchsorted(starts_of(np.concatenate([part.years for part in parts])))
    with refusals_from(origin):
        check_grid_size({"ages": len(codes), "years": len(year)})
    _refuse_repeats(quantity, parts, codes[rows], rows * len(year) + columns)
    values = np.full((len(codes), len(year)), np.nan)
    values[rows, columns] = np.concatenate([part.values for part in parts])
    real = codes >= 0
    with refusals_from(origin):
        age, table = _one_open_age(quantity, codes[real], values[real], year, notes)
    if open_last:
        age = Axis("age", age.starts, np.append(age.widths[:-1], np.inf))
    if quantity in ("deaths", "exposure", AT_START):
        unknown = np.nansum(values[codes == UNKNOWN], axis=0)
        if unknown.any():
            notes.append(
                f"{unknown.sum():,.10g} {WORDS[quantity]} of unknown age, in "
                f"{year.runs(unknown > 0)}, are left out."
            )
        for stated in values[codes == TOTAL]:
            differs = np.abs(table.sum(axis=0) + unknown - stated) > _TOTAL_TOLERANCE * stated
            if differs.any():
                notes.append(
                    f"The {WORDS[quantity]} do not add up to their stated total in "
                    f"{year.runs(differs)}."
                )
    return age, table


def _refuse_repeats(
    quantity: str, parts: Sequence[Cells], ages: np.ndarray, cells: np.ndarray
) -> None:
    repeated = (np.bincount(cells)[cells] > 1) & (ages >= 0)
    if not repeated.any():
        return
    first, second = np.flatnonzero(cells == cells[repeated.argmax()])[:2]
    owners = np.repeat(np.arange(len(parts)), [len(part.lines) for part in parts])
    lines = np.concatenate([part.lines for part in parts])
    year = decode(np.concatenate([part.years for part in parts])[first])
    one, other = (parts[owners[index]].sheet for index in (first, second))
    if one is other and lines[first] == lines[second]:
        raise DataError(
            f"{one.origin}: the header has duplicates, so a row gives {group_label(year)} twice "
            "for one age. Put tables under each other, not side by side."
        )
    again = f"{one.unit} {lines[second]}" if one is other else other.place(lines[second])
    raise DataError(
        f"{one.place(lines[first])} and {again} are duplicates: both give the {WORDS[quantity]} of "
        f"age {group_label(decode(ages[first]))} in {group_label(year)}. Remove one, or choose "
        'between them with where={"column": value}, sheet= or population=.'
    )


def _one_open_age(
    quantity: str, codes: np.ndarray, values: np.ndarray, year: Axis, notes: list[str]
) -> tuple[Axis, np.ndarray]:
    """Put rows on an axis. Where the open age varies by year, all years take the lowest."""
    if not len(codes):
        raise DataError(f"There are no {WORDS[quantity]} for {year}. Choose other years.")
    starts, is_open, filled = starts_of(codes), are_open(codes), ~np.isnan(values)
    # The last row, if open, belongs to the axis. Any other open row covers part of the axis.
    on_axis = ~is_open
    on_axis[-1] |= len(codes) == 1 or starts[-1] > starts[-2]
    age, positions = _axis("age", [decode(code) for code in codes[on_axis]], notes)
    if len(set(positions)) < len(positions):
        raise DataError("An age is written in two ways, such as 0 and <1. Use one throughout.")
    table = np.full((len(age), len(year)), np.nan)
    table[positions] = values[on_axis]
    lower = filled & ~on_axis[:, None]
    if not lower.any():
        return age, table
    # An open row is a subtotal in the years that have finer cells above its lower end.
    finest = np.where(filled, starts[:, None], -1).max(axis=0)
    has_single = np.array([filled[~is_open & (starts == start)].any(axis=0) for start in starts])
    closes = filled & is_open[:, None] & (starts[:, None] == finest) & ~has_single
    if (subtotals := (lower & ~closes).any(axis=1)).any():
        named = ", ".join(f"{start}+" for start in starts[subtotals])
        notes.append(f"The {WORDS[quantity]} of {named} repeat finer ages and are left out.")
    if not (closing := closes.any(axis=0)).any():
        return age, table
    lowest = int(finest[closing].min())
    above = (age.starts[:, None] >= lowest) & (age.starts[:, None] < finest)
    pooled = np.where(above, table, 0).sum(axis=0) + np.where(closes, values, 0).sum(axis=0)
    if (unclosed := ~closing & (finest >= lowest)).any():
        notes.append(
            f"The {WORDS[quantity]} of {year.runs(unclosed)} have no open group, so their ages "
            f"from {lowest} count as missing."
        )
    if finest[closing].max() > lowest:
        _check_can_pool(quantity)
        notes.append(
            f"The open age of the {WORDS[quantity]} varies, so all years are pooled at {lowest}+, "
            f"that of {year.runs(closing & (finest == lowest))}; years= can leave those out."
        )
    return _with_open_row(age, table, lowest, np.where(closing, pooled, np.nan))


def _close_at(
    lowest: int, quantity: str, age: Axis, table: np.ndarray, notes: list[str]
) -> tuple[Axis, np.ndarray]:
    if age.starts[-1] < lowest or (age.is_open and age.starts[-1] == lowest):
        return age, table
    _check_can_pool(quantity)
    notes.append(f"The {WORDS[quantity]} from age {lowest} are pooled to match the open group.")
    return _with_open_row(age, table, lowest, table[age.starts >= lowest].sum(axis=0))


def _with_open_row(
    age: Axis, table: np.ndarray, start: int, row: np.ndarray
) -> tuple[Axis, np.ndarray]:
    below = age.starts < start
    if start not in age.starts and start != age.starts[-1] + age.widths[-1]:
        raise DataError(
            f"The open group {start}+ does not begin where a group of ages {age} does. Group all "
            "ages in the same way."
        )
    axis = Axis("age", np.append(age.starts[below], start), np.append(age.widths[below], np.inf))
    return axis, np.vstack([table[below], row])


def _check_can_pool(quantity: str) -> None:
    if quantity in ("death_rates", "weights"):
        raise DataError(
            f"The open ages differ, and {WORDS[quantity]} cannot be added up to match. Give "
            "deaths and exposures, or use one open age throughout."
        )
