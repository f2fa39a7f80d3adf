"""The CSV files of the United Nations' World Population Prospects."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from bayesmort.data.container import MortalityData, Span
from bayesmort.data.dates import Moment
from bayesmort.data.names import SEXES, sex_of
from bayesmort.data.readers.gather import gather
from bayesmort.data.readers.numbers import parse_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import (
    Cells,
    Series,
    factorize,
    read_labels,
    read_widths,
    starts_of,
    with_widths,
)
from bayesmort.data.readers.sheets import Block, Sheet, as_text, file_sheets
from bayesmort.data.readers.sources import open_sources
from bayesmort.data.readers.streams import find_header, rows_by_population
from bayesmort.data.vocabulary import key
from bayesmort.errors import ArgumentError, DataError, FileError

_PLACES = ("location", "locid", "iso3code", "iso2code")
_PREFIXES = {"death": "deaths", "deaths": "deaths", "pop": "exposure", "exposure": "exposure"}
# The revisions of 2022 and 2024 estimate up to the year before their own. A file that names no
# revision and runs past this year is taken to hold projections.
_LAST_KNOWN_ESTIMATE = 2023


def read_wpp(
    *paths: str | os.PathLike[str],
    sex: str | Sequence[str] | None = None,
    population: str | int | Sequence[str | int] | None = None,
    years: Span | None = None,
) -> MortalityData:
    """Read deaths with exposures or populations by age from the UN's World Population Prospects.

    Counts in thousands become persons. A file of life tables gives its rates alone.

    Parameters
    ----------
    paths
        CSV files, gzipped or not, in any order.
    sex
        "female", "male" or "total", or a list such as `["female", "male"]` for a pool.
    population
        A location's name, ISO code or LocID, or a list of them for a pool.
    years
        An inclusive range to keep. Without its end, projections are left out: those that
        `Variant` marks, or else the years from that of the revision in the file's name (WPP2024).

    Returns
    -------
    MortalityData

    See Also
    --------
    read : Tells the format by itself.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import io
    >>> text = "Location,Time,AgeGrpStart,AgeGrpSpan,DeathMale\\nUtopia,2020,70,1,0.03"
    >>> people = text.replace("Death", "Pop").replace("0.03", "1.5")
    >>> files = io.StringIO(text), io.StringIO(people)
    >>> files[1].name = "PopulationExposure.csv"
    >>> bm.read_wpp(*files, sex="male").exposure.item()
    1500.0
    """
    if not paths:
        raise ArgumentError("Give the paths of the file of deaths and the file of exposures.")
    options = ReadOptions(sex=sex, population=population, years=years)
    sheets = [s for path in paths for one in open_sources(path) for s in file_sheets(one, options)]
    wpp_sheets = [sheet for sheet in sheets if is_wpp(sheet)]
    for sheet in sheets:
        if sheet not in wpp_sheets and not (wpp_sheets and sheet.is_optional):
            raise FileError(
                f"{sheet.origin} lacks the columns Time, AgeGrpStart and AgeGrpSpan of the World "
                "Population Prospects. Download a CSV by age, or use bm.read for other layouts."
            )
    return read_sheets(wpp_sheets, options)


def is_wpp(sheet: Sheet) -> bool:
    return find_header(sheet.rows(), _is_header) is not None


def read_sheets(sheets: Sequence[Sheet], options: ReadOptions) -> MortalityData:
    options.only("World Population Prospects", "population_date", "year_widths")
    series = [one for sheet in sheets for one in _series(sheet, options, len(sheets) > 2)]
    if any(one.quantity != "death_rates" for one in series):
        series = [one for one in series if one.quantity != "death_rates"]
    # Counts are rounded to whole people, which can leave a death beside no exposure.
    options = replace(options, unexposed_deaths=options.unexposed_deaths or "ignore")
    return gather(series, options, source="United Nations, World Population Prospects")


def _is_header(row: list[Any]) -> bool:
    names = {key(cell) for cell in row if isinstance(cell, str) and not cell[:1].isdigit()}
    return {"time", "agegrpstart", "agegrpspan"} <= names


def _series(sheet: Sheet, options: ReadOptions, is_one_of_many: bool) -> list[Series]:
    rows = sheet.rows()
    header = find_header(rows, _is_header) or []
    names = [key(cell) for cell in header]
    columns = {
        names.index(prefix + sex): (quantity, sex)
        for prefix, quantity in _PREFIXES.items()
        for sex in SEXES
        if prefix + sex in names
    }
    places = [names.index(name) for name in _PLACES if name in names]
    if not places or not (columns or {"mx", "sex"} <= set(names)):
        raise DataError(
            f"{sheet.origin} needs a column Location, and DeathMale, PopMale or mx with their "
            "like. Download the deaths and the population exposure by age and sex."
        )
    pick = itemgetter(*places, places[0])
    names_of = pick if sheet.separator else lambda row: tuple(map(as_text, pick(row)))
    series = []
    for population, (aliases, block) in rows_by_population(sheet, rows, names_of, options).items():
        block.check_lengths(header, 1 + max(i for i, name in enumerate(names) if name))
        parts = [(quantity, sex, column, block) for column, (quantity, sex) in columns.items()]
        if not parts:
            sexes = np.array(
                [sex_of(cell) or str(cell) for cell in block.cells[:, names.index("sex")]]
            )
            rates = names.index("mx")
            parts = [
                ("death_rates", s, rates, block[sexes == s]) for s in dict.fromkeys(sexes.tolist())
            ]
        for quantity, sex, column, part_rows in parts:
            load = partial(_cells, part_rows, names, column, options, is_one_of_many)
            found_in = f"column {header[column]!r} of {sheet.short_name}"
            found_in += "" if quantity == "death_rates" else ", times 1,000"
            kind = "people" if _is_january(sheet, names[column]) else quantity
            series.append(Series(kind, sheet.origin, found_in, load, sex, population, aliases))
    return series


def _is_january(sheet: Sheet, column: str) -> bool:
    return column.startswith("pop") and "january" in sheet.file_name.lower()


def _cells(
    block: Block,
    names: list[str],
    column: int,
    options: ReadOptions,
    is_one_of_many: bool,
    notes: list[str],
) -> Cells:
    def under(name: str) -> np.ndarray:
        return block.cells[:, names.index(name)]

    sheet = block.sheet
    ages = read_labels("age", under("agegrpstart"), block.place)
    ages = with_widths(ages, read_widths(under("agegrpspan"), block.place))
    years = read_labels("year", under("time"), block.place)
    if options.decimal is None and not any("," in str(cell) for cell in block.cells[:, column]):
        options = replace(options, decimal=".")
    elif options.decimal is None and sheet.separator == ";":
        options = replace(options, decimal=",")
    values = parse_numbers(block.cells[:, column], block.place, options, notes)
    if names[column] != "mx":
        _refuse_percentages(sheet, years, values)
        # Through the decimal digits, since 1.001 * 1000 is not 1001 in binary.
        values = np.array([float(f"{value * 1000:.15g}") for value in values])
    is_dated = options.population_date or re.search("exposure|january", sheet.file_name, re.I)
    if names[column].startswith("pop") and not is_dated:
        notes.append(
            f"The populations of {sheet.file_name} are taken as mid-year, and so as exposure; "
            "population_date= confirms or changes that."
        )
    variants = np.array([key(cell) for cell in under("variant")]) if "variant" in names else None
    is_january = _is_january(sheet, names[column])
    keep = _estimates(sheet, starts_of(years), variants, is_january, options, notes)
    if not (keep.any() or is_one_of_many):
        raise DataError(
            f"{sheet.origin}: all its years are projections. Pass years=({starts_of(years).min()}, "
            f"{starts_of(years).max() - is_january}) to read them, or download the estimates."
        )
    moment = Moment.START if is_january else Moment.UNDATED
    return Cells(sheet, ages, years, values, block.lines, moment)[keep]


def _refuse_percentages(sheet: Sheet, years: np.ndarray, values: np.ndarray) -> None:
    """Their columns are named as those of counts, so the file's name or the sums must tell."""
    index = factorize(years)[0]
    sums = np.bincount(index, np.nan_to_num(values))
    add_up = len(sums) > 1 and np.bincount(index).min() > 10 and (abs(sums - 100) < 0.06).all()
    if add_up or "percent" in sheet.file_name.lower():
        raise DataError(
            f"{sheet.origin} holds percentages of the total, not thousands of people. Download "
            "the file of the same name without Percentage."
        )


