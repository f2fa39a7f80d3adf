"""The sections about the future: rates, their improvement, life expectancy and annuities."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort import plots
from bayesmort.actuarial import annuity, life_expectancy, value_at_risk
from bayesmort.actuarial.curves import LOWEST_CLOSABLE_AGE
from bayesmort.plots.forecasts import typical_ages
from bayesmort.plots.style import label, panels
from bayesmort.reporting.blocks import Group, Picture, Table, Text
from bayesmort.reporting.study import Study, by_population, of_population
from bayesmort.results.forecast import Forecast
from bayesmort.results.improvement import improvement_rates
from bayesmort.results.typical import HIGHEST_AGE

_PENSION_AGE = 65
_PRICE_PATHS, _FEWEST_PRICE_PATHS, _MOST_PRICE_VALUES = 2000, 200, 40_000_000
_RISK_LEVEL = 0.995
WHOSE = {"population": ("Population", ""), "model": ("Model", "")}
_IMPROVEMENT_SPAN = 5


def pension_age(study: Study) -> int:
    """65, or the nearest age that the data have."""
    return int(np.clip(_PENSION_AGE, study.data.ages[0], study.data.ages[-1]))


def expectancy_ages(study: Study) -> list[int]:
    """The pension age, after birth if the data start there."""
    return sorted({pension_age(study)} | ({0} if study.data.ages[0] == 0 else set()))


def at_age(age: int) -> str:
    return f"at {age}" if age else "at birth"


def reaches_old_age(study: Study) -> bool:
    return bool(study.data.ages[-1] + study.data.age_widths[-1] > LOWEST_CLOSABLE_AGE)


def with_limits(values: xr.DataArray, level: float) -> dict[str, float]:
    """The median and the equal-tailed limits of the draws of one number."""
    quantiles = np.quantile(values, [0.5, 0.5 - level / 2, 0.5 + level / 2])
    return dict(zip(("central", "lower", "upper"), quantiles.tolist(), strict=True))


def limit_columns(study: Study, form: str, central: str = "Median") -> dict[str, tuple[str, str]]:
    share = f"{100 * study.settings.level:g}%"
    return {
        "central": (central, form),
        "lower": (f"Lower {share}", form),
        "upper": (f"Upper {share}", form),
    }


def _whose(name: str, population: str) -> dict[str, str]:
    return {"model": name} | ({"population": population} if population else {})


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """The rows with each population's models together."""
    if "population" not in table:
        return table
    return table.iloc[np.argsort(pd.factorize(table["population"])[0], kind="stable")]


def forecasts(study: Study) -> Group:
    section, level = Group("section", "Death rates"), study.settings.level
    section.add(
        Text(
            "The intervals are for the underlying death rate. Observed rates scatter around it by "
            f"chance, the more so in a small population. {study.remark_on_pictures}"
        )
    )
    for population in study.pictured if len(study.forecasts) > 1 else ():
        whose = of_population(population)
        with study.attempt(f"Fan chart of all models{whose}"):
            caption = f"The forecasts of all models{whose}. Each age has a scale of its own."
            figure = _fans_by_age(study, study.forecasts_of(population))
            section.add(Picture.of(f"fan-chart-all-{population}", caption, figure))
    table = pd.concat(
        [
            pd.DataFrame(_whose(name, population), frame.index).join(frame)
            for name, forecast in study.forecasts.items()
            for population, population_forecast in by_population(forecast, study.data).items()
            for frame in [population_forecast.to_frame(level)]
        ],
        ignore_index=True,
    )
    year = table["year"].max()
    shown = table[(table["year"] == year) & table["age"].isin(typical_ages(study.data.ages))]
    if "population" in shown:
        shown = shown[shown["population"].isin(study.pictured)]
    columns = {"population": WHOSE["population"], "age": ("Age", ""), "model": WHOSE["model"]}
    section.add(
        Table(
            "forecast",
            f"Central death rates m, per person-year, in {year}. The file has every age and year.",
            table,
            columns
            | limit_columns(study, ".5f" if shown["lower"].min() > 1e-3 else ".6f", "Forecast"),
            _side_by_side(shown.sort_values("age", kind="stable")),
        )
    )
    for name, fit in study.fits.items():
        with study.attempt(f"Fan chart of {name}"):
            shown_forecasts = {f"{name} ({fit.method})": study.forecasts[name]}
            if study.classical.get(name, fit) is not fit:
                shown_forecasts[f"{name} (ml)"] = study.forecast(study.classical[name])
            figure = plots.fan_chart(shown_forecasts, levels=level)
            caption = f"The forecast of {name}"
            caption += ", beside that of its classical fit." if len(shown_forecasts) > 1 else "."
            picture = Picture.of(f"fan-chart-{name}", caption, figure)
            section.add(Group("fold", f"Fan chart of {name}", [picture]))
    return section


