"""Our tests of `recommended()` beyond rich countries: the world, and causes of death.

    python benchmarks/any_population.py G I [--fresh]

G  The gain in life expectancy from 2005-10 to 2015-20, against the United Nations' forecast.
I  The total deaths of each cause up to 15 years ahead, fitted alone and all together.

They read the folders world and causes beside BAYESMORT_HMD_DIR. All fits are by "ml". Finished
forecasts are kept in benchmarks/results; after a change to the model, pass --fresh.
"""

from __future__ import annotations

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import populations
from common import hmd_dir, kept_results
from long_range import covered
from protocols import SEXES

import bayesmort as bm

CAUSE_ORIGINS = {"usa": 2003, "france": 1984}
FEWEST_DEATHS, YEARS_FITTED, YEARS_AHEAD = 1000, 25, 15
LIMITS = {"lower_95": 0.025, "lower_80": 0.1, "upper_80": 0.9, "upper_95": 0.975}


def forecast_gain(data: bm.MortalityData) -> dict[str, float]:
    forecast = bm.recommended().fit(data, "ml").forecast(10, seed=1)
    gains = bm.life_expectancy(forecast, 0, year=2015) - bm.life_expectancy(data, 0, year=2005)
    limits = {f"ours_{name}": float(gains.quantile(share)) for name, share in LIMITS.items()}
    return {"ours": float(gains.median()), **limits}


def protocol_g(fresh: bool) -> pd.DataFrame:
    """Errors in years, and where the UN gave limits, coverage and the interval score at 80%."""
    gains = pd.read_csv(hmd_dir().parent / "world" / "gains.csv").set_index(["country_code", "sex"])
    series = {(code, sex): data for code, sex, data in populations.countries()}
    tasks = {str(key): partial(forecast_gain, series[key]) for key in gains.index}
    table = gains.join(pd.DataFrame(kept_results("protocol_g", tasks, fresh), gains.index))
    scores = {}
    for who in ("un", "ours"):
        limited = table.dropna(subset=f"{who}_lower_80")
        scores[who] = {"mean absolute error": (table[who] - table["actual"]).abs().mean()}
        for level in (80, 95):
            lower, upper = limited[f"{who}_lower_{level}"], limited[f"{who}_upper_{level}"]
            scores[who][f"coverage {level}"] = limited["actual"].between(lower, upper).mean()
        both = table.dropna(subset="un_lower_80")
        lower, upper = both[f"{who}_lower_80"], both[f"{who}_upper_80"]
        missed = (both["actual"] - both["actual"].clip(lower, upper)).abs()
        scores[who]["interval score"] = (upper - lower + 10 * missed).mean()
    return pd.DataFrame(scores).eval("ratio = ours / un").round(3)


def score_cause(forecast: bm.Forecast, later: bm.MortalityData) -> dict[str, float]:
    actual = later.deaths.sum("age").to_numpy()
    expected = (forecast.central * later.exposure).sum("age").to_numpy()
    paths = forecast.predict_deaths(later, seed=1).sum("age").to_numpy()[0]
    scores = {"mean absolute error": np.abs(np.log(actual / expected))} | covered(paths, actual)
    return {name: float(values.mean()) for name, values in scores.items()}


def score_causes(country: str, sex: str) -> list[dict[str, object]]:
    origin = CAUSE_ORIGINS[country]
    causes = {
        cause: data
        for cause, data in populations.causes(country, sex).items()
        if data.deaths.sel(year=origin).sum() >= FEWEST_DEATHS
    }
    pool = bm.combine(causes, causes="cause")
    later = pool.select(years=(origin + 1, origin + YEARS_AHEAD))
    fit = bm.recommended().fit(pool.select(years=(origin - YEARS_FITTED + 1, origin)), "ml")
    together = fit.forecast(YEARS_AHEAD, seed=1)
    # The members are the fits that each cause, and their total, have alone.
    alone = {name: member.forecast(YEARS_AHEAD, seed=1) for name, member in fit.members.items()}
    totals = [
        (rates * later.total().exposure).sum("age")
        for rates in (together.central.sum("population"), alone["all causes"].central)
    ]
    gap = float(abs(totals[0] / totals[1] - 1).mean())
    rows: list[dict[str, object]] = []
    for cause in causes:
        actual = later.select(population=cause)
        rows.append({"fitted": "alone", **score_cause(alone[cause], actual)})
        scores = score_cause(together.select(population=cause), actual)
        rows.append({"fitted": "together", **scores, "gap to all causes": gap})
    return rows


def protocol_i(fresh: bool) -> pd.DataFrame:
    """Means over the series of the error of log deaths and of coverage."""
    tasks = {str(key): partial(score_causes, *key) for key in product(CAUSE_ORIGINS, SEXES)}
    rows = [row for each in kept_results("protocol_i", tasks, fresh) for row in each]
    by_fit = pd.DataFrame(rows).groupby("fitted")
    return by_fit.mean().assign(series=by_fit.size()).round(3)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("protocols", nargs="+", choices=["G", "I"])
    parser.add_argument("--fresh", action="store_true", help="discard the kept forecasts")
    arguments = parser.parse_args()
    # Every forecast is scored, whatever it warns of.
    warnings.simplefilter("ignore", bm.ForecastWarning)
    for name in arguments.protocols:
        start = time.process_time()
        print({"G": protocol_g, "I": protocol_i}[name](arguments.fresh).to_string())
        print(f"{name}: {time.process_time() - start:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
