"""The series in a section of a long or wide table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import PurePath

import numpy as np

from bayesmort.data.names import folded, key, quantities_in, role_of, sex_of, sexes_in
from bayesmort.data.readers.layout import QUANTITIES, find_column
from bayesmort.data.readers.numbers import parse_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sections import Section
from bayesmort.data.readers.series import (
    TOTAL,
    Cells,
    Series,
    code_label,
    factorize,
    january_series,
    read_labels,
    read_widths,
    with_widths,
)
from bayesmort.data.readers.sheets import Sheet, as_text
from bayesmort.errors import ArgumentError, DataError

_SCALED = re.compile(
    r"\b(thousands|millions)\b|[(' ]000s?\)?(?!\S)(?<!\d 000)|\bper 10{0,2}[,. ]?000", re.I
)
_JANUARY = re.compile(r"\b1(st)?\.? jan(uary?)?\b|\bjan(uary)?\.? 1(st)?\b", re.IGNORECASE)
_MOST_SERIES = 100_000


def names_sheet(name: object, sheet: Sheet) -> bool:
    """Whether an argument such as `deaths="Table 4"` means this sheet or its file."""
    text = str(name).strip().casefold()
    return text in (sheet.name.strip().casefold(), sheet.origin.casefold()) or (
        bool(text) and PurePath(text).name == sheet.file_name.casefold()
    )


def section_series(section: Section, options: ReadOptions) -> list[Series] | None:
    """The series of a section, or None if nothing says what its values are."""
    section = _filtered(section, options)
    layout, body = section.layout, section.body
    needed = 1 + max([*layout.keys.values(), *layout.values])
    body.check_lengths(layout.header, needed)
    read = cache(partial(_read, section, options))
    has_sexes = "sex" in layout.keys or any(sex for _, sex in layout.values.values())
    default_sex = None if has_sexes else _titled(section, sexes_in, "sex")
    unnamed = "measure" not in layout.keys and any(q is None for q, _ in layout.values.values())
    default_quantity = _quantity(section, options) if unnamed else None
    if unnamed and default_quantity is None:
        return None
    by_meaning: dict[tuple[str | None, str | None], list[int]] = {}
    for position, meaning in enumerate(layout.values.values()):
        by_meaning.setdefault(meaning, []).append(position)
    series = []
    for (measure, row_sex, population, *aliases), rows in _row_groups(section, options):
        for (named, sex), columns in by_meaning.items():
            quantity = str(named or role_of(measure) or default_quantity)
            load = partial(_cells, section, read, rows, columns, quantity, options)
            sex = sex or row_sex or default_sex
            one = Series(quantity, body.sheet.origin, load, sex, population or None, tuple(aliases))
            is_january = quantity == "exposure" and _is_january(section, columns[0])
            series += january_series(one) if is_january else [one]
    return series


def _filtered(section: Section, options: ReadOptions) -> Section:
    layout, body = section.layout, section.body
    for name, wanted in (options.where or {}).items():
        if (column := find_column(layout.header, name)) is None:
            continue
        index, distinct = factorize(body.cells[:, column])
        texts = [as_text(cell) for cell in distinct]
        matches = np.array([text.casefold() == as_text(wanted).casefold() for text in texts])
        if not matches.any():
            raise ArgumentError(
                f"{body.sheet.origin}: where= asks for {wanted!r} under {name!r}, which holds "
                f"{', '.join(texts[:20])}. Choose one of those."
            )
        body = body[matches[index]]
    return replace(section, body=body)


def _titled(section: Section, find: Callable[[str], set[str]], what: str) -> str | None:
    """What the nearest title says, or else the name of the sheet, or else that of the file."""
    sheet = section.body.sheet
    corner = as_text(section.layout.header[0]) if section.layout.across else ""
    said = [find(text) for text in (corner, *section.titles, sheet.name, sheet.file_name)]
    clear = [min(found) for found in said if len(found) == 1]
    in_name = said[-2]
    if len(in_name) == 1 and clear[0] not in in_name:
        # A title often describes the whole workbook, while a sheet's name is its own.
        if what == "sex":
            raise DataError(
                f"{sheet.origin}: the name says {min(in_name)} and the title says {clear[0]}. "
                "Correct one of them."
            )
        return min(in_name)
    return clear[0] if clear else None


def _quantity(section: Section, options: ReadOptions) -> str | None:
    sheet, layout = section.body.sheet, section.layout
    for quantity in QUANTITIES:
        if quantity in options.columns and names_sheet(options.columns[quantity], sheet):
            return quantity
    in_header = quantities_in(layout.header[min(layout.values)]) if layout.across else set()
    found = min(in_header) if in_header else _titled(section, quantities_in, "quantity")
    return None if found in options.columns else found


def _is_january(section: Section, position: int) -> bool:
    name = section.layout.header[list(section.layout.values)[position]]
    texts = [str(name), *section.titles, section.body.sheet.name]
    is_named_otherwise = role_of(name) == "exposure" and not key(name).startswith("pop")
    return not is_named_otherwise and any(
        _JANUARY.search(text)
        and "pop" in text.lower()
        and not re.search("mean|average|mid", text, re.I)
        for text in texts
    )


def _row_groups(section: Section, options: ReadOptions) -> Iterator[tuple[list[str], np.ndarray]]:
    """The rows of each measure, sex and population, which is followed by its aliases."""
    layout, body = section.layout, section.body
    places = [column for role, column in layout.keys.items() if role.startswith("population")]
    wanted = {name.casefold() for name in options.listed("population")}

    def rank(column: int) -> tuple[int, bool]:
        distinct = {as_text(cell).casefold() for cell in factorize(body.cells[:, column])[1]}
        return len(distinct), bool(wanted & distinct)

    columns = [layout.keys.get("measure"), layout.keys.get("sex")]
    columns += sorted(places, key=rank, reverse=True) or [None]
    group, labels = np.zeros(len(body), dtype=np.int64), []
    for number, column in enumerate(columns):
        index, distinct = factorize([""] * len(body) if column is None else body.cells[:, column])
        texts = [as_text(cell) for cell in distinct]
        if column is not None and number < 3 and "" in texts and (len(texts) > 1 or number == 0):
            raise DataError(
                f"{body.place(int((index == texts.index('')).argmax()))} has nothing under "
                f"{layout.header[column]!r}. Fill it in on every row."
            )
        if number == 0 and column is not None:
            _check_measures(texts, body.sheet.origin)
        # Beside H for hombres, M is for mujeres.
        if number == 1 and "h" not in map(key, texts):
            texts = [sex_of(text) or text for text in texts]
        if number == 2:
            spellings = {folded(text): text for text in reversed(texts)}
            texts = [spellings[folded(text)] for text in texts]
        labels.append(np.array(texts, dtype=object)[index])
        if number < 3:
            group = factorize(group * len(texts) + factorize(labels[-1])[0])[0]
    if group.max() >= _MOST_SERIES:
        raise DataError(f"{body.sheet.origin} names too many populations. Choose with where=.")
    order = np.argsort(group, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        yield [column[rows[0]] for column in labels], rows


def _check_measures(texts: list[str], origin: str) -> None:
    for text in texts:
        if role_of(text) not in QUANTITIES:
            raise DataError(
                f"{origin} lists {text!r} among deaths and exposures. Remove those rows."
            )


def _read(
    section: Section, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """The ages, years and values of all the section's cells (row, column), and notes on them."""
    layout, body = section.layout, section.body
    columns, notes = list(layout.values), list(layout.notes)
    codes = {}
    for name in layout.down:
        down = read_labels(name, body.cells[:, layout.keys[name]], body.place)
        if f"{name}_width" in layout.keys:
            widths = read_widths(body.cells[:, layout.keys[f"{name}_width"]], body.place)
            down = with_widths(down, widths)
        if name == "age" and "open_age" in layout.keys:
            flags = [key(as_text(cell)) for cell in body.cells[:, layout.keys["open_age"]]]
            down = with_widths(down, np.where(np.isin(flags, ("true", "1", "t")), np.inf, np.nan))
        codes[name] = down[:, None]
    if layout.across:
        labels = [layout.header[column] for column in columns]
        codes[layout.across] = read_labels(
            layout.across, labels, lambda _: f"{body.sheet.origin}, header"
        )
        notes += _unread_columns(section)

    def place(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"{body.place(row)}, column {as_text(layout.header[columns[column]])}"

    cells, kinds = body.cells[:, columns], 1 if layout.across else len(columns)
    values = parse_numbers(cells, place, options, notes, body.sheet.separator, kinds)
    ages, years = (np.broadcast_to(codes[name], values.shape) for name in ("age", "year"))
    if body.sheet.guessed_encoding and "population" in layout.keys:
        names = map(str, factorize(body.cells[:, layout.keys["population"]])[1])
        if example := next((name for name in names if not name.isascii()), None):
            notes.append(
                f"Names such as {example!r} are read as {body.sheet.guessed_encoding}; encoding= "
                "confirms or changes that."
            )
    return ages, years, values, notes


def _unread_columns(section: Section) -> list[str]:
    """A note on columns of numbers among those of a wide table whose headers are not labels."""
    layout, notes = section.layout, []
    for column in range(min(layout.values), len(layout.header)):
        name = layout.header[column]
        is_known = column in layout.values or column in layout.keys.values()
        if is_known or code_label(layout.across, name) == TOTAL:
            continue
        if any(as_text(cell)[:1].isdigit() for cell in section.body.cells[:, column]):
            notes.append(f"The column {as_text(name)!r} names no {layout.across} and is left out.")
    return notes


def _cells(
    section: Section,
    read: Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]],
    rows: np.ndarray,
    columns: list[int],
    quantity: str,
    options: ReadOptions,
    notes: list[str],
) -> Cells:
    body, layout = section.body, section.layout
    name = as_text(layout.header[list(layout.values)[columns[0]]])
    for text in (*section.titles, body.sheet.name, name):
        if re.search(r"\(cohort \d+x\d+\)", text):
            raise DataError(
                f"{body.sheet.origin} is by cohort, as its title says. Models need calendar years: "
                "download the period table."
            )
        is_rate = "per " in text.lower()
        if _SCALED.search(text) and (quantity == "death_rates") == is_rate:
            raise DataError(
                f"{body.sheet.origin}: {text[:80]!r} says that the figures are scaled. Convert "
                "them to persons, or to deaths per person-year, and remove those words."
            )
        if (
            quantity == "exposure"
            and options.exposure_type is None
            and re.search(r"initial.?expos", text, re.I)
        ):
            raise DataError(
                f"{body.sheet.origin}: {text[:80]!r} suggests initial exposure. Pass "
                'exposure_type="initial" if it counts lives at the start of the year, or '
                '"central" if it is in person-years.'
            )
    *arrays, remarks = read()
    notes += remarks
    if quantity == "exposure" and _is_january(section, columns[0]):
        notes.append("Exposure is the mean of successive 1 January populations.")
    ages, years, values = (array[rows][:, columns].ravel() for array in arrays)
    return Cells(body.sheet, ages, years, values, np.repeat(body.lines[rows], len(columns)))
