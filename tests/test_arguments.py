"""No argument is ignored: each changes the result, is refused, or has a reason not to.

To cover a new argument, give it another value in a `vary` line of its function.
"""

import collections
import dataclasses
import functools
import inspect
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.animation import Animation
from matplotlib.figure import Figure

import bayesmort as bm

TESTS = Path(__file__).parent
SAMPLES, FORMATS = TESTS / "data" / "samples", TESTS / "data" / "formats"
CLASSES = (bm.MortalityData, bm.Model, bm.Fit, bm.Forecast, bm.Backtest, bm.Valuation)

Refused = collections.namedtuple("Refused", "value message")
Warned = collections.namedtuple("Warned", "value message")
CALLS = collections.defaultdict(list)


def vary(names, base, /, **others):
    """Call each named function with `base`, and then with one of `others` at a time."""
    for name in names.split():
        CALLS[name].append((base, others))


class Later:
    """A value that is made when a test first needs it, and then shared."""

    def __init__(self, make):
        self.get = functools.cache(make)


def axes(count=1):
    return Later(lambda: Figure((9, 9)).subplots(1, count))


# Inputs

SEXES = ["female", "male"]
NATION = bm.load_denmark(SEXES)
POOL = NATION.select(ages=(80, 87), years=(2003, 2012))
WOMEN, MEN = (POOL.select(population=sex) for sex in SEXES)
GIRLS, BOYS = (NATION.select(population=s, ages=(0, 89), years=(2011, 2012)) for s in SEXES)
EARLY = MEN.select(years=(2003, 2009))
CAUSES, OTHER_CAUSES = (
    bm.combine({"heart": data, "rest": data.with_deaths(500 + 0 * data.deaths)}, causes="cause")
    for data in (BOYS, GIRLS)
)
AREAS = bm.combine(
    {
        name: data.with_deaths(np.round(data.deaths * ratio))
        for name, data, ratio in zip("abcd", [WOMEN, MEN] * 2, (1, 1, 1.1, 1.3), strict=True)
    }
).with_strata(pd.DataFrame({"region": list("1122"), "town": list("3434"), "code": list("5678")}))
CELLS = MEN.select(ages=(80, 82), years=(2011, 2012)).to_frame()
CELLS = CELLS[["age", "year", "deaths", "exposure"]]
HMD = {kind: (SAMPLES / f"titled_{kind}.txt").read_text() for kind in ("deaths", "exposure")}
SOA = (TESTS / "data" / "cases" / "soa-csv" / "t0.csv").read_text()
SELECT_RATES = "Table # ,1\nAxisName:,Age,Duration\nRow\\Column,1,2\n96,0.1,0.2\n97,0.15,0.25\n\n"
LIVES = pd.DataFrame(
    {"born": [1930.5, 1931.5], "entry": 2010.25, "exit": [2011.5, 2012.5], "died": [1, 0]}
).assign(older=1925.5, start=2011.25, end=2012.75, dead=1, pension=[1, 2], sex=SEXES, person=7)
FILES = {
    "cells.csv": CELLS.to_csv(index=False),
    "marks.csv": "age;year;deaths;exposure\n80;2012;?;9.500\n81;2012;nil;8.500\n82;2012;3;7.500\n",
    "lives.csv": LIVES.to_csv(index=False),
    "select.csv": SOA.replace("Table # ,1\n", SELECT_RATES + "Table # ,2\n"),
    "more_deaths.txt": HMD["deaths"].replace("970.00", "971.00"),
    "more_exposure.txt": HMD["exposure"].replace("5949.67", "5950.67"),
    **{
        f"{folder}/{code}.{kind}_1x1.txt": text.replace("Denmark", country)
        for folder, code, country in [
            ("two", "DNK", "Denmark"),
            ("two", "SWE", "Sweden"),
            ("one", "NOR", "Norway"),
        ]
        for kind, text in zip(("Deaths", "Exposures"), HMD.values(), strict=True)
    },
}


def fitted(model, data, method="ml", **options):
    return Later(lambda: model.fit(data, method, seed=1, **options))


def forecast_of(fit):
    return Later(lambda: fit.get().forecast(3, n_paths=20, seed=1))


def backtest_of(data):
    models = [bm.CBD(), bm.LeeCarterSVD(), bm.LeeMiller()]
    options = {"method": "ml", "n_paths": 40, "seed": 1, "cores": 1, "measures": "total_deaths"}
    return Later(lambda: bm.backtest(models, data, origins=2008, horizon=4, **options))


def saved(fit):
    def save():
        fit.get().save(path := Path(f"{fit.get().data.sex}.nc").resolve())
        return path

    return Later(save)


def shapes(width):
    import geopandas
    import shapely

    boxes = [shapely.box(left, 0, left + width, 1) for left in range(2)]
    return geopandas.GeoDataFrame({"region": ["1", "2"], "town": ["4", "3"]}, geometry=boxes)


