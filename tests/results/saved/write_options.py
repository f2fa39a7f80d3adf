"""Writes this format's archive of fits with options, on Danish data moved to end in a pandemic.

As with `write.py`, a released archive is never rewritten.
"""

import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import bayesmort as bm
from bayesmort.results.storage import FORMAT_VERSION

YEARS = np.arange(1993, 2023)
PANDEMIC = (2020, 2021, 2022)


def struck(sex):
    data = bm.load_denmark(sex).select(ages=(60, 79), years=(1983, 2012))
    deaths = data.deaths.values * np.where(np.isin(YEARS, PANDEMIC), 1.2, 1.0)
    return bm.MortalityData.from_arrays(deaths, data.exposure.values, ages=data.ages, years=YEARS)


def areas():
    """Four areas by sex, with a covariate, and with counts under 10 suppressed."""
    nation = bm.load_denmark(["female", "male"]).select(ages=(60, 79), years=(2005, 2012))
    table = nation.regroup(ages=5).to_xarray()[["deaths", "exposure"]].to_dataframe()
    table = table[["deaths", "exposure"]].reset_index().rename(columns={"population": "sex"})
    table = table.merge(pd.DataFrame({"region": ["01", "02", "03", "04"]}), how="cross")
    deaths = np.random.default_rng(1).poisson(table["deaths"] / 200)
    table = table.assign(
        deaths=np.where(deaths < 10, np.nan, deaths), exposure=table["exposure"] / 200
    )
    data = bm.read_table(table, strata=["region", "sex"], age_widths=5, suppressed_counts=(0, 9))
    wealth = pd.DataFrame({"region": ["01", "02", "03", "04"], "wealth": [1.0, 0.2, -0.4, 0.5]})
    return data.with_strata(wealth, on="region")


def causes():
    men = struck("male").regroup(ages=5)
    heart = 0.5 - 0.006 * (men.deaths["year"] - 1993)
    parts = {"heart": men.deaths * heart, "other": men.deaths * (1 - heart)}
    return bm.combine({name: men.with_deaths(x) for name, x in parts.items()}, causes="cause")


def members():
    rng, count = np.random.default_rng(1), 4000
    age = rng.integers(60, 77, count)
    lived = rng.exponential(1 / (0.01 * np.exp(0.1 * (age - 60))))
    lives = {
        "born": 2015.25 - age,
        "entry": age,
        "exit": age + np.minimum(lived, 3),
        "died": lived < 3,
        "pension": rng.lognormal(8, 0.8, count),
        "band": rng.choice(["low", "high"], count),
    }
    return bm.read_records(pd.DataFrame(lives), birth="born", amount="pension", strata="band")


def passing_years(graph):
    with graph:
        passing = pm.Normal("passing", 0, 0.02, dims="year")
    return pm.do(graph, {"log_rates": graph["log_rates"] + passing})


def main():
    warnings.simplefilter("ignore", bm.BayesmortWarning)
    one, pool = struck("male"), bm.combine({sex: struck(sex) for sex in ("male", "female")})
    windowed = bm.RandomWalk(window=15)
    winter = pd.Series(YEARS % 7 == 0, pd.Index(YEARS, name="year"), float)
    regional = bm.Hierarchical(
        formula="sex:age:year + region:age + wealth",
        neighbours={"region": [("01", "02"), ("02", "03")]},
    )
    national = bm.LeeCarter().fit(one, "ml")
    cases = {
        "marked": (bm.LeeCarter(shocks=PANDEMIC, likelihood="negative_binomial"), one),
        "found": (bm.M7(shocks="auto"), one),
        "processes": (bm.APC(period=windowed, cohort=bm.AutoARIMA()), one),
        "regression": (bm.CBD(period=bm.DynamicLinearRegression()), one),
        "recommended": (bm.recommended(cohort_trend_weight=1 / 3), one),
        "recommended-pool": (bm.recommended(), pool),
        "structural": (bm.StructuralGP(shocks=PANDEMIC), one),
        "ensemble-pool": (bm.Ensemble(members=[bm.LeeCarter(), bm.LiLee()]), pool),
        "covariates": (bm.APC(covariates={"winter": winter}, offset=0.1 * winter), one),
        "period-effect": (bm.MixedEffectsGP(period_effect=True, shocks="pandemic"), one),
        "lasting": (bm.LiLee(shocks="pandemic", shock_fade=0.5, shock_lasting=0.2), pool),
        "relative": (bm.Relative(reference=bm.recommended().fit(one, "ml")), struck("female")),
        "recommended-nuts": (bm.recommended(), one),
        "smooth-nuts": (bm.LiLee(loadings="smooth"), pool),
        "positive": (bm.LiLee(loadings="positive"), pool),
        "student-laplace": (bm.LeeCarter(period=bm.RandomWalk(steps="student")), one),
        "kernels": (bm.MixedEffectsGP(kernels={"gamma": "matern12"}), one),
        "edited-laplace": (bm.LeeCarter().edited(passing_years, horizon=12), one),
        "regions": (regional, areas()),
        "regions-laplace": (regional, areas()),
        "causes": (bm.recommended(), causes()),
        "short-series": (bm.recommended(), one.select(years=(2010, 2017))),
        "ratings": (bm.Relative(reference=national, formula="band", amounts=True), members()),
    }
    path = Path(__file__).with_name(f"format-{FORMAT_VERSION}-options.zip")
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, (model, data) in cases.items():
            method = next((each for each in ("nuts", "laplace") if name.endswith(each)), "ml")
            model.fit(data, method, draws=8, chains=2, seed=1).save(Path(folder, f"{name}.nc"))
            archive.write(Path(folder, f"{name}.nc"), f"{name}.nc")


if __name__ == "__main__":
    main()
