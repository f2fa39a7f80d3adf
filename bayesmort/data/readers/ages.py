"""One set of age groups from tables that close, nest or repeat their ages differently."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bayesmort.data.axis import Axis, build_axis, group_label
from bayesmort.data.labels import Group
from bayesmort.data.limits import MAX_AGE
from bayesmort.data.names import RATES
from bayesmort.data.readers.series import AT_END, WORDS, are_open, decode, starts_of
from bayesmort.errors import DataError

Table = tuple[Axis, np.ndarray]
# Up to this share of the years may lose their old ages, so that the others keep theirs.
_FEW_YEARS = 0.2


@dataclass(frozen=True)
class Columns:
    """The years of each population in turn, so that one table (age, column) holds a whole pool."""

    axis: Axis
    populations: int

    def __len__(self) -> int:
        return self.populations * len(self.axis)

    def runs(self, chosen: np.ndarray) -> str:
        return self.axis.runs(np.asarray(chosen.reshape(self.populations, -1).any(axis=0)))


def to_axis(
    name: str, groups: list[Group], notes: list[str], open_last: bool = False
) -> tuple[Axis, np.ndarray]:
    axis, positions = build_axis(name, groups)
    guessed = [i for g, i in zip(groups, positions, strict=True) if math.isnan(g.width)]
    wide = [index for index in guessed if axis.widths[index] > 1]
    is_end_unsaid = name == "age" and not (open_last or axis.is_open)
    # Ages 0, 1, 5 can be nothing but those of an abridged table.
    if wide and (is_end_unsaid or axis.starts[:3].tolist() != [0, 1, 5]):
        notes.append(
            f"The {name}s rise in steps, so they are read as the lower ends of groups such as "
            f"{axis.label(wide[0])}; {name}_widths={axis.widths[wide[-1]]:.0f} confirms that, and "
            f"{name}_widths=1 says that they are single {name}s."
            + f" The last is {axis.label(-1)}, unless you pass open_age=True."
            * is_end_unsaid
        )
    return axis, positions


def match_ages(tables: Mapping[str, Table], notes: list[str]) -> tuple[Axis, dict[str, np.ndarray]]:
    """The groups that all quantities cover, with finer ages added into those that they nest in."""
    if opens := [int(age.starts[-1]) for age, _ in tables.values() if age.is_open]:
        tables = {q: _close_at(min(opens), q, *table, notes) for q, table in tables.items()}
    axes = {quantity: axis for quantity, (axis, _) in tables.items()}
    bounds = [{*axis.starts, axis.starts[-1] + axis.widths[-1]} for axis in axes.values()]
    edges = sorted(set.intersection(*bounds))
    age = Axis("age", np.array(edges[:-1], dtype=np.int64), np.diff(edges).astype(float))
    if not len(age) or not set(age.groups) <= {g for axis in axes.values() for g in axis.groups}:
        raise mismatch(axes)
    arrays = {}
    for quantity, (axis, values) in tables.items():
        inside = (axis.starts >= edges[0]) & (axis.starts < edges[-1])
        note_unmatched(quantity, axis, ~inside, notes)
        if inside.sum() > len(age):
            if quantity in (*RATES, "weights"):
                raise mismatch(axes)
            others = " and ".join(sorted({WORDS[other] for other in axes} - {WORDS[quantity]}))
            notes.append(f"The {WORDS[quantity]} are added up into the age groups of the {others}.")
        first = axis.starts[inside].searchsorted(age.starts)
        arrays[quantity] = np.add.reduceat(values[inside], first)
    return age, arrays


def mismatch(axes: Mapping[str, Axis]) -> DataError:
    name = next(iter(axes.values())).name
    listed = "; ".join(
        f"{WORDS[q]} {axis} in {len(axis)} groups" for q, axis in axes.items() if q != AT_END
    )
    both_ends = " A dated population is needed at the start and the end of each year."
    return DataError(
        f"The {name}s do not match ({listed}). Use files that cover the same {name}s in the same "
        f"groups.{both_ends * (name == 'year' and AT_END in axes)}{_first_overlap(axes)}"
    )


def _first_overlap(axes: Mapping[str, Axis]) -> str:
    """Two groups of which neither holds the other, and the arguments that relabel them."""
    for (quantity, axis), (other_quantity, other) in permutations(axes.items(), 2):
        ends, other_ends = (each.starts + each.widths for each in (axis, other))
        # The other's group in which each of these ends.
        last = np.maximum(other.starts.searchsorted(ends) - 1, 0)
        starts = other.starts[last]
        is_cut = (axis.starts < starts) & (starts < ends) & (ends < other_ends[last])
        if is_cut.any():
            first = int(is_cut.argmax())
            label = axis.label(first)
            return (
                f" The group {label} of the {WORDS[quantity]} ends within the group "
                f"{other.label(int(last[first]))} of the {WORDS[other_quantity]}. If a label is "
                f"wrong, correct it under the names of its file and column, as in meanings="
                f"{{'a.csv': {{{axis.name!r}: "
                f"{{{label!r}: ...}}}}}}. If groups are labelled by one number, state their width "
                f"with {axis.name}_widths=."
            )
    return ""


def note_unmatched(quantity: str, axis: Axis, unmatched: np.ndarray, notes: list[str]) -> None:
    if unmatched.any():
        notes.append(
            f"The {WORDS[quantity]} of {axis.name}s {axis.runs(unmatched)} have no counterpart "
            "and are left out."
        )


def _closed_subtotals(codes: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Groups such as 0-4 that finer ages cover in every year that they have."""
    starts = starts_of(codes)
    stops = starts + np.nan_to_num([decode(code).width for code in codes], nan=1, posinf=0)
    is_subtotal = np.zeros(len(codes), dtype=bool)
    for row in np.flatnonzero(stops - starts > 1):
        within = (starts >= starts[row]) & (stops <= stops[row]) & (codes != codes[row])
        ages = np.arange(starts[row], min(stops[row], starts[row] + MAX_AGE))[:, None]
        covers = (starts[within] <= ages) & (ages < stops[within])
        has_finer = filled[within].any(axis=0)
        is_subtotal[row] = covers.any(axis=1).all() and (has_finer | ~filled[row]).all()
    return is_subtotal