def _fans_by_age(study: Study, shown: dict[str, Forecast]) -> Figure:
    """A panel for each age, since the fans of several models would run into the next age's."""
    ages = typical_ages(study.data.ages).tolist()
    figure, axes = panels(len(ages), columns=1, size=(7.0, 3.0))
    for age, panel in zip(ages[::-1], axes, strict=True):
        plots.fan_chart(shown, age, levels=study.settings.level, ax=panel)
    for panel in axes[1:]:
        label(panel, title="")
    return figure


def improvements(study: Study) -> Group:
    section, forecast = Group("section", "Improvement"), study.forecasts[study.lead]
    with study.attempt("Improvement rates"):
        # The medians of single years wander with the paths that happened to be drawn.
        span = _IMPROVEMENT_SPAN if len(forecast.data.years) >= _IMPROVEMENT_SPAN else 1
        rates = improvement_rates(forecast, span=span).reset_coords(drop=True)
        caption = (
            f"The yearly fall in death rates, fitted and then forecast by {study.lead}. Vertical "
            "stripes are good and bad years, and diagonal ones cohorts. In the forecast, faint "
            "stripes are the noise of the simulation."
        )
        section.add(Picture.of("improvement", caption, plots.improvement_rates(forecast)))
        table = rates.to_dataframe().reset_index().assign(mean_over_years=span)
        years = np.unique(forecast.years[np.linspace(0, len(forecast.years) - 1, 4).astype(int)])
        shown = rates.sel(age=typical_ages(forecast.ages), year=years).to_dataset("year")
        columns = {"population": WHOSE["population"], "age": ("Age", "")}
        columns |= {str(year): (str(year), ".1%") for year in years}
        fall = "fall from the year before" if span == 1 else f"mean yearly fall over {span} years"
        caption = f"The {fall}. The file has every age and year."
        wide = shown.to_dataframe(rates.dims[:-1]).rename(columns=str).reset_index()
        if "population" in wide:
            wide = wide[wide["population"].isin(study.pictured)]
        section.add(Table("improvement", caption, table, columns, wide))
    return section


