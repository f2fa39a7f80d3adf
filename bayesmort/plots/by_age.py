"""Curves along age: one year's forecast, the variance that fits leave, and breaks in the mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.data import MortalityData
from bayesmort.ensembles import piecewise
from bayesmort.errors import ArgumentError, check_choice, check_integer
from bayesmort.evaluation import components
from bayesmort.inference.options import Seed, make_rng
from bayesmort.models.shared.log_rates import observed_log_rates
from bayesmort.plots import fans
from bayesmort.plots.rates import scale_of
from bayesmort.plots.style import (
    GREY,
    AxesLike,
    label,
    legend,
    named,
    panels,
    series_style,
    with_numbers,
)
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.observation import HALF_A_DEATH
from bayesmort.results.scales import SCALES, Scale

Forecasts = Forecast | Sequence[Forecast] | Mapping[str, Forecast]
Fits = Fit | Sequence[Fit] | Mapping[str, Fit]


def _age_curve_numbers(
    forecasts: Forecasts,
    year: int | None = None,
    *,
    observed: MortalityData | None = None,
    scale: Scale = "m",
    levels: fans.Levels = 0.95,
    seed: Seed = 0,
) -> pd.DataFrame:
    check_choice("scale", scale, SCALES)
    by_name = named(forecasts, Forecast, "forecasts")
    if not isinstance(observed, MortalityData | None):
        raise ArgumentError(f"observed must be a MortalityData; got {type(observed).__name__}.")
    years = set.intersection(
        *({*one.years.tolist()} for one in (*by_name.values(), observed) if one is not None)
    )
    if year is not None:
        years &= {check_integer("year", year, minimum=0)}
    if not years:
        raise ArgumentError(
            f"{'No year is' if year is None else f'{year} is not'} in every forecast"
            f"{'' if observed is None else ' and in the observed data'}. Choose one that is."
        )
    chosen, tables, rng = [max(years)], {}, make_rng(seed)
    for name, forecast in by_name.items():
        paths, central = forecast.death_rates.sel(year=chosen), forecast.central.sel(year=chosen)
        scaled = scale_of(forecast.data, scale)
        if observed is None:
            tables[name] = fans.summarise(scaled(paths), levels, scaled(central))
            continue
        rates = _on_grid_of(central, observed.death_rates)
        if observed.has_counts and forecast.data.has_counts:
            exposure = _on_grid_of(central, observed.exposure).where(rates.notnull())
            deaths = forecast.predict_deaths(exposure, seed=rng)
            paths = (deaths.clip(min=HALF_A_DEATH) / exposure).transpose(*paths.dims)
        table = fans.summarise(scaled(paths), levels, scaled(central))
        tables[name] = table.assign(observed=scaled(rates).to_numpy().ravel())
    return fans.stack(tables)


def _on_grid_of(central: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """Observed values in the forecast's cells; NaN where the data have no such group."""
    if set(values.dims) == set(central.dims):
        values = values.reindex_like(central)
        values = values.where(values["age_width"].variable == central["age_width"].variable)
        if values.notnull().any():
            return central.copy(data=values.to_numpy())
    raise ArgumentError(
        "observed has none of the forecast's cells. Give it the same populations and age groups."
    )


@with_numbers(_age_curve_numbers)
def age_curve(
    forecasts: Forecasts,
    year: int | None = None,
    *,
    observed: MortalityData | None = None,
    scale: Scale = "m",
    levels: fans.Levels = 0.95,
    seed: Seed = 0,
    ax: AxesLike = None,
) -> Figure:
    """One year's forecast rates by age, against what was observed.

    Parameters
    ----------
    forecasts
        One forecast, or a list or dict of them to overlay.
    year
        By default the last that the forecasts and `observed` share.
    observed
        Data that reach the year. With their exposures the intervals are those of observed rates,
        noise included; otherwise they are those of the underlying rate.
    scale
        "m", "q", "log_m" or "logit_q".
    levels
        One probability for the intervals, or several.
    seed
        Of the noise.
    ax
        Axes to draw on: one, or one for each population of a pool.

    Returns
    -------
    matplotlib.figure.Figure
        As in figure 4.4 of Lam and Wang. `age_curve.numbers` gives its table.

    See Also
    --------
    fan_chart : A few ages, through the years.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> forecast = bm.CBD().fit(data.select(years=(1974, 2002)), "ml").forecast(10, seed=1)
    >>> figure = bm.plots.age_curve(forecast, 2012, observed=data, scale="logit_q")
    """
    table = _age_curve_numbers(
        forecasts, year, observed=observed, scale=scale, levels=levels, seed=seed
    )
    by_name, year = named(forecasts, Forecast, "forecasts"), table["year"].iloc[0]
    figure, axes, parts = fans.by_population(table, ax, next(iter(by_name.values())).data.label)
    for panel, part in parts:
        if observed is not None:
            dots = part.dropna(subset="observed").drop_duplicates("age")
            fans.draw_observed(panel, dots["age"], dots["observed"])
        for name, rows in part.groupby("name", sort=False):
            style = fans.overlay_style(by_name, name)
            fans.draw_fan(panel, rows, "age", style, name, overlaid=len(by_name) > 1)
        label(panel, title=", ".join(filter(None, [panel.get_title("left"), str(year)])))
    for panel in axes:
        fans.rate_axes(panel, "age", scale)
    fans.explain_fans(axes[-1], table)
    legend(axes)
    return figure


