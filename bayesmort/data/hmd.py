"""Files of the Human Mortality Database."""

from __future__ import annotations

import os

import pandas as pd

from bayesmort.data.container import MortalityData


def read_hmd(
    deaths: str | os.PathLike[str], exposure: str | os.PathLike[str], *, sex: str
) -> MortalityData:
    """Read a pair of period files by single age and year."""
    grids = []
    for path in (deaths, exposure):
        table = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
        table["Age"] = table["Age"].str.rstrip("+").astype(int)
        grids.append(table.pivot(index="Age", columns="Year", values=sex.capitalize()))
    return MortalityData.from_arrays(
        *grids,
        ages=grids[0].index,
        years=grids[0].columns,
        open_age=True,
        unexposed_deaths="ignore",
    )
