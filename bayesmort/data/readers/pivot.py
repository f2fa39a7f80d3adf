"""Lists of cells as one grid: the years in common, one open age, and totals checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmort.data.axis import Axis, group_label
from bayesmort.data.grid import Grid
from bayesmort.data.limits import check_grid_size
from bayesmort.data.names import COUNTS
from bayesmort.data.readers.adding import added_up
from bayesmort.data.readers.ages import (
    Columns,
    match_ages,
    mismatch,
    note_unmatched,
    one_open_age,
    to_axis,
)
from bayesmort.data.readers.conversions import dated, mean_population
from bayesmort.data.readers.life_tables import probabilities_from_survivors
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import (
    AT_END,
    AT_START,
    TOTAL,
    UNKNOWN,
    WORDS,
    Cells,
    all_labels,
    combinations,
    concatenated,
    decode,
    first_of_each,
    starts_of,
)
from bayesmort.data.readers.time_scales import by_last_birthday, with_periods
from bayesmort.data.strata import population_names
from bayesmort.errors import DataError, refusals_from

# A stated total may differ from the sum of rounded cells by this share.
_TOTAL_TOLERANCE = 0.005


def to_grid(
    cells: Mapping[str, Sequence[Cells]], origin: str, options: ReadOptions, notes: list[str]
) -> Grid:
    """The unchecked grid of one population, or of strata, from the cells of each quantity."""
    with refusals_from(origin):
        cells = {q: with_periods(q, parts, options, notes) for q, parts in cells.items()}
        cells = added_up(cells, options, notes)
        cells, steps = dated(cells, options, notes)
        axes = {quantity: _year_axis(parts, notes) for quantity, parts in cells.items()}
        year = _years_in_common(axes, None if options.years is not None else notes)
        year = year[
            year.locate(_clamped(options.years, year) if options.wants_pool else options.years)
        ]
    strata, members = _strata(cells, options.kept_apart)
    columns = Columns(year, len(strata))
    tables = {
        q: _table(q, parts, members[q], columns, options, notes) for q, parts in cells.items()
    }
    with refusals_from(origin):
        if "survivors" in tables:
            tables["death_probabilities"] = probabilities_from_survivors(*tables.pop("survivors"))
            steps.append("Survivors l give the probabilities q = 1 - l(x + n) / l(x).")
        if options.age_type not in (None, "last_birthday"):
            tables = by_last_birthday(tables, cells, str(options.age_type), steps)
        age, flat = match_ages(tables, notes)
        arrays = {
            quantity: values.reshape(len(age), len(strata), len(year)).swapaxes(0, 1).copy()
            for quantity, values in flat.items()
        }
        if AT_START in arrays:
            ends = arrays.pop(AT_START), arrays.pop(AT_END)
            arrays["exposure"] = mean_population(*ends, age, year, notes)
        if options.kept_apart:
            names = population_names(strata)
            return Grid(arrays, age, year, names, reading=tuple(steps)).with_strata(strata)
    return Grid({q: values[0] for q, values in arrays.items()}, age, year, reading=tuple(steps))


def _strata(
    cells: Mapping[str, Sequence[Cells]], names: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The labels of each population, and for each quantity the population of each cell."""
    sizes = [sum(map(len, parts)) for parts in cells.values()]
    every_part = [part for parts in cells.values() for part in parts]
    labels = {name: all_labels(every_part, name) for name in names}
    members = combinations([np.zeros(sum(sizes), dtype=int), *labels.values()])
    firsts = first_of_each(members)
    strata = pd.DataFrame(
        {name: list(column[firsts]) for name, column in labels.items()}, range(len(firsts))
    )
    return strata, dict(zip(cells, np.split(members, np.cumsum(sizes)[:-1]), strict=True))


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
    return to_axis("year", [decode(code) for code in codes[codes >= 0]], notes)[0]


def _years_in_common(axes: Mapping[str, Axis], notes: list[str] | None) -> Axis:
    low = max(axis.starts[0] for axis in axes.values())
    high = min(axis.starts[-1] for axis in axes.values())
    inside = {q: (axis.starts >= low) & (axis.starts <= high) for q, axis in axes.items()}
    parts = [Axis(a.name, a.starts[inside[q]], a.widths[inside[q]]) for q, a in axes.items()]
    if low > high or not all(len(part) and part.equals(parts[0]) for part in parts):
        raise mismatch(axes)
    for quantity, axis in axes.items():
        if notes is not None and quantity not in (AT_START, AT_END):
            note_unmatched(quantity, axis, ~inside[quantity], notes)
    return parts[0]


def _table(
    quantity: str,
    parts: Sequence[Cells],
    members: np.ndarray,
    year: Columns,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Axis, np.ndarray]:
    """The ages and the values (age, column) of one quantity."""
    kept = [np.isin(starts_of(part.years), year.axis.starts) for part in parts]
    parts = [replace(part, segments={})[keep] for part, keep in zip(parts, kept, strict=True)]
    origin = " and ".join(dict.fromkeys(part.sheet.origin for part in parts))
    cells = concatenated(parts)
    codes = np.unique(cells.ages)
    rows = codes.searchsorted(cells.ages)
    columns = year.axis.starts.searchsorted(starts_of(cells.years))
    columns += members[np.concatenate(kept)] * len(year.axis)
    with refusals_from(origin):
        pool = {"populations": year.populations} if year.populations > 1 else {}
        check_grid_size(pool | {"ages": len(codes), "years": len(year.axis)})
    _refuse_repeats(quantity, parts, cells.ages, rows * len(year) + columns)
    values = np.full((len(codes), len(year)), np.nan)
    values[rows, columns] = cells.values
    real = codes >= 0
    with refusals_from(origin):
        age, table = one_open_age(
            quantity, codes[real], values[real], year, bool(options.open_age), notes
        )
    if options.open_age:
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
            "for one age. For tables side by side, say which rows tell them apart, as with "
            "header=(2, 3), or leave a column out, as with meanings={'column 4': None}."
        )
    again = f"{one.unit} {lines[second]}" if one is other else other.place(lines[second])
    raise DataError(
        f"{one.place(lines[first])} and {again} are duplicates: both give the {WORDS[quantity]} of "
        f"age {group_label(decode(ages[first]))} in {group_label(year)}. Remove one"
        + ("." if one is other or not other.name else ", or list the sheets to read with sheet=.")
        + " If a column without a name tells them apart, name it, as with meanings={'column 1': "
        "'sex'}."
        * (one is other)
        + " If the rows are parts of one count, give them a column of labels, such as 'part', "
        "and pass add_over='part'." * (one is other and quantity in COUNTS)
    )
