"""Which columns of a table hold its labels, and whether it is long or wide."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmort.data.axis import PARSERS
from bayesmort.data.labels import CALENDAR, Group, parse_age, parse_year, split_year
from bayesmort.data.limits import MAX_AGE
from bayesmort.data.names import (
    QUANTITIES,
    Meaning,
    folded,
    key_in,
    meaning_of,
    role_of,
    sex_of,
)
from bayesmort.data.readers.header import Header, Name, find_column, joined, one_row, stacked
from bayesmort.data.readers.numbers import is_missing
from bayesmort.data.readers.options import COLUMN_OPTIONS, ReadOptions
from bayesmort.data.readers.series import (
    OLDEST,
    TOTAL,
    code_label,
    code_labels,
    decode,
    encode,
    factorize,
)
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.vocabulary import key, tags_in
from bayesmort.errors import DataError

SAMPLE_ROWS = 200
# Headings and totals may stand between the header and the first age.
_FIRST_ROWS = 6
_WIDTHS = ("age_width", "year_width", "open_age")


@dataclass
class Layout:
    """The columns of a table, whose header goes on for `more_rows` rows.

    `keys` maps "age", "year", "sex", "measure" and widths to columns; `places` name populations.
    `values` maps the columns of figures to what their names say; `spare` ones are not needed. In
    a wide table `across` is "year" or "age", and `labels` has its code for each column, even for
    those whose other words are `unclear`. `given` holds the names that the user asked for.
    """

    names: list[Name]
    more_rows: int = 0
    keys: dict[str, int] = field(default_factory=dict)
    places: list[int] = field(default_factory=list)
    values: dict[int, Meaning] = field(default_factory=dict)
    across: str = ""
    labels: dict[int, int] = field(default_factory=dict)
    spare: list[int] = field(default_factory=list)
    unclear: list[int] = field(default_factory=list)
    given: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    is_life_table: bool = False

    @property
    def header(self) -> list[str]:
        return [joined(name) for name in self.names]

    @property
    def down(self) -> list[str]:
        return [name for name in ("age", "year") if name in self.keys]

    @property
    def lacks_year(self) -> bool:
        return "year" not in (*self.keys, self.across)

    @property
    def others(self) -> list[int]:
        """The columns that have no part yet."""
        taken = {*self.keys.values(), *self.places, *self.values, *self.labels, *self.spare}
        return [index for index in range(len(self.names)) if index not in taken]

    @property
    def listed(self) -> str:
        return ", ".join([name[:30] for name in self.header if name][:20])


def find_layout(block: Block, row: int, options: ReadOptions, needs_year: bool) -> Layout | None:
    """The labels of the table under this row, if it is a header."""
    header, below = list(block.cells[row]), block[row + 1 :]
    if not len(below) or sum(cell != "" for cell in header) < 2:
        return None
    sample = below[:SAMPLE_ROWS]
    if block.sheet.separator == " " and (sample.lengths == block.lengths[row] + 1).all():
        header = ["", *header[:-1]]  # R writes no name over its row names
    if {"age", "year"} <= {role_of(cell) for cell in below.cells[0] if isinstance(cell, str)}:
        return None  # a title that mentions the columns
    layout = Layout(one_row(header))
    if not _find_axes(layout, sample, options, needs_year, block.place(row)):
        return None
    if layout.across and row and _are_figures_of_row_above(layout, block.cells[row - 1]):
        return None
    names, more_rows = stacked(block, row)
    if names != one_row(block.cells[row]):
        taller = Layout(names, more_rows)
        if _find_axes(taller, sample[more_rows:], options, needs_year, block.place(row)):
            layout = taller
    _find_other_keys(layout, below[layout.more_rows :], options, block.place(row))
    return layout


def layout_of(header: Header, block: Block, options: ReadOptions) -> Layout | None:
    """The labels of the table under a header whose rows are known."""
    layout, below = Layout(header.names), block[header.stop :]
    place = block.place(header.first)
    if not len(below) or not _find_axes(layout, below[:SAMPLE_ROWS], options, False, place):
        return None
    _find_other_keys(layout, below, options, place)
    return layout


def _are_figures_of_row_above(layout: Layout, above: np.ndarray) -> bool:
    """Small counts look like ages, but stand beside no name and under other counts or ages."""
    column = layout.keys[layout.down[0]]
    is_named = bool(layout.names[column]) and bool(key_in(layout.header[column]))
    cells = [above[index] for index in layout.labels]
    are_ages = layout.across == "age" and not is_named
    return are_ages and sum(parse_age(cell) is not None for cell in cells) >= max(2, len(cells) - 1)


def _roles(layout: Layout, options: ReadOptions) -> dict[int, str]:
    """What the plain names say, with the user's word first."""
    named = {find_column(layout.names, name): role for role, name in options.columns.items()}
    explicit = {column: role for column, role in named.items() if column is not None}
    roles = {}
    for index, name in enumerate(layout.names):
        role = role_of(name[-1]) if name and isinstance(name[-1], str) else None
        if role is not None and role not in explicit.values():
            roles[index] = role
    return roles | explicit


