"""Long and wide tables in files of any kind, and in pandas and xarray objects."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.container import MortalityData
from bayesmort.data.limits import check_grid_size, check_table_size
from bayesmort.data.names import COUNTS, folded, other_words, role_of
from bayesmort.data.readers.columns import are_figures
from bayesmort.data.readers.gather import gather, usable
from bayesmort.data.readers.header import find_column
from bayesmort.data.readers.life_tables import LIFE_TABLE_NOTE, life_table_error, life_table_parts
from bayesmort.data.readers.meanings import translated
from bayesmort.data.readers.options import TABLE_OPTIONS, ReadOptions
from bayesmort.data.readers.refusal import with_view
from bayesmort.data.readers.sections import sections
from bayesmort.data.readers.series import Series, factorize
from bayesmort.data.readers.sheets import Block, Sheet, as_text, file_sheets, frame_sheet
from bayesmort.data.readers.sources import Source
from bayesmort.data.readers.table_series import table_series
from bayesmort.data.readers.tabular import Table
from bayesmort.data.readers.titles import refuse_cohort_table
from bayesmort.data.vocabulary import key, tags_in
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
            looks_like_data = {
                ".csv",
                ".tsv",
                ".xlsx",
                ".xls",
                ".ods",
                ".parquet",
                ".dta",
                ".px",
                ".gz",
            } & {*PurePath(source.name).suffixes}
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
    options.only("tables", *TABLE_OPTIONS)
    sheets = chosen_sheets(sheets, options)
    asked = [*options.listed("sheet"), *options.columns.values()]
    hidden = [one for one in sheets if one.is_hidden and not any(map(one.is_named, asked))]
    if len(hidden) in (0, len(sheets)):
        return _read(sheets, options, [])
    names = ", ".join(repr(sheet.name) for sheet in hidden)
    try:
        shown = [sheet for sheet in sheets if sheet not in hidden]
        return _read(shown, options, [f"Hidden sheets ({names}) are left out; sheet= reads one."])
    except (ArgumentError, DataError) as refusal:
        try:
            return _read(
                sheets, options, [f"Hidden sheets ({names}) are read, as the others lack the data."]
            )
        except (ArgumentError, DataError):
            raise refusal from None


def _read(sheets: Sequence[Sheet], options: ReadOptions, notes: list[str]) -> MortalityData:
    tables, unread = _tables(sheets, options, notes)
    check_names(tables, options)
    unnamed = [table for table in tables if table.is_unnamed]
    worked = life_table_parts({table: table.subject for table in unnamed}, Table.figures)
    worked = {table for table in worked if table.subject[0]}  # what the user named stands
    unknown = [table for table in unnamed if table.subject[1] is None]
    series_by_table = [
        (table, table_series(table)) for table in tables if table not in {*worked, *unknown}
    ]
    series = _with_populations(series_by_table, options)
    quantities = {one.quantity for one in series}
    has_life_table = any(table.layout.is_life_table for table, _ in series_by_table)
    is_enough = len(quantities) > 1 or has_life_table
    if unknown and not (is_enough and unknown[0].sheet.is_optional):
        refusal = _unknown_quantity(unknown, tables, options)
        raise with_view(refusal, unknown[0].section.page, options)
    if not series:
        raise life_table_error(tables[0].sheet.origin)
    if any(table.subject[1] in COUNTS for table in worked) and not quantities & {*COUNTS}:
        notes.append(LIFE_TABLE_NOTE)
    unread += [] if options.columns else [table.sheet for table in unknown]
    notes += [f"{one.name or one.file_name!r} is not understood and is left out." for one in unread]
    if not usable(quantities) and len(tables) == 1:
        _refuse_half(tables[0], quantities)
    return gather(series, options, notes, name=_common_name(sheets))


def _tables(
    sheets: Sequence[Sheet], options: ReadOptions, notes: list[str]
) -> tuple[list[Table], list[Sheet]]:
    """The tables on the sheets, and the sheets that hold many numbers but no table."""
    tables_by_block: dict[Block, list[Table]] = {}
    refused: dict[Block, DataError] = {}
    for block in blocks_of(sheets, options):
        try:
            refuse_cohort_table(block)
            block_tables = sections(block, options, notes)
        except DataError as error:
            if not block.sheet.is_optional:
                raise
            refused[block] = error
        else:
            tables_by_block[block] = [Table(section, options) for section in block_tables]
    if not tables_by_block:
        raise refused[max(refused, key=len)]
    # Beside tables that are complete, a sheet with no year or no known column is a summary.
    has_years = [
        block
        for block, block_tables in tables_by_block.items()
        if not all(one.is_vague for one in block_tables)
    ]
    has_title = [
        block
        for block, block_tables in tables_by_block.items()
        if any(one.year for one in block_tables)
    ]
    for complete in (has_years, [*has_years, *has_title], list(tables_by_block)):
        vague = [
            block
            for block in tables_by_block
            if block.sheet.is_optional and not options.only_year and block not in complete
        ]
        tables = [
            table
            for block, block_tables in tables_by_block.items()
            if block not in vague
            for table in block_tables
        ]
        if usable({quantity for table in tables for quantity in table.quantities}):
            break
    return tables, [block.sheet for block in (*refused, *vague) if _has_many_numbers(block)]


def blocks_of(sheets: Sequence[Sheet], options: ReadOptions) -> list[Block]:
    """The cells of each sheet, in the user's words."""
    blocks, cells = [], 0
    for sheet in sheets:
        blocks.append(_without_codes(sheet.block()))
        cells += blocks[-1].cells.size
        check_table_size(f"{sheet.origin}, with those before it,", cells)
    return translated(blocks, options)


