"""Every model by "ml" on ten populations, 50 years ahead: is each absurd forecast warned of?

    python benchmarks/plausibility.py
    python benchmarks/plausibility.py Recommended LeeCarter --again
    python benchmarks/plausibility.py --show

A forecast is absurd if life expectancy at 65, central or at its 2.5% or 97.5% limit, leaves 8-35
years in the first, every fifth or the last year. Finished fits are kept in benchmarks/results/,
so a run resumes.
"""

from __future__ import annotations

import argparse
import time
import warnings
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import read_population
from records import Records

import bayesmort as bm

POPULATIONS = (
    "ISL female", "NZL_NP male", "DNK male", "HUN male", "BEL female",
    "AUS male", "ESP female", "FRATNP female", "JPN female", "USA male",
)  # fmt: skip
AGES = {"55-89": (55, 89), "0-89": (0, 89), "0-110+": None}
YEARS, HORIZON, PLAUSIBLE = (1970, 2019), 50, (8, 35)
# Relative needs a reference, and GAPC by default is LeeCarter.
MODELS = {
    name: found
    for name in bm.__all__
    if isinstance(found := getattr(bm, name), type)
    and issubclass(found, bm.Model)
    and name not in ("Model", "Law", "Edited", "GAPC", "Relative")
}
NEED_A_POOL = (
    "CommonAgeEffect", "LiLee", "PopulationGroups", "PopulationSearch", "TimeShift",
    "TimeShiftEnsemble",
)  # fmt: skip


@cache
def read(code: str, sex: str, ages: str) -> bm.MortalityData:
    data = read_population(code, sex, AGES[ages])
    return data.select(years=(YEARS[0], min(YEARS[1], int(data.years[-1]))))


def data_for(name: str, population: str, ages: str) -> bm.MortalityData:
    code, sex = population.split()
    if name not in NEED_A_POOL:
        return read(code, sex, ages)
    sexes = dict.fromkeys([sex, "female", "male"])
    return bm.combine({each: read(code, each, ages) for each in sexes})


def extremes(forecast: bm.Forecast) -> list[float]:
    """The least and the greatest e65 among the centre and the limits; NaN if any is unknown."""
    years = [forecast.years[0], *forecast.years[4::5]]
    try:
        paths, central = (
            bm.life_expectancy(x, 65, year=years) for x in (forecast, forecast.central)
        )
    except bm.BayesmortError:
        return [np.nan, np.nan]
    limits = paths.quantile([0.025, 0.975], ("chain", "draw"), skipna=False)
    values = np.append(limits, central)
    return [float(values.min()), float(values.max())]


def run(name: str, population: str, ages: str) -> dict[str, Any]:
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = MODELS[name]().fit(data_for(name, population, ages), "ml", seed=1, cores=1)
        except bm.BayesmortError as error:
            return {"refused": str(error)}
        forecast = fit.forecast(HORIZON, seed=1)
        least, most = extremes(forecast)
    return {
        "least": least,
        "most": most,
        "warned": any(issubclass(each.category, bm.ForecastWarning) for each in caught),
        "findings": forecast.warnings,
        "foreign": sorted(
            {
                f"{each.filename.rpartition('bayesmort')[2]}:{each.lineno}: {each.message}"
                for each in caught
                if not issubclass(each.category, bm.BayesmortWarning)
            }
        ),
        "seconds": time.process_time() - started,
    }


def show(records: Records) -> None:
    keys = pd.MultiIndex.from_tuples(
        [key.split("|") for key in records], names=["model", "population", "ages"]
    )
    rows = pd.DataFrame(list(records.values()), keys).reset_index()
    done = rows[rows["warned"].notna()].astype({"warned": bool})
    done = done.assign(absurd=~((done["least"] >= PLAUSIBLE[0]) & (done["most"] <= PLAUSIBLE[1])))
    counts = done.groupby(["model", "ages"])["warned"].agg(lambda own: f"{own.sum()}/{len(own)}")
    print("Forecasts that warn:\n", counts.unstack(fill_value="")[list(AGES)].to_string())
    missed = done[done["absurd"] & ~done["warned"]]
    sound = (done["model"] == "Recommended") | (done["model"] + done["ages"] == "LeeCarter55-89")
    alarms = sound & done["warned"]
    foreign = done[done["foreign"].map(len) > 0]
    print(f"\n{len(done)} forecasts, {len(rows) - len(done)} fits refused")
    print(f"Absurd: {done['absurd'].sum()}, of which without a warning: {len(missed)}")
    print(f"recommended(), and LeeCarter at 55-89: {alarms.sum()} of {sound.sum()} warn")
    print(f"With a warning of NumPy's or another library's: {len(foreign)}")
    print(f"CPU minutes: {done['seconds'].sum() / 60:.1f}")
    for listed, column in (
        (missed, "most"),
        (done[alarms], "findings"),
        (foreign, "foreign"),
    ):
        for row in listed.to_dict("records"):
            print(row["model"], row["population"], row["ages"], f"{row['least']:.1f}", row[column])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--again", action="store_true", help="repeat finished fits")
    parser.add_argument("--show", action="store_true", help="print the results, and fit nothing")
    options, records = parser.parse_args(), Records("plausibility")
    for population, name, ages in product(POPULATIONS, options.models, AGES):
        key = f"{name}|{population}|{ages}"
        if not options.show and (options.again or key not in records):
            records.add(key, run(name, population, ages))
    show(records)


if __name__ == "__main__":
    main()
