"""The papers' three forecasting studies, for any models.

    python benchmarks/protocols.py A recommended MixedEffectsGP
    python benchmarks/protocols.py B "LeeCarterSVD" --cores 1
    python benchmarks/protocols.py C "LeeCarter(likelihood='negative_binomial')" --method laplace

Finished fits are kept in benchmarks/results, so a stopped run resumes. They are reused until the
package's version changes: after editing a model's code, pass --fresh.
"""

from __future__ import annotations

import argparse
import ast
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from common import read_population, result_path

import bayesmort as bm

SEXES = ("female", "male")

A_COUNTRIES = ("AUS", "BEL", "CAN", "FRATNP", "ITA", "JPN", "NLD", "ESP", "GBR_NP", "USA")
A_HORIZONS = (5, 10, 15, 20)
A_PAPER = {
    "Lam and Wang: CBD": (0.1454, 0.2123, 0.2570, 0.2960),
    "Lam and Wang: mixed effects": (0.0822, 0.1213, 0.1535, 0.2057),
}

B_REGIONS = {
    "Oceania": ("AUS", "NZL_NP"),
    "Asia": ("JPN", "TWN"),
    "North America": ("CAN", "USA"),
    "Great Britain": ("GBRTENW", "GBR_SCO"),
    "Scandinavia": ("DNK", "FIN", "NOR", "SWE"),
    "West Europe": ("AUT", "BEL", "CHE", "FRATNP", "NLD"),
    "East Europe": ("CZE", "HUN", "POL", "SVK"),
    "South Europe": ("ESP", "ITA", "PRT"),
}
B_COUNTRIES = tuple(code for codes in B_REGIONS.values() for code in codes)
B_PAPER = {
    "Meng: Lee-Carter by SVD": (44.64, 49.79),
    "Meng: ACF, geographic groups": (42.96, 41.41),
    "Meng: ACF-ts, rank and average": (37.34, 35.58),
    "Meng: age bands, smoothed": (40.57, 37.44),
    "Meng: distances across populations": (42.14, 35.24),
    "Meng: best of any method": (37.23, 34.64),
}

C_YEARS = {"GBRTENW": (1841, 2016), "FRATNP": (1816, 2015), "JPN": (1947, 2016)}
C_PAPER = {"Sagianou: HS model": (9.89, 8.96, 6.77)}


def backtest_a(
    models: Any, countries: Sequence[str] = A_COUNTRIES, last_year: int = 2016, **options: Any
) -> bm.Backtest:
    """Ages 60-89 from 1947; each of the last ten years is forecast from 5 to 20 years before."""
    data = {
        f"{code} {sex}": read_population(code, sex, (60, 89), (1947, last_year))
        for code in countries
        for sex in SEXES
    }
    first_year = last_year - 9
    return bm.backtest(
        models,
        data,
        origins=range(first_year - max(A_HORIZONS), last_year - min(A_HORIZONS) + 1),
        horizon=A_HORIZONS,
        test_years=(first_year, last_year),
        **_options("a", options),
    )


def protocol_a(models: Any, **options: Any) -> pd.DataFrame:
    """By model and horizon, means over the populations of the RMSE of logit q and of coverage."""
    result = backtest_a(models, **options)
    by = ["population", "horizon"]
    wide, narrow = (result.scores(by, scale="logit_q", level=level) for level in (0.95, 0.8))
    table = wide[["rmse", "crps"]].assign(
        coverage_95=wide["coverage"], coverage_80=narrow["coverage"]
    )
    return table.groupby(["model", "horizon"], observed=True).agg(_strict_mean).unstack()


def pool_b(
    sex: str, countries: Sequence[str] = B_COUNTRIES, origin: int = 2002, fill_training: bool = True
) -> bm.MortalityData:
    """Ages 0-100 from 1970 to eight years after the origin, with Meng's rule for zero rates.

    Fitted years are filled from fitted years alone, so nothing after the origin reaches a fit.
    """
    populations = {}
    for code in countries:
        data = read_population(code, sex, (0, 100), (1970, origin + 8))
        rates, fitted = data.death_rates.to_numpy(), data.years <= origin
        filled = _fill_zeros(rates)
        filled[:, fitted] = _fill_zeros(rates[:, fitted]) if fill_training else rates[:, fitted]
        deaths = np.where(rates == 0, filled * data.exposure.to_numpy(), data.deaths)
        populations[code] = replace(data.with_deaths(deaths), label=code)
    return bm.combine(populations)


