"""Long and wide tables in CSV, TSV and Excel files, and pandas and xarray objects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.data.container import MortalityData, Span
from bayesmort.data.limits import check_grid_size
from bayesmort.data.names import key, other_words, role_of
from bayesmort.data.readers.gather import gather
from bayesmort.data.readers.layout import find_column
from bayesmort.data.readers.options import COLUMN_OPTIONS, ReadOptions
from bayesmort.data.readers.sections import Section, sections
from bayesmort.data.readers.series import Series
from bayesmort.data.readers.sheets import Block, Sheet, as_text, file_sheets, frame_sheet
from bayesmort.data.readers.sources import Source, open_sources
from bayesmort.data.readers.tabular import names_sheet, section_series
from bayesmort.errors import ArgumentError, DataError, FileError

# A sheet with no table on it is worth a note if it has more numbers than a list of contents.
_MANY_NUMBERS = 100


def read_table(
    *tables: Any,
    sex: str | None = None,
    population: str | Sequence[str] | None = None,
    years: Span | None = None,
    age: str | None = None,
    year: str | None = None,
    deaths: str | None = None,
    exposure: str | None = None,
    death_rates: str | None = None,
    weights: str | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | Sequence[str] | None = None,
    open_age: bool = False,
    exposure_type: str | None = None,
    unexposed_deaths: str = "error",
    missing: Sequence[str] | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    label: str | None = None,
) -> MortalityData:
    """Read long or wide tables of deaths and exposures, or of rates.

    A long table has a row for each age and year. A wide one has years across and ages down, or
    the reverse, and its title, sheet name or file name says what it holds. Options are needed
    only where a table is ambiguous, and the error then names the one to give.

    Parameters
    ----------
    tables
        Paths of CSV, TSV or Excel files (also gzipped, or in a zip archive or folder), open files,
        pandas or xarray objects, or a dict of frames such as `{"deaths": ..., "exposure": ...}`.
    sex
        "female", "male", "total", or a code that the table uses.
    population
        One name, or a list of them for a pool.
    years
        An inclusive range to keep.
    age, year, deaths, exposure, death_rates, weights
        Names of columns. For wide tables, deaths, exposure and rates are names of sheets or files.
    where
        Keep the rows that have these values, as in `{"cause": "all"}`.
    sheet
        The sheets of a workbook to look at; by default all.
    open_age
        Whether the last age is an open group although it is not written as one.
    exposure_type
        "central" (the default) for person-years; "initial" for lives at the start of the year,
        which become E - D/2.
    unexposed_deaths
        Deaths in a cell with zero exposure are an "error"; "ignore" gives it zero weight.
    missing
        Marks for a missing value, besides blanks, ".", "..", ":", "NA" and their like.
    decimal, separator, encoding
        The decimal mark, the separator of columns (" " for any white space) and the encoding.
    label
        The name of the data in displays and plots.
    """
    given = dict(locals())
    del given["tables"]
    options = ReadOptions(**given)
    if not tables:
        raise ArgumentError("Give the path of a file, or a pandas or xarray object.")
    sheets = []
    for table in tables:
        sheets += object_sheets(table, options) or source_sheets(open_sources(table), options)
    return read_sheets(sheets, options)


def source_sheets(sources: Sequence[Source], options: ReadOptions) -> list[Sheet]:
    """The sheets of files. A document that lies in a folder or archive with them is passed over."""
    sheets = []
    for source in sources:
        try:
            sheets += file_sheets(source, options)
        except FileError:
            looks_like_data = {".csv", ".tsv", ".xlsx", ".xls", ".gz"} & {
                *PurePath(source.name).suffixes
            }
            if not source.is_member or looks_like_data or (source is sources[-1] and not sheets):
                raise
    return sheets


def object_sheets(table: Any, options: ReadOptions, name: str = "") -> list[Sheet]:
    """The sheets of a pandas or xarray object or of a dict of them; none for anything else."""
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=name or table.name or "value")
    if isinstance(table, xr.Dataset):
        for dim in table.dims:
            if dim not in table.coords:
                raise DataError(f"The dimension {dim} has no labels. Give them with assign_coords.")
        if not table.dims:
            raise DataError("The dataset has no dimensions. It needs age and year.")
        check_grid_size({str(dim): size for dim, size in table.sizes.items()})
        table = table.to_dataframe()
    if isinstance(table, pd.DataFrame | pd.Series):
        return [frame_sheet(table, name, options)]
    if isinstance(table, Mapping) and not name:
        return [s for own, one in table.items() for s in object_sheets(one, options, str(own))]
    return []


def read_sheets(sheets: Sequence[Sheet], options: ReadOptions) -> MortalityData:
    options.only("tables", *COLUMN_OPTIONS, "where", "sheet", "open_age", "exposure_type")
    sheets = _chosen_sheets(sheets, options)
    found: list[tuple[Section, list[Series] | None]] = []
    passed_over: list[tuple[DataError, Block]] = []
    for sheet in sheets:
        block = sheet.block()
        try:
            own = list(sections(block, options))
            if not own:
                raise _no_table(block)
        except DataError as error:
            if not sheet.is_optional:
                raise
            passed_over.append((error, block))
        else:
            found += [(section, section_series(section, options)) for section in own]
    if not found:
        raise max(passed_over, key=lambda pair: len(pair[1]))[0]
    _check_names([section for section, _ in found], options)
    series = _with_populations([(section, own) for section, own in found if own], options)
    unknown = [section.body.sheet for section, own in found if own is None]
    quantities = {one.quantity for one in series}
    if unknown and (len(quantities) < 2 or not unknown[0].is_optional):
        name = unknown[0].name or unknown[0].file_name
        raise DataError(
            f"{unknown[0].origin}: nothing says whether this table holds deaths, exposures or "
            + (
                f"rates. Say so with deaths={name!r} or exposure={name!r}."
                if name
                else 'rates. Pass frames as {"deaths": ..., "exposure": ...}.'
            )
        )
    unread = [block.sheet for _, block in passed_over if _has_many_numbers(block)]
    unread += [] if options.columns else unknown
    notes = [
        f"{sheet.name or sheet.file_name!r} is not understood and is left out." for sheet in unread
    ]
    if len(quantities) < 2 and "death_rates" not in quantities and len(found) == 1:
        _refuse_half(found[0][0], quantities)
    return gather(series, options, notes, name=_common_name(sheets))


def _chosen_sheets(sheets: Sequence[Sheet], options: ReadOptions) -> Sequence[Sheet]:
    wanted = options.listed("sheet")
    for name in wanted:
        if not any(names_sheet(name, sheet) for sheet in sheets):
            names = ", ".join(repr(sheet.name or sheet.file_name) for sheet in sheets)
            raise ArgumentError(
                f"{sheets[0].file_name or sheets[0].origin} has no sheet={name!r}. "
                f"Choose from {names}."
            )
    if not wanted:
        return sheets
    return [
        replace(sheet, is_optional=False)
        for sheet in sheets
        if not (sheet.name or sheet.is_optional) or any(names_sheet(name, sheet) for name in wanted)
    ]


def _check_names(found: list[Section], options: ReadOptions) -> None:
    """Refuse an argument that names nothing, rather than fall back on a guess."""
    asked = [*options.columns.items(), *(("where", name) for name in options.where or {})]
    for option, name in asked:
        if not any(
            find_column(section.layout.header, name) is not None
            or (option != "where" and names_sheet(name, section.body.sheet))
            for section in found
        ):
            sheets = ", ".join(dict.fromkeys(filter(None, (s.body.sheet.name for s in found))))
            raise ArgumentError(
                f"{found[0].body.sheet.origin}: {option}={name!r} names no column, sheet or file. "
                f"The columns are {found[0].layout.listed}"
                + (f"; the sheets, {sheets}." if sheets else ".")
            )


def _with_populations(
    found: list[tuple[Section, list[Series]]], options: ReadOptions
) -> list[Series]:
    """Where sheets such as "DK deaths" and "SE deaths" compete, their names are populations."""
    series = [(section.body.sheet, one) for section, own in found for one in own]
    names = {sheet: other_words(sheet.name or sheet.file_name.split(".")[0]) for sheet, _ in series}
    offers = Counter(
        (q, sex) for _, q, sex in {(names[s], one.quantity, one.sex) for s, one in series}
    )
    compete = max(offers.values(), default=0) > 1 or options.population is not None
    # Names that differ in digits alone are parts of one population, such as its decades.
    is_named = all(any(map(str.isalpha, name)) for name in names.values())
    differ = len({key("".join(filter(str.isalpha, name))) for name in names.values()}) > 1
    if any(one.population for _, one in series) or not (compete and is_named):
        return [one for _, one in series]
    if not differ and options.population is None:
        return [one for _, one in series]
    return [replace(one, population=names[sheet]) for sheet, one in series]


def _refuse_half(section: Section, quantities: set[str]) -> None:
    if not section.layout.across:
        lacking = "exposure" if "deaths" in quantities else "deaths"
        raise DataError(
            f"{section.body.sheet.origin}: none of the columns ({section.layout.listed}) is known "
            f"as {lacking}. Name it with {lacking}=, or give the file that has it too."
        )


def _no_table(block: Block) -> DataError:
    origin = block.sheet.origin
    if len(block) < 2:
        return DataError(f"{origin} has no rows of data. Check that it is the right one.")
    counts = (block.cells[:20] != "").sum(axis=1)
    header = [as_text(cell)[:30] for cell in block.cells[counts.argmax()] if cell != ""]
    lacking = [name for name in ("age", "year") if name not in map(role_of, header)] or [
        "age",
        "year",
    ]
    return DataError(
        f"{origin}: found no header with {' and '.join(lacking)}, and no row of years. "
        f"{block.sheet.unit.capitalize()} {block.lines[counts.argmax()]} has {header[:12]}. Name "
        f"the column with {' and '.join(f'{name}=' for name in lacking)}"
        + (", or set separator=." if block.sheet.separator else ".")
    )


def _has_many_numbers(block: Block) -> bool:
    return sum(as_text(cell)[:1].isdigit() for cell in block.cells[:500].ravel()) > _MANY_NUMBERS


def _common_name(sheets: Sequence[Sheet]) -> str:
    names = {sheet.file_name.split(".")[0] for sheet in sheets}
    return names.pop() if len(names) == 1 else ""
