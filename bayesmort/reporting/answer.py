"""The top of the page: the forecast, and how far to trust it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesmort import plots
from bayesmort.reporting.blocks import Card, Finding, Group, Picture, Text
from bayesmort.reporting.evidence import METHOD_NAMES, convergence_finding
from bayesmort.reporting.outlook import pension_age, with_limits
from bayesmort.reporting.study import Study
from bayesmort.results.scales import to_scale

# Coverage this far under the nominal level is beyond the luck of a few overlapping forecasts.
_COVERAGE_SLACK = 0.10
_EXTREME_P_VALUE = 0.01


def answer(study: Study, expectancies: pd.DataFrame, annuities: pd.DataFrame) -> Group:
    section, cards = Group("section", "The forecast"), Group("row")
    lead, age, settings = study.lead, pension_age(study), study.settings
    forecast = study.forecasts[lead]

    def limits(row: pd.Series, form: str) -> str:
        return f"{100 * settings.level:g}% interval {row['lower']:{form}} to {row['upper']:{form}}"

    years = forecast.data.years
    summary = (
        f"These figures are from the model {lead}, fitted to {years[0]}-{years[-1]} by "
        f"{METHOD_NAMES[forecast.method]}."
    )
    if len(own := _rows_of(expectancies, lead)):
        start, end = own.iloc[0], own.iloc[-1]
        summary = (
            f"Period life expectancy at {age} is forecast to go from {start['central']:.1f} years "
            f"in {start['year']} to {end['central']:.1f} in {end['year']}. {summary}"
        )
        caption = f"Life expectancy at {age} in {end['year']}"
        cards.add(Card(caption, f"{end['central']:.1f} years", limits(end, ".1f")))
    last_fitted = forecast.fitted_central.isel(year=-1, drop=True)
    change = to_scale(forecast.death_rates.isel(year=-1) / last_fitted, "log_m").mean("age")
    yearly = np.expm1(change / (forecast.years[-1] - study.data.years[-1]))
    trend = pd.Series(with_limits(yearly, settings.level))
    caption = f"Mean yearly change in rates to {forecast.years[-1]}"
    cards.add(Card(caption, f"{trend['central']:+.1%}", limits(trend, "+.1%")))
    if len(own := _rows_of(annuities, lead)):
        price = own.iloc[0]
        caption = f"Annuity-due at {age} in {price['year']}, at {100 * settings.interest:g}%"
        cards.add(Card(caption, f"{price['mean']:.2f}", limits(price, ".2f")))
    section.add(Text(summary), cards)
    with study.attempt("Fan chart"):
        figure = plots.fan_chart({lead: forecast})
        section.add(
            Picture.of("fan-chart", f"Death rates observed, and forecast by {lead}.", figure)
        )
    return section


def trust(
    study: Study, expectancies: pd.DataFrame, scores: pd.DataFrame, checks: pd.DataFrame
) -> Group:
    section, lead = Group("section", "How far to trust it"), study.lead
    section.add(convergence_finding(lead, study.fits[lead]), _track_record(study, scores))
    if len(own := _rows_of(checks, lead)):
        section.add(_misfit(own, study.fits[lead].method))
    if len(_rows_of(expectancies, lead)) and expectancies["model"].nunique() > 1:
        section.add(_disagreement(study, expectancies))
    if "coverage" in scores:
        section.add(*_narrow_rivals(study, scores))
    for name in study.settings.models:
        if name not in study.fits:
            section.add(Finding("bad", f"{name} failed and is left out", study.failures[name]))
        elif name != lead and not study.fits[name].converged:
            section.add(convergence_finding(name, study.fits[name]))
    others = len(study.warnings.keys() | (study.failures.keys() - study.settings.models.keys()))
    if others:
        text = f"{others} of the steps warned or could not be done. See Warnings, below."
        section.add(Finding("caution", "There are warnings", text))
    return section


def _rows_of(table: pd.DataFrame, model: str) -> pd.DataFrame:
    return table[table["model"] == model] if len(table) else table


def _track_record(study: Study, scores: pd.DataFrame) -> Finding:
    own, level = _rows_of(scores, study.lead), study.settings.level
    if study.backtest is None or own.empty or own["rmse"].isna().all():
        return Finding("caution", "It has no track record here", "Its backtest could not be done.")
    row, best = own.iloc[0], scores.loc[scores["rmse"].idxmin()]
    text = f"In the backtest its error in a log death rate was {row['rmse']:.3f} (RMSE)"
    if len(scores) == 1:
        text += "."
    elif best["model"] == study.lead:
        text += f", the least of {scores['rmse'].count()} models."
    else:
        text += f"; {best['model']} did best, with {best['rmse']:.3f}."
    if pd.notna(ratio := row.get("actual_over_expected")):
        text += f" Actual deaths were {ratio:.0%} of those that it expected."
    reach = study.backtest.cells["horizon"].max()
    text += f" Nothing here tests it more than {reach} year{'s' if reach > 1 else ''} ahead."
    if pd.isna(row.get("coverage")):
        return Finding("plain", "Its intervals could not be tested on rates alone", text)
    held = f"Its {100 * level:g}% intervals held {row['coverage']:.0%} of the rates observed later"
    if row["coverage"] < level - _COVERAGE_SLACK:
        return Finding("caution", held, f"Take the intervals above as too narrow. {text}")
    return Finding("good", held, text)


def _narrow_rivals(study: Study, scores: pd.DataFrame) -> list[Finding]:
    level = study.settings.level
    narrow = scores[
        (scores["coverage"] < level - _COVERAGE_SLACK) & (scores["model"] != study.lead)
    ]
    if narrow.empty:
        return []
    shares = ", ".join(f"{row.coverage:.0%} ({row.model})" for row in narrow.itertuples())
    text = (
        f"In the backtest their {100 * level:g}% intervals held only {shares}. Their limits and "
        "values at risk below are likely to understate the risk."
    )
    return [Finding("caution", "Other models have intervals that are too narrow", text)]


def _misfit(checks: pd.DataFrame, method: str) -> Finding:
    extreme = (checks["p_value"] - 0.5).abs() > 0.5 - _EXTREME_P_VALUE
    if not extreme.any():
        text = f"Data simulated from it resemble the real data in all {len(checks)} checks."
        return Finding("good", "It reproduces the data", text)
    names = ", ".join(checks.loc[extreme, "statistic"].str.replace("_", " "))
    heading = f"It fails {extreme.sum()} of {len(checks)} predictive checks"
    text = f"Data simulated from it differ from the real data in: {names}."
    if method == "ml":
        text += " For a classical fit these checks are only a rough guide."
    return Finding("caution", heading, text)


def _disagreement(study: Study, expectancies: pd.DataFrame) -> Finding:
    ends = expectancies[expectancies["year"] == expectancies["year"].max()].set_index("model")
    centres, own = ends["central"], ends.loc[study.lead]
    text = (
        f"Life expectancies at {pension_age(study)} in {own['year']:.0f} run from "
        f"{centres.min():.1f} years ({centres.idxmin()}) to "
        f"{centres.max():.1f} ({centres.idxmax()})."
    )
    if centres.between(own["lower"], own["upper"]).all():
        return Finding("good", "The other models fall within its interval", text)
    text += " The choice of model is a risk that no single interval shows."
    return Finding("caution", "Not all the other models fall within its interval", text)
