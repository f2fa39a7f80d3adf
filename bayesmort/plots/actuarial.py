"""Life expectancy over time, and the distribution of prices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort import actuarial
from bayesmort.actuarial.source import Numbers
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_fraction, check_integer
from bayesmort.plots import fans
from bayesmort.plots.rates import Result, data_of
from bayesmort.plots.style import (
    AxesLike,
    label,
    legend,
    named,
    panels,
    series_style,
    with_numbers,
)
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.forecast import Forecast

Results = Result | Sequence[Result] | Mapping[str, Result]
Prices = xr.DataArray | Sequence[xr.DataArray] | Mapping[str, xr.DataArray]


def _life_expectancy_numbers(
    sources: Results,
    age: int | None = None,
    *,
    cohort: Numbers | None = None,
    levels: fans.Levels | None = None,
    **options: Any,
) -> pd.DataFrame:
    by_name = named(sources, Result, "sources")
    if age is None:
        age = max(data_of(source).ages[0] for source in by_name.values())
    age = check_integer("age", age, minimum=0)
    if levels is None:
        levels = fans.LEVELS if len(by_name) == 1 else 0.95

    def summary(source: Any) -> pd.DataFrame:
        cohorts = cohort if cohort is None or np.ndim(cohort) else [cohort]
        values = actuarial.life_expectancy(source, [age], cohort=cohorts, **options)  # type: ignore[arg-type]
        return fans.summarise(values, levels)

    tables = {}
    for name, source in by_name.items():
        table = summary(source)
        if cohort is None and isinstance(source, Forecast):
            table = pd.concat([summary(source.fitted_central), table])
        if cohort is None and not isinstance(source, MortalityData) and not source.data.has_ranges:
            observed = summary(source.data).rename(columns={"central": "observed"})
            table = table.merge(observed, how="left")
        tables[name] = table
    return fans.stack(tables)


@with_numbers(_life_expectancy_numbers)
def life_expectancy(
    sources: Results,
    age: int | None = None,
    *,
    cohort: Numbers | None = None,
    levels: fans.Levels | None = None,
    ax: AxesLike = None,
    **options: Any,
) -> Figure:
    """Period life expectancy by year, or cohort life expectancy by year of birth.

    Parameters
    ----------
    sources
        Data, a fit or a forecast, or a list or dict of them to overlay.
    age
        By default the youngest.
    cohort
        Years of birth, as a list or `(first, last)`, for cohort life expectancy.
    levels
        By default 50%, 80% and 95% for one source, and 95% for several.
    ax
        Axes to draw on: one, or one for each population of a pool.
    options
        `sex`, `closure` and `after_horizon`, as in `bm.life_table`.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    fan_chart : The rates behind it.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(65, 89)), "ml")
    >>> figure = bm.plots.life_expectancy(fit.forecast(20, n_paths=200, seed=1))
    """
    table = _life_expectancy_numbers(sources, age, cohort=cohort, levels=levels, **options)
    by_name = named(sources, Result, "sources")
    labels = {data_of(source).label for source in by_name.values()}
    x, kind = ("year", "Period") if cohort is None else ("cohort", "Cohort")
    figure, axes, parts = fans.by_population(table, ax, labels.pop() if len(labels) == 1 else "")
    for panel, part in parts:
        if "observed" in part:
            dots = part.drop_duplicates([x, "observed"])
            fans.draw_observed(panel, dots[x], dots["observed"])
        for name, rows in part.groupby("name", sort=False):
            style = fans.overlay_style(by_name, name)
            # The first is the one that matters most, so the others do not hide it.
            style = style | {"zorder": 2.5 if name == next(iter(by_name)) else 2}
            fans.draw_fan(panel, rows, x, style, name, overlaid=len(by_name) > 1)
            if cohort is None and isinstance(by_name[name], Forecast):
                fans.mark_jump_off(panel, by_name[name])
        gap = "\n" if len(axes) > 1 else " "
        label(panel, x, f"{kind} life expectancy{gap}at {part['age'].iloc[0]} (years)")
    fans.explain_fans(axes[-1], table)
    legend(axes)
    return figure


def _price_numbers(prices: Prices, level: float = 0.995) -> pd.DataFrame:
    check_fraction("level", level)
    tables = {}
    for name, values in named(prices, xr.DataArray, "prices").items():
        for dim, size in values.sizes.items():
            if dim not in SAMPLE_DIMS and size > 1:
                raise ArgumentError(
                    f"The prices {name!r} hold {size} values of {dim}. Choose one with "
                    f".sel({dim}=...), or add them up with .sum({dim!r})."
                )
        if not np.isfinite(values).all():
            raise ArgumentError(
                f"The prices {name!r} are not finite on {int((~np.isfinite(values)).sum()):,} of "
                f"{values.size:,} draws, and the others are no fair sample. The warning that came "
                "with the prices names the cause."
            )
        risk = actuarial.value_at_risk(values, level).item() if values.size > 1 else np.nan
        tables[name] = pd.DataFrame(
            {
                "value": values.to_numpy().ravel(),
                "mean": values.mean().item(),
                "value_at_risk": risk,
            }
        )
    return fans.stack(tables)


@with_numbers(_price_numbers)
def price_distribution(prices: Prices, level: float = 0.995, *, ax: AxesLike = None) -> Figure:
    """Histograms of prices over their draws, each with its mean and its value at risk.

    Parameters
    ----------
    prices
        The result of `bm.annuity` or the like, or a list or dict of them. A price without draws is
        a vertical line.
    level
        Of the value at risk.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    life_expectancy : The same paths, as years of life.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(65, 89)), "ml")
    >>> prices = bm.annuity(fit.forecast(20, seed=1), 65, interest=0.03, term=20)
    >>> figure = bm.plots.price_distribution(prices, level=0.95)
    """
    table = _price_numbers(prices, level)
    figure, (panel,) = panels(1, ax)
    bins = np.histogram_bin_edges(table["value"], 45)
    for number, (name, rows) in enumerate(table.groupby("name", sort=False)):
        colour = series_style(number)["color"]
        mean, risk = rows[["mean", "value_at_risk"]].iloc[0]
        text = f"{name}: {_amount(mean)}"
        if len(rows) > 1:
            shares = 100 * np.histogram(rows["value"], bins)[0] / len(rows)
            panel.stairs(shares, bins, fill=True, color=colour, alpha=0.22)
            panel.stairs(shares, bins, color=colour)
            panel.axvline(risk, color=colour, linewidth=1.2, linestyle="--")
            text = f"{name}: mean {_amount(mean)}, {100 * level:g}% VaR {_amount(risk)} (dashed)"
        panel.axvline(mean, color=colour, linewidth=1.5, label=text)
    if table["value"].abs().max() >= 10_000:
        panel.xaxis.set_major_formatter("{x:,.10g}")
        panel.locator_params(axis="x", nbins=5)
    label(panel, "Expected present value (in units of the benefit)", "Share of draws (%)")
    legend(panel)
    return figure


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}"
