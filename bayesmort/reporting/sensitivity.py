"""The section on how far the answer rests on the priors."""

from __future__ import annotations

import pandas as pd

from bayesmort.actuarial import life_expectancy
from bayesmort.errors import ArgumentError
from bayesmort.evaluation.sensitivity import prior_sensitivity
from bayesmort.reporting.blocks import Finding, Group, Table, Text
from bayesmort.reporting.outlook import WHOSE, pension_age
from bayesmort.reporting.study import Study, by_population, of_population
from bayesmort.results.draws import BAYESIAN_METHODS

_COLUMNS = WHOSE | {
    "sd": ("Posterior SD", ".2f"),
    "prior_shift": ("Change if the priors counted twice", "+.2f"),
    "main_prior": ("Mostly from", ""),
    "diagnosis": ("Diagnosis", ""),
}


def priors(study: Study, expectancies: pd.DataFrame) -> tuple[Group, pd.DataFrame]:
    """The section, and the sensitivity of the last year's life expectancy by model."""
    section, age, tables, remarks = Group("section", "Priors"), pension_age(study), [], []
    for name in expectancies["model"].unique() if len(expectancies) else ():
        fit, forecast = study.whole.fits[name], study.forecasts[name]
        if fit.method not in BAYESIAN_METHODS:
            continue
        with study.attempt(f"Prior sensitivity of {name}"):
            year, parts = int(forecast.years[-1]), by_population(forecast, study.data)
            values = {
                str(number): life_expectancy(part, age, year=year)
                for number, part in enumerate(parts.values())
            }
            try:
                table = prior_sensitivity(fit, values).reset_index(drop=True)
            except ArgumentError:
                remarks.append(f"{name} has no single recorded posterior to reweight.")
                continue
            whose = {"model": name} | (
                {"population": list(parts)} if study.data.populations else {}
            )
            tables.append(
                pd.DataFrame({**whose, "age": age, "year": year}, table.index).join(table)
            )
    if not tables:
        return section, pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    text = (
        "Each posterior is reweighted as if its priors counted a little more or less, with no new "
        "fit. A result that moves with the priors alone has a strong prior; one that moves with "
        "the data too shows a conflict between the two."
    )
    caption = f"Life expectancy at {age} in {year}, in years."
    section.add(
        Text(" ".join([text, *remarks])), Table("prior-sensitivity", caption, table, _COLUMNS)
    )
    return section, table


def sensitivity_finding(rows: pd.DataFrame) -> Finding:
    """The verdict on one model, from its most sensitive population."""
    sensitive = rows[rows["diagnosis"] != "robust"]
    judged = sensitive if len(sensitive) else rows
    row = judged.loc[judged["prior_shift"].abs().idxmax()]
    text = (
        f"Giving the priors twice their weight moves life expectancy at {row['age']} in "
        f"{row['year']}{of_population(row.get('population', ''))} by "
        f"{row['prior_shift']:+.2f} years."
    )
    if sensitive.empty:
        return Finding("good", "The answer does not rest on the priors", text)
    text += f" Most of that is from the prior of {row['main_prior']}; refit with another to see."
    return Finding("caution", f"The answer is sensitive to the priors: {row['diagnosis']}", text)
