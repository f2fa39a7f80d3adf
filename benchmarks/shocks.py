"""How far the pandemic years move a forecast of life expectancy at 65 in 2035.

    python benchmarks/shocks.py [--method laplace]

It reads ages 55-89 of the USA and Italy from the folder hmd-covid beside BAYESMORT_HMD_DIR.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from common import hmd_dir, read_population

import bayesmort as bm

SETTINGS = {"auto": "auto", "2020-2022 marked": (2020, 2021, 2022), "no shocks": None}


def life_expectancy(fit: bm.Fit) -> float:
    forecast = fit.forecast(2035 - int(fit.data.years[-1]), seed=1)
    return float(bm.life_expectancy(forecast.central, age=65, year=2035))


def changes(data: bm.MortalityData, method: str) -> dict[str, float | str]:
    earlier = data.select(years=(None, 2019))
    before = life_expectancy(bm.recommended().fit(earlier, method, seed=1))
    fits = {
        name: bm.recommended(shocks=shocks).fit(data, method, seed=1)
        for name, shocks in SETTINGS.items()
    }
    adaptive = fits["auto"].members["adaptive"]
    found = adaptive.data.years[np.flatnonzero(adaptive.constants["shocked"])]
    return {
        "last year": str(data.years[-1]),
        "from data to 2019": before,
        **{name: life_expectancy(fit) - before for name, fit in fits.items()},
        "years found": " ".join(map(str, found)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["ml", "laplace", "nuts"], default="ml")
    method, folder = parser.parse_args().method, hmd_dir().parent / "hmd-covid"
    rows = {
        f"{code} {sex}": changes(read_population(code, sex, (55, 89), folder=folder), method)
        for code in ("USA", "ITA")
        for sex in ("female", "male")
    }
    print(pd.DataFrame.from_dict(rows, "index").round(2).to_string())


if __name__ == "__main__":
    main()
