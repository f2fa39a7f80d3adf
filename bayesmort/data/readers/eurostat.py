"""Eurostat's deaths (demo_magec) and 1 January populations (demo_pjan), as TSV or SDMX-CSV."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesmort.data.container import MortalityData, Span
from bayesmort.data.dates import Moment
from bayesmort.data.names import sex_of
from bayesmort.data.readers.gather import gather
from bayesmort.data.readers.life_tables import LIFE_TABLE_NOTE
from bayesmort.data.readers.numbers import parse_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import (
    Cells,
    Series,
    factorize,
    read_labels,
    starts_of,
)
from bayesmort.data.readers.sheets import Block, Sheet, as_text, file_sheets
from bayesmort.data.readers.sources import open_sources
from bayesmort.data.readers.streams import Row, find_header, rows_by_population
from bayesmort.data.vocabulary import key
from bayesmort.errors import DataError, FileError

_KEYS = {"sex", "age", "geo"}
_FLAGGED = re.compile(r"(.*?[\d:]) ?(@?[a-zA-Z]{1,4}|\(?[a-zA-Z][a-zA-Z ,()]{3,80})")
_FLAG_COLUMNS = ("obsflag", "obsstatus", "flags", "flagandfootnotes")
# Each letter's meaning, and a word by which to know it when it is written out.
_FLAGS = {
    "b": ("a break in the series", "break"),
    "c": ("confidential", "confidential"),
    "d": ("differing in definition", "definition"),
    "e": ("estimated", "estimate"),
    "f": ("forecast", "forecast"),
    "i": ("imputed", "imputed"),
    "n": ("not significant", "not significant"),
    "p": ("provisional", "provisional"),
    "r": ("revised", "revised"),
    "s": ("estimated", "estimate"),
    "u": ("of low reliability", "reliab"),
    "z": ("not applicable", "not applicable"),
}


def read_eurostat(
    deaths: str | os.PathLike[str],
    january_population: str | os.PathLike[str],
    *,
    sex: str | Sequence[str] | None = None,
    population: str | Sequence[str] | None = None,
    years: Span | None = None,
) -> MortalityData:
    """Read Eurostat's `demo_magec` with `demo_pjan`, each as TSV or SDMX-CSV, gzipped or not.

    The exposure of a year is the mean of the populations on its 1 January and the next. Where
    the open age varies, all years are pooled at the lowest, but a few years in mid-series that
    close lower lose their own old ages instead.

    Parameters
    ----------
    deaths, january_population
        The files of `demo_magec` and `demo_pjan`. `demo_mager`, by age reached, is refused.
    sex
        "female", "male" or "total", or a list such as `["female", "male"]` for a pool.
    population
        A code under `geo`, such as "DK", or a list of them for a pool.
    years
        An inclusive range to keep. Leaving out early years often raises the open age.

    Returns
    -------
    MortalityData

    See Also
    --------
    read : Tells the format, and the order of the files, by itself.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import io
    >>> head = "freq,unit,sex,age,geo\\\\TIME_PERIOD\\t2020\\t2021\\nA,NR,F,Y70,DK\\t"
    >>> files = io.StringIO(head + "30\\t:"), io.StringIO(head + "990\\t1010")
    >>> bm.read_eurostat(*files, sex="female").death_rates.item()
    0.03
    """
    options = ReadOptions(sex=sex, population=population, years=years)
    sheets = []
    for path in (deaths, january_population):
        all_sheets = [
            sheet for source in open_sources(path) for sheet in file_sheets(source, options)
        ]
        if len(eurostat_sheets := [sheet for sheet in all_sheets if is_eurostat(sheet)]) != 1:
            raise FileError(
                f"{path} is not one Eurostat table by sex, age and geo. Download it as TSV or "
                "SDMX-CSV, or use bm.read for other layouts."
            )
        sheets += eurostat_sheets
    return read_sheets(sheets, options, in_order=True)


def is_eurostat(sheet: Sheet) -> bool:
    return find_header(_rows(sheet), _is_header) is not None


def read_sheets(
    sheets: Sequence[Sheet], options: ReadOptions, in_order: bool = False
) -> MortalityData:
    """Two tables. Nothing in a TSV says which is which, but deaths are the fewer by far."""
    options.only("Eurostat files", "age_type")
    origin = " and ".join(sheet.origin for sheet in sheets)
    if len(sheets) == 1 and _is_life_table(find_header(_rows(sheets[0]), _is_header) or []):
        series = [replace(one, quantity="death_rates") for one in _series(sheets[0], options, True)]
        notes = [LIFE_TABLE_NOTE]
        return gather(series, replace(options, year_widths=1), notes, source="Eurostat")
    if len(sheets) != 2:
        raise DataError(
            f"{origin}: Eurostat data need two tables, the deaths (demo_magec) and the 1 January "
            "populations (demo_pjan). Give one of each."
        )
    deaths, people = (_series(sheet, options) for sheet in sheets)
    _check_same_places(deaths, people, origin)
    first, second = _typical(deaths), _typical(people)
    if first > 2 * second and not in_order:
        deaths, people = people, deaths
    elif 2 * first > second:
        cause = "swapped" if first > 2 * second else "of one kind"
        raise DataError(
            f"{origin} are {cause}: a typical cell holds {first:,.0f} in the first and "
            f"{second:,.0f} in the second. Give the deaths (demo_magec), then the populations "
            "(demo_pjan)."
        )
    series = [*deaths, *map(_on_1_january, people)]
    # Someone may reach the highest age and die between two counts.
    options = replace(options, unexposed_deaths=options.unexposed_deaths or "ignore")
    # The tables are annual, even where few years have figures.
    options = replace(options, year_widths=1)
    return gather(series, options, source="Eurostat")


def refuse_age_reached(sheet: Sheet, texts: Iterable[Any], options: ReadOptions) -> None:
    """The table demo_mager looks like demo_magec, but for its name and that of its dataflow."""
    is_mager = any(re.search("demo.?mager", str(text), re.I) for text in (sheet.file_name, *texts))
    if is_mager and options.age_type is None:
        raise DataError(
            f"{sheet.origin} is Eurostat's demo_mager, which counts deaths by the age reached "
            "during the year, half a year above the age at death. Download demo_magec, or pass "
            'age_type="reached" to bm.read.'
        )


def _on_1_january(series: Series) -> Series:
    def load(notes: list[str]) -> Cells:
        return replace(series.load(notes), moments=Moment.START)

    return replace(series, quantity="people", load=load)


def _check_same_places(deaths: list[Series], people: list[Series], origin: str) -> None:
    first, second = (sorted({str(one.population) for one in part}) for part in (deaths, people))
    if first != second:
        raise DataError(
            f"{origin} are of different populations, {', '.join(first)} and {', '.join(second)}. "
            "Download both for the same ones, and both with codes or both with labels."
        )


def _typical(series: list[Series]) -> float:
    parts = [one.load([]) for one in series]
    values = np.concatenate([part.values[part.ages >= 0] for part in parts])
    if not values.size:
        raise DataError(
            f"{series[0].origin} has no values by age there. Choose another population."
        )
    return float(values.mean())


def _rows(sheet: Sheet) -> Iterator[Row]:
    """The rows, with the comma-separated key of a TSV spread over cells."""
    is_packed = False
    for line, row in sheet.rows():
        first = str(row[0]) if row else ""
        is_packed = is_packed or ("\\" in first and "," in first)
        yield line, [*first.split(","), *row[1:]] if is_packed else row


def _name(cell: Any) -> str:
    """The name geo from geo\\TIME_PERIOD or "geo: Geopolitical entity"."""
    return key(re.split(r"[\\:]", str(cell))[0])


def _is_header(row: list[Any]) -> bool:
    names = {_name(cell) for cell in row if isinstance(cell, str) and not cell[:1].isdigit()}
    return names >= _KEYS and ("obsvalue" in names or any("\\" in str(cell) for cell in row))


def _is_life_table(header: list[Any]) -> bool:
    """The table demo_mlifetable has each of a life table's columns as an indicator."""
    return "indicde" in map(_name, header)