FIT, OTHER_FIT, EARLY_FIT = (fitted(bm.CBD(), data) for data in (MEN, WOMEN, EARLY))
COHORT_FIT, THREE_TERMS = fitted(bm.M6(), MEN), fitted(bm.M7(), MEN)
POOL_FIT, SHOCK_FIT = fitted(bm.LiLee(), POOL), fitted(bm.CBD(shocks=[2006]), MEN)
OFFSET_FIT = fitted(bm.CBD(offset=pd.Series(0.0, pd.Index(MEN.years, name="year"))), MEN)
POSTERIOR, OTHER_POSTERIOR = (fitted(bm.CBD(), d, "laplace", draws=120) for d in (MEN, WOMEN))
PRIOR, OTHER_PRIOR = (fitted(bm.CBD(), data, "prior", draws=20) for data in (MEN, WOMEN))
FORECAST, OTHER_FORECAST, EARLY_FORECAST, POOL_FORECAST = map(
    forecast_of, (FIT, OTHER_FIT, EARLY_FIT, POOL_FIT)
)
BACKTEST, OTHER_BACKTEST = backtest_of(POOL), backtest_of(MEN)
SELECT = Later(lambda: bm.read_standard_table("select.csv", year=2012, select=True))
DRAWS = xr.DataArray(np.linspace(1, 2, 20)[None], dims=("chain", "draw"), name="annuity")
BY_AREA = Later(lambda: bm.resample_rates(AREAS, 20, seed=1).isel(age=0, year=0, drop=True))
OTHER_BY_AREA = Later(lambda: 1 / BY_AREA.get())
AHEAD = pd.Series(0.1, pd.Index([2013, 2014, 2015], name="year"))
MALE = {"sex": "male"}

# Data

GRID = {"ages": [80, 81], "years": [2011, 2012]}
OTHER_GRID = {"ages": [70, 71], "years": [2001, 2002], "open_age": True, "label": "Ours"} | MALE
OTHER_GRID |= {"age_widths": [1, 5], "year_widths": [1, 5]}
ONES = np.ones((2, 2))
base = GRID | {"deaths": [[1, 2], [np.nan, 4]], "exposure": 50 * ONES}
vary("MortalityData.from_arrays", base, deaths=ONES, exposure=60 * ONES, **OTHER_GRID)
vary("MortalityData.from_arrays", base, exposure_type="initial", suppressed_counts=(0, 9))
base = base | {"exposure": [[0, 50], [50, 50]], "unexposed_deaths": "ignore"}
vary("MortalityData.from_arrays", base, unexposed_deaths=Refused("error", "exposure"))
base = GRID | {"death_rates": ONES / 9}
vary("MortalityData.from_rates", base, death_rates=ONES / 8, **OTHER_GRID)
vary("MortalityData.from_rates", base, deaths=ONES, exposure=50 * ONES)
vary("MortalityData.from_frame", {"frame": CELLS}, frame=CELLS[:4], options={"open_age": True})
vary("MortalityData.from_xarray", {"dataset": MEN.to_xarray()}, dataset=WOMEN.to_xarray())
vary("MortalityData.select", {"self": POOL}, ages=(81, 83), years=(2005, 2008))
vary("MortalityData.select", {"self": POOL}, population="male", where=MALE)
vary("MortalityData.total", {"self": AREAS}, by="region")
vary("MortalityData.regroup", {"self": MEN}, ages=2, years=2)
vary("MortalityData.pool_oldest", {"self": MEN, "age": 85}, age=84)
vary("MortalityData.with_weights", {"self": MEN, "weights": 1}, weights=0.5)
vary("MortalityData.with_deaths", {"self": MEN, "deaths": MEN.deaths}, deaths=MEN.deaths + 1)
vary("MortalityData.clip_cohorts", {"self": MEN, "count": 1}, count=2)
TWINS, KINDS = bm.combine({"a": MEN, "b": MEN}), pd.DataFrame({"kind": ["x", "y"]})
base = {"self": TWINS, "table": KINDS}
vary(
    "MortalityData.with_strata", base, table=KINDS + "z", causes="kind", on=Refused("kind", "kind")
)
base = {"populations": {"a": MEN, "b": MEN}}
vary("combine", base, populations={"a": WOMEN}, label="Ours", causes="cause")
vary("load_denmark", MALE, sex="female")

# Readers

LONG, CHOICE = {"sex": "female"}, {"sex": "male", "years": (2010, 2011)}
ELSEWHERE = CHOICE | {"population": Refused("Peru", "Peru")}
base = LONG | {"paths": [SAMPLES / "long.csv"]}
vary("read", base, paths=["cells.csv"], options={"label": "Ours"}, **MALE)
vary("read", base, population=Refused("Peru", "Peru"))
vary("read_table", LONG | {"tables": [SAMPLES / "long.csv"]}, tables=[CELLS], **ELSEWHERE)
base = {"tables": ["cells.csv"]}
vary("read_table", base, open_age=True, exposure_type="initial", counts_in=1000, label="Ours")
vary("read_table", base, header=Refused(3, "."), sheet=Refused("Men", "sheet"))
vary("read_table", base, separator=Refused(";", "."), encoding=Refused("utf-16", "."))
vary("read_table", base, age_type="nearest_birthday", population_date="1 January")
vary("read_table", {"tables": [CELLS[:1]]}, age_widths=5, year_widths=5)
MORE = CELLS.assign(older=CELLS["age"] + 1, later=CELLS["year"] + 1, many=900, share=0.5, part=0.2)
base = {"tables": [MORE]} | {name: name for name in CELLS}
vary("read_table", base, age="older", year="later", deaths="many", exposure="many", weights="share")
SHARES = MORE[["age", "year", "share", "part"]]
vary("read_table", {"tables": [SHARES], "death_rates": "share"}, death_rates="part", rates_per=10)
vary("read_table", {"tables": [SHARES], "death_probabilities": "share"}, death_probabilities="part")
SEGMENTS = pd.concat([CELLS.assign(kind="x"), CELLS.assign(kind="y", deaths=70)])
vary("read_table", {"tables": [SEGMENTS], "where": {"kind": "x"}}, where={"kind": "y"})
for name in ("add_over", "strata", "causes"):
    vary("read_table", {"tables": [SEGMENTS], name: "kind"}, **{name: Refused(None, "kind")})
