"""The sections about the future: rates, life expectancy and annuities."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort import plots
from bayesmort.actuarial import annuity, life_expectancy, value_at_risk
from bayesmort.actuarial.closure import HIGHEST_AGE
from bayesmort.actuarial.lives import LOWEST_CLOSABLE_AGE
from bayesmort.plots.forecasts import typical_ages
from bayesmort.plots.style import label, panels
from bayesmort.reporting.blocks import Group, Picture, Table, Text
from bayesmort.reporting.study import Study

_PENSION_AGE = 65
_PRICE_PATHS = 2000
_RISK_LEVEL = 0.995


def pension_age(study: Study) -> int:
    """65, or the nearest age that the data have."""
    return int(np.clip(_PENSION_AGE, study.data.ages[0], study.data.ages[-1]))


def _reaches_old_age(study: Study) -> bool:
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


def forecasts(study: Study) -> Group:
    section, level = Group("section", "Death rates"), study.settings.level
    section.add(
        Text(
            "The intervals are for the underlying death rate. Observed rates scatter around it by "
            "chance, the more so in a small population."
        )
    )
    if len(study.forecasts) > 1:
        with study.attempt("Fan chart of all models"):
            caption = "The forecasts of all models. Each age has a scale of its own."
            section.add(Picture.of("fan-chart-all", caption, _fans_by_age(study)))
    tables = {name: forecast.to_frame(level) for name, forecast in study.forecasts.items()}
    table = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
    year = table["year"].max()
    shown = table[(table["year"] == year) & table["age"].isin(typical_ages(study.data.ages))]
    section.add(
        Table(
            "forecast",
            f"Central death rates m, per person-year, in {year}. The file has every age and year.",
            table,
            {"age": ("Age", ""), "model": ("Model", "")} | limit_columns(study, ".5f", "Forecast"),
            shown.sort_values("age", kind="stable"),
        )
    )
    for name, fit in study.fits.items():
        with study.attempt(f"Fan chart of {name}"):
            shown_forecasts = {f"{name} ({fit.method})": study.forecasts[name]}
            if study.classical.get(name, fit) is not fit:
                shown_forecasts[f"{name} (ml)"] = study.classical[name].forecast(
                    study.settings.horizon, seed=study.settings.seed
                )
            figure = plots.fan_chart(shown_forecasts, levels=level)
            caption = f"The forecast of {name}"
            caption += ", beside that of its classical fit." if len(shown_forecasts) > 1 else "."
            section.add(
                Group(
                    "fold",
                    f"Fan chart of {name}",
                    [Picture.of(f"fan-chart-{name}", caption, figure)],
                )
            )
    return section


def _fans_by_age(study: Study) -> Figure:
    """A panel for each age, since the fans of several models would run into the next age's."""
    ages = typical_ages(study.data.ages).tolist()
    figure, axes = panels(len(ages), columns=1, size=(7.0, 3.0))
    for age, panel in zip(ages[::-1], axes, strict=True):
        plots.fan_chart(study.forecasts, age, levels=study.settings.level, ax=panel)
    for panel in axes[1:]:
        label(panel, title="")
    return figure


def life_expectancies(study: Study) -> tuple[Group, pd.DataFrame]:
    """The section, and period life expectancy by model and year, fitted years included."""
    section, age, level = (
        Group("section", "Life expectancy"),
        pension_age(study),
        study.settings.level,
    )
    if not _reaches_old_age(study):
        section.add(Text("The data end too young for life expectancy or the value of an annuity."))
        return section, pd.DataFrame()
    rows, assumptions = [], ""
    for name, forecast in study.forecasts.items():
        with study.attempt(f"Life expectancy by {name}"):
            past, ahead = (life_expectancy(x, age) for x in (forecast.fitted_central, forecast))
            rows.append(
                {"model": name, "year": past["year"][-1].item(), "central": past[-1].item()}
            )
            for year in forecast.years:
                rows.append(
                    {"model": name, "year": year} | with_limits(ahead.sel(year=year), level)
                )
            assumptions = ahead.attrs.get("assumptions", "")
    table = pd.DataFrame(rows)
    if table.empty:
        return section, table
    section.add(
        Text(
            f"Period life expectancy at {age} is the mean number of years left to someone who "
            "meets one calendar year's rates for life, so it allows for no later improvement. "
            f"{assumptions}"
        )
    )
    with study.attempt("Plot of life expectancy"):
        shown = {name: study.forecasts[name] for name in table["model"].unique()}
        figure = plots.life_expectancy(shown, age, levels=level)
        section.add(Picture.of("life-expectancy", f"Period life expectancy at {age}.", figure))
    first, last = table["year"].min(), table["year"].max()
    start = table[table["year"] == first].set_index("model")["central"].rename("start")
    section.add(
        Table(
            "life-expectancy",
            f"Years of life left at {age}. The file has every year of the forecast.",
            table.assign(age=age),
            {"model": ("Model", ""), "start": (f"Fitted, {first}", ".2f")}
            | limit_columns(study, ".2f", f"Median, {last}"),
            table[table["year"] == last].join(start, on="model"),
        )
    )
    return section, table


def annuities(study: Study) -> tuple[Group, pd.DataFrame]:
    """The section, and the value of a life annuity by each model."""
    section, age, settings = Group("section", "Annuities"), pension_age(study), study.settings
    prices, horizon = {}, max(HIGHEST_AGE, study.data.ages[-1] + 1) - age + 1
    for name, fit in study.fits.items() if _reaches_old_age(study) else ():
        with study.attempt(f"Annuity by {name}"):
            forecast = fit.forecast(horizon, n_paths=_PRICE_PATHS, seed=settings.seed)
            prices[name] = annuity(forecast, age, interest=settings.interest)
    if not prices:
        return section, pd.DataFrame()
    first = next(iter(prices.values()))
    terms = {"age": age, "year": first["year"].item(), "interest": settings.interest}
    table = pd.DataFrame(
        {"model": name, **terms, "mean": values.mean().item()}
        | with_limits(values, settings.level)
        | {"value_at_risk": value_at_risk(values, _RISK_LEVEL).item()}
        for name, values in prices.items()
    )
    section.add(
        Text(
            f"The value of 1 a year, paid in advance for life, to a person aged {age} at the start "
            f"of {terms['year']}, at {100 * settings.interest:g}% interest. It follows the cohort "
            f"through a forecast of {horizon} years. The spread is uncertainty about mortality, "
            f"not the luck of one life. {first.attrs.get('assumptions', '')}"
        )
    )
    with study.attempt("Plot of annuities"):
        figure = plots.price_distribution(prices, _RISK_LEVEL)
        section.add(Picture.of("annuity", f"The annuity on {_PRICE_PATHS:,} paths.", figure))
    columns = {"model": ("Model", ""), "mean": ("Mean", ".2f")} | limit_columns(study, ".2f")
    columns["value_at_risk"] = (f"{100 * _RISK_LEVEL:g}% value at risk", ".2f")
    caption = (
        f"The annuity's value. The value at risk is its {100 * _RISK_LEVEL:g}% quantile over the "
        "whole run-off, not the one-year measure of Solvency II."
    )
    section.add(Table("annuity", caption, table, columns))
    return section, table
