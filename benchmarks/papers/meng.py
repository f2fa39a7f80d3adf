"""Meng (2022): forecasts that borrow across populations and ages.

The thesis's figures are means over all its countries, so with --countries they are left out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from protocols import B_COUNTRIES, B_REGIONS, SEXES, pool_b

import bayesmort as bm
from papers.study import Study, by_rows

ORIGIN, HORIZON, PATHS = 2002, 8, 200
# Chapter 2 has six more countries, which it counts as East Europe.
EASTERN = ("BGR", "BLR", "LTU", "LVA", "RUS", "UKR")
REGIONS_OF_30 = B_REGIONS | {"East Europe": B_REGIONS["East Europe"] + EASTERN}
COUNTRIES = B_COUNTRIES + EASTERN
SENIOR_AGES = (55, 90)
# The crossing ratio up to 2010: of the data from 2002 and 1970, then of Lee-Carter.
TABLE_4_4 = {"female": (2.42, 3.21, 1.75, 3.13), "male": (1.95, 2.90, 1.45, 2.81)}

Fits = Callable[[bm.MortalityData], Iterator[bm.Fit]]


def fitted(model: bm.Model, data: bm.MortalityData) -> bm.Fit:
    return model.fit(data, "ml", seed=1, progress=False)


def jointly(model: bm.Model) -> Fits:
    return lambda pool: iter([fitted(model, pool)])


def alone(model: bm.Model) -> Fits:
    return lambda pool: (fitted(model, pool.select(population=name)) for name in pool.populations)


def in_turn(model: bm.Model) -> Fits:
    return lambda pool: (fitted(model.replace(target=name), pool) for name in pool.populations)


def present(regions: Mapping[str, tuple[str, ...]], pool: bm.MortalityData) -> dict[str, list[str]]:
    """The regions, cut down to the countries of the pool."""
    members = {
        name: [code for code in codes if code in pool.populations]
        for name, codes in regions.items()
    }
    return {name: codes for name, codes in members.items() if codes}


def in_regions(model: bm.Model) -> Fits:
    return lambda pool: (
        fit
        for codes in present(B_REGIONS, pool).values()
        for fit in in_turn(model)(pool.select(population=codes))
    )


def with_regions(how: Callable[[bm.Model], Fits], model: bm.Model) -> Fits:
    return lambda pool: how(model.replace(groups=present(REGIONS_OF_30, pool)))(pool)


@dataclass(frozen=True)
class Row:
    """`paper` is for females and males, or for the 60 populations of Table 2.1 together."""

    fits: Fits
    paper: tuple[float, ...]
    main: bool = False
    both_sexes: bool = False
    is_senior: bool = False


def table_b() -> dict[str, Row]:
    """Tables 3.2, 4.1, 4.5, 5.1 and 5.4: the mean over 24 populations of the SSE of log m."""
    groups, shifted = bm.PopulationGroups, bm.TimeShiftEnsemble
    subsets = bm.NearestAges(max_neighbours=150, n_subsets=100)
    return {
        "Lee-Carter": Row(alone(bm.LeeCarterSVD(adjust="none")), (44.64, 49.79), True),
        "ACF, all in one": Row(jointly(bm.LiLee()), (43.76, 46.90)),
        "ACF, regions": Row(with_regions(jointly, groups()), (42.96, 41.41), True),
        "ACF, k-means": Row(jointly(groups()), (41.63, 42.31)),
        "ACF pairs, rank": Row(in_turn(shifted(shifts=(0, 0))), (38.81, 37.13)),
        "ACF-ts, equal": Row(in_turn(shifted(weights="equal")), (37.78, 36.66)),
        "ACF-ts, regions": Row(with_regions(in_turn, shifted(weights="group")), (38.95, 37.97)),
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
        "2.1 Lee-Carter, ARIMA": Row(alone(lee_carter.replace(period=bm.AutoARIMA())), (0.1409,)),
        "2.1 Lee-Carter, random walk": Row(alone(lee_carter), (np.nan,)),
        "2.1 ACF, all in one": Row(jointly(bm.LiLee()), (0.0579,)),
        "2.1 ACF, regions": Row(with_regions(jointly, groups()), (0.0589,)),
        "2.1 ACF, k-means": Row(jointly(groups()), (0.0611,)),
        "2.1 ACF, k-medians": Row(jointly(groups(groups="kmedians")), (0.0583,)),
        "2.1 DSA, MSE": Row(in_turn(bm.PopulationSearch()), (0.0518,), both_sexes=True),
    }


def table_3_4() -> dict[str, Row]:
    """The mean over 24 populations of the SSE of logit q. The thesis did not try bands on CBD."""
    return {
        "CBD": Row(alone(bm.CBD()), (7.37, 3.08), is_senior=True),
        "CBD-ts, rank": Row(
            in_turn(bm.TimeShiftEnsemble(base="cbd")), (6.94, 2.85), is_senior=True
        ),
        "Age bands, CBD": Row(alone(bm.AgeBands(base="cbd")), (np.nan, np.nan), is_senior=True),
    }


ROWS = table_b() | table_2_1() | table_3_4()


@cache
def pools(countries: tuple[str, ...], both_sexes: bool = False) -> dict[str, bm.MortalityData]:
    if not both_sexes:
        return {sex: pool_b(sex, countries) for sex in SEXES}
    everyone = {
        f"{code} {sex}": pool.select(population=code)
        for sex, pool in pools(countries).items()
        for code in pool.populations
    }
    return {"both": bm.combine(everyone)}


def scores(name: str, countries: tuple[str, ...]) -> list[dict[str, object]]:
    """For each population, the SSE and the share of deaths inside 95% intervals."""
    row, records = ROWS[name], []
    on_scale = (lambda rates: np.log(np.expm1(rates))) if row.is_senior else np.log
    for sex, all_ages in pools(countries, row.both_sexes).items():
        pool = all_ages.select(ages=SENIOR_AGES) if row.is_senior else all_ages
        for fit in row.fits(pool.select(years=(1970, ORIGIN))):
            whole = fit.forecast(HORIZON, n_paths=PATHS, seed=1)
            for code in fit.data.populations or (fit.data.label,):
                forecast = whole.select(population=code) if fit.data.populations else whole
                test = pool.select(population=code, years=(ORIGIN + 1, ORIGIN + HORIZON))
                errors = (on_scale(forecast.central) - on_scale(test.death_rates)).to_numpy()
                deaths = forecast.predict_deaths(test, seed=1).to_numpy()
                lower, upper = np.quantile(deaths, [0.025, 0.975], axis=(0, 1), method="weibull")
                inside = (lower <= test.deaths.to_numpy()) & (test.deaths.to_numpy() <= upper)
                sse, coverage = np.nansum(errors**2), inside.mean()
                records.append({"sex": sex, "population": code, "sse": sse, "coverage": coverage})
    return records


def scores_by_row(study: Study, names: list[str], countries: tuple[str, ...]) -> pd.DataFrame:
    tables = {name: pd.DataFrame(study.kept(scores, name, countries)) for name in names}
    return pd.concat(tables, names=["row", None])


def show_by_sex(study: Study, file: str, title: str, names: list[str]) -> None:
    countries = study.among(B_COUNTRIES)
    table = scores_by_row(study, names, countries)
    ours = table.groupby(["row", "sex"])["sse"].mean().unstack().loc[names]
    ours["coverage"] = table.groupby("row")["coverage"].mean()
    paper = by_rows({name: ROWS[name].paper for name in names}, SEXES)
    study.table(file, title, ours, paper if countries == B_COUNTRIES else None)

    figure, axes = plt.subplots(1, 2, figsize=(11, 5), sharey=True, layout="constrained")
    for ax, (sex, rows) in zip(axes, table.groupby("sex"), strict=True):
        ax.boxplot([rows.loc[name, "sse"] for name in names])
        ax.set_xticks(range(1, len(names) + 1), names, rotation=40, ha="right")
        ax.set(title=f"{sex.capitalize()}s", ylabel="Test SSE of each population")
    study.figure(f"{file}-boxes", figure)


def all_ages(study: Study) -> None:
    names = [name for name, row in table_b().items() if row.main]
    show_by_sex(study, "all-ages", "Tables 3.2, 4.1, 5.1 and 5.4: SSE of log m", names)


def senior_ages(study: Study) -> None:
    show_by_sex(study, "table-3.4", "Table 3.4: SSE of logit q at ages 55-90", list(table_3_4()))


def other_rows(study: Study) -> None:
    names = [name for name, row in table_b().items() if not row.main]
    show_by_sex(study, "other-rows", "The other rows of chapters 3-5: SSE of log m", names)


def search(study: Study) -> None:
    countries, rows = study.among(COUNTRIES), table_2_1()
    means = scores_by_row(study, list(rows), countries).groupby("row", sort=False)
    ours = pd.DataFrame(
        {"MSE": means["sse"].mean() / (101 * HORIZON), "coverage": means["coverage"].mean()}
    )
    paper = by_rows({name: row.paper for name, row in rows.items()}, ["MSE"])
    is_whole = countries == COUNTRIES
    study.table("table-2.1", "Table 2.1: MSE of log m", ours, paper if is_whole else None, digits=4)


def crossing_ratios(sex: str, countries: tuple[str, ...]) -> list[float]:
    pool = pools(countries)[sex]
    fits = alone(bm.LeeCarterSVD(adjust="none"))(pool.select(years=(None, ORIGIN)))
    forecasts = [fit.forecast(HORIZON, n_paths=2) for fit in fits]
    return [
        100 * np.mean([bm.crossing_ratio(source, year, 2010).mean().item() for source in sources])
        for sources in ([pool], forecasts)
        for year in (ORIGIN, 1970)
    ]


def crossings(study: Study) -> None:
    countries = study.among(B_COUNTRIES)
    columns = [f"{name} from {year}" for name in ("data", "Lee-Carter") for year in (ORIGIN, 1970)]
    ours = by_rows({sex: study.kept(crossing_ratios, sex, countries) for sex in SEXES}, columns)
    paper = by_rows(TABLE_4_4, columns) if countries == B_COUNTRIES else None
    study.table("table-4.4", "Table 4.4: the crossing ratio up to 2010, in percent", ours, paper)


def figures(study: Study) -> None:
    """What each search chose for the males of the first country."""
    males = pools(study.among(B_COUNTRIES))["male"].select(years=(None, ORIGIN))
    target = males.populations[0]
    fits = {
        "chapter-2-search": fitted(bm.PopulationSearch(target=target), males),
        "chapter-3-shifts": fitted(bm.TimeShiftEnsemble(target=target), males),
        "chapter-4-bands": fitted(bm.AgeBands(), males.select(population=target)),
        "chapter-5-nearest-ages": fitted(bm.NearestAges(target=target), males),
    }
    for name, fit in fits.items():
        study.figure(f"{name}-{target}", bm.plots.selection(fit))


PARTS = (all_ages, senior_ages, crossings, figures, other_rows, search)