base = {"tables": ["marks.csv"], "missing": "?", "zero": "nil", "decimal": "."}
vary("read_table", base, missing=Refused(None, r"\?"), zero=Refused(None, "nil"), decimal=",")
vary("read_table", base, suppressed_counts=(0, 2))
vary("read_table", {"tables": [CELLS]}, meanings={"deaths": "exposure", "exposure": "deaths"})
base = {
    "tables": [CELLS.assign(exposure=[0, *CELLS["exposure"][1:]])],
    "unexposed_deaths": "ignore",
}
vary("read_table", base, unexposed_deaths=Refused("error", "exposure"))
base = LONG | {"deaths": SAMPLES / "titled_deaths.txt", "exposure": SAMPLES / "titled_exposure.txt"}
vary("read_hmd", base, deaths="more_deaths.txt", exposure="more_exposure.txt", **CHOICE)
base = LONG | {"path": "two"}
vary(
    "read_hmd_pool",
    base,
    path="one",
    population="SWE",
    grouping=Refused("5x1", "grouping"),
    **CHOICE,
)
base = {"deaths": SAMPLES / "estat_magec.tsv", "january_population": SAMPLES / "estat_pjan.tsv"}
base = base | LONG | {"population": "DK"}
vary("read_eurostat", base, deaths=Refused(SAMPLES / "long.csv", "Eurostat"), **ELSEWHERE)
vary("read_eurostat", base, january_population=Refused(SAMPLES / "long.csv", "Eurostat"))
base = LONG | {"paths": [SAMPLES / "WPP2024_deaths.csv", SAMPLES / "WPP2024_exposure.csv"]}
vary("read_wpp", base, paths=Refused(base["paths"][:1], "no exposures"), **ELSEWHERE)
base = {"source": "lives.csv", "birth": "born"}
vary("read_records", base, source=LIVES[:1], birth="older", entry="start", exit="end", died="dead")
vary("read_records", base, amount="pension", strata="sex", window=(2011, 2011), label="Ours")
vary("read_records", base, life=Refused("person", "."), sheet=Refused("Men", "sheet"), **MALE)
vary("read_records", base, separator=Refused(";", "."), encoding=Refused("utf-16", "."))
vary("read_records", base, decimal=Refused(",", "."))
DATED = LIVES.assign(born="01/02/1930", entry="01/02/2010", exit="03/04/2011")
vary("read_records", {"source": DATED, "birth": "born", "day_first": True}, day_first=False)
TABLE = pd.DataFrame({"age": [97, 98, 99], "light": [0.1, 0.2, 0.3], "heavy": [0.3, 0.4, 0.5]})
base = {"source": TABLE, "year": 2012, "table": "light", "factor": 0.9}
vary("read_standard_table", base, source=TABLE[:2], year=2010, improvement=0.01, table="heavy")
vary("read_standard_table", base, factor=0.8, on="m", options={"rates_per": 10}, **MALE)
vary("read_standard_table", {"source": "select.csv", "year": 2012}, select=True)

# Life tables and prices