def _dips(closing: np.ndarray, finest: np.ndarray) -> np.ndarray:
    """The few years that close lower than both the first year and the last, if there are any."""
    ends = finest[closing][[0, -1]]
    lower = closing & (finest < ends.min())
    return lower & (lower.sum() <= max(1, _FEW_YEARS * closing.sum()))


def one_open_age(
    quantity: str,
    codes: np.ndarray,
    values: np.ndarray,
    year: Columns,
    open_last: bool,
    notes: list[str],
) -> tuple[Axis, np.ndarray]:
    """Put rows on an axis. Where the open age varies by year, all years take the lowest.

    A few years in mid-series that close lower still lose their own old ages instead.
    """
    if not len(codes):
        raise DataError(f"There are no {WORDS[quantity]} for {year.axis}. Choose other years.")
    if (repeats := _closed_subtotals(codes, ~np.isnan(values))).any():
        named = ", ".join(group_label(decode(code)) for code in codes[repeats][:4])
        more = " and others" * int(repeats.sum() > 4)
        notes.append(f"The {WORDS[quantity]} of {named}{more} repeat finer ages and are left out.")
        codes, values = codes[~repeats], values[~repeats]
    starts, is_open, filled = starts_of(codes), are_open(codes), ~np.isnan(values)
    # The last row, if open, belongs to the axis. Any other open row covers part of the axis.
    on_axis = ~is_open
    on_axis[-1] |= len(codes) == 1 or starts[-1] > starts[-2]
    age, positions = to_axis("age", [decode(code) for code in codes[on_axis]], notes, open_last)
    if len(set(positions)) < len(positions):
        raise DataError(
            "An age is written in two ways, such as 0 and <1. Say that they are one, as with "
            "meanings={'<1': '0'}."
        )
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
        stated = np.isin(age.starts, starts[on_axis])
        for start in starts[subtotals & (starts >= age.starts[0])]:
            if not stated[age.starts.searchsorted(start, side="right") - 1]:
                raise DataError(
                    f"The ages {start}+ and {age.label(-1)} overlap, and finer ages do not make up "
                    "the open group. Leave out the one that is no part of the table, as with "
                    f"meanings={{'{start}+': 'total'}}."
                )
        notes.append(f"The {WORDS[quantity]} of {named} repeat finer ages and are left out.")
    if not (closing := closes.any(axis=0)).any():
        return age, table
    if (dips := _dips(closing, finest)).any():
        notes.append(
            f"The {WORDS[quantity]} of {year.runs(dips)} close at {finest[dips].min()}+, lower "
            "than in the years around, so their old ages count as missing."
        )
        closing &= ~dips
    lowest = int(finest[closing].min())
    above = (age.starts[:, None] >= lowest) & (age.starts[:, None] < finest)
    pooled = np.where(above, table, 0).sum(axis=0) + np.where(closes, values, 0).sum(axis=0)
    if (unclosed := ~closing & ~dips & (finest >= lowest)).any():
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
    if quantity in (*RATES, "weights"):
        raise DataError(
            f"The open ages differ, and {WORDS[quantity]} cannot be added up to match. Give "
            "deaths and exposures, or use one open age throughout."
        )
