"""Tables 4.5-4.7 of Alsan Kilic (2019), and whether piecewise modelling wins without hindsight.

Ages 0-89; the last 30 years are forecast. Errors are mean absolute errors of m, times 1,000.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from common import read_population

import bayesmort as bm

HORIZON = 30
YEARS = {"AUS": (1921, 2016), "JPN": (1947, 2017), "PRT": (1940, 2015)}
BREAKS = {
    ("AUS", "female"): (16, 46),
    ("AUS", "male"): (16, 36),
    ("JPN", "female"): (16, 46),
    ("JPN", "male"): (16, 38),
    ("PRT", "female"): (16, 45),
    ("PRT", "male"): (16, 40),
}
METHODS = {
    "LC": bm.LeeCarterSVD(),
    "LCnone": bm.LeeCarterSVD(adjust="none"),
    "LM": bm.LeeMiller(),
    "BMS": bm.BoothMaindonaldSmith(),
    "HU": bm.HyndmanUllah(),
    "HU50": bm.HyndmanUllah(first_year=1950),
    "HUw": bm.HyndmanUllah(decay="auto"),
}
# Table 4.7 of the thesis, times 1,000, in the order of BREAKS and METHODS.
THESIS = [
    [2.176, 4.295, 1.109, 2.779, 1.103, 1.603, 1.279],
    [6.243, 9.671, 3.875, 8.338, 7.392, 2.673, 4.776],
    [2.429, 4.201, 2.468, 1.967, 1.351, 1.584, 1.384],
    [2.016, 3.087, 1.755, 1.494, 2.222, 2.500, 3.146],
    [5.117, 6.294, 4.006, 5.700, 3.150, 4.645, 1.816],
    [5.886, 7.031, 4.896, 6.414, 6.090, 5.912, 2.189],
]


def forecast(model: bm.Model, training: bm.MortalityData) -> bm.Forecast:
    return model.fit(training, "ml", seed=1).forecast(HORIZON, n_paths=1, seed=1)


def error(model: bm.Model, training: bm.MortalityData, test: bm.MortalityData, scale: str) -> float:
    central = forecast(model, training).central
    observed = test.death_rates.sel(age=central["age"])
    if scale == "m":
        return 1000 * float(abs(central - observed).mean())
    return float(abs(np.log(central / observed.where(observed > 0))).mean())


def split(code: str, sex: str) -> tuple[bm.MortalityData, bm.MortalityData]:
    first, last = YEARS[code]
    data = read_population(code, sex, (0, 89), (first, last))
    return data.select(years=(first, last - HORIZON)), data.select(years=(last - HORIZON + 1, last))


def method_errors() -> pd.DataFrame:
    """A row for each population and segment, and for its whole range of ages."""
    rows = {}
    for (code, sex), (young, adult) in BREAKS.items():
        training, test = split(code, sex)
        for ages in ((0, young), (young + 1, adult), (adult + 1, 89), (0, 89)):
            part = training.select(ages=ages)
            rows[code, sex, *ages] = [error(model, part, test, "m") for model in METHODS.values()]
    table = pd.DataFrame(rows, index=list(METHODS)).T
    return table.rename_axis(["country", "sex", "from", "to"])


def strategies(table: pd.DataFrame) -> pd.DataFrame:
    """Piecewise against whole, with the methods picked on the test years or before them."""
    rows = {}
    for (code, sex), breaks in BREAKS.items():
        training, test = split(code, sex)
        best = table.xs((code, sex)).min(axis=1).to_numpy()
        row = {
            ("m, hindsight", "piecewise"): best[:3] @ np.diff([-1, *breaks, 89]) / 90,
            ("m, hindsight", "whole"): best[3],
        }
        for scale in ("m", "log_m"):
            for name, own in (("piecewise", breaks), ("whole", ())):
                model = bm.Piecewise(breaks=own, candidates=METHODS, validation_scale=scale)
                row[f"{scale}, validated", name] = error(model, training, test, scale)
        rows[code, sex] = row
    return pd.DataFrame(rows).T


def interval_widths() -> pd.DataFrame:
    """The width of Lee-Carter's 95% interval for the years lived to age 90, 30 years ahead."""
    rows = {}
    for (code, sex), breaks in BREAKS.items():
        training, _ = split(code, sex)
        joined = bm.Piecewise(breaks=breaks, models=bm.LeeCarterSVD())
        models = {"whole": bm.LeeCarterSVD(), "piecewise": joined}
        models["independent"] = joined.replace(correlation=0)
        row = {}
        for name, model in models.items():
            paths = model.fit(training, "ml", seed=1).forecast(HORIZON, n_paths=4000, seed=1)
            lived = np.exp(-paths.death_rates.isel(year=-1).cumsum("age")).sum("age")
            row[name] = np.ptp(np.quantile(lived, [0.025, 0.975]))
        rows[code, sex] = row
    return pd.DataFrame(rows).T


def show(title: str, table: pd.DataFrame, *, mean: bool = False) -> None:
    if mean:
        table.loc[("mean", ""), :] = table.mean()
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", bm.DataWarning)
    table = method_errors()
    is_whole = (table.index.get_level_values("from") == 0) & (
        table.index.get_level_values("to") == 89
    )
    whole = table[is_whole].droplevel(["from", "to"])
    show("Tables 4.5 and 4.6: by segment", table[~is_whole])
    show("Table 4.7: all ages", whole.copy(), mean=True)
    show("Table 4.7: ours over the thesis's", whole / np.array(THESIS))
    show("Piecewise against whole", strategies(table), mean=True)
    show("Width of the 95% interval of years lived to 90", interval_widths(), mean=True)


if __name__ == "__main__":
    main()
