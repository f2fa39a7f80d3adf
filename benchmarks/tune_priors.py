"""Estimates the rule that fits the priors of `StructuralGP` to a population.

    python benchmarks/tune_priors.py unsteadiness slopes [--fresh]

unsteadiness  The rates in `adaptation.UNSTEADINESS` with the best interval scores.
slopes        The rates in `adaptation.IRRELEVANCE` with the least absolute errors.

Both score forecasts of the overall level of mortality, up to 20 years ahead. The HMD is read up to
2002, the world up to 2010, the USA's causes up to 2003 and France's up to 1984. The fits use the
present rule, so the rule is right when the estimates repeat it. Finished forecasts are kept in
benchmarks/results; after a change to the rule, pass --fresh.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import populations
from common import kept_results, read_population
from long_range import D_COUNTRIES, OTHER_COUNTRIES
from protocols import SEXES
from scipy import optimize

import bayesmort as bm
from bayesmort.models.structural.adaptation import IRRELEVANCE, UNSTEADINESS
from bayesmort.models.structural.kernels import Shape
from bayesmort.results.draws import with_paths
from bayesmort.results.future import Future
from bayesmort.results.hooks import projected_rates

MODEL = bm.StructuralGP(shocks="auto")
N_PATHS = 200
# By judgement: the scores hardly tell it from 0, but a short series cannot show that it is steady.
LEAST_FOR_SHORT_SERIES = 0.15
HORIZONS = (2, 5, 10, 15, 20)
# The first year, the last that may be read, and the origins.
CAUSE_YEARS = {"usa": (1979, 2003, (1988, 1993)), "france": (1946, 1984, (1962, 1969, 1974))}


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    past: bm.MortalityData
    later: bm.MortalityData

    @classmethod
    def at(
        cls, group: str, name: str, data: bm.MortalityData, origin: int, years: int = 25
    ) -> Case:
        past = data.select(years=(max(origin - years + 1, data.years[0]), origin))
        later = data.select(
            years=(origin + 1, min(origin + 20, data.years[-1] + data.year_widths[-1] - 1))
        )
        return cls(group, f"{group} {name} {origin}", past, later)

    @property
    def age_weights(self) -> np.ndarray:
        """Each age's part in the deaths of a cause, or else in a change of the years lived."""
        deaths, exposure = (
            x.to_numpy()[:, -2:].sum(1) for x in (self.past.deaths, self.past.exposure)
        )
        if self.group == "causes":
            return deaths / deaths.sum()
        hazards = deaths / exposure * self.past.age_widths
        lived = np.exp(hazards / 2 - hazards.cumsum()) * self.past.age_widths
        weights = hazards * (lived[::-1].cumsum()[::-1] - lived / 2)
        return weights / weights.sum()

    def level(self, rates: Any) -> np.ndarray:
        """The log of the rates (..., age, year) over the last fitted ones, averaged over ages."""
        deaths, exposure = (
            x.to_numpy()[:, -2:].sum(1) for x in (self.past.deaths, self.past.exposure)
        )
        ratios = np.asarray(rates) * (exposure / np.maximum(deaths, 1e-9))[:, None]
        ahead = self.later.years - self.past.years[-1]
        return np.log(self.age_weights @ ratios)[..., np.isin(ahead, HORIZONS)]