def _estimates(
    sheet: Sheet,
    years: np.ndarray,
    variants: np.ndarray | None,
    is_january: bool,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """The rows to keep: estimates, and the medium variant for any later years asked for."""
    keep, last = np.ones(len(years), dtype=bool), None
    if revision := re.search(r"WPP[ _-]?(20\d\d)", sheet.file_name, re.IGNORECASE):
        last = int(revision[1]) - 1
    if variants is not None and len(set(variants)) + ("estimates" in variants) > 1:
        estimated = variants == "estimates"
        last = int(years[estimated].max()) - is_january if estimated.any() else last
        keep = estimated | ((variants == "medium") & ~np.isin(years, years[estimated]))
    end = (
        options.years[-1]
        if isinstance(options.years, tuple | list | range) and options.years
        else None
    )
    if isinstance(end, int | np.integer):
        if last is not None and end > last:
            notes.append(f"The years after {last} are projections, not estimates.")
        return keep
    latest = years.max() - is_january
    if last is None and latest > _LAST_KNOWN_ESTIMATE:
        raise DataError(
            f"{sheet.origin} runs to {years.max()}, and neither its name nor its Variant says "
            f"where estimates end and projections begin. Pass years=(None, {_LAST_KNOWN_ESTIMATE}) "
            "for the 2024 revision, or the last year of estimates of yours."
        )
    if last is None and latest > 2021:
        notes.append("If the revision is that of 2022, the years after 2021 are projections.")
    if last is not None and years.max() > last + is_january:
        notes.append(f"The years after {last} are projections and are left out; years= keeps them.")
        keep &= years <= last + is_january
    return keep