def _find_axes(
    layout: Layout, below: Block, options: ReadOptions, needs_year: bool, place: str
) -> bool:
    roles = _roles(layout, options)
    columns_by_axis = {axis: [i for i in roles if roles[i] == axis] for axis in ("age", "year")}
    # Over a life expectancy such as 81.3, "years" is the unit.
    columns_by_axis["year"] = [
        i for i in columns_by_axis["year"] if not _are_fractions(below.cells[:_FIRST_ROWS, i])
    ]
    if not all(columns_by_axis.values()) and _find_wide(layout, roles, columns_by_axis, below):
        del columns_by_axis[layout.across]
    for axis, columns in columns_by_axis.items():
        columns += [] if columns else _loosely_named(layout, roles, axis, below)
    if not (needs_year or columns_by_axis.get("year", True)):
        del columns_by_axis["year"]
    if not all(columns_by_axis.values()):
        return False
    if not any(parse_age(cell) or parse_year(cell) for cell in below.cells[:20].ravel()):
        return False
    layout.keys = {
        axis: _best(axis, candidates, layout, below, place)
        for axis, candidates in columns_by_axis.items()
    }
    return True


def _are_fractions(cells: np.ndarray) -> bool:
    fractions = [bool(re.fullmatch(r"\d\d[.,]\d+", as_text(cell))) for cell in cells]
    return sum(fractions) > len(cells) / 2


def _fits(axis: str, cell: Any) -> bool:
    code = code_label(axis, cell)
    if axis == "age":
        return code == OLDEST or 0 <= decode(code).start <= MAX_AGE
    return decode(code).start in CALENDAR


def _loosely_named(layout: Layout, roles: dict[int, str], axis: str, below: Block) -> list[int]:
    """Columns such as "Age at time of death", if their first cells bear that out."""
    return [
        index
        for index, name in enumerate(layout.header)
        if index not in roles
        and key_in(name) == axis
        and not key_in(as_text(below.cells[0, index]))
        and any(_fits(axis, cell) for cell in below.cells[:_FIRST_ROWS, index])
    ]


def _find_wide(
    layout: Layout, roles: dict[int, str], columns_by_axis: dict[str, list[int]], below: Block
) -> bool:
    """Look for years across with ages down, or the reverse."""
    # Under a year, a name such as "Deaths" is not the whole of a column's name.
    free = {i: name for i, name in enumerate(layout.names) if len(name) > (i in roles)}
    years = {index: group for index, name in free.items() if (group := _year_over(name))}
    if sum(group.start in CALENDAR for group in years.values()) >= max(len(years) / 2, 1):
        across, down, labels = "year", "age", {i: encode(group) for i, group in years.items()}
    elif not columns_by_axis["age"]:
        across, down = "age", "year"
        codes = ((i, code_label("age", part)) for i, name in free.items() for part in name)
        labels = {index: code for index, code in codes if code >= 0 or code == OLDEST}
    else:
        return False
    if len(labels) < (1 if columns_by_axis["age"] else 2):
        return False
    columns = columns_by_axis[down] or _labels_beside(layout, roles, min(labels), down, below)
    if not columns or set(columns_by_axis[across]) - set(columns):
        return False
    if not all(any(map(parse_year, free[index])) for index in years):
        # Words around the years are likelier a title's, if a row of years follows.
        for cells in below.cells[:_FIRST_ROWS]:
            if _fits(down, label := cells[columns[0]]) or code_label(down, label) == TOTAL:
                break
            if any(_fits("year", cell) for cell in cells):
                return False
    layout.across, layout.labels, columns_by_axis[down] = across, labels, columns
    return True


def _year_over(name: Name) -> Group | None:
    if len(text := joined(name)) > 200:
        return None
    return (parse_year(name[0]) if len(name) == 1 else None) or split_year(text)[0]


def _labels_beside(
    layout: Layout, roles: dict[int, str], first: int, axis: str, below: Block
) -> list[int]:
    """The nearest column of labels left of the figures, under a blank or any name."""
    for index in reversed(range(first)):
        cells = below.cells[:_FIRST_ROWS, index]
        if roles.get(index) in ("sex", "place") or _are_sexes(set(map(as_text, cells))):
            if any(sex_of(cell) in ("female", "male") for cell in layout.names[index]):
                return []
            continue
        # With a label of its own, the supposed header is a row of figures that look like labels.
        is_data = any(_fits(axis, cell) for cell in layout.names[index])
        return [index] if not is_data and any(_fits(axis, cell) for cell in cells) else []
    return []