def life_expectancies(study: Study) -> tuple[Group, pd.DataFrame]:
    """The section, and period life expectancy by model, age and year, the last fitted included."""
    section, ages = Group("section", "Life expectancy"), expectancy_ages(study)
    if not reaches_old_age(study):
        section.add(Text("The data end too young for life expectancy or the value of an annuity."))
        return section, pd.DataFrame()
    rows, assumptions, level = [], "", study.settings.level
    for name, forecast in study.forecasts.items():
        with study.attempt(f"Life expectancy by {name}"):
            for (population, population_forecast), age in product(
                by_population(forecast, study.data).items(), ages
            ):
                past, ahead = (
                    life_expectancy(x, age)
                    for x in (population_forecast.fitted_central, population_forecast)
                )
                by_year = {past["year"][-1].item(): {"central": past[-1].item()}}
                by_year |= {
                    year: with_limits(ahead.sel(year=year), level)
                    for year in population_forecast.years
                }
                whose = _whose(name, population)
                rows += [
                    {**whose, "year": year, **row, "age": age} for year, row in by_year.items()
                ]
                assumptions = ahead.attrs.get("assumptions", "")
    table = pd.DataFrame(rows)
    if table.empty:
        return section, table
    table = table[[*table.columns.drop("age"), "age"]]
    section.add(
        Text(
            "Period life expectancy is the mean number of years left to someone who meets one "
            f"calendar year's rates for life, so it allows for no later improvement. {assumptions}"
        )
    )
    shown = {name: study.forecasts[name] for name in table["model"].unique()}
    for age in ages:
        with study.attempt("Plot of life expectancy"):
            figure = plots.life_expectancy(shown, age, levels=level)
            name = "life-expectancy" if age == ages[-1] else "life-expectancy-at-birth"
            section.add(Picture.of(name, f"Period life expectancy {at_age(age)}.", figure))
    first, last = table["year"].min(), table["year"].max()
    keys = [key for key in ("model", "population", "age") if key in table]
    start = table[table["year"] == first].set_index(keys)["central"].rename("start")
    ends = table[table["year"] == last].join(start, on=keys).sort_values("age", kind="stable")
    section.add(
        Table(
            "life-expectancy",
            f"Years of life left {' and '.join(map(at_age, ages))}. The file has every year of "
            "the forecast.",
            table,
            WHOSE
            | ({"age": ("Age", "d")} if ages[1:] else {})
            | {"start": (f"Fitted, {first}", ".2f")}
            | limit_columns(study, ".2f", f"Median, {last}"),
            _side_by_side(ends),
        )
    )
    return section, table


def annuities(study: Study) -> tuple[Group, pd.DataFrame]:
    """The section, and the value of a life annuity by each model."""
    section, age, settings = Group("section", "Annuities"), pension_age(study), study.settings
    horizon = max(HIGHEST_AGE, study.data.ages[-1] + 1) - age + 1
    room = _MOST_PRICE_VALUES // (study.whole.data.weights[..., 0].size * horizon)
    n_paths = int(np.clip(room, _FEWEST_PRICE_PATHS, _PRICE_PATHS))
    prices: dict[str, dict[str, xr.DataArray]] = {}
    rows = []
    for name, fit in study.fits.items() if reaches_old_age(study) else ():
        with study.attempt(f"Annuity by {name}"):
            forecast = study.forecast(fit, horizon, n_paths)
            if not study.forecasts[name].warnings:
                study.record(f"Forecast of {horizon} years by {name}", list(forecast.warnings))
            for population, population_forecast in by_population(forecast, study.data).items():
                values = annuity(population_forecast, age, interest=settings.interest)
                terms = {"age": age, "year": values["year"].item(), "interest": settings.interest}
                rows.append(
                    {**_whose(name, population), **terms, "mean": values.mean(skipna=False).item()}
                    | with_limits(values, settings.level)
                    | {"value_at_risk": value_at_risk(values, _RISK_LEVEL).item()}
                )
                prices.setdefault(population, {})[name] = values
    if not rows:
        return section, pd.DataFrame()
    table = pd.DataFrame(rows)
    section.add(
        Text(
            f"The value of 1 a year, paid in advance for life, to a person aged {age} at the start "
            f"of {terms['year']}, at {100 * settings.interest:g}% interest. It follows the cohort "
            f"through a forecast of {horizon} years. The spread is uncertainty about mortality, "
            f"not the luck of one life. {values.attrs.get('assumptions', '')}"
        )
    )
    # A model with a target prices that population alone.
    for population in (each for each in study.pictured if each in prices):
        whose = of_population(population)
        with study.attempt(f"Plot of annuities{whose}"):
            figure = plots.price_distribution(prices[population], _RISK_LEVEL)
            caption = f"The annuity{whose} on {n_paths:,} paths."
            section.add(Picture.of(f"annuity-{population}", caption, figure))
    columns = WHOSE | {"mean": ("Mean", ".2f")} | limit_columns(study, ".2f")
    columns["value_at_risk"] = (f"{100 * _RISK_LEVEL:g}% value at risk", ".2f")
    caption = (
        f"The annuity's value. The value at risk is its {100 * _RISK_LEVEL:g}% quantile over the "
        "whole run-off, not the one-year measure of Solvency II."
    )
    section.add(Table("annuity", caption, table, columns, _side_by_side(table)))
    return section, table
