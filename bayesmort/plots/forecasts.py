"""The fan chart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.actuarial.source import Numbers, whole_numbers
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, check_choice
from bayesmort.plots import fans
from bayesmort.plots.rates import age_names, scale_of
from bayesmort.plots.style import AxesLike, legend, named, with_numbers
from bayesmort.results.forecast import Forecast
from bayesmort.results.scales import SCALES, Scale

Forecasts = Forecast | Sequence[Forecast] | Mapping[str, Forecast]


def _fan_chart_numbers(
    forecasts: Forecasts,
    ages: Numbers | None = None,
    *,
    scale: Scale = "m",
    levels: fans.Levels | None = None,
    observed: MortalityData | None = None,
) -> pd.DataFrame:
    check_choice("scale", scale, SCALES)
    by_name = named(forecasts, Forecast, "forecasts")
    first = next(iter(by_name.values()))
    chosen = typical_ages(first.ages) if ages is None else np.unique(whole_numbers("ages", ages))
    if levels is None:
        levels = fans.LEVELS if len(by_name) == 1 else 0.95
    if not isinstance(observed, MortalityData | None):
        raise ArgumentError(f"observed must be a MortalityData; got {type(observed).__name__}.")

    tables = {}
    for name, forecast in by_name.items():
        for age in chosen.tolist():
            if age not in forecast.ages:
                raise ArgumentError(
                    f"No age or group of {name} starts at {age}. Choose ages from "
                    f"{np.array2string(forecast.ages, separator=', ', threshold=25)}."
                )
        scaled = scale_of(forecast.data, scale)
        paths = scaled(forecast.death_rates.sel(age=chosen))
        central = None if forecast._expected is None else scaled(forecast.central.sel(age=chosen))
        summaries = [
            fans.summarise(scaled(forecast.fitted_central.sel(age=chosen)), levels),
            fans.summarise(paths, levels, central),
        ]
        data = forecast.data if observed is None else observed
        rates = scale_of(data, scale)(data.death_rates)
        # An open group is not the single age that a closed forecast has in its place.
        same_group = rates["age_width"] == paths["age_width"]
        rates = rates.sel(age=same_group["age"][same_group.to_numpy()])
        dots = fans.tidy(rates.to_dataset(name="observed"))
        tables[name] = fans.with_observed(pd.concat(summaries), dots)
    return fans.stack(tables)


@with_numbers(_fan_chart_numbers)
def fan_chart(
    forecasts: Forecasts,
    ages: Numbers | None = None,
    *,
    scale: Scale = "m",
    levels: fans.Levels | None = None,
    observed: MortalityData | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Observed, fitted and forecast mortality by year, with the forecast's intervals.

    The intervals are those of the underlying rate, around which observed rates scatter.

    Parameters
    ----------
    forecasts
        One forecast, or a list or dict of them to overlay, Bayesian and classical alike.
    ages
        One age, a list, or `(first, last)`. By default three across the range.
    scale
        "m", "q", "log_m" or "logit_q".
    levels
        By default 50%, 80% and 95% for one forecast, and 95% for several.
    observed
        Data to show in place of the fitted data, such as data with later years.
    ax
        Axes to draw on: one, or one for each population of a pool.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    life_expectancy, improvement_rates : Other views of a forecast.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> figure = bm.plots.fan_chart(fit.forecast(20, seed=1), ages=[65, 75, 85])
    """
    table = _fan_chart_numbers(forecasts, ages, scale=scale, levels=levels, observed=observed)
    by_name = named(forecasts, Forecast, "forecasts")
    first = next(iter(by_name.values()))
    names = age_names(first.death_rates)
    figure, axes, parts = fans.by_population(table, ax, first.data.label)
    ends: dict[Axes, dict[str, tuple[float, float]]] = {panel: {} for panel in axes}
    for panel, part in parts:
        fans.mark_jump_off(panel, first)
        for age, curves in part.groupby("age"):
            dots = curves.dropna(subset="observed").drop_duplicates(["year", "observed"])
            fans.draw_observed(panel, dots["year"], dots["observed"])
            lines = curves.dropna(subset="central")
            for name, rows in lines.groupby("name", sort=False):
                style = fans.overlay_style(by_name, name)
                fans.draw_fan(panel, rows, "year", style, name, overlaid=len(by_name) > 1)
            last = lines[lines["year"] == lines["year"].max()]
            ends[panel][f"Age {names[age]}"] = last["year"].max(), last["central"].mean()
    for panel in axes:
        fans.rate_axes(panel, "year", scale)
        fans.name_curves(panel, ends[panel])
    fans.explain_fans(axes[-1], table)
    legend(axes)
    return figure


def typical_ages(ages: np.ndarray) -> np.ndarray:
    """Three ages across the range, on multiples of five if there are enough of those."""
    round_ages = ages[ages % 5 == 0]
    pool = round_ages if len(round_ages) >= 3 else ages
    return np.unique(pool[np.rint(np.array([0.1, 0.5, 0.9]) * (len(pool) - 1)).astype(int)])
