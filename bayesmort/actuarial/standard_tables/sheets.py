"""Tables by age in text files, workbooks and frames, which are found as `read` finds them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesmort.actuarial.standard_tables.published import Content, Published
from bayesmort.data.axis import Axis, group_label
from bayesmort.data.names import meaning_of, role_of, sex_in_name, sex_of, words
from bayesmort.data.probabilities import female_weights, probabilities_from_rates
from bayesmort.data.readers.columns import every_value
from bayesmort.data.readers.life_tables import probabilities_from_survivors
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sections import sections
from bayesmort.data.readers.series import are_open, code_labels, decode, starts_of
from bayesmort.data.readers.sheets import Sheet
from bayesmort.data.readers.table import blocks_of, check_names, chosen_sheets
from bayesmort.data.readers.table_cells import parse
from bayesmort.data.readers.table_series import row_groups
from bayesmort.data.readers.tabular import Table
from bayesmort.data.readers.titles import cohort_error, cohort_title
from bayesmort.errors import DataError, DataWarning, refusals_from, warn

_NAMES: dict[Content, str] = {
    "improvement": r"(mortality)?improvement(rates?|scale)?|scale",
    "unstated": r"|rates?|values?",
}
# The columns that can give q, from the most exact.
_SOURCES = ("probabilities", "unstated", "death_rates", "survivors")


def sheet_tables(sheets: Sequence[Sheet], options: ReadOptions) -> list[Published]:
    """Each column of figures, for each sex and population. Columns of years are one table."""
    notes: list[str] = []
    tables, refusals = [], {}
    for block in blocks_of(chosen_sheets(sheets, options), options):
        try:
            tables += [Table(one, options) for one in sections(block, options, notes, every_value)]
        except DataError as error:
            refusals[error] = len(block)
    if not tables:
        refusal = max(refusals, key=refusals.__getitem__)
        raise DataError(f"There is no table by age, with a header such as age,qx. {refusal}")
    check_names(tables, options)
    return [published for table in tables for published in _published(table, notes)]


def _published(table: Table, notes: list[str]) -> Iterator[Published]:
    layout = table.layout
    table.body.check_lengths(layout.header, needed=1)
    by_name: dict[str, list[int]] = {}
    for column, meaning in layout.values.items():
        beside = " ".join(filter(None, [meaning.quantity, meaning.sex, meaning.rest]))
        is_across = column in layout.labels
        by_name.setdefault(beside if is_across else layout.header[column], []).append(column)
    period = group_label(table.year) if layout.lacks_year and table.year else ""
    parts = []
    for (measure, sex, place, *_), rows in row_groups(table):
        for name, columns in by_name.items():
            labels = [table.sheet.name, period * (period not in table.sheet.name), place, measure]
            title = " ".join(filter(None, [*labels, _spelt_out(name), sex]))
            title += f" {table.sex}" if table.sex and not sex_in_name(title) else ""
            is_bare = name.casefold() in ("value", "") or (measure and role_of(name) == "value")
            kind = _kind(measure if is_bare else f"{measure} {name}", table)
            parts.append((title.strip() or "by year", place, kind, _part(table, rows, columns)))
    for title, place, kind, part in parts:
        kinds = {k for t, p, k, _ in parts if (sex_in_name(t), p) == (sex_in_name(title), place)}
        content = kind
        if kind in ("death_rates", "survivors"):
            best = next(source for source in _SOURCES if source in kinds)
            content = "probabilities" if kind == best else "other"
        read = partial(_figures, part, kind, sex_in_name(title) or table.options.sex, notes)
        yield Published(table.sheet.origin, title, content, read, _open_age(part))  # type: ignore[arg-type]


def _part(table: Table, rows: np.ndarray, columns: list[int]) -> Table:
    layout = replace(table.layout, values={i: table.layout.values[i] for i in columns})
    if columns[0] not in layout.labels:
        layout = replace(layout, across="")
    return Table(replace(table.section, layout=layout, body=table.body[rows]), table.options)


def _open_age(table: Table) -> int | None:
    if "age" in table.layout.keys:
        ages = code_labels("age", table.body.cells[:, table.layout.keys["age"]])
    else:
        ages = np.array(list(table.layout.labels.values()))
    return int(starts_of(ages.max())) if ages.max() > 0 and are_open(ages.max()) else None


def _spelt_out(name: str) -> str:
    """A name such as "qx_f" with its sex in full."""
    letters = [word for word in words(name) if word in ("f", "m")]
    is_symbol = re.search(r"\bm ?\(x", name, re.IGNORECASE)
    return f"{name} {sex_of(letters[0])}" if letters and not is_symbol else name


def _kind(name: str, table: Table) -> str:
    """A `Content`, or the quantity from which q can be worked out."""
    if words(name) == ["m"]:
        return "other"  # either males or central rates
    rest = "".join(word for word in words(name) if not sex_of(word))
    kind = next((kind for kind, names in _NAMES.items() if re.fullmatch(names, rest)), "other")
    meaning = meaning_of(name.strip())
    quantity = None if meaning.rest else meaning.quantity
    if kind == "unstated":
        quantity, name = table.titles.quantity()
    # Actuaries call q a rate too, so only the symbol or the word "central" makes it m.
    is_central = quantity == "death_rates" and re.search(r"(?i)\bn?m ?\(?x|central", name)
    if is_central or quantity == "survivors":
        return str(quantity)
    is_named_q = quantity == "death_probabilities" or re.fullmatch(r"1?qx?", rest)
    return "probabilities" if is_named_q and kind == "other" else kind


def _figures(table: Table, kind: str, sex: str | None, notes: list[str]) -> pd.DataFrame:
    """A row for each age, and a column for each year. Mortality may worsen, so signs are kept."""
    ages, years, values = parse(table, signed=True)
    codes = np.unique(ages[ages >= 0])
    # Labels such as 0-1 and 1-2 run from one birthday to the next.
    is_yearly = len(codes) > 1 and (np.diff(starts_of(codes)) == 1).all()
    for code in codes:
        if 1 + is_yearly < decode(code).width < np.inf:
            raise DataError(
                f"{table.body.place(int((ages == code).any(axis=1).argmax()))}: "
                f"{group_label(decode(code))!r} is not a single age. Read a table of age groups "
                "with bm.read; prices and life tables take that too."
            )
    if kind in ("unstated", "other") and _are_survivors(ages, values):
        name = f"column {min(table.layout.values) + 1}"
        raise DataError(
            f"{table.sheet.origin}: the figures of {name} fall from {values[0, 0]:,.0f}, as "
            f"survivors do. If they are, pass meanings={{{name!r}: 'lx'}} in place of table=."
        )
    if kind in _SOURCES[:3] or (kind == "other" and table.options.rates_per):
        names = [table.layout.header[min(table.layout.values)]]
        notes = [*notes, *table.titles.check("death_probabilities", names, table.options)]
        units = table.unit_labels(table.body)
        try:
            values = table.titles.in_plain_units(
                values, "death_rates", names, table.options, notes, units
            )
        except DataError:
            # A unit whose subject is unclear is that of another column, if these are fractions.
            if (values > 1).any():
                raise
    periods = [decode(code) for code in np.unique(years[years >= 0])]
    if len(periods) > 1 and table.cohort_label:
        raise cohort_error(table.sheet, table.cohort_label)
    if len(periods) > 1 and (title := cohort_title(table.section.page)):
        notes = [
            *notes,
            f"The years under {title!r} are read as calendar years. If they are years of birth, "
            "pass one cohort's column alone.",
        ]
    if len(periods) > 1 and periods[0].width > 1:
        notes = [
            *notes,
            f"Each period is put at its first year: {group_label(periods[0])} at "
            f"{periods[0].start}. For the middle years, use bm.read with year_widths=1; prices "
            "and life tables take that too.",
        ]
    is_age = ages >= 0
    labels = [starts_of(codes[is_age]) for codes in (ages, years)]
    figures = pd.Series(values[is_age], pd.MultiIndex.from_arrays(labels))
    if figures.index.has_duplicates:
        raise DataError(
            f"{table.sheet.origin} has the age {figures.index[figures.index.duplicated()][0][0]} "
            "twice. Keep one, or choose the rows by another column with where={column: label}."
        )
    if sentences := dict.fromkeys([*notes, *table.notes]):
        warn(" ".join(sentences), DataWarning)
    with refusals_from(table.sheet.origin):
        return _as_probabilities(figures.unstack(), kind, sex)


def _are_survivors(ages: np.ndarray, values: np.ndarray) -> bool:
    """Read as probabilities in the unit of their radix, they would end at the first age."""
    if values.shape[1] > 1 or len(values) < 2 or not (np.diff(ages[:, 0]) > 0).all():
        return False
    return values[0, 0] in (1e3, 1e4, 1e5, 1e6) and not (np.diff(values[:, 0]) > 0).any()


def _as_probabilities(figures: pd.DataFrame, kind: str, sex: str | None) -> pd.DataFrame:
    starts, widths = figures.index.to_numpy(copy=True), np.ones(len(figures))
    if kind == "survivors":
        age, q = probabilities_from_survivors(Axis("age", starts, widths), figures.to_numpy())
        return pd.DataFrame(q, age.starts, figures.columns)
    if kind == "death_rates":
        q = probabilities_from_rates(figures.to_numpy().T, starts, widths, female_weights([sex])[0])
        return pd.DataFrame(q.T, starts, figures.columns)
    return figures