TABLES, PRICES = "life_table life_expectancy lifespan_disparity", "annuity insurance pure_endowment"
CLOSURE, HOLD = {"closure": "gompertz"}, {"after_horizon": "hold"}
PAST_THE_END = {"after_horizon": Refused("refuse", "after_horizon")}
vary(TABLES, {"source": BOYS}, source=GIRLS, year=2011, age=65, sex="female", **CLOSURE)
vary(TABLES, {"source": MEN, "cohort": 1925} | HOLD, cohort=1926, **PAST_THE_END)
vary(TABLES, {"source": SELECT, "age": 97, "year": 2012}, duration=1)
vary("life_table", {"source": MEN}, radix=1)
base = {"source": MEN, "age": 82, "interest": 0.03, "term": 9, "year": 2008} | HOLD
vary(PRICES, base, source=WOMEN, age=83, interest=0.01, year=2007, term=5, basis="period")
vary(PRICES, base, **CLOSURE, **PAST_THE_END)
vary(PRICES, {"source": SELECT, "age": 97, "interest": 0.03, "term": 2}, duration=1)
vary("annuity insurance", base, deferral=2, frequency=12)
vary("annuity", base, timing="immediate", escalation=0.02, guarantee=5, spouse_age=80)
vary("annuity", base | {"spouse_age": 80}, spouse_source=WOMEN, spouse_share=0.5, status="joint")
MEMBERS = {"age": [81, 84], "amount": [1, 2], "spouse_age": [80, 82], "spouse_sex": "male"}
base = {"source": MEN, "members": MEMBERS, "interest": 0.03, "year": 2008, "spouse_share": 0.5}
base = base | {"n_paths": 20, "seed": 1} | HOLD
vary("value_members", base, source=FIT, members=MEMBERS | {"amount": [2, 1]}, interest=0.01)
vary("value_members", base, year=2007, frequency=12, timing="immediate", escalation=0.02, seed=2)
vary("value_members", base, spouse_share=1, basis="period", n_paths=30, **CLOSURE, **PAST_THE_END)
vary("Valuation.summary", {"self": Later(functools.partial(bm.value_members, **base))}, level=0.5)
vary("close_old_ages", {"source": MEN, "law": "kannisto"}, source=WOMEN, law="gompertz")
vary("close_old_ages", {"source": MEN}, fit_ages=(83, 87), from_age=85, to_age=110)
base = {"before": BOYS, "after": GIRLS, "before_year": 2011, "after_year": 2012}
vary("decompose_life_expectancy", base, before=GIRLS, after=BOYS, before_year=2012, after_year=2011)
vary("decompose_life_expectancy", base, age=65, **MALE, **CLOSURE)
vary("standardised_rate", {"source": BOYS}, source=GIRLS, standard="who", ages=(0, 74), year=2012)
base = {"source": CAUSES}
vary("cause_shares plots.cause_shares", base, source=OTHER_CAUSES, ages=(60, 69))
vary("cause_shares", base, exposure=1000)
vary("gain_without_cause", base, source=OTHER_CAUSES, age=65, cause="heart", reduction=0.5)
vary("gain_without_cause", base, year=2012, sex="female", **CLOSURE)
base = {"source": MEN, "reference": FIT}
vary("actual_over_expected plots.actual_over_expected", base, source=EARLY, level=0.5)
vary("actual_over_expected plots.actual_over_expected", base, reference=COHORT_FIT)
vary("actual_over_expected", base, by="age", amounts=Refused(True, "amounts"))
vary("actual_over_expected", base | {"by": "age"}, width=5)
vary("plots.actual_over_expected", base, age_width=2, ax=axes(2))
vary("resample_rates", {"data": MEN, "n_draws": 5, "seed": 1}, data=WOMEN, n_draws=6, seed=2)
vary("probability_above", {"result": DRAWS, "reference": 1.5}, result=2 * DRAWS, reference=1.2)
vary("value_at_risk", {"values": DRAWS}, values=2 * DRAWS, level=0.5, above_mean=True)


def last_rates(forecast):
    return forecast.death_rates.isel(year=-1).sum("age")


base = {"fit": POSTERIOR, "value": last_rates, "horizon": 2, "n_scenarios": 100, "seed": 1}
vary("one_year_value_at_risk", base, fit=OTHER_POSTERIOR, value=lambda f: 2 * last_rates(f), seed=2)
vary("one_year_value_at_risk", base, level=0.9, above_mean=True, horizon=3, exposure=100)
vary("one_year_value_at_risk", base, n_scenarios=120)

# Models, fits and forecasts

SHORT_RUN = {"method": "nuts", "draws": 8, "chains": 1, "tune": 20, "seed": 1, "cores": 1}
OTHER_RUN = {"draws": 9, "chains": 2, "tune": 21, "target_accept": 0.6, "seed": 2, "method": "ml"}
TINY = MEN.select(ages=(80, 82), years=(2007, 2012))
vary("Model.fit", {"self": bm.CBD(), "data": TINY} | SHORT_RUN, data=EARLY, **OTHER_RUN)
vary("Model.build", {"self": bm.MixedEffectsGP(), "data": TINY}, data=EARLY, latent=True)
base = {"log_rates": np.full(MEN.deaths.shape, -2.0), "data": MEN, "likelihood": "poisson"}
vary("observe_deaths", base, log_rates=base["log_rates"] - 1, data=WOMEN, likelihood="binomial")
vary(
    "observe_deaths", base | {"likelihood": "negative_binomial", "dispersion": 0.1}, dispersion=0.2
)
vary("Model.replace", {"self": bm.CBD()}, changes={"shocks": [2006]})
vary("Model.edited", {"self": bm.CBD(), "function": print}, function=repr, horizon=5)
base = {"shocks": [2020]}
vary("recommended", base, shocks=None, shock_fade=0.5, shock_lasting=0.5, cohort_trend_weight=0.5)
vary("recommended", {"shocks": "auto"}, version=1, adapt_priors=False)
base = {"self": FIT, "horizon": 3, "n_paths": 5, "seed": 1}
vary("Fit.forecast", base, horizon=4, jump_off="actual", n_paths=6, long_term_rate=0.1, seed=2)
vary("Fit.forecast", base | {"long_term_rate": 0.1}, convergence_years=2)
vary("Fit.forecast", base | {"self": SHOCK_FIT, "n_paths": 200}, shocks=False)
base = base | {"self": OFFSET_FIT, "covariates": {"offset": AHEAD}}
vary("Fit.forecast", base, covariates={"offset": 2 * AHEAD})
vary("Fit.summary", {"self": POSTERIOR}, level=0.5)
vary("Fit.predict_deaths", {"self": FIT, "seed": 1}, seed=2)
vary("Fit.save", {"self": FIT, "path": "out.nc"}, path="output.nc")
vary("load", {"path": saved(FIT)}, path=saved(OTHER_FIT))
for kind, pool in (("Fit", POOL_FIT), ("Forecast", POOL_FORECAST)):
    vary(f"{kind}.select", {"self": pool, "population": "female"}, population="male")
    vary(f"{kind}.select", {"self": pool, "where": {"sex": "female"}}, where=MALE)
    vary(f"{kind}.total", {"self": pool}, by="sex")
