"""Life expectancy from the mx column of the HMD's Japanese life tables, against their ex column."""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import hmd_dir

import bayesmort as bm

AGES = [0, 65]


def largest_differences(layout: str) -> np.ndarray:
    path = hmd_dir().parent / "hmd-japan" / f"JPN.fltper_{layout}.txt"
    table = pd.read_csv(path, sep=r"\s+", skiprows=2)
    wide = table.pivot(index="Age", columns="Year").loc[table["Age"].unique()]
    data = bm.MortalityData.from_rates(wide["mx"], ages=wide.index, years=wide["mx"].columns)
    published = wide["ex"].to_numpy()[np.searchsorted(data.ages, AGES)]
    return np.abs(bm.life_expectancy(data, AGES, sex="female").to_numpy() - published).max(axis=1)


if __name__ == "__main__":
    rows = {layout: largest_differences(layout) for layout in ("1x1", "5x1")}
    print(pd.DataFrame(rows, [f"e{age}" for age in AGES]).T.round(4))
