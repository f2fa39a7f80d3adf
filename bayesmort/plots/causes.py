"""The shares of the causes of death over time."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayesmort.actuarial import causes
from bayesmort.data import MortalityData
from bayesmort.errors import check_integer
from bayesmort.plots import fans
from bayesmort.plots.rates import Result, data_of
from bayesmort.plots.style import AxesLike, label, legend, series_style, with_numbers
from bayesmort.results.forecast import Forecast

Ages = tuple[int | None, int | None] | None


def _share_numbers(
    source: Result, *, ages: Ages = None, largest: int = 7, levels: fans.Levels = 0.8
) -> pd.DataFrame:
    check_integer("largest", largest)
    shares, data = causes.cause_shares(source, ages=ages), data_of(source)
    table = fans.summarise(shares, levels)
    if not isinstance(source, MortalityData) and data.has_counts and not data.has_ranges:
        observed = causes.cause_shares(data, ages=ages).to_dataset(name="observed")
        table = fans.with_observed(table, fans.tidy(observed))
    peaks = table.groupby("cause")[[c for c in ("central", "observed") if c in table]].max()
    shown = peaks.max(axis=1).nlargest(largest).index
    rank = table["cause"].map({name: place for place, name in enumerate(shown)})
    return table.loc[rank.dropna().sort_values(kind="stable").index].reset_index(drop=True)


@with_numbers(_share_numbers)
def cause_shares(
    source: Result,
    *,
    ages: Ages = None,
    largest: int = 7,
    levels: fans.Levels = 0.8,
    ax: AxesLike = None,
) -> Figure:
    """Each cause's share of the deaths by year, with intervals, and the observed shares as dots.

    Parameters
    ----------
    source, ages
        As in `bm.cause_shares`.
    largest
        How many causes to draw: those whose shares reach highest.
    levels
        The probability of the interval, or several.
    ax
        Axes to draw on: one, or one for each population beside the causes, such as each sex.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.cause_shares : The same shares for every draw.

    Examples
    --------
    >>> import bayesmort as bm
    >>> men = bm.load_denmark("male").select(ages=(70, 79))
    >>> heart, other = (men.with_deaths(share * men.deaths) for share in (0.3, 0.7))
    >>> data = bm.combine({"heart": heart, "other": other}, causes="cause")
    >>> figure = bm.plots.cause_shares(bm.recommended().fit(data, "ml").forecast(10, seed=1))
    """
    table = _share_numbers(source, ages=ages, largest=largest, levels=levels)
    styles = {name: series_style(number) for number, name in enumerate(table["cause"].unique())}
    figure, axes, parts = fans.by_population(table, ax, data_of(source).label)
    for panel, part in parts:
        for name, rows in part.groupby("cause", sort=False):
            fans.draw_fan(panel, rows, "year", styles[name], str(name))
            if "observed" in rows:
                panel.plot(
                    rows["year"], rows["observed"], "o", markersize=2.4, color=styles[name]["color"]
                )
        if isinstance(source, Forecast):
            fans.mark_jump_off(panel, source)
        fans.explain_fans(panel, table)
        label(panel, "year", "Share of deaths")
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.set_ylim(bottom=0, auto=True)
    legend(axes)
    return figure
