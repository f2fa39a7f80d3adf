"""Long and wide tables in CSV, TSV and Excel files, and pandas and xarray objects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.data.container import MortalityData
from bayesmort.data.limits import check_grid_size, check_table_size
from bayesmort.data.names import folded, key, other_words, role_of
from bayesmort.data.readers.gather import gather
from bayesmort.data.readers.layout import find_column
from bayesmort.data.readers.options import COLUMN_OPTIONS, ReadOptions
from bayesmort.data.readers.sections import Section, sections
from bayesmort.data.readers.series import Series
from bayesmort.data.readers.sheets import Block, Sheet, as_text, file_sheets, frame_sheet
from bayesmort.data.readers.sources import Source
from bayesmort.data.readers.tabular import names_sheet, section_series
from bayesmort.errors import ArgumentError, DataError, FileError

# A sheet with no table on it is worth a note if it has more numbers than a list of contents.
_MANY_NUMBERS = 100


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
    cells = 0
    for sheet in sheets:
        block = sheet.block()
        check_table_size(
            f"{sheet.origin}, with those before it,", cells := cells + block.cells.size
        )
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
    # Names that differ in digits alone are parts of one population, such as its decades.
    letters = {"".join(filter(str.isalpha, key(name))) for name in names.values()}
    compete = max(offers.values(), default=0) > 1 and len(letters) > 1 and "" not in letters
    is_asked = {*map(folded, options.listed("population"))} & {*map(folded, names.values())}
    if any(one.population for _, one in series) or not (compete or is_asked):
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