vary("Forecast.total", {"self": POOL_FORECAST}, exposure=1000)
vary("Forecast.interval Forecast.to_frame", {"self": FORECAST}, level=0.5, scale="q")
vary("Forecast.predict_deaths", {"self": FORECAST, "exposure": 900, "seed": 1}, exposure=90, seed=2)
vary("Forecast.scale", {"self": FORECAST, "factor": 0.9}, factor=0.8, on="q")
vary("summarise", {"result": DRAWS}, result=2 * DRAWS, level=0.5)
base = {"source": FORECAST}
vary("improvement_rates plots.improvement_rates", base, source=MEN, span=2, observed=True)
base = {"result": FORECAST, "path": "out.csv"}
vary("export", base, result=MEN, path="out.tsv", level=0.5, scale="q", scale_column=True)
vary(
    "export", {"result": Later(lambda: BACKTEST.get().scores()), "path": "out.tex"}, for_print=True
)
vary("export", base | {"path": "out.tex"}, digits=2)
base = {"data": BOYS, "n_breaks": 2}
vary("age_breaks plots.age_breaks", base, data=GIRLS, n_breaks=1)
vary("age_breaks", base, change="level_and_slope", trim=0.3, serial_correlation=True, breaks=[40])
vary("age_breaks", base | {"n_breaks": "sequential"}, significance=1e-12)
vary("plots.age_breaks", base, options={"trim": 0.3}, ax=axes())
vary("group_populations", {"data": AREAS}, data=POOL, groups="all", n_groups=3)
BANDS = fitted(bm.AgeBands(gap=1, n_folds=2), MEN)
vary("selection plots.selection", {"fit": BANDS}, fit=Refused(FIT, "CBD"))
vary("plots.selection", {"fit": BANDS}, ax=axes())

# Checks and comparisons

base = {"models": bm.CBD(), "data": MEN, "origins": 2009, "horizon": 2, "method": "ml"}
base = base | {"n_paths": 40, "seed": 1, "cores": 1}
vary("backtest", base, models=bm.LeeMiller(), data=WOMEN, origins=2010, horizon=3, window=5, seed=2)
vary("backtest", base, test_years=(2011, 2011), clip_cohorts=1, levels=[0.6], n_paths=50)
vary("backtest", base, measures="total_deaths", jump_off="actual", store="out")
vary("backtest", base | {"data": POOL}, population="male")
vary("backtest", base | {"models": bm.CBD(shocks=[2006]), "n_paths": 200}, shocks=False)
vary("backtest", base | {"data": TINY, "origins": 2011} | SHORT_RUN, **OTHER_RUN)
base, LOSS = {"self": BACKTEST}, {"score": "mae", "scale": "m"}
vary("Backtest.select", base, model="CBD", population="male", horizon=1, ages=(80, 82))
vary("Backtest.select", base, years=(2010, 2011))
vary("Backtest.scores Backtest.measure_scores", base, by="horizon", level=0.5)
vary("Backtest.scores", base, scale="m")
vary("Backtest.wins", base | {"significance": 0.11}, significance=0.001, lags=2, **LOSS)
base = {"self": BACKTEST, "blocks": "age"}
vary("Backtest.friedman", base, blocks="year", control="LeeMiller", significance=0.5)
vary("Backtest.friedman", base, score="crps", scale="m")
base = {"self": BACKTEST, "first": "CBD", "second": "LeeMiller"}
vary("Backtest.diebold_mariano", base, first="LeeCarterSVD", second="LeeCarterSVD", lags=1, **LOSS)
LOSSES = pd.DataFrame({"a": [1, 1, 2], "b": [2, 3, 1], "c": [3, 2, 3]})
vary("friedman_test", {"losses": LOSSES}, losses=-LOSSES, control="b", significance=0.5)
base = {"fit": FIT, "n_resamples": 2, "seed": 1, "cores": 1}
vary("bootstrap", base, fit=OTHER_FIT, n_resamples=3, kind="residual", seed=2)
vary("compare", {"fits": FIT}, fits=OTHER_FIT)
vary("compare", {"fits": FIT, "folds": 2, "seed": 1, "cores": 1}, folds=3, seed=2)
vary("pointwise_loo", {"fit": POSTERIOR}, fit=OTHER_POSTERIOR)
FEW_CELLS = fitted(bm.CBD(), TINY.select(years=(2009, 2012)), "laplace", draws=100)
vary("pointwise_loo", {"fit": FEW_CELLS, "refit": True, "seed": 1, "cores": 1}, seed=2)
vary("prior_sensitivity", {"fit": POSTERIOR}, fit=OTHER_POSTERIOR)
vary(
    "prior_sensitivity", {"fit": POSTERIOR}, quantities=Later(lambda: POSTERIOR.get().fitted_rates)
)
for name, first in (("loo_pit", "fit"), ("plots.loo_pit", "fits")):
    vary(name, {first: POSTERIOR, "seed": 1}, n_draws=100, seed=2, **{first: OTHER_POSTERIOR})