def _variance_numbers(fits: Fits) -> pd.DataFrame:
    ratios = {
        name: components.unexplained_variance(one) for name, one in named(fits, Fit, "fits").items()
    }
    return fans.stack({name: fans.tidy(values.to_dataset()) for name, values in ratios.items()})


@with_numbers(_variance_numbers)
def unexplained_variance(fits: Fits, *, ax: AxesLike = None) -> Figure:
    """A line for each fit: the share of each age's variance over time that it leaves.

    Parameters
    ----------
    fits
        One fit, or a list or dict of them.
    ax
        Axes to draw on: one, or one for each population of a pool.

    Returns
    -------
    matplotlib.figure.Figure
        As in figure A.19 of Sagianou (2022). `unexplained_variance.numbers` gives its table.

    See Also
    --------
    components : The same for each component of one fit.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> figure = bm.plots.unexplained_variance([bm.APC().fit(data, "ml"), bm.CBD().fit(data, "ml")])
    """
    table, by_name = _variance_numbers(fits), named(fits, Fit, "fits")
    titles = {fit.data.label for fit in by_name.values()}
    figure, axes, parts = fans.by_population(table, ax, titles.pop() if len(titles) == 1 else "")
    for panel, part in parts:
        for name, rows in part.groupby("name", sort=False):
            style = fans.overlay_style(by_name, name)
            panel.plot(rows["age"], rows["unexplained_variance"], label=name, **style)
        panel.axhline(0, color=GREY, linewidth=0.8)
        label(panel, "age", "Unexplained share of the variance")
    legend(axes)
    return figure


def _break_numbers(data: MortalityData, n_breaks: int | str = 2, **options: Any) -> pd.DataFrame:
    segments = piecewise.age_breaks(data, n_breaks, **options).segments
    logs, weights = observed_log_rates(data)
    table = pd.DataFrame({"age": data.ages, "mean_log_rate": np.average(logs, 1, weights)})
    table["segment"] = segments.index[
        np.searchsorted(segments["first_age"], data.ages, "right") - 1
    ]
    degree = int(options.get("change") == "level_and_slope")
    for _, rows in table.groupby("segment"):
        line = np.polyfit(rows["age"], rows["mean_log_rate"], min(degree, len(rows) - 1))
        table.loc[rows.index, "fitted"] = np.polyval(line, rows["age"])
    return table


@with_numbers(_break_numbers)
def age_breaks(
    data: MortalityData, n_breaks: int | str = 2, *, ax: AxesLike = None, **options: Any
) -> Figure:
    """The mean log rate by age, with its breaks and the level or line of each segment.

    Parameters
    ----------
    data
        One population.
    n_breaks, options
        As in `bm.age_breaks`: `change`, `trim`, `significance`, `serial_correlation` and `breaks`.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        As in figures 4.4 to 4.6 of Alsan Kilic (2019). `age_breaks.numbers` gives its table.

    See Also
    --------
    rainbow : Every year's curve.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(20, 89))
    >>> figure = bm.plots.age_breaks(data, change="level_and_slope")
    """
    table = _break_numbers(data, n_breaks, **options)
    figure, (panel,) = panels(1, ax)
    fans.draw_observed(panel, table["age"], table["mean_log_rate"])
    for number, (name, rows) in enumerate(table.groupby("segment", sort=False)):
        panel.plot(rows["age"], rows["fitted"], label=f"Ages {name}", **series_style(number))
        if number:
            panel.axvline(rows["age"].iloc[0] - 0.5, color=GREY, linewidth=0.8, linestyle=":")
    label(panel, "age", "Log of the death rate, mean over the years", data.label)
    legend(panel)
    return figure
