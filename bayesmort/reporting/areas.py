"""The section on each area, or other population, of a pool with strata."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort import plots
from bayesmort.actuarial import life_expectancy
from bayesmort.actuarial.standardised import standardised_rate
from bayesmort.reporting.blocks import Group, Picture, Table, Text
from bayesmort.reporting.outlook import at_age, limit_columns, reaches_old_age
from bayesmort.reporting.study import Study

_MOST_ROWS_SHOWN = 250
_PEOPLE = 100_000


def areas(study: Study, totals: Study) -> Group:
    """Life expectancy and the standardised rate of each population, beside those of the whole."""
    data, lead = study.data, study.lead
    section = Group("section", "Each cause" if data.causes else "Each population")
    fits = study.fits[lead], totals.fits[lead]
    forecasts = study.forecasts[lead], totals.forecasts[lead]
    now, then, age = int(fits[0].data.years[-1]), int(forecasts[0].years[-1]), int(data.ages[0])
    if not data.causes:
        section.add(
            Text(
                f"These figures are from {lead}. Each population is compared draw by draw with the "
                "total of its sex. Where intervals are wide, the order is largely chance."
            )
        )
    measures: dict[str, tuple[Callable[..., xr.DataArray], str, str]] = {}
    if reaches_old_age(study) and not data.causes:
        caption = f"Period life expectancy {at_age(age)}, in years"
        measures["life-expectancy"] = partial(life_expectancy, age=age), caption, ".1f"
    if age == 0 and data.open_age:
        caption = f"Deaths per {_PEOPLE:,} person-years, standardised to the European 2013 ages"
        measures["standardised-rate"] = _per_people, caption, ",.0f"
    for key, (measure, caption, form) in measures.items():
        for sources, year in ((fits, now), (forecasts, then)):
            with study.attempt(f"{caption}, in {year}"):
                each, whole = (measure(source, year=year) for source in sources)
                name, title = f"{key}-by-population-{year}", f"{caption}, in {year}"
                blocks = _ranked(study, name, title, form, each, None if data.causes else whole)
                section.add(Group("fold", title, blocks, is_open=len(section.blocks) < 2))
    return section


def _per_people(source: Any, year: int) -> xr.DataArray:
    return _PEOPLE * standardised_rate(source, year=year)


def _ranked(
    study: Study, name: str, title: str, form: str, each: xr.DataArray, whole: xr.DataArray | None
) -> list[Picture | Table]:
    level = study.settings.level
    picture = Picture.of(name, f"{title}.", plots.ranking(each, whole, level=level))
    table = plots.ranking.numbers(each, whole, level=level)
    columns = {"panel": ("Sex", "")} if table["panel"].nunique() > 1 else {}
    columns |= {"label": ("Population", "")} | limit_columns(study, form)
    columns["probability_above"] = ("Chance of being above the total", ".0%")
    caption, shown = "In order.", table
    if len(table) > _MOST_ROWS_SHOWN:
        by_panel = table.groupby("panel", sort=False)
        shown = pd.concat([by_panel.head(10), by_panel.tail(10)]).sort_index()
        caption = "The ten highest and the ten lowest. The file has all."
    return [picture, Table(name, caption, table.drop(columns=["panel", "label"]), columns, shown)]