def _without_codes(block: Block) -> Block:
    """SDMX-CSV may put a code before each name and label, as in "A7074: 70-74"."""
    if not len(block) or "TIME_PERIOD: " not in " ".join(map(as_text, block.cells[0])):
        return block
    index, distinct = factorize(block.cells.ravel())
    labels = [re.sub(r"^[\w.-]+: ", "", one) if isinstance(one, str) else one for one in distinct]
    return replace(block, cells=np.array(labels, dtype=object)[index].reshape(block.cells.shape))


def _unknown_quantity(unknown: list[Table], tables: list[Table], options: ReadOptions) -> DataError:
    def own_name(sheet: Sheet) -> str:
        others = {table.sheet for table in tables} - {sheet}
        names = (sheet.name, sheet.file_name, sheet.file_name and sheet.origin)
        return next((n for n in names if n and not any(one.is_named(n) for one in others)), "")

    first, last = own_name(unknown[0].sheet), own_name(unknown[-1].sheet)
    if not first:
        remedy = 'Pass frames as {"deaths": ..., "exposure": ...}'
    elif options.shared_column and first != last:
        remedy = f"Name the files instead: deaths={first!r}, exposure={last!r}, or the reverse"
    else:
        remedy = (
            f"Say so with deaths={first!r} or exposure={first!r}, or with death_rates= or "
            "death_probabilities=, which may also name labels in a column. For a life table's l(x) "
            f"pass meanings={{{first!r}: 'survivors'}}"
        )
    return DataError(
        f"{unknown[0].sheet.origin}: nothing says whether this table holds deaths, exposures or "
        f"rates. {remedy}."
    )


def chosen_sheets(sheets: Sequence[Sheet], options: ReadOptions) -> Sequence[Sheet]:
    wanted = options.listed("sheet")
    for name in wanted:
        if not any(sheet.is_named(name) for sheet in sheets):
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
        if not (sheet.name or sheet.is_optional) or any(map(sheet.is_named, wanted))
    ]


def check_names(tables: list[Table], options: ReadOptions) -> None:
    """Refuse an argument that names nothing, rather than fall back on a guess."""
    origin = tables[0].sheet.origin
    if options.only_year and not any(table.layout.lacks_year for table in tables):
        raise ArgumentError(
            f"{origin} has years of its own, and year= is for a table without. To keep one, pass "
            f"years=({options.only_year.start}, {options.only_year.start})."
        )
    asked = [*options.columns.items(), *(("where", name) for name in options.where or {})]
    asked += [
        (one, name) for one in ("add_over", "strata", "causes") for name in options.listed(one)
    ]
    for option, name in asked:
        if option == "strata" and role_of(name) == "sex":
            continue  # the sex may stand in titles or over the columns
        if not any(
            table.offers(name)
            if option in options.columns
            else find_column(table.layout.names, name) is not None
            for table in tables
        ):
            sheets = ", ".join(dict.fromkeys(filter(None, (one.sheet.name for one in tables))))
            raise ArgumentError(
                f"{origin}: {option}={name!r} names no column, sheet or file. "
                f"The columns are {tables[0].layout.listed}"
                + (f"; the sheets, {sheets}." if sheets else ".")
            )


def _with_populations(
    found: list[tuple[Table, list[Series]]], options: ReadOptions
) -> list[Series]:
    """Where sheets such as "DK deaths" and "SE deaths" compete, their names are populations."""
    series = [(table.sheet, one) for table, series_of_table in found for one in series_of_table]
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


def _refuse_half(table: Table, quantities: set[str]) -> None:
    if not table.layout.across:
        lacking = "exposure" if "deaths" in quantities else "deaths"
        layout, sample = table.layout, table.body.cells[:200]
        names = [layout.header[i] for i in layout.others if are_figures(sample[:, i])]
        names = [name for name in names if name and "aside" not in tags_in(name)]
        remedy = f"Name it with {lacking}={repr(names[0]) if len(names) == 1 else ''}"
        for labels in (table.labels(column)[1][:20] for column in layout.others):
            roles = {role_of(label): label for label in labels}
            if {"value", "death_rates"} <= {*roles}:
                remedy = f"Pass deaths={roles['value']!r}, death_rates={roles['death_rates']!r}"
                remedy += " with their unit in rates_per=, since a rate tells the exposure"
        raise DataError(
            f"{table.sheet.origin}: none of the columns ({layout.listed}) is known as {lacking}. "
            f"{remedy}, or give the file that has it too."
        )


def _has_many_numbers(block: Block) -> bool:
    return sum(as_text(cell)[:1].isdigit() for cell in block.cells[:500].ravel()) > _MANY_NUMBERS


def _common_name(sheets: Sequence[Sheet]) -> str:
    names = {sheet.file_name.split(".")[0] for sheet in sheets}
    return names.pop() if len(names) == 1 else ""
