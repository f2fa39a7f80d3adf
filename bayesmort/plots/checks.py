"""Plots that show what a fit misses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.errors import ArgumentError, check_choice
from bayesmort.evaluation import predictive
from bayesmort.evaluation.residuals import ResidualKind
from bayesmort.evaluation.residuals import residuals as residual_grid
from bayesmort.inference.options import Seed
from bayesmort.plots.fans import stack
from bayesmort.plots.rates import group_edges
from bayesmort.plots.style import (
    COLOURS,
    DIVERGING,
    GREY,
    INK,
    AxesLike,
    band,
    colour_bar,
    label,
    legend,
    log_scale,
    named,
    panels,
    series_style,
    with_numbers,
)
from bayesmort.results.fit import Fit

_AXES = ("age", "year", "cohort")


def _one_population(values: Any, population: str | None) -> Any:
    if "population" not in values.dims:
        if population is not None:
            raise ArgumentError("population belongs to the fit of a pool. Leave it out.")
        return values
    check_choice("For a pool, population", population, values["population"].to_numpy().tolist())
    return values.sel(population=population, drop=True)


def _residual_names(fit: Fit, kind: str, scaled: bool, population: str | None) -> tuple[str, str]:
    """What the residuals are, and whose."""
    whose = ", ".join(filter(None, [fit.model.name, population]))
    return f"{kind.capitalize()} residual{', scaled' if scaled else ''}", whose


def _residual_numbers(
    fit: Fit,
    kind: ResidualKind = "deviance",
    *,
    scaled: bool = False,
    population: str | None = None,
) -> pd.DataFrame:
    values = _one_population(residual_grid(fit, kind, scaled=scaled), population)
    table = values.reset_coords(drop=True).to_dataframe().reset_index()
    table.insert(2, "cohort", table["year"] - table["age"])
    return table


@with_numbers(_residual_numbers)
def residuals(
    fit: Fit,
    kind: ResidualKind = "deviance",
    *,
    scaled: bool = False,
    population: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Residuals against age, year and year of birth, with their mean at each.

    A mean that strays from zero shows an effect that the model lacks.

    Parameters
    ----------
    fit, kind, scaled
        As in `bm.residuals`.
    population
        Which one to draw, for the fit of a pool.
    ax
        Three axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    residual_map : The same on the Lexis plane.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> figure = bm.plots.residuals(fit)
    """
    table = _residual_numbers(fit, kind, scaled=scaled, population=population).dropna()
    figure, axes = panels(3, ax, sharey=True)
    for panel, by in zip(axes, _AXES, strict=True):
        panel.axhline(0, color=GREY, linewidth=1)
        dots: dict[str, Any] = {"s": 6, "alpha": 0.35, "linewidths": 0, "rasterized": True}
        panel.scatter(table[by], table["residual"], color=COLOURS[0], label="Cell", **dots)
        panel.plot(table.groupby(by)["residual"].mean(), color=COLOURS[1], label="Mean")
        label(panel, by)
    label(axes[0], None, *_residual_names(fit, kind, scaled, population))
    legend(axes)
    return figure


