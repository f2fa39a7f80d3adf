"""The top of the page: the forecast, and how far to trust it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayesmort import plots
from bayesmort.reporting.blocks import Card, Finding, Group, Picture, Table, Text
from bayesmort.reporting.evidence import METHOD_NAMES, convergence_finding
from bayesmort.reporting.outlook import at_age, expectancy_ages, pension_age, with_limits
from bayesmort.reporting.sensitivity import sensitivity_finding
from bayesmort.reporting.study import Study, by_population, of_population, steering
from bayesmort.results.forecast import Forecast
from bayesmort.results.scales import to_scale

# Coverage this far under the nominal level is beyond the luck of a few overlapping forecasts.
_COVERAGE_SLACK = 0.10
# Life expectancies and prices from one origin miss together, and one origin in three may by luck.
_MEASURE_SLACK = 0.30
_JUDGED = ["life_expectancy", "annuity"]
_EXTREME_P_VALUE = 0.01
_MOST_WITH_CARDS = 3

# A caption, a value and its interval.
_Headline = tuple[str, str, str]


def answer(study: Study, expectancies: pd.DataFrame, annuities: pd.DataFrame) -> Group:
    section, lead = Group("section", "The forecast"), study.lead
    forecast, ages = study.forecasts[lead], expectancy_ages(study)
    parts, years = by_population(forecast, study.data), forecast.data.years
    sentences = []
    for population in parts if len(parts) <= _MOST_WITH_CARDS else ():
        lead_rows = _rows_of(expectancies, lead, population)
        if len(
            lead_rows := lead_rows[lead_rows["age"] == ages[0]] if len(lead_rows) else lead_rows
        ):
            start, end = lead_rows.iloc[0], lead_rows.iloc[-1]
            sentences.append(
                f"Period life expectancy {at_age(ages[0])}{of_population(population)} is forecast "
                f"to go from {start['central']:.1f} years in {start['year']} to "
                f"{end['central']:.1f} in {end['year']}."
            )
    sentences.append(
        f"These figures are from the model {lead}, fitted to {years[0]}-{years[-1]} by "
        f"{METHOD_NAMES[forecast.method]}."
    )
    if study.detailed is not None:
        count = len(study.detailed.data.populations)
        sentences.append(f"They are totals over the {count:,} populations of the data.")
    if steered := steering(study):
        sentences.append(f"The fall in death rates is steered to {steered}.")
    section.add(Text(" ".join(sentences)))
    figures = {
        name: _headlines(
            study, lead_rows, *(_rows_of(x, lead, name) for x in (expectancies, annuities))
        )
        for name, lead_rows in parts.items()
    }
    level = f"{100 * study.settings.level:g}%"
    if len(parts) > _MOST_WITH_CARDS:
        section.add(_overview(figures, level))
    else:
        for population, own_figures in figures.items():
            cards = [
                Card(caption, value, f"{level} interval {span}")
                for caption, value, span in own_figures
            ]
            section.add(Group("row", population, cards))
    with study.attempt("Fan chart"):
        figure = plots.fan_chart({lead: forecast})
        section.add(
            Picture.of("fan-chart", f"Death rates observed, and forecast by {lead}.", figure)
        )
    return section


def _headlines(
    study: Study, forecast: Forecast, expectancies: pd.DataFrame, annuities: pd.DataFrame
) -> list[_Headline]:
    """One population's main figures."""

    def headline(
        caption: str, row: Any, form: str, key: str = "central", unit: str = ""
    ) -> _Headline:
        return (
            caption,
            f"{row[key]:{form}}{unit}",
            f"{row['lower']:{form}} to {row['upper']:{form}}",
        )

    headlines = []
    for age, rows in expectancies.groupby("age") if len(expectancies) else ():
        caption = f"Life expectancy {at_age(age)} in {rows['year'].iloc[-1]}"
        headlines.append(headline(caption, rows.iloc[-1], ".1f", unit=" years"))
    last_fitted = forecast.fitted_central.isel(year=-1, drop=True)
    change = to_scale(forecast.death_rates.isel(year=-1) / last_fitted, "log_m").mean("age")
    yearly = np.expm1(change / (forecast.years[-1] - study.data.years[-1]))
    caption = f"Mean yearly change in rates to {forecast.years[-1]}"
    headlines.append(headline(caption, with_limits(yearly, study.settings.level), "+.1%"))
    for price in annuities.to_dict("records"):
        caption = (
            f"Annuity-due at {price['age']} in {price['year']}, at {100 * price['interest']:g}%"
        )
        headlines.append(headline(caption, price, ".2f", "mean"))
    return headlines


def _overview(figures: dict[str, list[_Headline]], level: str) -> Table:
    table = pd.DataFrame(
        {"Population": population}
        | {
            caption: f"{value.removesuffix(' years')} ({span})"
            for caption, value, span in population_figures
        }
        for population, population_figures in figures.items()
    )
    caption = f"Each population, with {level} intervals in brackets."
    return Table("overview", caption, table, {key: (key, "") for key in table})


