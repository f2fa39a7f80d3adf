"""Protocol H: `Hierarchical` on the 96 districts of Bavaria.

python benchmarks/districts.py [forecast] [thinned] [suppressed] [--tuning]

With --tuning the same tests use no year after 2014, and may serve to choose constants.
"""

from __future__ import annotations

import argparse
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import bayesmort as bm

PATHS = 500
FOLDER = Path(os.environ["BAYESMORT_HMD_DIR"]).parent / "regions"
TABLE = pd.read_csv(FOLDER / "bavaria.csv.gz", dtype={"region": str})
PAIRS = pd.read_csv(FOLDER / "bavaria_neighbours.csv", dtype=str)
MODEL = bm.Hierarchical(neighbours={"region": PAIRS})


def as_data(table: pd.DataFrame, **options: object) -> bm.MortalityData:
    return bm.read_table(table, strata=["region", "sex"], open_age=True, **options)


def fitted(data: bm.MortalityData) -> bm.Fit:
    return MODEL.fit(data, "laplace", draws=PATHS, seed=1)


def scores(rates: xr.DataArray, held_out: bm.MortalityData) -> pd.DataFrame:
    """By sex: the log score, the error of the districts' shares, and the coverage of totals."""
    rows = {}
    for sex in ("male", "female"):
        chosen = (held_out.strata["sex"] == sex).to_numpy()
        deaths = held_out.deaths.to_numpy()[chosen]
        means = rates.to_numpy()[0][:, chosen] * held_out.exposure.to_numpy()[chosen]
        log_densities = special.logsumexp(stats.poisson.logpmf(deaths, means), axis=0)
        expected = means.mean(axis=0)
        scaled = expected * deaths.sum(axis=0) / expected.sum(axis=0)
        totals = deaths.sum(axis=(1, 2))
        simulated = np.random.default_rng(1).poisson(means.sum(axis=(2, 3)))
        rows[sex] = {
            "log score": np.log(PATHS) - log_densities.mean(),
            "error of shares": np.sqrt(np.mean(np.log(scaled.sum(axis=(1, 2)) / totals) ** 2)),
            "coverage": np.mean(np.abs((simulated < totals).mean(axis=0) - 0.5) < 0.475),
        }
    return pd.DataFrame(rows).T


def forecast(last: int) -> pd.Series:
    fit = fitted(as_data(TABLE[TABLE["year"] <= last - 3]))
    held_out = as_data(TABLE[TABLE["year"].between(last - 2, last)])
    return scores(fit.forecast(3, seed=1).death_rates, held_out).mean()


def thinned(last: int) -> pd.Series:
    recent, tables = TABLE[TABLE["year"].between(last - 4, last)], []
    for seed in (1, 2, 3):
        kept = np.random.default_rng(seed).binomial(recent["deaths"], 0.1)
        tenth = recent.assign(deaths=kept, exposure=0.1 * recent["exposure"])
        rest = recent.assign(deaths=recent["deaths"] - kept, exposure=0.9 * recent["exposure"])
        tables.append(scores(fitted(as_data(tenth)).fitted_rates, as_data(rest)))
    return pd.concat(tables).mean()


def suppressed(last: int) -> pd.Series:
    full = TABLE[TABLE["year"].between(2003, 2007)]
    hidden = full.assign(deaths=full["deaths"].where(full["deaths"] >= 10))
    with_all, with_ranges = (
        bm.life_expectancy(fitted(data), age=40, year=2005).median(("chain", "draw"))
        for data in (as_data(full), as_data(hidden, suppressed_counts=(0, 9)))
    )
    errors = np.sqrt(((with_ranges - with_all) ** 2).groupby("sex").mean())
    return pd.Series({"error of e40": float(errors.mean())})


if __name__ == "__main__":
    tests = {test.__name__: test for test in (forecast, thinned, suppressed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tests", nargs="*", default=list(tests))
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.tests:
        start = time.process_time()
        figures = tests[name](2014 if arguments.tuning else 2017).round(4).to_dict()
        print(f"{name}: {figures}; {time.process_time() - start:.0f} CPU s", flush=True)