@with_numbers(_residual_numbers)
def residual_map(
    fit: Fit,
    kind: ResidualKind = "deviance",
    *,
    scaled: bool = False,
    population: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Residuals on the Lexis plane: red where more died than fitted, grey where left out.

    Vertical stripes are period effects, and diagonal ones cohort effects.

    Parameters
    ----------
    fit, kind, scaled
        As in `bm.residuals`.
    population
        Which one to draw, for the fit of a pool.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    residuals : The same against age, year and cohort.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> figure = bm.plots.residual_map(fit)
    """
    table = _residual_numbers(fit, kind, scaled=scaled, population=population)
    grid = table.pivot(index="age", columns="year", values="residual").to_numpy()
    ages, years = (group_edges(fit.data.weights, dim) for dim in ("age", "year"))
    limit = max(3.0, np.nanquantile(np.abs(grid), 0.99))
    figure, (panel,) = panels(1, ax)
    panel.grid(False)
    panel.set_facecolor(GREY)
    mesh = panel.pcolormesh(
        years, ages, grid, cmap=DIVERGING, vmin=-limit, vmax=limit, rasterized=True
    )
    what, whose = _residual_names(fit, kind, scaled, population)
    label(panel, "year", "age", whose)
    if np.isnan(grid).any():
        panel.set_title("Grey: left out", loc="right", fontsize=9)
    colour_bar(panel, mesh, what, extend="both")
    return figure


def _robustness_numbers(result: xr.Dataset, *, population: str | None = None) -> pd.DataFrame:
    if not isinstance(result, xr.Dataset) or "forecast_change" not in result:
        raise ArgumentError(
            f"result must be what bm.robustness(model, data) returns; got {type(result).__name__}."
        )
    result = _one_population(result, population).reset_coords(drop=True)
    rates = result["death_rates"]
    curves = {str(name): values for name, values in result.data_vars.items()}
    curves["death_rates"] = rates.isel(age=[rates.sizes["age"] // 2])
    tables = []
    for name, values in curves.items():
        along = [dim for dim in _AXES if dim in values.dims]
        others = [dim for dim in values.dims if dim != "period" and dim not in along[-1:]]
        if not along or (len(along) > 1 and name != "death_rates"):
            continue
        table = values.rename("value").to_dataframe().reset_index().dropna()
        table["parameter"] = name
        for dim in others:
            if values.sizes[dim] > 1 or dim == "age":
                table["parameter"] += f", {dim} " + table[dim].astype(str)
        table = table.assign(dimension=along[-1], position=table[along[-1]])
        tables.append(table[["parameter", "period", "dimension", "position", "value"]])
    return pd.concat(tables, ignore_index=True)


@with_numbers(_robustness_numbers)
def robustness(result: xr.Dataset, *, population: str | None = None, ax: AxesLike = None) -> Figure:
    """The estimates of each period in `bm.robustness`, and the rate that they give at a mid age.

    A robust model keeps the shape of each curve. A dot marks where a forecast starts.

    Parameters
    ----------
    result
        What `bm.robustness` returned.
    population
        Which one to draw, for the fit of a pool.
    ax
        Axes to draw on, one for each panel.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.robustness : Refits a model to several periods.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> figure = bm.plots.robustness(bm.robustness(bm.LeeCarter(), data, method="ml", seed=1))
    """
    table = _robustness_numbers(result, population=population)
    groups = table.groupby("parameter", sort=False)
    figure, axes = panels(len(groups), ax)
    last_years = result["last_year"].to_series()
    for panel, (name, rows) in zip(axes, groups, strict=True):
        is_rate = name.startswith("death_rates")
        for number, (period, last_year) in enumerate(last_years.items()):
            curve = rows[rows["period"] == period].set_index("position")["value"]
            panel.plot(curve, label=period, **series_style(number))
            if is_rate:
                panel.plot(last_year, curve[last_year], marker="o", **series_style(number))
        title = name.replace("death_rates,", "Rate at")
        label(panel, rows["dimension"].iloc[0], "m" if is_rate else "Estimate", title)
        if is_rate:
            log_scale(panel)
    legend(axes)
    return figure


@with_numbers(predictive.replicated_statistics)
def predictive_check(
    fit: Fit,
    *,
    statistics: predictive.Statistics | None = None,
    n_draws: int = 500,
    seed: Seed = None,
    ax: AxesLike = None,
) -> Figure:
    """Each statistic of `bm.posterior_predictive_check`, for the observed and for new deaths.

    Where the two lie apart, the model cannot produce data like those observed.

    Parameters
    ----------
    fit, statistics, n_draws
        As in `bm.posterior_predictive_check`.
    seed
        An integer or a NumPy generator, which makes the plot repeatable.
    ax
        Axes to draw on, one for each statistic.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    bayesmort.posterior_predictive_check : The p-values as a table.

    Examples
    --------
    >>> import bayesmort as bm
    >>> fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(60, 89)), "ml")
    >>> figure = bm.plots.predictive_check(fit, n_draws=100, seed=1)
    """
    table = predictive.replicated_statistics(fit, statistics=statistics, n_draws=n_draws, seed=seed)
    groups = table.groupby("statistic", sort=False)
    figure, axes = panels(len(groups), ax, size=(3.4, 2.5))
    for panel, (name, rows) in zip(axes, groups, strict=True):
        edges = np.histogram_bin_edges(rows[["observed", "replicated"]], 40).tolist()
        panel.hist(rows["replicated"], edges, color=COLOURS[0], alpha=0.6, label="Replicated")
        if rows["observed"].nunique() == 1:
            panel.axvline(rows["observed"].iloc[0], color=INK, label="Observed")
        else:
            panel.hist(rows["observed"], edges, color=INK, histtype="step", label="Observed")
        title = f"p = {predictive.exceedances(rows).mean():.2f}"
        label(panel, name.replace("_", " ").capitalize(), "Draws", title)
        panel.locator_params(axis="x", nbins=5)
        panel.locator_params(axis="y", nbins=5, integer=True)
    legend(axes)
    return figure


def _pit_numbers(fits: Any, *, n_draws: int = 1000, seed: Seed = None) -> pd.DataFrame:
    tables = {}
    for name, fit in named(fits, Fit, "fits").items():
        pit = predictive.loo_pit(fit, n_draws=n_draws, seed=seed)
        table = pit.to_dataframe().reset_index()[[*fit.data.weights.dims, "pit", "pareto_k"]]
        tables[name] = table.assign(
            high_pareto_k=table["pareto_k"] > pit["pareto_k"].attrs["limit"]
        )
    return stack(tables).dropna(subset="pit")


@with_numbers(_pit_numbers)
def loo_pit(fits: Any, *, n_draws: int = 1000, seed: Seed = None, ax: AxesLike = None) -> Figure:
    """How far the values of `bm.loo_pit` are from uniform, for one fit or a list or dict of them.

    The curve is their distribution function less the uniform one. Above zero on the left and
    below it on the right, the model is too sure; the reverse, too vague. The band holds 95% of
    independent uniform samples at each point.

    Parameters
    ----------
    fits
        Bayesian fits.
    n_draws
        As in `bm.loo_pit`.
    seed
        An integer or a NumPy generator, which makes the plot repeatable.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    calibration : The same question for forecasts.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79), years=(2000, 2012))
    >>> fit = bm.CBD().fit(data, "laplace", seed=1)
    >>> figure = bm.plots.loo_pit(fit, seed=1)
    """
    groups = _pit_numbers(fits, n_draws=n_draws, seed=seed).groupby("name", sort=False)
    figure, (panel,) = panels(1, ax)
    levels = np.linspace(0, 1, 201)
    reach = 1.96 * np.sqrt(levels * (1 - levels) / groups.size().min())
    band(panel, levels, -reach, reach, GREY, label="Calibrated (95%)")
    for number, (name, rows) in enumerate(groups):
        below = np.searchsorted(np.sort(rows["pit"]), levels, side="right") / len(rows)
        high = rows["high_pareto_k"].sum()
        text = f"{name}; high Pareto k in {high} of {len(rows)} cells" if high else name
        panel.plot(levels, below - levels, label=text, **series_style(number))
    label(panel, "Leave-one-out probability of fewer deaths", "Share of cells, less uniform share")
    legend(panel)
    return figure
