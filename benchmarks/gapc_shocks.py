"""How far the pandemic moves Lee-Carter's life expectancy at 65 in 2035, in years.

    python benchmarks/gapc_shocks.py [ml|laplace|nuts] [FIRST_YEAR]

It reads the folder hmd-covid beside BAYESMORT_HMD_DIR, at ages 55-89. Each figure is the median
forecast from all the years less that from the years up to 2019.
"""

from __future__ import annotations

import sys

import pandas as pd
from common import hmd_dir, read_population

import bayesmort as bm

SHOCKS: dict[str, str | tuple[int, ...] | None] = {
    "no shocks": None,
    "2020-2022": (2020, 2021, 2022),
    "auto": "auto",
}


def life_expectancy(fit: bm.Fit) -> float:
    forecast = fit.forecast(2035 - int(fit.data.years[-1]), shocks=False, seed=1)
    last = forecast.central.sel(year=[2035])
    rates = bm.MortalityData.from_rates(last, ages=forecast.ages, years=[2035])
    return float(bm.life_expectancy(rates, age=65).squeeze())


def main(method: str = "ml", first_year: str = "1950") -> None:
    rows = {}
    for code in ("USA", "ITA"):
        for sex in ("female", "male"):
            data = read_population(code, sex, (55, 89), folder=hmd_dir().parent / "hmd-covid")
            data = data.select(years=(int(first_year), data.years[-1]))
            changes = {}
            for name, shocks in SHOCKS.items():
                model = bm.LeeCarter(likelihood="negative_binomial", shocks=shocks)
                if shocks is None:
                    early = data.select(years=(data.years[0], 2019))
                    before = life_expectancy(model.fit(early, method, seed=1))
                changes[name] = life_expectancy(model.fit(data, method, seed=1)) - before
            rows[f"{code} {sex}, to {data.years[-1]}"] = changes
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