def _death_rates(block: Block, column: int) -> Block:
    is_rate = [bool(re.search("(?i)death ?rate", str(cell))) for cell in block.cells[:, column]]
    if not any(is_rate):
        raise DataError(
            f"{block.sheet.origin} has no DEATHRATE under indic_de. Download demo_mlifetable with "
            "its death rates, or demo_magec with demo_pjan."
        )
    return block[np.array(is_rate)]


def _code(cell: Any) -> str:
    """The code Y1 from "Y1: 1 year"."""
    return as_text(cell).split(":")[0].strip()


def _series(sheet: Sheet, options: ReadOptions, is_life_table: bool = False) -> list[Series]:
    rows = _rows(sheet)
    header = find_header(rows, _is_header) or []
    names = [_name(cell) for cell in header]
    geo = names.index("geo")
    # Some downloads put each code's label in the next column.
    label = geo + 1 if names[geo + 1 : geo + 2] == ["geopoliticalentityreporting"] else geo

    def names_of(row: list[Any]) -> tuple[str, str]:
        return str(row[geo]).partition(":")[0], str(row[label]).rpartition(":")[2]

    # A row of SDMX-CSV may end before its flags; one of TSV has a cell for every year.
    used = {*_KEYS, "unit", "time", "timeperiod", "obsvalue"} if "obsvalue" in names else None
    needed = 1 + max(
        index for index, name in enumerate(names) if (name in used if used else header[index] != "")
    )
    series = []
    for population, (aliases, block) in rows_by_population(sheet, rows, names_of, options).items():
        block.check_lengths(header, needed)
        refuse_age_reached(sheet, block.cells[0], options)
        for unit in set(block.cells[:, names.index("unit")]) if "unit" in names else ():
            if key(_code(unit)) not in ("nr", "number", "per", "person", "persons"):
                raise DataError(
                    f"{sheet.origin} has the unit {unit!r}, not numbers of people (NR). Download "
                    "demo_magec and demo_pjan."
                )
        if is_life_table:
            block = _death_rates(block, names.index("indicde"))
        index, distinct = factorize(block.cells[:, names.index("sex")])
        sexes = np.array([sex_of(_code(label)) or as_text(label) for label in distinct])[index]
        for sex in dict.fromkeys(sexes.tolist()):
            load = partial(_cells, block[sexes == sex], header, options)
            place = sheet.origin, sheet.short_name
            series.append(Series("deaths", *place, load, sex, population, aliases))
    return series