def trust(
    study: Study,
    expectancies: pd.DataFrame,
    scores: pd.DataFrame,
    checks: pd.DataFrame,
    shifts: pd.DataFrame,
) -> Group:
    section, lead = Group("section", "How far to trust it"), study.lead
    section.add(convergence_finding(lead, study.fits[lead]), _plausibility(study, lead))
    section.add(_track_record(study, scores))
    if len(lead_rows := _rows_of(checks, lead)):
        section.add(_misfit(lead_rows, study.fits[lead].method))
    if len(lead_rows := _rows_of(shifts, lead)):
        section.add(sensitivity_finding(lead_rows))
    if len(_rows_of(expectancies, lead)) and expectancies["model"].nunique() > 1:
        section.add(_disagreement(study, expectancies))
    if "coverage" in scores:
        section.add(*_narrow_rivals(study, scores))
    for name in study.settings.models:
        if name not in study.fits:
            section.add(Finding("bad", f"{name} failed and is left out", study.failures[name]))
        elif name != lead and not study.fits[name].converged:
            section.add(convergence_finding(name, study.fits[name]))
        elif name != lead and study.forecasts[name].warnings:
            section.add(_plausibility(study, name))
    others = len(study.warnings.keys() | (study.failures.keys() - study.settings.models.keys()))
    if others:
        text = f"{others} of the steps warned or could not be done. See Warnings, below."
        section.add(Finding("caution", "There are warnings", text))
    return section


def _rows_of(table: pd.DataFrame, model: str | None, population: str = "") -> pd.DataFrame:
    for column, value in (("model", model), ("population", population)):
        if value and len(table):
            table = table[table[column] == value]
    return table


def _plausibility(study: Study, name: str) -> Finding:
    if doubts := study.forecasts[name].warnings:
        tone = "bad" if name == study.lead else "caution"
        return Finding(tone, f"The forecast of {name} has warnings", "\n".join(doubts))
    text = (
        "No rate explodes, the trend does not turn without cause, old-age rates rise with age, and "
        "the intervals are wider than the noise from year to year."
    )
    return Finding("good", "Its forecast is plausible", text)


def _track_record(study: Study, scores: pd.DataFrame) -> Finding:
    lead_scores, level = _rows_of(scores, study.lead), study.settings.level
    if study.backtest is None or lead_scores.empty or lead_scores["rmse"].isna().all():
        return Finding("caution", "It has no track record here", "Its backtest could not be done.")
    row, best = lead_scores.iloc[0], scores.loc[scores["rmse"].idxmin()]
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
    held = f"Its {100 * level:g}% intervals held {_shares(row)}"
    if _is_too_narrow(row, level):
        return Finding("caution", held, f"Take the intervals above as too narrow. {text}")
    if (row.reindex(_JUDGED) < level - _COVERAGE_SLACK).any():
        doubt = "They may be too narrow, though so few origins are little evidence."
        return Finding("caution", held, f"{doubt} {text}")
    return Finding("good", held, text)


def _shares(scores: pd.Series) -> str:
    """How much of what was observed later lay inside a model's intervals."""
    names = {"life_expectancy": "life expectancies", "annuity": "annuities", "coverage": "rates"}
    *others, last = (
        f"{scores[key]:.0%} of {name}" for key, name in names.items() if pd.notna(scores.get(key))
    )
    return f"{', '.join(others)} and {last}" if others else last


def _is_too_narrow(scores: pd.Series, level: float) -> bool:
    measures = scores.reindex(_JUDGED)
    return bool(
        scores["coverage"] < level - _COVERAGE_SLACK or (measures < level - _MEASURE_SLACK).any()
    )


def _narrow_rivals(study: Study, scores: pd.DataFrame) -> list[Finding]:
    level = study.settings.level
    narrow = [
        f"{row['model']} held {_shares(row)}."
        for _, row in scores.iterrows()
        if row["model"] != study.lead and _is_too_narrow(row, level)
    ]
    if not narrow:
        return []
    text = (
        f"In the backtest of {100 * level:g}% intervals, {' '.join(narrow)} Their limits and "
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
    """For a pool, in the population where the models are furthest outside the lead's interval."""
    last = expectancies["year"] == expectancies["year"].max()
    table = expectancies[last & (expectancies["age"] == pension_age(study))]
    parts = {
        population: _rows_of(table, None, population).set_index("model")
        for population in _rows_of(table, study.lead).get("population", [""])
    }

    def excess(population: str) -> float:
        centres, lead_figures = parts[population]["central"], parts[population].loc[study.lead]
        return float(
            max(lead_figures["lower"] - centres.min(), centres.max() - lead_figures["upper"])
        )

    population = max(parts, key=excess)
    centres = parts[population]["central"]
    text = (
        f"Life expectancies at {pension_age(study)}{of_population(population)} in "
        f"{table['year'].max()} run from {centres.min():.1f} years ({centres.idxmin()}) to "
        f"{centres.max():.1f} ({centres.idxmax()})."
    )
    if excess(population) <= 0:
        return Finding("good", "The other models fall within its interval", text)
    text += " The choice of model is a risk that no single interval shows."
    return Finding("caution", "Not all the other models fall within its interval", text)
