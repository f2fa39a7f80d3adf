"""The world's countries and the causes of death, from the folders beside BAYESMORT_HMD_DIR."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
from common import hmd_dir

import bayesmort as bm


def from_long(table: pd.DataFrame, year_widths: int = 1) -> bm.MortalityData:
    deaths, exposure = (
        table.pivot(index="age", columns="year", values=name) for name in ("deaths", "exposure")
    )
    grid = {"ages": deaths.index, "years": deaths.columns, "year_widths": year_widths}
    return bm.MortalityData.from_arrays(deaths.to_numpy(), exposure.to_numpy(), **grid)


def countries() -> Iterator[tuple[int, str, bm.MortalityData]]:
    """The code, the sex and the five-year periods of 1950-2010, as the UN knew them in 2012."""
    table = pd.read_csv(hmd_dir().parent / "world" / "wpp2012.csv.gz").query("year <= 2005")
    for (code, sex), rows in table.groupby(["country_code", "sex"]):
        yield code, sex, from_long(rows, year_widths=5)


def causes(country: str, sex: str) -> dict[str, bm.MortalityData]:
    """Each cause of "usa" or "france" at ages 30-84."""
    table = pd.read_csv(hmd_dir().parent / "causes" / f"{country}.csv.gz", dtype={"cause": str})
    table = table[(table["sex"] == sex) & table["age"].between(30, 84)]
    return {
        cause: from_long(rows) for cause, rows in table.groupby("cause") if cause != "unassigned"
    }
