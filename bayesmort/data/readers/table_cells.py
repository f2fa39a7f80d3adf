"""The figures of a long or wide table, each with its age, year and date."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesmort.data.axis import is_pair
from bayesmort.data.dates import Moment, split_date
from bayesmort.data.labels import Group, parse_year
from bayesmort.data.names import PARTS_IN_A_YEAR, key_in, meaning_of
from bayesmort.data.readers.header import find_column
from bayesmort.data.readers.numbers import parse_numbers
from bayesmort.data.readers.segments import with_segments
from bayesmort.data.readers.series import (
    Cells,
    check_labels,
    code_labels,
    decode,
    encode,
    factorize,
    read_labels,
    read_widths,
    with_widths,
)
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.readers.tabular import Table
from bayesmort.data.vocabulary import key, tag_of, tags_in

_PART_OF_A_YEAR = re.compile(r"\b\d{4}\W?[QKTHMW]\d\d?\b")


def table_cells(
    table: Table,
    parsed: Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray]],
    rows: np.ndarray,
    positions: list[int],
    quantity: str,
    measure: str,
    notes: list[str],
) -> Cells:
    """The figures in these rows and columns of values. `parsed` gives the result of `parse`."""
    layout, body = table.layout, table.body if len(rows) == len(table.body) else table.body[rows]
    columns = [list(layout.values)[position] for position in positions]
    names = [layout.header[columns[0]], measure]
    notes += table.titles.check(quantity, names, table.options)
    ages, years, values = (array[rows][:, positions].ravel() for array in parsed())
    units = table.unit_labels(body)
    values = table.titles.in_plain_units(values, quantity, names, table.options, notes, units)
    notes += table.notes
    cells = Cells(table.sheet, ages, years, values, np.repeat(body.lines, len(columns)))
    if quantity == "deaths":
        notes += _incomplete_years(table, body, years.reshape(len(body), -1))
    if quantity != "weights":
        notes += _parts_of_years(table, quantity)
        cells = _dated(cells, table, rows, columns, measure if quantity == "people" else None)
    return with_segments(cells, quantity, layout, body, table.options, notes).with_oldest_placed()


def _parts_of_years(table: Table, quantity: str) -> list[str]:
    """A note if a quarter or a month stands for its year."""
    layout, is_people = table.layout, quantity == "people"
    names = (layout.header[column] for column in layout.values if layout.across == "year")
    label = next(filter(_PART_OF_A_YEAR.search, names), None)
    if label is None or (is_people and table.options.population_date is not None):
        return []
    advice = " If people were counted on one day, population_date= says which." * is_people
    return [f"Labels such as {label!r} name a part of a year, and are read as the year.{advice}"]


def _incomplete_years(table: Table, body: Block, years: np.ndarray) -> list[str]:
    """A note if a year has only some of its months, weeks or quarters. `years` are by row."""
    first, last = table.options.years if is_pair(table.options.years) else (None, None)
    for column in table.layout.others:
        name = table.layout.header[column]
        if (due := PARTS_IN_A_YEAR.get(str(tag_of(name)))) is None:
            continue
        index, labels = factorize(body.cells[:, column])
        if any(label == "" or "total" in tags_in(label) for label in labels):
            continue
        for year in np.unique(years[years >= 0]):
            found = len(np.unique(index[(years == year).any(axis=1)]))
            if found < due and (first or 0) <= decode(year).start <= (last or np.inf):
                return [
                    f"Under {name!r}, the deaths of {decode(year).start} cover {found} of {due} "
                    "parts of the year, so rates on a whole year's exposure are too low; years= "
                    "can keep to whole years."
                ]
    return []


def _dated(
    cells: Cells, table: Table, rows: np.ndarray, columns: list[int], measure: str | None
) -> Cells:
    """Give each cell the date in its column's name, or else in its year's label, or in a title.

    Names and titles date people alone; for other quantities `measure` is None.
    """
    layout, header = table.layout, table.layout.header
    named = np.array([layout.values[column].moment for column in columns])
    labelled, titled = np.zeros_like(named), Moment.UNDATED
    if "year" in layout.keys:
        index, dates = factorize(table.body.cells[rows, _date_column(table)])
        labelled = np.array([split_date(date)[0] for date in dates])[index, None]
    elif layout.across == "year" and all(parse_year(header[column]) for column in columns):
        named, labelled = labelled, named
    if measure is None:
        named = np.zeros_like(named)
    else:
        named = np.where(named, named, meaning_of(measure).moment)
        titled = table.titles.moment(is_alone="deaths" not in table.quantities)
    # Software writes a bare year as 1 January, and a mean may be dated by its last day.
    if titled == Moment.MIDDLE or (titled and (labelled <= Moment.START).all()):
        labelled = np.zeros_like(labelled)
    moments = np.where(named, named, np.where(labelled, labelled, titled))
    return replace(
        cells,
        moments=np.broadcast_to(moments, (len(rows), len(columns))).ravel(),
        dated_by="words" if named.any() or titled else "labels",
    )


def _date_column(table: Table) -> int:
    """A column such as "Reference date" that agrees with that of the years, or else that."""
    year = table.layout.keys["year"]
    for column in table.layout.others:
        if key_in(table.layout.header[column]) == "year":
            labels, years = (code_labels("year", table.body.cells[:, i]) for i in (column, year))
            if (labels == years).all():
                return column
    return year


def parse(table: Table, signed: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages, years and values of all cells (row, column)."""
    layout, body, header = table.layout, table.body, table.layout.header
    columns = list(layout.values)
    codes = {"year": np.array(encode(table.year or Group(0)))} if layout.lacks_year else {}
    for name in layout.down:
        down = read_labels(name, body.cells[:, layout.keys[name]], body.place)
        if f"{name}_width" in layout.keys:
            widths = read_widths(body.cells[:, layout.keys[f"{name}_width"]], body.place)
            down = with_widths(down, widths)
        if name == "age" and "open_age" in layout.keys:
            flags = [key(as_text(cell)) for cell in body.cells[:, layout.keys["open_age"]]]
            is_open = np.isin(flags, ("true", "1", "t"))
            down = with_widths(down, np.where(is_open, np.inf, np.nan))
        codes[name] = down[:, None]
    if layout.across:
        codes[layout.across] = across = np.array([layout.labels[i] for i in columns])
        labels = [header[column] for column in columns]
        check_labels(layout.across, across, labels, lambda _: f"{body.sheet.origin}, header")

    def place(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"{body.place(row)}, column {header[columns[column]]}"

    cells, kinds = body.cells[:, columns], 1 if layout.across else len(columns)
    separator = body.sheet.separator
    values = parse_numbers(cells, place, table.options, table.notes, separator, kinds, signed)
    strata = [find_column(layout.names, name) for name in table.options.kept_apart]
    if body.sheet.guessed_encoding:
        names = [name for column in [*layout.places, *strata] for name in table.labels(column)[1]]
        if example := next((name for name in names if not name.isascii()), None):
            table.notes.append(
                f"Names such as {example!r} are read as {body.sheet.guessed_encoding}; "
                "encoding= confirms or changes that."
            )
    ages, years = (np.broadcast_to(codes[name], values.shape) for name in ("age", "year"))
    return ages, years, values
