"""Meng's (2022) tables: forecasts that borrow across populations and ages.

    python benchmarks/borrowing.py                  # the main rows of each table
    python benchmarks/borrowing.py --all            # every row
    python benchmarks/borrowing.py "Age bands"      # the rows whose names start so

Each finished row is kept in benchmarks/results/borrowing.csv; pass --fresh after editing a model.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from common import result_path
from protocols import B_COUNTRIES, B_REGIONS, SEXES, pool_b

import bayesmort as bm

ORIGIN, HORIZON, PATHS = 2002, 8, 200
# Chapter 2 has six more countries, which it counts as East Europe.
EASTERN = ("BGR", "BLR", "LTU", "LVA", "RUS", "UKR")
REGIONS_OF_30 = B_REGIONS | {"East Europe": B_REGIONS["East Europe"] + EASTERN}

Fits = Callable[[bm.MortalityData], Iterator[bm.Fit]]


def fitted(model: bm.Model, data: bm.MortalityData) -> bm.Fit:
    return model.fit(data, "ml", seed=1, progress=False)


def jointly(model: bm.Model) -> Fits:
    return lambda pool: iter([fitted(model, pool)])


def alone(model: bm.Model) -> Fits:
    return lambda pool: (fitted(model, pool.select(population=name)) for name in pool.populations)


def in_turn(model: bm.Model) -> Fits:
    return lambda pool: (fitted(model.replace(target=name), pool) for name in pool.populations)


def in_regions(model: bm.Model) -> Fits:
    return lambda pool: (
        fit for codes in B_REGIONS.values() for fit in in_turn(model)(pool.select(population=codes))
    )


@dataclass(frozen=True)
class Row:
    """`paper` is for females and males, or for the 60 populations of Table 2.1 together."""

    fits: Fits
    paper: tuple[float, ...]
    main: bool = False
    both_sexes: bool = False


def table_b() -> dict[str, Row]:
    """Tables 3.2, 4.1, 4.5, 5.1 and 5.4: the mean over 24 populations of the SSE of log m."""
    groups, shifted = bm.PopulationGroups, bm.TimeShiftEnsemble
    subsets = bm.NearestAges(max_neighbours=150, n_subsets=100)
    return {
        "Lee-Carter": Row(alone(bm.LeeCarterSVD(adjust="none")), (44.64, 49.79), True),
        "ACF, all in one": Row(jointly(bm.LiLee()), (43.76, 46.90)),
        "ACF, regions": Row(jointly(groups(groups=B_REGIONS)), (42.96, 41.41), True),
        "ACF, k-means": Row(jointly(groups()), (41.63, 42.31)),
        "ACF pairs, rank": Row(in_turn(shifted(shifts=(0, 0))), (38.81, 37.13)),
        "ACF-ts, equal": Row(in_turn(shifted(weights="equal")), (37.78, 36.66)),
        "ACF-ts, regions": Row(in_turn(shifted(weights="group", groups=B_REGIONS)), (38.95, 37.97)),
        "ACF-ts, k-means": Row(in_turn(shifted(weights="group")), (39.51, 39.69)),
        "ACF-ts, rank": Row(in_turn(shifted()), (37.34, 35.58), True),
        "Age clusters, mixture": Row(alone(bm.AgeClusters()), (45.18, 40.60)),
        "Age clusters, k-means": Row(alone(bm.AgeClusters(clustering="kmeans")), (45.15, 45.97)),
        "Age clusters, Ward": Row(alone(bm.AgeClusters(clustering="ward")), (45.02, 46.30)),
        "Age bands, unsmoothed": Row(alone(bm.AgeBands(smoothing=0)), (44.00, 39.14)),
        "Age bands, smoothed": Row(alone(bm.AgeBands()), (40.57, 37.44), True),
        "Age bands, asymmetric": Row(alone(bm.AgeBands(symmetric=False)), (43.03, 37.77)),
        "Age bands, Li-Lee": Row(in_regions(bm.AgeBands(base="li_lee")), (37.23, 36.49), True),
        "Nearest ages, own": Row(alone(bm.NearestAges()), (42.78, 37.40)),
        "Nearest ages, K = 100": Row(in_turn(bm.NearestAges()), (42.14, 35.24), True),
        "Nearest ages, K = 400": Row(
            in_turn(bm.NearestAges(max_neighbours=400)), (40.13, 34.64), True
        ),
        "Nearest ages, subsets": Row(in_turn(subsets), (41.04, 34.66), True),
    }


def table_2_1() -> dict[str, Row]:
    """The mean over 30 countries and both sexes of the MSE of log m."""
    groups, lee_carter = bm.PopulationGroups, bm.LeeCarterSVD(adjust="none")
    return {
        "2.1 Lee-Carter, ARIMA": Row(
            alone(lee_carter.replace(period=bm.AutoARIMA())), (0.1409,), True
        ),
        "2.1 Lee-Carter, random walk": Row(alone(lee_carter), (np.nan,)),
        "2.1 ACF, all in one": Row(jointly(bm.LiLee()), (0.0579,)),
        "2.1 ACF, regions": Row(jointly(groups(groups=REGIONS_OF_30)), (0.0589,), True),
        "2.1 ACF, k-means": Row(jointly(groups()), (0.0611,)),
        "2.1 ACF, k-medians": Row(jointly(groups(groups="kmedians")), (0.0583,)),
        "2.1 DSA, MSE": Row(in_turn(bm.PopulationSearch()), (0.0518,), True, both_sexes=True),
    }


@cache
def pools(thirty: bool, both_sexes: bool) -> dict[str, bm.MortalityData]:
    by_sex = {sex: pool_b(sex, B_COUNTRIES + EASTERN * thirty) for sex in SEXES}
    if not both_sexes:
        return by_sex
    everyone = {
        f"{code} {sex}": pool.select(population=code)
        for sex, pool in by_sex.items()
        for code in pool.populations
    }
    return {"both": bm.combine(everyone)}


def scores(fits: Fits, pool: bm.MortalityData) -> Iterator[dict[str, object]]:
    """For each population, the SSE of log m and the share of deaths inside 95% intervals."""
    for fit in fits(pool.select(years=(1970, ORIGIN))):
        whole = fit.forecast(HORIZON, n_paths=PATHS, seed=1)
        for name in fit.data.populations or (fit.data.label,):
            forecast = whole.select(population=name) if fit.data.populations else whole
            test = pool.select(population=name, years=(ORIGIN + 1, ORIGIN + HORIZON))
            errors = np.log(forecast.central.to_numpy() / test.death_rates.to_numpy())
            deaths = forecast.predict_deaths(test, seed=1).to_numpy()
            lower, upper = np.quantile(deaths, [0.025, 0.975], axis=(0, 1), method="weibull")
            inside = (lower <= test.deaths.to_numpy()) & (test.deaths.to_numpy() <= upper)
            yield {"population": name, "sse": np.nansum(errors**2), "coverage": inside.mean()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*")
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--fresh", action="store_true")
    arguments = parser.parse_args()
    path = result_path("borrowing.csv")
    saved = dict(list(pd.read_csv(path).groupby("row"))) if path.exists() else {}

    for name, row in (table_b() | table_2_1()).items():
        named = name.startswith(tuple(arguments.rows))
        if not (named if arguments.rows else row.main or arguments.all):
            continue
        thirty = len(row.paper) == 1
        if arguments.fresh or name not in saved:
            start = time.process_time()
            records = [
                {"row": name, "sex": sex, **record}
                for sex, pool in pools(thirty, row.both_sexes).items()
                for record in scores(row.fits, pool)
            ]
            saved[name] = pd.DataFrame(records).assign(seconds=time.process_time() - start)
            pd.concat(saved.values()).to_csv(path, index=False)
        table = saved[name]
        means = table.groupby("sex")["sse"].mean()
        ours = [table["sse"].mean() / (101 * HORIZON)] if thirty else [means[sex] for sex in SEXES]
        figures = "  ".join(
            f"{value:.4g} (paper {paper:.4g}, {value / paper - 1:+.1%})"
            for value, paper in zip(ours, row.paper, strict=True)
        )
        rest = f"coverage {table['coverage'].mean():.2f}, {table['seconds'].iloc[0]:.0f} CPU-s"
        print(f"{name:28}{figures}  {rest}", flush=True)


if __name__ == "__main__":
    main()
