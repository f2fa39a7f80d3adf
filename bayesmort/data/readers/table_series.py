"""The series in a long or wide table: one for each quantity, sex and population."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from bayesmort.data.axis import group_label
from bayesmort.data.dates import Moment
from bayesmort.data.labels import CALENDAR, Group, parse_year, split_year
from bayesmort.data.names import Meaning, folded, sex_of, sexes_in
from bayesmort.data.readers.eurostat import refuse_age_reached
from bayesmort.data.readers.header import find_column
from bayesmort.data.readers.leftovers import note_leftovers
from bayesmort.data.readers.series import (
    Series,
    combinations,
    factorize,
)
from bayesmort.data.readers.table_cells import parse, table_cells
from bayesmort.data.readers.tabular import Table
from bayesmort.data.readers.titles import cohort_error
from bayesmort.data.strata import is_constant_within
from bayesmort.data.vocabulary import key, tags_in
from bayesmort.errors import DataError

_MOST_SERIES = 100_000


def table_series(table: Table) -> list[Series]:
    """What the table offers. Its figures are parsed once, when the first series is loaded."""
    layout, parsed = table.layout, cache(partial(_parse, table))
    table.body.check_lengths(
        layout.header, 1 + max([*layout.keys.values(), *layout.places, *layout.values])
    )
    refuse_age_reached(table.sheet, table.body.cells[0], table.options)
    if table.cohort_label:
        raise cohort_error(table.sheet, table.cohort_label)
    if layout.lacks_year and table.year is None:
        raise _no_year(table)
    by_meaning: dict[Meaning, list[int]] = {}
    for position, meaning in enumerate(layout.values.values()):
        by_meaning.setdefault(meaning._replace(moment=Moment.UNDATED), []).append(position)
    # A column "Total" is of both sexes beside one of a single sex, or if nothing else tells.
    has_sexes = any(meaning.sex in ("female", "male") for meaning in by_meaning)
    series = []
    places = _places(table)
    for (label, row_sex, place, *aliases), rows in row_groups(table):
        measure = table.measures.get(label, Meaning())
        for column, positions in by_meaning.items():
            quantity = column.quantity or measure.quantity
            if quantity is None and label:
                continue
            sex = column.sex if has_sexes else row_sex or measure.sex or table.sex or column.sex
            quantity = str(quantity or table.subject[1])
            load = partial(table_cells, table, parsed, rows, positions, quantity, label)
            one = Series(
                quantity,
                table.sheet.origin,
                _found_in(table, positions, label),
                load,
                sex or row_sex or None,
                place or column.rest or None,
                tuple(aliases),
                layout.header[places[0]] if places else "",
            )
            series.append(one)
    names_both = any(len(sexes_in(text)) > 1 for text in table.titles.all)
    is_unlabelled = names_both and not any(one.sex for one in series)
    if is_unlabelled and sex_of(table.options.sex) in ("female", "male"):
        table.notes.append(
            f"{table.sheet.short_name} speaks of both sexes, and nothing marks its figures as "
            f"those of sex={table.options.sex!r}."
        )
    return series


def _parse(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    note_leftovers(table)
    return parse(table)


def _no_year(table: Table) -> DataError:
    for column in table.layout.others:
        years = [parse_year(text) for text in table.labels(column)[1][:50]]
        if table.layout.names[column] and all(one and one.start in CALENDAR for one in years):
            name = table.layout.header[column]
            if "cohort" in tags_in(name):
                remedy = (
                    f"By {name!r} it is a cohort table, and models need calendar years: download "
                    "the period table, or pass a frame with year = cohort + age"
                )
                break
            remedy = f"If the column {name!r} holds it, pass year={name!r}"
            break
    else:
        texts = (text for text in table.titles.all if "cohort" not in tags_in(text))
        named = next(filter(None, (split_year(text)[0] for text in texts)), Group(2020))
        year = repr(group_label(named)) if named.width > 1 else named.start
        remedy = f"If the table is of one year or period, say which, as in year={year}"
    return DataError(
        f"{table.sheet.origin} has no year among its columns ({table.layout.listed}). {remedy}."
    )


def _found_in(table: Table, positions: list[int], measure: str) -> str:
    layout = table.layout
    names = [repr(layout.header[list(layout.values)[position]]) for position in positions]
    shown = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
    keys = [
        f"{role} from {layout.header[layout.keys[role]]!r}"
        for role in ("age", "year", "sex")
        if role in layout.keys and layout.names[layout.keys[role]]
    ]
    keys += [f"the rows of {measure!r}"] * bool(measure)
    keys += [
        f"added over {name!r}" for name in table.options.listed("add_over") if table.offers(name)
    ]
    details = f" ({', '.join(keys)})" if keys else ""
    return f"column{'s' * (len(names) > 1)} {shown} of {table.sheet.short_name}{details}"


def _places(table: Table) -> list[int]:
    """The columns that name populations, the finest first."""
    wanted = {name.casefold() for name in table.options.listed("population")}

    def rank(column: int) -> tuple[int, bool]:
        distinct = {text.casefold() for text in table.labels(column)[1]}
        return len(distinct), bool(wanted & distinct)

    named = [find_column(table.layout.names, name) for name in table.options.segments]
    segments = [table.labels(column)[0] for column in named if column is not None]
    places = table.layout.places
    if segments and places and not wanted:
        # The code beside a region's name, or its state, says no more than that name.
        segment = combinations(segments)
        indices = {column: table.labels(column)[0] for column in places}
        is_by_place = table.options.kept_apart
        places = [
            column
            for column, index in indices.items()
            if not (index.any() and is_constant_within(index, segment))
            or not (is_by_place or is_constant_within(segment, index))
        ]
    return sorted(places, key=rank, reverse=True)


def row_groups(table: Table) -> Iterator[tuple[list[str], np.ndarray]]:
    """The rows of each measure, sex and population, which is followed by its aliases."""
    layout, body = table.layout, table.body
    columns = [layout.keys.get("measure"), layout.keys.get("sex"), *_places(table)]
    columns += [None] * (len(columns) == 2)
    group, labels = np.zeros(len(body), dtype=np.int64), []
    for number, column in enumerate(columns):
        index, texts = table.labels(column)
        if column is not None and number < 3 and "" in texts and (len(texts) > 1 or number == 0):
            raise DataError(
                f"{body.place(int((index == texts.index('')).argmax()))} has nothing under "
                f"{layout.header[column]!r}. Fill it in on every row, or give such rows a label "
                f"with meanings={{{layout.header[column]!r}: {{'': 'total'}}}}."
            )
        # Beside H for hombres, M is for mujeres.
        if number == 1 and "h" not in map(key, texts):
            texts = [sex_of(text) or text for text in texts]
        if number == 2:
            spellings = {folded(text): text for text in reversed(texts)}
            texts = [spellings[folded(text)] for text in texts]
        labels.append(np.array(texts, dtype=object)[index])
        if number < 3 and len(texts) > 1:
            group = combinations([group, factorize(texts)[0][index]])
    if group.max() >= _MOST_SERIES:
        raise DataError(f"{body.sheet.origin} names too many populations. Choose with where=.")
    order = np.argsort(group, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        yield [column[rows[0]] for column in labels], rows