vary("plots.loo_pit", {"fits": POSTERIOR, "seed": 1}, ax=axes())
CHECKS, base = "posterior_predictive_check plots.predictive_check", {"fit": FIT, "n_draws": 20}
base = base | {"seed": 1}
vary(CHECKS, base, fit=OTHER_FIT, n_draws=30, seed=2)
vary(CHECKS, base, statistics={"most": lambda deaths, rates: deaths.max(["age", "year"])})
vary("posterior_predictive_check", base, level=0.5)
vary("plots.predictive_check", base, ax=Refused(axes(), "ax"))
RESIDUALS = "plots.residuals plots.residual_map"
vary(f"residuals {RESIDUALS}", {"fit": FIT}, fit=OTHER_FIT, kind="pearson", scaled=True)
vary(RESIDUALS, {"fit": POOL_FIT, "population": "male"}, population="female")
vary("plots.residuals", {"fit": FIT}, ax=axes(3))
vary("plots.residual_map", {"fit": FIT}, ax=axes())
vary("explanation_ratio unexplained_variance", {"fit": FIT}, fit=OTHER_FIT)
base = {"fit": THREE_TERMS}
vary("unexplained_variance_ratio plots.components", base, fit=FIT, against="previous")
vary("plots.components", {"fit": FIT}, threshold=0.01, ax=axes(6))
vary("in_sample_errors plots.unexplained_variance plots.parameters", {"fits": FIT}, fits=OTHER_FIT)
vary("likelihood_ratio_test", {"nested": FIT, "general": THREE_TERMS}, nested=COHORT_FIT)
vary("likelihood_ratio_test", {"nested": FIT, "general": THREE_TERMS}, general=COHORT_FIT)
base = {"source": BOYS, "first_year": 2011, "last_year": 2012}
vary("crossing_ratio", base, source=GIRLS, first_year=2012, last_year=2011)
base = {"forecast": EARLY_FORECAST, "data": MEN, "seed": 1}
vary("excess_deaths", base, data=MEN.select(ages=(80, 83)), by="age", seed=2)
vary("excess_deaths", base, forecast=Later(lambda: EARLY_FORECAST.get().scale(0.9)))
base = {"model": bm.CBD(), "data": MEN, "periods": [(2003, 2012), (2006, 2012)], "seed": 1}
vary("robustness", base, model=bm.LeeMiller(), data=WOMEN, periods=None, horizon=2, clip_cohorts=1)
vary("robustness", base | {"method": "prior"}, method="ml", seed=2)
STABILITY = Later(lambda: bm.robustness(bm.LiLee(), POOL, [(2003, 2012), (2006, 2012)], seed=1))
base = {"result": STABILITY, "population": "male"}
vary("plots.robustness", base, result=Later(lambda: STABILITY.get().isel(period=[1])))
vary("plots.robustness", base, population="female", ax=Refused(axes(), "ax"))

# The other plots

base = {"forecasts": EARLY_FORECAST}
vary("plots.fan_chart plots.age_curve", base, forecasts=FORECAST, scale="q", levels=0.6, ax=axes())
vary("plots.fan_chart plots.age_curve", base, observed=MEN)
vary("plots.fan_chart", base, ages=81)
vary("plots.age_curve", base | {"observed": MEN}, year=2011, seed=2)
base = {"sources": FORECAST, "options": HOLD}
vary("plots.life_expectancy", base, sources=MEN, age=82, cohort=(1925, 1927), levels=0.6, ax=axes())
vary("plots.life_expectancy", base, options=CLOSURE)
vary("plots.price_distribution", {"prices": DRAWS}, prices=2 * DRAWS, level=0.5, ax=axes())
vary("plots.rainbow plots.animate", {"source": FORECAST}, source=MEN, scale="q", ax=axes())
vary("plots.rainbow", {"source": MEN}, by="year")
vary("plots.animate", {"source": FORECAST}, level=0.5, frames_per_second=2)
vary("plots.improvement_rates", {"source": MEN}, ax=axes())
vary("plots.unexplained_variance", {"fits": FIT}, ax=axes())
vary("plots.parameters", {"fits": POSTERIOR}, variables="kappa_drift", level=0.5, ax=axes(2))
base = {"fits": COHORT_FIT, "variables": "gamma", "seed": 1}
vary("plots.effects", base, fits=THREE_TERMS, variables="kappa", horizon=3, level=0.5, seed=2)
vary("plots.effects", base, ax=axes())
vary("plots.effects", base | {"fits": fitted(bm.MixedEffectsGP(), MEN)}, detrend=True)
vary(
    "plots.prior_predictive", {"prior": PRIOR}, prior=OTHER_PRIOR, by="year", levels=0.6, ax=axes()
)
vary("plots.cause_shares", {"source": CAUSES}, largest=1, ax=axes())
TWIN_CAUSES = bm.combine({"heart": MEN, "rest": MEN.with_deaths(MEN.deaths / 2)}, causes="cause")
vary("plots.cause_shares", {"source": forecast_of(fitted(bm.LiLee(), TWIN_CAUSES))}, levels=0.5)
base = {"backtest": BACKTEST}
vary("plots.error_by_horizon plots.error_boxes", base, backtest=OTHER_BACKTEST, ax=axes(), **LOSS)
vary("plots.error_boxes", base, by="year", ages=[(80, 83)])
vary("plots.calibration", base, backtest=OTHER_BACKTEST, level=0.5, bins=4, ax=axes(2))
base = {"result": BY_AREA, "by": "town"}
vary("plots.ranking", base, result=OTHER_BY_AREA, reference=0.07, by="region", names="code")
vary("plots.ranking", base, level=0.5, ax=axes(2))
base = base | {"shapes": Later(lambda: shapes(1)), "on": "region"}
vary("plots.choropleth", base, result=OTHER_BY_AREA, shapes=Later(lambda: shapes(0.5)), ax=axes(2))
vary("plots.choropleth", base, on=Refused("town", "."), by=Refused("region", "."))

