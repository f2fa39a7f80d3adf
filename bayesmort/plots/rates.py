"""The whole surface of rates as a rainbow of curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bayesmort.data import MortalityData
from bayesmort.data.pooling import sexes_of
from bayesmort.errors import ArgumentError, check_choice
from bayesmort.plots import fans
from bayesmort.plots.style import GREY, SEQUENTIAL, AxesLike, colour_bar, legend, with_numbers
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.scales import SCALES, Scale, on_scale, to_scale

Result = MortalityData | Fit | Forecast


def _rainbow_numbers(
    source: Result, by: Literal["age", "year"] = "age", *, scale: Scale = "m"
) -> pd.DataFrame:
    check_choice("by", by, ("age", "year"))
    check_choice("scale", scale, SCALES)
    data = data_of(source)
    blocks = [source.central] if isinstance(source, Fit) else [data.death_rates]
    if isinstance(source, Forecast):
        blocks = [source.fitted_central, source.central]
    scaled = scale_of(data, scale)
    tables = [fans.tidy(scaled(rates).to_dataset(name=scale)) for rates in blocks]
    return pd.concat(tables, ignore_index=True)


@with_numbers(_rainbow_numbers)
def rainbow(
    source: Result, by: Literal["age", "year"] = "age", *, scale: Scale = "m", ax: AxesLike = None
) -> Figure:
    """Rates by age with a colour for each year, or by year with a colour for each age.

    Parameters
    ----------
    source
        Data, or a fit or forecast for its central rates. Forecast years are dashed. A rate of zero
        has no logarithm and leaves a gap.
    by
        The horizontal axis, "age" or "year".
    scale
        "m", "q", "log_m" or "logit_q".
    ax
        Axes to draw on: one, or one for each population of a pool.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    animate : A frame for each year.

    Examples
    --------
    >>> import bayesmort as bm
    >>> figure = bm.plots.rainbow(bm.load_denmark("female"))
    """
    table, data = _rainbow_numbers(source, by, scale=scale), data_of(source)
    other = "year" if by == "age" else "age"
    colours = ScalarMappable(Normalize(table[other].min(), table[other].max()), SEQUENTIAL)
    figure, axes, parts = fans.by_population(table, ax, data.label)
    for panel, part in parts:
        for (value, ahead), rows in part.groupby([other, part["year"] > data.years[-1]]):
            colour, dashes = colours.to_rgba(value), "--" if ahead else "-"
            panel.plot(rows[by], rows[scale], dashes, color=colour, linewidth=0.9)
        fans.rate_axes(panel, by, scale)
    colour_bar(axes, colours, other)
    if not isinstance(source, MortalityData):
        axes[0].plot([], [], color=GREY, label="Fitted")
    if isinstance(source, Forecast):
        axes[0].plot([], [], "--", color=GREY, label="Forecast")
    legend(axes)
    return figure


def data_of(source: Result) -> MortalityData:
    if not isinstance(source, Result):
        raise ArgumentError(
            f"source must be a MortalityData, a fit or a forecast; got {type(source).__name__}."
        )
    return source if isinstance(source, MortalityData) else source.data


def scale_of(data: MortalityData, scale: str) -> Callable[[xr.DataArray], xr.DataArray]:
    """What puts these populations' rates on a scale. As the axes say, q is for one year."""

    def scaled(rates: xr.DataArray) -> xr.DataArray:
        values: xr.DataArray = to_scale(rates, scale)
        if rates["age"][0] == 0 and rates["age_width"][0] == 1:
            values[{"age": [0]}] = on_scale(rates.isel(age=[0]), scale, sexes_of(data)).variable
        return values

    return scaled


def age_names(rates: xr.DataArray) -> dict[int, str]:
    """Names such as "65", "65-69" and "99+", by the first age of each group."""
    names = {}
    for age, width in zip(rates["age"].values.tolist(), rates["age_width"].values, strict=True):
        names[age] = f"{age}" + {1: "", np.inf: "+"}.get(width, f"-{age + width - 1:g}")
    return names


def group_edges(grid: xr.DataArray, dim: str) -> np.ndarray:
    """The edges of the cells along "age" or "year". An open group is as wide as the one below."""
    widths = grid[f"{dim}_width"].to_numpy()
    return np.append(grid[dim], grid[dim][-1] + [1, *widths[np.isfinite(widths)]][-1])
