"""Forecasts of 1991-2010 from 1950-1990, ages 0-89, by the classical fits.

The populations are those on which the default process of `HyndmanUllah` was chosen.
"""

from __future__ import annotations

import warnings

from common import read_population

import bayesmort as bm

MODELS = {
    "LeeCarterSVD()": bm.LeeCarterSVD(),
    "LeeMiller()": bm.LeeMiller(),
    "BoothMaindonaldSmith()": bm.BoothMaindonaldSmith(),
    "HyndmanUllah()": bm.HyndmanUllah(),
    "HyndmanUllah(robust=True)": bm.HyndmanUllah(robust=True),
    'HyndmanUllah(decay="auto")': bm.HyndmanUllah(decay="auto"),
    "HyndmanUllah(period=AutoARIMA())": bm.HyndmanUllah(period=bm.AutoARIMA()),
    "PSplines()": bm.PSplines(),
    'PSplines(criterion="reml")': bm.PSplines(criterion="reml"),
    "PSplines(year_spacing=10)": bm.PSplines(year_spacing=10),
}


def main() -> None:
    warnings.simplefilter("ignore", bm.DataWarning)
    populations = {
        f"{code} {sex}": read_population(code, sex, (0, 89), (1950, 2010))
        for code in ("SWE", "FRATNP", "ESP", "CAN")
        for sex in ("female", "male")
    }
    result = bm.backtest(
        MODELS, populations, origins=1990, horizon=20, method="ml", n_paths=400, seed=1, cores=1
    )
    print(result.scores()[["mae", "crps", "coverage"]].round(3).to_string())


if __name__ == "__main__":
    main()