def world_cases() -> Iterator[Case]:
    for number, (code, sex, data) in enumerate(populations.countries()):
        origin = 1974 + 5 * ((number // 2 + 3 * (number % 2)) % 6)
        yield Case.at("world", f"{code} {sex}", data, origin)


def hmd_cases() -> Iterator[Case]:
    for number, (code, sex) in enumerate(product((*D_COUNTRIES, *OTHER_COUNTRIES), SEXES)):
        # Belgium lacks the years of the first war.
        data = read_population(code, sex, (0, 89), (1920 if code == "BEL" else None, 2002))
        data = data.regroup(ages=[0, 1, *range(5, 90, 5)])
        name, group = f"{code} {sex}", "rich" if code in D_COUNTRIES else "others"
        first = int(data.years[0])
        origins = range(1995 - 4 * (number % 2), max(first + 13, 1964), -8)
        for turn, origin in enumerate(origins, number):
            if group == "others" or turn % 2:
                yield Case.at(group, name, data, origin, min(25, origin - 1946))
            if turn % 3 == 0:
                yield Case.at(f"{group}, short", name, data, origin, 6 + 4 * (turn % 2))
        for origin in range(1955 - 5 * (number % 4), first + 23, -20):
            yield Case.at("earlier", name, data, origin)


def cause_cases() -> Iterator[Case]:
    for (country, (first, last, origins)), sex in product(CAUSE_YEARS.items(), SEXES):
        for cause, whole in populations.causes(country, sex).items():
            data = whole.select(years=(first, last))
            for origin in origins:
                if data.deaths.sel(year=origin).sum() >= 200:
                    yield Case.at("causes", f"{country} {sex} {cause}", data, origin)


def forecast_levels(case: Case, fit: bm.Fit, n_paths: int | None = None) -> np.ndarray:
    """The level on each path, or on the expected one."""
    future = Future(case.later.years, np.random.default_rng(1) if n_paths else None)
    return case.level(projected_rates(with_paths(fit, n_paths or 1), future)[0])


def paths_by_unsteadiness(case: Case) -> dict[str, Any]:
    """Paths less what happened, as a steady part and what a unit of unsteadiness adds."""
    fit = MODEL.fit(case.past, "ml", seed=1)
    steady, wide = (
        forecast_levels(case, replace(fit, constants=fit.constants.assign(unsteadiness=x)), N_PATHS)
        for x in (1.0, 3.0)
    )
    deaths = case.later.deaths.sum("age").mean().item()
    chance = np.random.default_rng(2).normal(0, deaths**-0.5, steady.shape)
    errors = steady + chance - case.level(case.later.death_rates)
    return {"errors": errors, "added": (wide - steady) / 2, **distances_of(fit)}


def errors_by_slope(case: Case) -> dict[str, Any]:
    """The errors of the expected path without the usual slope, and with all of it."""
    fits = [
        MODEL.replace(usual_slope=slope).fit(case.past, "ml", seed=1)
        for slope in (0, Shape.usual_slope)
    ]
    none, whole = (
        forecast_levels(case, fit)[0] - case.level(case.later.death_rates) for fit in fits
    )
    return {"none": none, "whole": whole, **distances_of(fits[1])}


def distances_of(fit: bm.Fit) -> dict[str, float]:
    return fit.constants["distances"].to_series().to_dict()


def results(work: Callable[[Case], dict[str, Any]], cases: list[Case], fresh: bool) -> pd.DataFrame:
    tasks = {case.name: partial(work, case) for case in cases}
    table = pd.DataFrame(kept_results(work.__name__, tasks, fresh))
    return table.assign(group=[case.group for case in cases])


def estimate_unsteadiness(cases: list[Case], fresh: bool) -> None:
    # Before 1955 the errors are those of wars, which no distance foretells.
    table = results(paths_by_unsteadiness, [c for c in cases if c.group != "earlier"], fresh)
    kinds = table["group"].str.removesuffix(", short")
    case_of_column = np.repeat(table.index, [each.shape[1] for each in table["errors"]])
    errors, added = (np.hstack(table[name].tolist()) for name in ("errors", "added"))
    distances = table.loc[case_of_column, list(UNSTEADINESS)].to_numpy()
    spread = errors.std(axis=0)

    def scores(rates: np.ndarray) -> pd.DataFrame:
        factors = 1 + distances @ rates
        limits = np.quantile(errors + (factors - 1) * added, [0.1, 0.9, 0.025, 0.975], axis=0)
        columns = {"unsteadiness": factors}
        for level, (low, high) in zip((0.8, 0.95), limits.reshape(2, 2, -1), strict=True):
            missed = np.maximum(low, 0) + np.maximum(-high, 0)
            columns[f"score {level}"] = (high - low + 2 / (1 - level) * missed) / spread
            columns[f"coverage {level}"] = missed == 0
        return pd.DataFrame(columns).groupby(case_of_column).mean()

    def loss(rates: np.ndarray) -> float:
        # Each kind of population counts alike, however many cases it has.
        by_group = scores(rates).groupby(kinds)[["score 0.8", "score 0.95"]].mean()
        return np.log(by_group).to_numpy().mean()

    present = np.array(list(UNSTEADINESS.values()))
    bounds = [(LEAST_FOR_SHORT_SERIES * (name == "shorter"), 6) for name in UNSTEADINESS]
    options = {"xatol": 0.02, "fatol": 1e-4}
    best = optimize.minimize(loss, present, method="Nelder-Mead", bounds=bounds, options=options).x
    print(pd.DataFrame({"present": present, "estimate": best}, list(UNSTEADINESS)).round(2))
    for name, rates in (("steady", 0 * present), ("present", present), ("estimate", best)):
        by_group = scores(rates).groupby(table["group"])
        print(name, by_group.mean().assign(cases=by_group.size()).round(2).to_string(), sep="\n")


def estimate_irrelevance(cases: list[Case], fresh: bool) -> None:
    chosen = [case for case in cases if case.group in ("earlier", "causes")][::2]
    table = results(errors_by_slope, chosen, fresh)
    distances = table[list(IRRELEVANCE)].to_numpy()

    def errors(rates: Any) -> pd.Series:
        rows = zip(np.maximum(1 - distances @ rates, 0), table["whole"], table["none"], strict=True)
        return pd.Series([np.abs(w * whole + (1 - w) * none).mean() for w, whole, none in rows])

    present = np.array(list(IRRELEVANCE.values()))
    best = optimize.minimize(lambda rates: errors(rates).mean(), present, method="Powell").x
    print(pd.DataFrame({"present": present, "estimate": best}, list(IRRELEVANCE)).round(2))
    choices = {"usual slope": 0 * present, "present": present, "estimate": best}
    by_choice = pd.DataFrame({name: errors(rates) for name, rates in choices.items()})
    print("Mean absolute error", by_choice.groupby(table["group"]).mean().round(3), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=["unsteadiness", "slopes"])
    parser.add_argument("--fresh", action="store_true", help="discard the kept forecasts")
    arguments = parser.parse_args()
    # Cases overlap, and would repeat their warnings about wars and epidemics hundreds of times.
    warnings.simplefilter("ignore", bm.ModelWarning)
    cases = [*world_cases(), *hmd_cases(), *cause_cases()]
    if "unsteadiness" in arguments.parts:
        estimate_unsteadiness(cases, arguments.fresh)
    if "slopes" in arguments.parts:
        estimate_irrelevance(cases, arguments.fresh)


if __name__ == "__main__":
    main()
