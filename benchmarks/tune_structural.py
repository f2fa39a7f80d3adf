"""The evidence for the constants of the structural model. It uses no year after 2002.

    python benchmarks/tune_structural.py slopes kernels forecasts outlook blends [--quick]

slopes     The usual rate of improvement by age: the median over populations in 1983-2002.
kernels    Rounds of a search for the lengths and profiles with the highest marginal likelihood,
           from the current ones, and the amplitudes that the populations then have.
forecasts  Errors and coverage of the current settings, and of each one changed in turn.
outlook    Protocol D up to 2002 in all 32 countries, with each long-run constant changed in turn.
blends     CRPS and coverage by the weight of the cohort trend and the width of the intervals.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import hmd_dir, read_population
from long_range import D_COUNTRIES, OTHER_COUNTRIES, protocol_d
from protocols import A_COUNTRIES, A_HORIZONS, SEXES
from scipy.stats import norm

import bayesmort as bm
from bayesmort.models.structural.amplitudes import TYPICAL, Likelihood, find_mode
from bayesmort.models.structural.kernels import PROFILE_AGES, Shape

LAST_YEAR = 2002
SLOPE_BANDS = ((0, 0), (5, 14), (20, 29), (45, 54), (66, 74), (83, 87), (96, 100))
KERNEL_POPULATIONS = {
    "female": ("USA", "FRATNP", "ESP", "AUS", "NLD", "POL", "PRT"),
    "male": ("JPN", "GBRTENW", "ITA", "CAN", "SWE", "HUN", "FIN"),
}


@dataclass(frozen=True)
class Study:
    ages: tuple[int, int]
    countries: Sequence[str]
    origins: Sequence[int]
    horizons: Sequence[int]


STUDIES = (
    Study(
        (60, 89),
        (*A_COUNTRIES, "SWE", "FIN", "DNK", "CHE", "AUT", "PRT", "HUN", "CZE"),
        range(1977, 1998, 5),
        A_HORIZONS,
    ),
    Study(
        (0, 100),
        "AUS JPN CAN GBRTENW DNK FIN SWE AUT CHE NLD HUN POL ESP PRT".split(),  # noqa: SIM905
        (1986, 1994),
        (4, 8),
    ),
)


def usual_slopes() -> pd.Series:
    # The United Kingdom repeats its parts, and Iceland has years without deaths in a band.
    codes = {path.name.partition(".")[0] for path in hmd_dir().glob("*.txt")} - {"GBR_NP", "ISL"}
    slopes = []
    for code in sorted(codes):
        for sex in SEXES:
            data = read_population(code, sex, (0, 100), (LAST_YEAR - 19, LAST_YEAR))
            bands = [data.select(ages=band) for band in SLOPE_BANDS]
            rates = [(band.deaths.sum("age") + 0.5) / band.exposure.sum("age") for band in bands]
            slopes.append(np.polyfit(data.years, np.log(rates).T, 1)[0])
    return pd.Series(np.median(slopes, axis=0), PROFILE_AGES)


def search_kernels(rounds: int, count: int | None) -> None:
    model = bm.StructuralGP(rank=18)
    fits = [
        model.fit(read_population(code, sex, (0, 100), (LAST_YEAR - 39, LAST_YEAR)), "ml")
        for sex, codes in KERNEL_POPULATIONS.items()
        for code in codes
    ][:count]
    likelihoods = [model._marginal(fit.data, fit.constants) for fit in fits]
    amplitudes = [fit.constants["start"].to_numpy() for fit in fits]
    names = likelihoods[0].names
    wide = {k: bm.Prior("LogNormal", mu=np.log(TYPICAL[k][0]), sigma=0.7) for k in names}

    def under(shape: Shape) -> list[Likelihood]:
        design = replace(likelihoods[0].design, shape=shape)
        return [replace(each, design=design) for each in likelihoods]

    def score(shape: Shape) -> float:
        pairs = zip(under(shape), amplitudes, strict=True)
        return sum(each.posterior(values).log_density for each, values in pairs)

    shape = Shape()
    for _ in range(rounds):
        for name, position in _kernel_constants():
            down, here, up = (score(_scaled(shape, name, position, x)) for x in (-0.15, 0, 0.15))
            step = 0.15 * np.clip((up - down) / 2 / max(2 * here - up - down, 0.1), -4, 4)
            if score(moved := _scaled(shape, name, position, step)) > here:
                shape = moved
        pairs = zip(under(shape), amplitudes, strict=True)
        amplitudes = [find_mode(each, wide, values, 0.3)[0] for each, values in pairs]
    for name, value in asdict(shape).items():
        print(name, np.round(value, 3))
    logs = pd.DataFrame(np.log(amplitudes), columns=list(names))
    print(pd.DataFrame({"median": np.exp(logs.median()), "sd of log": logs.std()}).round(4))


def _kernel_constants() -> Iterator[tuple[str, int | None]]:
    for name in asdict(Shape()):
        if name.endswith(("_length", "_stretch")):
            yield name, None
        elif name.endswith("_profile"):
            # The value at 70 stays, since the amplitudes set the size.
            yield from ((name, k) for k, age in enumerate(PROFILE_AGES) if age != 70)


def _scaled(shape: Shape, name: str, position: int | None, log_factor: float) -> Shape:
    value = np.array(getattr(shape, name))
    value[... if position is None else position] *= np.exp(log_factor)
    return replace(shape, **{name: value.tolist()})


def candidates() -> dict[str, bm.Model]:
    adaptive = bm.recommended().members["adaptive"]
    models: dict[str, bm.Model] = {"current": adaptive}
    options = {"window": (20, 40), "persistence": (0.8, 0.95), "cohort_length": (8, 25)}
    for option, values in options.items():
        models |= {f"{option} {value}": adaptive.replace(**{option: value}) for value in values}
    for name, (median, spread) in TYPICAL.items():
        if name.startswith(("slope", "walk", "drift", "cohort_smooth")):
            for factor in (0.4, 2.5):
                prior = bm.Prior("LogNormal", mu=np.log(median * factor), sigma=spread)
                models[f"{name} x {factor}"] = adaptive.replace(priors={name: prior})
    return models


def score_forecasts(models: dict[str, bm.Model], study: Study) -> pd.DataFrame:
    data = {
        f"{code} {sex}": read_population(code, sex, study.ages, (None, LAST_YEAR))
        for code in study.countries
        for sex in SEXES
    }
    result = bm.backtest(
        models,
        data,
        origins=study.origins,
        horizon=study.horizons,
        method="ml",
        n_paths=400,
        seed=1,
    )
    scores = result.scores(["population", "horizon"], level=0.8)[["rmse", "coverage"]]
    return scores.groupby(["model", "horizon"], observed=True, sort=False).mean().unstack()


@dataclass(frozen=True, kw_only=True)
class Reshaped(bm.StructuralGP):
    changes: tuple[tuple[str, Any], ...] = ()

    @property
    def _shape(self) -> Shape:
        return replace(super()._shape, **dict(self.changes))


def score_outlooks(count: int | None) -> None:
    options = {
        "usual_slope": [tuple(x * np.array(Shape.usual_slope)) for x in (0.9, 1.1)],
        "slope_persistence": [0.96, 1.0],
        "cohort_reach": [30.0, np.inf],
        "trend_degrees": [4.0, np.inf],
        "level_degrees": [np.inf],
        "trend_feedback": [0.0, 0.6],
        "trend_variance": [0.2, 1.0],
    }
    variants = [(), *(((name, value),) for name, values in options.items() for value in values)]
    for changes in variants[: count and 2]:
        model = Reshaped(window=25, shocks="auto", changes=changes)
        print(changes or "current")
        print(protocol_d(model, (*D_COUNTRIES, *OTHER_COUNTRIES)[:count], LAST_YEAR).to_string())


def score_blends(study: Study) -> pd.DataFrame:
    """Scores by weight, disagreement and spread, with each forecast taken as normal in log m."""
    cases = []
    for code, sex, origin in product(study.countries, SEXES, study.origins):
        data = read_population(code, sex, study.ages, (None, LAST_YEAR))
        model = bm.recommended(cohort_trend_weight=0.5)
        fit = model.fit(data.select(years=(None, origin)), "ml")
        years = [origin + h for h in study.horizons if origin + h <= LAST_YEAR]
        own = fit.members["adaptive"].forecast(years[-1] - origin, n_paths=150, seed=1)
        centre = np.log(own.central.sel(year=years))
        other = fit.members.get("cohort_trend", fit.members["adaptive"])
        trend = np.log(other.forecast(years[-1] - origin, n_paths=1).central.sel(year=years))
        variance = np.log(own.death_rates.sel(year=years)).var(("chain", "draw"))
        chance = 1 / (own.central * data.exposure).sel(year=years)
        chance = chance + own._observation.dispersion.mean(("chain", "draw"))
        error = np.log(data.death_rates.sel(year=years)) - centre
        cases.append([part.values.ravel() for part in (error, trend - centre, variance, chance)])
    error, gap, variance, chance = np.concatenate(cases, axis=1)
    rows = {}
    for key in product((0, 1 / 6, 1 / 3, 1 / 2), (False, True), (0.9, 1.0, 1.1)):
        weight, disagreement, spread = key
        extra = disagreement * weight * (1 - weight) * gap**2
        size = np.sqrt(spread**2 * (variance + extra) + chance)
        z = np.abs(error - weight * gap) / size
        crps = size * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        rows[key] = crps.mean(), (z < norm.ppf(0.9)).mean(), (z < norm.ppf(0.975)).mean()
    index = pd.MultiIndex.from_tuples(rows, names=["weight", "disagreement", "spread"])
    return pd.DataFrame(rows.values(), index, ["crps", "coverage 80", "coverage 95"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="+", choices=["slopes", "kernels", "forecasts", "outlook", "blends"]
    )
    parser.add_argument("--quick", action="store_true", help="a small case, to see that it runs")
    arguments = parser.parse_args()
    count = 1 if arguments.quick else None
    if "slopes" in arguments.parts:
        print(usual_slopes().round(4).to_string())
    if "kernels" in arguments.parts:
        search_kernels(count or 3, count)
    if "outlook" in arguments.parts:
        score_outlooks(count)
    if "blends" in arguments.parts:
        study = replace(STUDIES[0], countries=STUDIES[0].countries[:count])
        print(score_blends(study).round(4).to_string())
    if "forecasts" in arguments.parts:
        models = dict(list(candidates().items())[:count])
        for study in STUDIES:
            table = score_forecasts(models, replace(study, countries=study.countries[:count]))
            print(f"Ages {study.ages}: RMSE of log m, and coverage of 80% intervals")
            print(table.round(4).to_string())


if __name__ == "__main__":
    main()
