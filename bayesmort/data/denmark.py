"""The Danish data that ship with the package."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from bayesmort.data.container import MortalityData
from bayesmort.errors import check_choice


def load_denmark(sex: str) -> MortalityData:
    """Danish deaths and person-years, ages 0-98 and 99+, 1974-2012.

    Source: Statistics Denmark, as tabulated in `M.dk` of the R package Epi.
    """
    check_choice("sex", sex, ("female", "male"))
    with files("bayesmort.data").joinpath("denmark.csv").open() as file:
        table = pd.read_csv(file)
    wide = table[table["sex"] == sex].pivot(index="age", columns="year")
    deaths = wide["deaths"]
    return MortalityData.from_arrays(
        deaths,
        wide["exposure"],
        ages=deaths.index,
        years=deaths.columns,
        open_age=True,
        label=f"Denmark, {sex}",
    )