def _cells(block: Block, header: list[Any], options: ReadOptions, notes: list[str]) -> Cells:
    names = [_name(cell) for cell in header]
    labels = [_code(label) for label in block.cells[:, names.index("age")]]
    ages = read_labels("age", labels, block.place)
    if "obsvalue" in names:
        time = next((names.index(name) for name in ("timeperiod", "time") if name in names), None)
        if time is None:
            raise DataError(f"{block.sheet.origin} has no column TIME_PERIOD. Download it again.")
        years = read_labels("year", [_code(cell) for cell in block.cells[:, time]], block.place)
        texts = block.cells[:, [names.index("obsvalue")]]
    else:
        first = 1 + next(index for index, cell in enumerate(header) if "\\" in str(cell))
        columns = [index for index in range(first, len(header)) if header[index] != ""]
        across = [header[index] for index in columns]
        years = read_labels("year", across, lambda _: f"{block.sheet.origin}, header")
        years, texts = np.tile(years, len(block)), block.cells[:, columns]
    rows = np.repeat(np.arange(len(block)), texts.shape[1])
    matches = [_FLAGGED.fullmatch(str(text)) for text in texts.ravel()]
    bare = np.array([m[1] if m else t for m, t in zip(matches, texts.ravel(), strict=True)], object)
    flags = [match[2] if match else "" for match in matches]
    flagged = [i for i, name in enumerate(names[: block.cells.shape[1]]) if name in _FLAG_COLUMNS]
    if flagged and "obsvalue" in names:
        flags = [_code(flag) for flag in block.cells[:, flagged[0]]]
    values = parse_numbers(
        bare, lambda i: block.place(rows[i]), options, notes, block.sheet.separator
    )
    known = ~np.isnan(values) & (years >= 0)
    _note_flags(np.array(flags, object)[known], starts_of(years[known]), block.sheet, notes)
    cells = Cells(block.sheet, ages[rows], years, values, block.lines[rows])
    return cells[known].with_oldest_placed()


def _note_flags(flags: np.ndarray, years: np.ndarray, sheet: Sheet, notes: list[str]) -> None:
    flagged: dict[str, set[int]] = {}
    for flag in sorted(set(flags) - {""}):
        for meaning in _flag_meanings(flag):
            flagged.setdefault(meaning, set()).update(years[flags == flag].tolist())
    listed = [
        f"{', '.join(map(str, sorted(labels)))} as {meaning}" for meaning, labels in flagged.items()
    ]
    if listed:
        notes.append(f"{sheet.file_name} flags figures of {' and of '.join(listed)}.")


def _flag_meanings(flag: str) -> list[str]:
    """Read letters such as "bep", or words such as "break in time series, provisional"."""
    text = flag.lower()
    letters = re.sub("[@, ]", "", text)
    if len(letters) <= 4 and set(letters) <= set(_FLAGS):
        return [_FLAGS[letter][0] for letter in letters]
    return [meaning for meaning, word in _FLAGS.values() if word in text] or [repr(flag[:40])]