def backtest_b(
    models: Any,
    sex: str,
    countries: Sequence[str] = B_COUNTRIES,
    origin: int = 2002,
    fill_training: bool = True,
    **options: Any,
) -> bm.Backtest:
    """The pool of one sex, fitted up to the origin and tested on the next eight years."""
    pool = pool_b(sex, countries, origin, fill_training)
    return bm.backtest(models, pool, origins=origin, horizon=8, **_options("b", options))


def protocol_b(models: Any, sexes: Sequence[str] = SEXES, **options: Any) -> pd.DataFrame:
    """By model and sex, the mean over the populations of the sum of squared errors of log m."""
    sums = {sex: backtest_b(models, sex, **options).scores("population")["sse"] for sex in sexes}
    return pd.DataFrame(sums).groupby("model", observed=True).agg(_strict_mean)


def protocol_c(
    models: Any, countries: Sequence[str] = tuple(C_YEARS), years_back: int = 0, **options: Any
) -> pd.DataFrame:
    """By model and country, the MAPE of m in percent: males, ages 0-89, the last ten years."""
    errors = {}
    for code in countries:
        first, last = C_YEARS[code]
        data = read_population(code, "male", (0, 89), (first, last - years_back))
        origin = last - years_back - 10
        result = bm.backtest(models, data, origins=origin, horizon=10, **_options("c", options))
        errors[code] = 100 * result.scores(scale="m")["mape"]
    return pd.DataFrame(errors)


def _options(protocol: str, given: Mapping[str, Any]) -> dict[str, Any]:
    return {"method": "ml", "seed": 1, "store": result_path(f"protocol_{protocol}"), **given}


def _strict_mean(values: pd.Series) -> float:
    """A failed population leaves no mean."""
    return values.mean(skipna=False)


def _fill_zeros(rates: np.ndarray) -> np.ndarray:
    """Replace each zero by the mean of the nearest positive rates before and after it."""
    positive = pd.DataFrame(np.where(rates > 0, rates, np.nan))
    before, after = positive.ffill(axis=1), positive.bfill(axis=1)
    means = ((before + after) / 2).fillna(before).fillna(after).fillna(0.0)
    return np.where(rates == 0, means, rates)


def _parse_model(text: str) -> bm.Model:
    """A public name of bayesmort, with or without keyword arguments."""

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return getattr(bm, node.id)()
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            keywords = {str(item.arg): value(item.value) for item in node.keywords}
            return getattr(bm, node.func.id)(*map(value, node.args), **keywords)
        if isinstance(node, ast.List):
            return [value(item) for item in node.elts]
        return ast.literal_eval(node)

    return value(ast.parse(text, mode="eval").body)


def _beside(ours: pd.DataFrame, paper: Mapping[str, Sequence[float]], digits: int) -> str:
    theirs = pd.DataFrame.from_dict(dict(paper), "index", columns=ours.columns)
    return pd.concat([theirs, ours]).to_string(float_format=f"{{:.{digits}f}}".format)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("protocol", choices=["A", "B", "C"], type=str.upper)
    parser.add_argument("models", nargs="*", default=["recommended"])
    parser.add_argument("--method", choices=["ml", "laplace", "nuts"], default="ml")
    parser.add_argument("--cores", type=int, help="1 keeps to this process")
    parser.add_argument("--fresh", action="store_true", help="discard this protocol's saved fits")
    arguments = parser.parse_intermixed_args()
    try:
        models = {text: _parse_model(text) for text in arguments.models}
    except (AttributeError, SyntaxError, TypeError, ValueError) as error:
        parser.error(f"cannot make the models: {error}")
    if arguments.fresh:
        shutil.rmtree(_options(arguments.protocol.lower(), {})["store"], ignore_errors=True)

    options = {"method": arguments.method, "cores": arguments.cores}
    wall, cpu = time.perf_counter(), time.process_time()
    if arguments.protocol == "A":
        table = protocol_a(models, **options)
        print("RMSE of logit q by horizon", _beside(table["rmse"], A_PAPER, 4), sep="\n")
        print(table.drop(columns="rmse", level=0).round(3).to_string())
    elif arguments.protocol == "B":
        print("SSE of log m", _beside(protocol_b(models, **options), B_PAPER, 2), sep="\n")
    else:
        print("MAPE of m, percent", _beside(protocol_c(models, **options), C_PAPER, 2), sep="\n")
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{wall:.0f} s; {cpu:.0f} CPU seconds in this process")


if __name__ == "__main__":
    main()