# Arguments that the rest of the call leaves no use for


def ignored(**others):
    return {name: Warned(value, f"{name}=.* no effect") for name, value in others.items()}


SAMPLER = ignored(tune=50, target_accept=0.9)
base = {"self": bm.CBD(), "data": TINY, "method": "ml"}
vary("Model.fit", base, **SAMPLER, **ignored(draws=50, chains=2))
vary("Model.fit", base | {"method": "laplace", "draws": 8, "seed": 1}, **SAMPLER)
base = {"models": bm.CBD(), "data": MEN, "origins": 2011, "horizon": 1, "method": "ml", "seed": 1}
vary("backtest", base, **SAMPLER, **ignored(draws=50, chains=2))
vary("Fit.forecast", {"self": FIT, "horizon": 1, "seed": 1}, **ignored(convergence_years=5))
base = {"result": MEN, "path": "out.csv"}
vary("export", base, **ignored(level=0.5, scale="q", digits=2, scale_column=True))
base = {"data": BOYS, "breaks": [40]}
vary("age_breaks", base, **ignored(n_breaks=3, trim=0.3, significance=0.1, serial_correlation=True))
vary("age_breaks", {"data": BOYS}, **ignored(significance=0.1))
base = {"log_rates": np.log(MEN.death_rates.to_numpy()), "data": MEN, "likelihood": "poisson"}
vary("observe_deaths", base, **ignored(dispersion=0.1))

NEED_NOT = {
    "cores": "it sets the number of processes, on which no result may depend",
    "executor": "it says where the work is done, on which no result may depend",
    "progress": "it shows how far the work has come",
}

# Arguments that are costly to try twice, and the test in which they act.
SHOWN_ELSEWHERE = {
    "Model.fit sampler sampler_options": "inference/test_workflow.py::"
    "test_pm_sample_runs_in_place_of_the_engine_with_its_own_arguments",
    "Model.fit_from data": "inference/test_workflow.py::test_traces_of_other_things_are_refused",
    "Model.fit_from trace": "inference/test_workflow.py::"
    "test_a_trace_is_checked_and_its_deterministics_are_filled_in",
    "Model.fit_from graph": "inference/test_workflow.py::"
    "test_a_fixed_variable_reaches_the_forecast",
    "pointwise_loo refit": "evaluation/test_cross_validation.py::"
    "test_a_corner_cohort_gets_the_density_of_a_refit",
    "compare refit": "evaluation/test_cross_validation.py::"
    "test_a_corner_cohort_gets_the_density_of_a_refit",
    "report data out models neighbours method horizon long_term_rate convergence_years interest "
    "level draws tune target_accept seed": "test_arguments.py::test_a_report_follows_its_arguments",
}

SLOW = (
    r"plots\..*|Model\.(fit|build)|backtest|Backtest\..*|one_year.*|.*loo.*|prior_sens.*|robustness"
)
SLOW += r"|selection|export|Fit\.summary|observe_deaths"


def contents(result):
    """What a result holds, as nested lists. Notes that only repeat the call are left out."""
    match result:
        case np.ndarray():
            if result.dtype.kind != "f":
                return repr(result.tolist())
            # Ten digits, so that a change in the rounding alone is no change.
            digits, exponents = np.frexp(np.asarray(result))
            return [result.shape, digits.round(10).tobytes(), exponents.tobytes()]
        case xr.DataArray():
            parts = [result.to_numpy(), {name: c.to_numpy() for name, c in result.coords.items()}]
        case pd.DataFrame() | pd.Series():
            parts = [result.to_numpy(), result.index.to_numpy()]
        case bm.MortalityData():
            parts = [result.to_xarray(), result.label, result.sex, result.causes]
        case bm.Fit():
            parts = [result.fitted_rates]
        case bm.Forecast():
            parts = [result.death_rates]
        case bm.Backtest():
            parts = [result.cells, result.measures]
        case bm.Valuation():
            parts = [result.liability]
        case Animation():
            parts = [result._fig, result._interval, [result._func(2013), contents(result._fig)]]
        case Figure():
            parts = [result.get_size_inches(), *map(drawn, result.axes)]
        case Mapping():
            parts = list(result.items())
        case list() | tuple():
            parts = result
        case _ if dataclasses.is_dataclass(result):
            parts = [getattr(result, field.name) for field in dataclasses.fields(result)]
        case _ if hasattr(result, "named_vars"):
            parts = [list(result.named_vars), result.coords]
        case _:
            return repr(result)
    return [contents(part) for part in parts]


