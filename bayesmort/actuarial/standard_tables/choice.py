"""The tables in a file or a frame, and the choice of one of them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.standard_tables.published import Content, Published
from bayesmort.actuarial.standard_tables.sheets import sheet_tables
from bayesmort.actuarial.standard_tables.soa_csv import as_xtbml, is_soa_csv
from bayesmort.actuarial.standard_tables.xtbml import is_xml, tables_under, xtbml_tables
from bayesmort.data.alignment import as_series, is_labelled
from bayesmort.data.labels import parse_age
from bayesmort.data.limits import MAX_AGE
from bayesmort.data.names import key, role_of, words
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.sheets import file_sheets, frame_sheet
from bayesmort.data.readers.sources import open_sources
from bayesmort.errors import ArgumentError, DataError, DataWarning, check_integer, warn

Table: TypeAlias = (
    str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series | xr.DataArray | Mapping[Any, float]
)

# Figures without labels can only be for the ages from 0 if they run into old age.
_FEWEST_AGES_FROM_BIRTH = 100


def tables_in(argument: str, source: Any, options: ReadOptions | None = None) -> list[Published]:
    """Every table that the user's `argument` holds."""
    options = options or ReadOptions()
    if isinstance(source, pd.DataFrame | pd.Series | xr.DataArray | Mapping) or _is_numbers(source):
        is_stated = isinstance(source, pd.DataFrame) and options.states_layout
        frame = source if is_stated else _as_frame(argument, source)
        return sheet_tables([frame_sheet(frame, "", options)], options)
    tables, sheets = [], []
    for opened in open_sources(source):
        if is_xml(opened):
            tables += xtbml_tables(opened)
            continue
        for sheet in file_sheets(opened, options):
            if is_soa_csv(sheet) and not options.states_layout:
                tables += tables_under(as_xtbml(sheet), sheet.origin)
            else:
                sheets.append(sheet)
    if not sheets:
        options.only("the Society of Actuaries' tables")
    elif not (tables and all(sheet.is_optional for sheet in sheets)):
        tables += sheet_tables(sheets, options)
    else:
        # Beside the Society's tables, a folder may hold documents.
        with suppress(DataError):
            tables += sheet_tables(sheets, options)
    if not tables:
        raise DataError(f"{source} holds no table by age. It needs a header such as age,qx.")
    return tables


def is_unlabelled(values: Any) -> bool:
    """Whether they are a row of numbers that do not say which ages they are for."""
    if isinstance(values, pd.Series):
        return not is_labelled(values.index)
    if isinstance(values, xr.DataArray):
        return values.ndim == 1 and not values.indexes
    return _is_numbers(values)


def _is_numbers(values: Any) -> bool:
    if not isinstance(values, list | tuple | np.ndarray):
        return False
    cells = np.asarray(values, dtype=object).ravel()
    return cells.size > 0 and all(isinstance(cell, Real) for cell in cells)


def _as_frame(argument: str, values: Any) -> pd.DataFrame:
    if is_unlabelled(values):
        if np.ndim(values) != 1 or len(values) < _FEWEST_AGES_FROM_BIRTH:
            raise ArgumentError(
                f"{argument} has {np.size(values)} figures that do not say which ages they are "
                'for. Label them, as in pd.Series(figures, ages) or frame.set_index("age")["qx"].'
            )
        warn(
            f"{argument} has no ages, so its figures are taken for the ages 0-{len(values) - 1}. "
            'Name its index "age" to say so, or give it the right ages.',
            DataWarning,
        )
        values = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
    if isinstance(values, xr.DataArray) and values.ndim != 1:
        if set(values.indexes) != {"age", "year"} or values.ndim > 2:
            raise ArgumentError(
                f"{argument} must have the coordinates age and perhaps year, and no other "
                f"dimension; got {values.dims}. Select one population."
            )
        return pd.DataFrame(values.transpose("age", "year").to_pandas())
    if isinstance(values, pd.Series) and set(values.index.names) == {"age", "year"}:
        return values.unstack("year")
    if not isinstance(values, pd.DataFrame):
        series = as_series(argument, values, "age")
        assert series is not None
        if series.index.nlevels > 1 or role_of(series.index.name) not in ("age", None):
            raise ArgumentError(f"{argument} must be by age; it is by {list(series.index.names)}.")
        for label in series.index:
            if (age := parse_age(label)) is None or age.start > MAX_AGE:
                raise ArgumentError(
                    f"{argument} must be labelled by age, and has the label {label!r}. Figures by "
                    "age and year go in a frame with a column for each year, and each sex needs "
                    "its own call."
                )
        return series.rename_axis("age").to_frame(series.name or "value")
    if role_of(values.columns.name) == "age":
        return values.T
    if not any(role_of(name) == "age" for name in [*values.columns, *values.index.names]):
        raise DataError(f"{argument} needs a column or an index named age.")
    return values


def choose(
    tables: list[Published], content: Content, sex: str | None, choice: str | int | None = None
) -> Published:
    """The one table of that content, or a refusal that lists what there is."""
    fitting = [each for each in tables if sex is None or each.sex in (sex, None)]
    fitting = [each for each in fitting if sex and each.sex] or fitting
    if choice is None:
        matches = [each for each in fitting if each.content == content]
        matches = matches or [each for each in fitting if each.content == "unstated"]
    elif isinstance(choice, str):
        matches = [each for each in fitting if key(each.name) == key(choice)]
        matches = matches or [each for each in fitting if {*words(choice)} <= {*words(each.name)}]
        # Words such as "male" also match a select table, a scale or a column of survivors.
        matches = [each for each in matches if each.content == content] or matches
    else:
        numbered = tables[check_integer("table", choice) - 1 :][:1]
        matches = [each for each in numbered if each in fitting]
    if len(matches) != 1 or matches[0].content == {"probabilities": "improvement"}.get(content):
        listed = "; ".join(f"{n}. {each.name[:120]}" for n, each in enumerate(tables[:12], 1))
        what = "death probabilities" if content == "probabilities" else "improvement rates"
        what += f" that match table={choice!r}" * (choice is not None)
        count = len(matches) if len(matches) > 1 else "no"
        example = repr(matches[0].name) if matches else ""
        way_out = (
            f"sex= or table={example}" if content == "probabilities" else "sex=, or pass it alone"
        )
        raise DataError(
            f"{tables[0].origin if tables else 'The frame'} has {count} tables of "
            f"{what}{f' for the sex {sex}' * bool(sex)}. It holds: {listed or 'nothing'}. Choose "
            f"one with {way_out}."
        )
    (chosen,) = matches
    if chosen.sexes_conflict:
        warn(
            f"{chosen.origin} is named {chosen.title!r} and described as {chosen.name[:120]!r}, so "
            "its sex is in doubt. Check the figures against their source.",
            DataWarning,
        )
    return chosen