def _best(role: str, columns: list[int], layout: Layout, below: Block, place: str) -> int:
    """Of several columns, the plainest named: beside "Year", a "Period" is something else."""
    header = layout.header
    if len(columns) > 1:
        ranks = [
            (key(name) == role, role in tags_in(name), not re.search("code|name", key(name)))
            for name in (header[index] for index in columns)
        ]
        columns = [index for index, rank in zip(columns, ranks, strict=True) if rank == max(ranks)]
    for other in columns[1:]:
        first, second = below.cells[:, columns[0]], below.cells[:, other]
        if role in PARSERS:
            first, second = code_labels(role, first), code_labels(role, second)
        if not np.array_equal(first, second):
            raise rivals(role, layout, columns[0], other, place)
    return columns[0]


def rivals(role: str, layout: Layout, column: int, other: int, place: str) -> DataError:
    first, second = layout.header[column], layout.header[other]
    if role in COLUMN_OPTIONS and first != second:
        remedy = f"Choose with {role}={first!r}"
    else:
        unwanted = second if first != second else f"column {other + 1}"
        remedy = f"Leave one out, as with meanings={{{unwanted!r}: None}}, or say there what it is"
    return DataError(
        f"{place}: both {first!r} and {second!r} could be the column of {role}. {remedy}."
    )


def _find_other_keys(layout: Layout, below: Block, options: ReadOptions, place: str) -> None:
    """Sexes, populations and measures are known by their column's name, or by its labels."""
    roles, sample = _roles(layout, options), below[:SAMPLE_ROWS]
    added = {find_column(layout.names, name) for name in _segments(options)}
    named = {find_column(layout.names, name) for name in options.columns.values()}
    for role in ("sex", *_WIDTHS):
        if columns := [i for i in layout.others if roles.get(i) == role and i not in added]:
            layout.keys[role] = _best(role, columns, layout, sample, place)
    free = [index for index in layout.others if index not in added | named]
    layout.places = [
        index
        for index in free
        if roles.get(index) == "place"
        or (roles.get(index) == "people" and _names_places(layout, roles, index, sample))
    ]
    wanted = set() if layout.places else set(map(folded, options.listed("population")))
    is_labelled = below.cells[:, max(layout.keys[axis] for axis in layout.down)] != ""
    is_asked_for = False
    for index in (index for index in free if index not in roles):
        if not wanted and not _is_text(sample.cells[is_labelled[:SAMPLE_ROWS], index]):
            continue
        labels = set(map(as_text, factorize(below.cells[is_labelled, index])[1])) - {""}
        if _are_sexes(labels):
            layout.keys.setdefault("sex", index)
        elif set(map(key, labels)) & set(map(key, options.columns.values())) and len(labels) < 100:
            # A column that holds the labels which the user named outranks any other.
            if not is_asked_for:
                layout.keys["measure"], is_asked_for = index, len(labels) > 1
        elif _are_measures(labels):
            layout.keys.setdefault("measure", index)
        elif wanted and wanted <= set(map(folded, labels)):
            layout.places.append(index)


def _segments(options: ReadOptions) -> list[str]:
    """The named columns that have no other part. A stratum of sexes stays the column of sexes."""
    apart = [name for name in options.kept_apart if role_of(name) != "sex"]
    return [*options.listed("add_over"), *apart]


def _is_text(cells: Iterable[Any]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return sum(isinstance(c, str) and c[0].isalpha() for c in filled) > len(filled) / 2


def _names_places(layout: Layout, roles: dict[int, str], index: int, below: Block) -> bool:
    """Whether a column "Population" holds names, or codes that stay the same from age to age."""
    cells = below.cells[:, index]
    if {"year_width", "age_width"} <= {*layout.keys} and index == 0:
        return True  # as `to_frame` writes a pool
    numbers = [text for text in map(as_text, cells) if text[:1].isdigit()]
    # Among counts, words such as "Suppressed" may be the greater part.
    if _is_text(cells) and len(set(numbers)) <= len(numbers) / 2:
        return True
    if "exposure" not in roles.values() or "age" not in layout.keys:
        return False
    ages = below.cells[:, layout.keys["age"]]
    ages_of_a_code = len(set(zip(cells, ages, strict=True))) / len(set(cells))
    return ages_of_a_code > max(1, len(set(ages)) / 2)


def _are_sexes(labels: set[str]) -> bool:
    if len(labels := labels - {""}) > 20:
        return False
    sexes = [label for label in labels if sex_of(label)]
    is_plain = {"f", "m"} <= set(map(key, sexes)) or any(
        len(label) > 1 and sex_of(label) != "total" for label in sexes
    )
    return is_plain and len(sexes) > len(labels) / 2


def _are_measures(labels: set[str]) -> bool:
    if not 0 < len(labels) < 100:
        return False
    plain = [len(label) > 1 and role_of(label) in QUANTITIES for label in labels]
    known = {meaning.quantity for meaning in map(meaning_of, labels) if not meaning.rest}
    return all(plain) or (len(known - {None}) > 1 and min(map(len, labels)) > 1)
