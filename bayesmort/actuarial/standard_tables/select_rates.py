"""Select rates, by age at entry and years since, beside their ultimate table."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.standard_tables.published import Published
from bayesmort.data.limits import MAX_AGE
from bayesmort.errors import DataError, DataWarning, warn

# With a shorter select period, the two ways to label an ultimate table cannot be told apart.
_FEWEST_TELLING_YEARS = 5
_SERIES_92 = re.compile(r"\b[AT][MF]92\b|\b92 Series\b")


def select_figures(
    tables: list[Published], ultimate: Published, required: bool
) -> pd.DataFrame | None:
    """The select rates that go with a table, by age at entry and by years since it from 0."""
    parts = [each for each in tables if each.content == "select"]
    if not parts:
        if required:
            raise DataError(
                f"{ultimate.origin} has no select rates. They are read from an XTbML table by age "
                "and duration; leave select=True out for this one."
            )
        return None
    # A file with several pairs has each select table before its ultimate one.
    earlier = [each for each in parts if tables.index(each) < tables.index(ultimate)]
    figures = (earlier or parts)[-1].read().dropna(how="all").sort_index().sort_index(axis=1)
    # Most files count the first year as 1, and some as 0.
    first = min(figures.columns, default=0)
    return figures.set_axis(figures.columns - min(first, 1), axis=1)


def by_attained_age(table: Published, by_entry: pd.DataFrame | None) -> pd.DataFrame:
    """The ultimate figures. Some files label them by the age at entry, as printed tables do."""
    ultimate = table.figures()
    if by_entry is None or ultimate.shape[1] > 1 or by_entry.shape[1] < _FEWEST_TELLING_YEARS:
        return ultimate
    period, last_select, q = by_entry.shape[1], by_entry.iloc[:, -1], ultimate.iloc[:, 0]

    def jump(years_added: int) -> float:
        """The typical change from the last select year to the first ultimate one, in logs."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = q.reindex(last_select.index + years_added).to_numpy() / last_select
            return float(pd.Series(np.abs(np.log(ratios))).dropna().median())

    if not (ultimate.index.equals(by_entry.index) and jump(0) < jump(period) / 2):
        return ultimate
    warn(
        f"{table.place} labels its ultimate rates by the age at entry: each continues the select "
        f"rates of its row. They are read at that age plus the {period} select years.",
        DataWarning,
    )
    return ultimate.set_axis(ultimate.index + period)


def _by_age_at_entry(table: Published, figures: pd.DataFrame) -> pd.DataFrame:
    """The select figures. The library's copies of the British 92 series run by attained age.

    That shows in a last row that has only the last duration, or where a life seems to die less
    often than one of its age who was selected later.
    """
    values, last = figures.loc[30:].to_numpy(), figures.iloc[-1].notna().tolist()
    is_out_of_order = (values[:-1, 1:] < values[1:, :-1]).any()
    if not (_SERIES_92.search(table.title) and (is_out_of_order or last[0] < last[-1])):
        return figures
    warn(
        f"{table.origin} lists its select rates by attained age, and not by the age at entry as "
        "other files do. They are read so.",
        DataWarning,
    )
    return pd.DataFrame({years: figures[years].shift(-years) for years in figures})


def with_select_rates(
    table: Published, ultimate: xr.DataArray, by_entry: pd.DataFrame
) -> xr.DataArray:
    """Probabilities (duration, attained age, year), with NaN where there is no figure."""
    entries, period = by_entry.index.to_numpy(), by_entry.shape[1]
    is_whole = list(by_entry.columns) == list(range(period)) and (np.diff(entries) == 1).all()
    if by_entry.empty or not is_whole or not 0 <= entries[0] <= entries[-1] <= MAX_AGE:
        raise DataError(
            f"The select rates of {table.origin} need a figure for every single age at entry and "
            "every year since. Leave select=True out for the ultimate rates."
        )
    if ((by_entry < 0) | (by_entry > 1)).any(axis=None):
        raise DataError(f"Some select rates of {table.origin} are no probabilities. Correct them.")
    by_entry, known = _by_age_at_entry(table, by_entry), ultimate.indexes["age"]
    ages = pd.Index(np.arange(min(entries[0], known[0]), known[-1] + 1), name="age")
    select = [by_entry[years].set_axis(entries + years).reindex(ages) for years in range(period)]
    last = ultimate.reindex(age=ages.to_numpy()).to_numpy()
    layers = [np.broadcast_to(each.to_numpy()[:, None], last.shape) for each in select]
    q = np.stack([*layers, last])
    q[:, (last == 1).all(axis=1)] = 1.0
    coords = {"duration": np.arange(period + 1), "age": ages, "year": ultimate["year"].to_numpy()}
    return xr.DataArray(q, coords, tuple(coords))
