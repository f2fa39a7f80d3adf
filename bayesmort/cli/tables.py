"""The small tables beside the deaths: which areas are neighbours, and more about each area."""

from __future__ import annotations

from contextlib import suppress

import pandas as pd

from bayesmort.data import MortalityData
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import as_text, file_sheets
from bayesmort.data.readers.sources import open_sources
from bayesmort.data.strata import identifying_columns
from bayesmort.errors import DataError, refusals_from


def with_strata_table(data: MortalityData, path: str) -> MortalityData:
    """The data with the table's columns, matched by those that are strata already."""
    table = _text_table(path)
    keys = [name for name in table if name in (*data.strata, "population")]
    if not keys:
        raise DataError(
            f"{path} needs a column that is named as one of the strata {list(data.strata)}; it has "
            f"{list(table)}. Rename it, or name the strata with --strata."
        )
    for name in table.columns.drop(keys):
        # A leading zero marks a code.
        if not table[name].str.match(r"0\d", na=False).any():
            with suppress(ValueError):
                table[name] = pd.to_numeric(table[name])
    with refusals_from(path):
        return data.with_strata(table, on=keys)


def read_neighbours(data: MortalityData, path: str) -> dict[str, pd.DataFrame]:
    """The pairs of a file, for the stratum that heads a column, or else the only one there is."""
    table = _text_table(path)
    if table.shape[1] != 2:
        raise DataError(
            f"{path} has {table.shape[1]} columns. Neighbours need two, under a header: an area "
            "and one of its neighbours in each row."
        )
    areas = [name for name in identifying_columns(data.strata) if name not in ("sex", data.causes)]
    strata = [name for name in table if name in data.strata] or areas
    if len(strata) != 1:
        raise DataError(
            f"{path} does not say which stratum its areas are of. Name the strata with --strata, "
            "and head the first column of this file with one of them."
        )
    if set(table) <= set(data.strata[strata[0]].astype(str)):
        raise DataError(f"{path} starts with a pair of areas. Put a header above it.")
    return {strata[0]: table}


def _text_table(path: str) -> pd.DataFrame:
    sheets = [
        sheet for source in open_sources(path) for sheet in file_sheets(source, ReadOptions())
    ]
    tables = [[list(map(as_text, row)) for _, row in sheet.rows()] for sheet in sheets]
    tables = [rows for table in tables if (rows := list(filter(any, table)))]
    if len(tables) != 1 or len(tables[0]) < 2:
        raise DataError(f"{path} must hold one table, with a header and at least one row.")
    cells = pd.DataFrame(tables[0], dtype=object).replace("", None).dropna(axis=1, how="all")
    header = cells.iloc[0]
    if header.isna().any() or header.duplicated().any():
        raise DataError(f"{path}: every column needs a name of its own in the first row.")
    return cells.iloc[1:].set_axis(header.tolist(), axis=1).reset_index(drop=True)