def drawn(panel):
    shapes = [path.vertices for each in panel.collections for path in each.get_paths()]
    for each in panel.collections:
        shapes += [each.get_offsets(), each.get_array(), each.get_facecolor()]
    shapes += [line.get_xydata() for line in panel.lines]
    shapes += [
        each.get_patch_transform().transform(each.get_path().vertices) for each in panel.patches
    ]
    return [shapes, [label.get_text() for label in panel.get_yticklabels()]]


def outcome(function, arguments):
    """The contents of a call's result, and the names and text of the files that it wrote."""
    arguments = {k: v.get() if isinstance(v, Later) else v for k, v in arguments.items()}
    signature = inspect.signature(function)
    assert set(arguments) <= set(signature.parameters)
    call = inspect.BoundArguments(signature, arguments)
    result = contents(function(*call.args, **call.kwargs))
    plt.close("all")
    files = {}
    for path in sorted([*Path().glob("out*.*"), *Path().glob("out/*")]):
        files[str(path)] = path.suffix in (".csv", ".tsv", ".tex") and path.read_text()
        path.unlink()
    return result, files


def public_functions():
    owners = {"": bm, "plots.": bm.plots} | {f"{each.__name__}.": each for each in CLASSES}
    for prefix, owner in owners.items():
        for name in getattr(owner, "__all__", dir(owner)):
            member = None if name.startswith("_") else getattr(owner, name)
            if callable(member) and not inspect.isclass(member):
                yield prefix + name, member


@functools.wraps(bm.observe_deaths)
def density_of_deaths(*arguments):
    """`observe_deaths` needs a graph around it, and its result is the density that it adds."""
    import pymc as pm

    with pm.Model(coords={"age": MEN.ages, "year": MEN.years}) as graph:
        bm.observe_deaths(pm.Data("log_rates", arguments[0]), *arguments[1:])
    return graph.logp().eval(mode="FAST_COMPILE")


FUNCTIONS = dict(public_functions()) | {"observe_deaths": density_of_deaths}


@pytest.fixture
def in_folder_of_files(tmp_path, monkeypatch):
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


def fault_of(function, arguments, other, usual):
    """What is wrong with the call that has the other value, if anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bm.BayesmortWarning)
        try:
            result = outcome(function, arguments)
        except bm.BayesmortError as error:
            is_due = isinstance(other, Refused) and re.search(other.message, str(error))
            return None if is_due else f"is refused: {error}"
    if isinstance(other, Refused):
        return "is not refused"
    if isinstance(other, Warned):
        return None if any(re.search(other.message, str(w.message)) for w in caught) else "is quiet"
    return "changes nothing" if result == usual else None


@pytest.mark.usefixtures("in_folder_of_files")
@pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning", "ignore:Animation was")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * bool(re.fullmatch(SLOW, n))) for n in CALLS]
)
def test_another_value_has_an_effect(name):
    function, usual, faults = FUNCTIONS[name], {}, []
    for base, others in CALLS[name]:
        if id(base) not in usual:
            usual[id(base)] = outcome(function, base)
            # Otherwise chance would pass for the effect of any argument.
            assert outcome(function, base) == usual[id(base)], "The base call needs a seed."
        for argument, other in others.items():
            value = other.value if isinstance(other, Refused | Warned) else other
            if fault := fault_of(function, base | {argument: value}, other, usual[id(base)]):
                faults.append(f"{argument} {fault}")
    assert not faults, "\n".join(faults)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.errors.BayesmortWarning")
def test_a_report_follows_its_arguments(tmp_path):
    sampling = {"draws": 10, "tune": 25, "target_accept": 0.6, "seed": 3}
    future = {"horizon": 3, "long_term_rate": 0.1, "convergence_years": 2}
    options = {"models": bm.CBD(), "interest": 0.07, "level": 0.6} | sampling | future
    page = bm.report(TINY, tmp_path, method="nuts", **options)
    expected = bm.CBD().fit(TINY, **sampling).forecast(**future, seed=3).to_frame(0.6)
    table = pd.read_csv(tmp_path / "tables" / "forecast.csv")
    np.testing.assert_allclose(table[list(expected)], expected)
    assert re.search(r"Annuity-due at \d+ in \d+, at 7%", page.read_text(encoding="utf-8"))
    for name, value in (("neighbours", {"region": [("1", "2")]}), ("method", "prior")):
        with pytest.raises(bm.ArgumentError, match=name):
            bm.report(TINY, tmp_path, **options, **{name: value})


def test_every_argument_is_covered():
    arguments = {
        (name, argument)
        for name, function in FUNCTIONS.items()
        for argument in inspect.signature(function).parameters
        if argument != "self" and argument not in NEED_NOT
    }
    covered = {(name, each) for name in CALLS for _, others in CALLS[name] for each in others}
    for names in SHOWN_ELSEWHERE:
        name, *listed = names.split()
        covered |= {(name, each) for each in listed}
    assert not arguments - covered, f"Add to a `vary` line: {sorted(arguments - covered)}"
    assert not covered - arguments


def test_the_tests_that_are_named_exist():
    for place in SHOWN_ELSEWHERE.values():
        file, test = place.split("::")
        assert f"def {test}(" in (TESTS / file).read_text(encoding="utf-8")
