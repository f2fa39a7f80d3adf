"""What the priors say, beside the data."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.errors import check_choice
from bayesmort.evaluation.replicates import check_fit
from bayesmort.plots import fans
from bayesmort.plots.style import AxesLike, label, legend, series_style, with_numbers
from bayesmort.results.fit import Fit

_CURVES = 8


def _prior_and_observed(prior: Fit, by: str) -> tuple[xr.DataArray, xr.DataArray]:
    check_fit("prior", prior, ("prior",), 'Make one with model.fit(data, method="prior").')
    check_choice("by", by, ("age", "year"))
    observed = prior.data.death_rates.where((prior.data.weights > 0) & (prior.data.death_rates > 0))
    drawn = prior.fitted_rates
    if by == "age":
        year = observed["year"][observed.count([d for d in observed.dims if d != "year"]) > 0][-1]
        return drawn.sel(year=year), observed.sel(year=year)
    # The doubt about the level would hide that about the trend.
    used = observed.notnull()
    with np.errstate(divide="ignore"):
        logs = [xr.ufuncs.log(rates.where(used)) for rates in (drawn, observed)]
    first, second = (np.exp((log_rates - log_rates.mean("year")).mean("age")) for log_rates in logs)
    return first, second


def _prior_numbers(
    prior: Fit, by: Literal["age", "year"] = "age", *, levels: fans.Levels = fans.LEVELS
) -> pd.DataFrame:
    drawn, observed = _prior_and_observed(prior, by)
    seen = fans.tidy(observed.to_dataset(name="observed"))
    return fans.with_observed(fans.summarise(drawn, levels), seen)


@with_numbers(_prior_numbers)
def prior_predictive(
    prior: Fit,
    by: Literal["age", "year"] = "age",
    *,
    levels: fans.Levels = fans.LEVELS,
    ax: AxesLike = None,
) -> Figure:
    """The death rates that the priors allow, with a few single draws and the observed rates.

    Parameters
    ----------
    prior
        A fit by `method="prior"`.
    by
        "age" shows the rates of the last year. "year" shows the trend: each rate over its own
        geometric mean in time, averaged geometrically over ages.
    levels
        The probabilities of the shaded intervals.
    ax
        Axes to draw on, one for each population.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.prior_sensitivity : How much a result owes to the priors.
    predictive_check : The same question after fitting.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> figure = bm.plots.prior_predictive(bm.CBD().fit(data, "prior", draws=200, seed=1))
    """
    table, drawn = _prior_numbers(prior, by, levels=levels), _prior_and_observed(prior, by)[0]
    curves, style = drawn.isel(chain=0, draw=slice(_CURVES)), series_style(0)
    figure, axes, parts = fans.by_population(table, ax, prior.data.label)
    for panel, rows in parts:
        population_curves = (
            curves.sel(population=rows["population"].iloc[0]) if "population" in rows else curves
        )
        fans.draw_fan(panel, rows, by, style, "Prior median")
        lines = panel.plot(
            population_curves[by],
            population_curves.T,
            color=style["color"],
            linewidth=0.5,
            alpha=0.5,
        )
        lines[0].set_label("Single draws")
        fans.draw_observed(panel, rows[by], rows["observed"])
        fans.rate_axes(panel, by, "m")
        name = f"Death rate in {drawn['year'].item()}" if by == "age" else "Rate over its mean"
        label(panel, y=name)
    fans.explain_fans(axes[0], table)
    legend(axes)
    return figure
